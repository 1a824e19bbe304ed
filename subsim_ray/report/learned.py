"""The samples against the prior, and against each other."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from subsim_ray.findings.diagnostics.conflict import prior_values
from subsim_ray.findings.record import Findings
from subsim_ray.model.distributions.quantiles import from_recipe
from subsim_ray.model.layout import Parameter
from subsim_ray.model.types import Floats, Ints
from subsim_ray.stats.moments import quantiles
from subsim_ray.stats.weights import equal_weights

DERIVED, CORRELATIONS = "Derived quantities", "Correlations between parameters"
_ENDS = [0.025, 0.975]
_FEWEST_DRAWS = 30
_MOST_CORRELATED = 200  # The matrix grows with the square.
# Judgements: the shares of normal posteriors with 0.22 and 0.73 of the prior's sd.
_STRONGLY, _HARDLY = 1 / 3, 0.85
_SHIFTED = 0.15  # of the probability, on either side of the posterior's median


@dataclass(frozen=True)
class Narrowing:
    """One column's central 95% before and after. Those of the prior are NaN if it is unknown.

    Attributes
    ----------
    share
        How much of the prior lies within `after`: 0.95 if nothing was learnt.
    least
        The smallest share that can be told from 0, where the prior is known only by its draws.
    """

    before: Floats
    after: Floats
    share: float
    shifted: bool
    least: float = 0.0

    @property
    def word(self) -> str:
        if np.isnan(self.share):
            return "unknown"
        if self.share >= _HARDLY and not self.shifted:
            return "hardly"
        return "strongly" if self.share <= _STRONGLY else "partly"


def narrowings(result: Findings, columns: Ints) -> list[Narrowing]:
    found, drawn = [], None
    for column in columns.tolist():
        values = result.values[:, [column]]
        low, middle, high = quantiles(values, result.weights, [0.025, 0.5, 0.975])[:, 0]
        points, least = np.array([np.nextafter(low, -np.inf), middle, high]), 0.0
        if (below := prior_cdf(result, column, points)) is not None:
            before = prior_interval(result, column)
        else:
            drawn = prior_values(result) if drawn is None else drawn
            before, below = np.full(2, np.nan), np.full(3, np.nan)
            if len(drawn) >= _FEWEST_DRAWS:
                before = quantiles(drawn[:, [column]], equal_weights(len(drawn)), _ENDS)[:, 0]
                below, least = (drawn[:, [column]] <= points).mean(axis=0), 3 / len(drawn)
        shifted = abs(below[1] - result.weights @ (values[:, 0] <= middle)) > _SHIFTED
        found.append(Narrowing(before, np.array([low, high]), below[2] - below[0], shifted, least))
    return found


def prior_cdf(result: Findings, column: int, points: Floats) -> Floats | None:
    """That of one column, where it is known exactly."""
    if (own := _stated(result, column)) is None:
        return None
    parameter, stated = own
    index = column - parameter.start
    if hasattr(stated, "cov_object"):  # A multivariate normal.
        spread = np.sqrt(stated.cov[index, index])
        return np.asarray(special.ndtr((points - stated.mean[index]) / spread))
    below = stated.cdf(points.reshape(-1, *[1] * len(parameter.shape)))
    return np.reshape(below, (len(points), -1))[:, index]


def prior_interval(result: Findings, column: int) -> Floats:
    """The central 95% of a column that has a `prior_cdf`."""
    own = _stated(result, column)
    assert own is not None
    parameter, stated = own
    index = column - parameter.start
    if hasattr(stated, "cov_object"):
        return np.asarray(
            stated.mean[index] + special.ndtri(_ENDS) * stated.cov[index, index] ** 0.5
        )
    inverse = stated.ppf if hasattr(stated, "ppf") else stated.icdf
    return np.array([np.ravel(inverse(end))[index] for end in _ENDS])


def _stated(result: Findings, column: int) -> tuple[Parameter, Any] | None:
    """A column's parameter and distribution, unless others or a constraint bear on it."""
    problem = result.run.manifest.problem
    parameter = next(p for p in result.layout if column < p.columns.stop)
    recipe = problem.prior[parameter.name]
    if problem.constrained or (result.prior is None and (not recipe or "source" in recipe)):
        return None
    stated = from_recipe(recipe) if result.prior is None else result.prior[parameter.name]
    return (parameter, stated) if hasattr(stated, "cdf") else None


def learned(result: Findings) -> Floats:
    """How far each column lies from its prior: a divergence of normal scores."""
    if not len(result.u):
        return np.zeros(result.layout.dimension)
    low, middle, high = quantiles(result.u, result.weights, [0.1587, 0.5, 0.8413])
    variance = np.maximum((high - low) ** 2 / 4, 1e-12)
    return np.asarray(middle**2 + variance - np.log(variance))


def most_learned(result: Findings, most: int, merit: Floats | None = None) -> Ints:
    """The columns that lie furthest from their prior, or else have most `merit`, in order."""
    if result.layout.dimension <= most:
        return np.arange(result.layout.dimension)
    return np.sort(np.argsort(-(learned(result) if merit is None else merit), kind="stable")[:most])


def correlations(result: Findings) -> tuple[Ints, Floats]:
    """Some columns, all if they are few, and their weighted correlations. NaN for a constant."""
    columns = most_learned(result, _MOST_CORRELATED)
    values = result.values[:, columns]
    with np.errstate(invalid="ignore"):
        centred = (values - result.weights @ values) / np.ptp(values, axis=0)
        centred = np.where(np.isfinite(centred), centred, np.nan)
        covariance = centred.T * result.weights @ centred
        sd = np.sqrt(np.diag(covariance))
        return columns, np.clip(covariance / np.outer(sd, sd), -1, 1)


def strongest_pairs(result: Findings, count: int) -> list[tuple[int, int, float]]:
    columns, matrix = correlations(result)
    first, second = np.triu_indices(len(columns), 1)
    found = matrix[first, second]
    order = np.argsort(-np.nan_to_num(np.abs(found)), kind="stable")[:count]
    return [(int(columns[first[i]]), int(columns[second[i]]), float(found[i])) for i in order]
