"""Derived quantities at the samples of a learned posterior, which are no simulations.

Each is regressed on the parameters, and on the outputs if that predicts it better, as in regression
adjustment (Beaumont, Zhang and Balding, 2002). A sample gets the prediction at its parameters and
the observed data, plus the residual of a run nearby. So a quantity that is random stays random.
"""

import itertools
import math

import numpy as np
from scipy import spatial

from subsim_ray.method.likelihood.intervals import is_whole
from subsim_ray.method.records import SimulationTable
from subsim_ray.model.types import Floats
from subsim_ray.stats.ridge import polynomial, ridge

# These are judgements, which bound the time that it takes to show a result.
_MOST_RUNS, _MOST_OUTPUTS, _MOST_TERMS = 1500, 60, 120
_FEWEST_RUNS, _NEIGHBOURS = 20, 20


def at_samples(
    table: SimulationTable, observed: Floats, u: Floats, values: Floats, rng: np.random.Generator
) -> Floats | None:
    """A line for each sample; NaN for what some runs lack. None if the runs are too few."""
    rows = np.flatnonzero(~table.failed)
    if table.derived is None or len(rows) < max(_FEWEST_RUNS, 2 * u.shape[1]):
        return None
    spread = u.std(axis=0) + 1e-12
    gaps = spatial.distance.cdist(table.u[rows] / spread, u[:: len(u) // 300 + 1] / spread)
    count = min(max(2 * len(rows) // 3, _FEWEST_RUNS), _MOST_RUNS)
    runs = table[rows[np.argsort(gaps.min(axis=1), kind="stable")[:count]]]
    assert runs.derived is not None
    near = spatial.KDTree(runs.u / spread).query(u / spread, _NEIGHBOURS)[1]
    donors = near[np.arange(len(u)), rng.integers(_NEIGHBOURS, size=len(u))]

    columns = np.unique(np.linspace(0, len(observed) - 1, _MOST_OUTPUTS).round().astype(int))
    outputs = np.vstack([runs.summary[:, columns], np.tile(observed[columns], (len(u), 1))])
    both = np.vstack([runs.values, values])
    logs = np.log(both, out=both.copy(), where=(both > 0).all(axis=0))
    terms = [math.comb(u.shape[1] + degree, degree) for degree in (2, 3)]
    degree = 1 + sum(each <= min(count / 4, _MOST_TERMS) for each in terms)

    known = runs.derived.values
    found, least = np.full((len(u), known.shape[1]), np.nan), np.full(known.shape[1], np.inf)
    complete, positive = np.isfinite(known).all(axis=0), (known > 0).all(axis=0)
    for scale, with_outputs, logged in itertools.product(
        (both, logs), (False, True), (False, True)
    ):
        if not len(own := np.flatnonzero(complete & positive if logged else complete)):
            continue
        x = polynomial(_standardised(scale, count), degree)
        x = np.hstack([x, _standardised(outputs, count)]) if with_outputs else x
        y, back = (np.log(known[:, own]), np.exp) if logged else (known[:, own], np.asarray)
        fit = ridge(x[:count], y)
        with np.errstate(over="ignore"):
            losses = np.mean(np.abs(back(y - fit.residuals) - known[:, own]), axis=0)
            better = losses < least[own]
            least[own[better]] = losses[better]
            found[:, own[better]] = back(fit.predict(x[count:]) + fit.residuals[donors])[:, better]
    for column in np.flatnonzero(complete):
        seen = known[:, column]
        # A value that recurs at an end of the range, such as a count of 0, is a bound.
        low, high = (end if np.sum(seen == end) > 2 else None for end in (seen.min(), seen.max()))
        bounded = np.clip(found[:, column], -np.inf if low is None else low, high)
        found[:, column] = np.round(bounded) if is_whole(seen) else bounded
    return found


def _standardised(points: Floats, count: int) -> Floats:
    """By the mean and the sd of the first `count` lines."""
    spread = points[:count].std(axis=0)
    return np.asarray((points - points[:count].mean(axis=0)) / np.where(spread > 0, spread, np.inf))
