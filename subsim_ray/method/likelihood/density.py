"""The learned likelihood of one block in one form: its fit, and its value at any parameters."""

import math
from dataclasses import dataclass

import numpy as np

from subsim_ray.method.likelihood.distribution import OPEN, Family, Intervals, Singles
from subsim_ray.method.likelihood.forms import Rows
from subsim_ray.method.likelihood.network import Batch, Network
from subsim_ray.method.likelihood.training import Examples, Schedule, robust_scores, trained
from subsim_ray.model.types import Floats, Ints
from subsim_ray.stats.ridge import polynomial, ridge

FOLDS = 5
"""Each member of an ensemble is trained without one of this many parts of the runs."""
_MOST_TERMS = 300  # of a regression; and at most one for every four examples
_MOST_COMPARED = 4000  # runs by which its degree is chosen
_HELD_OUT_VALUES = 4000  # that each member is checked on while it trains
_CHUNK = 6000  # values in one evaluation, so that they stay in the processor's cache
_LEAST_UNIT = 1e-4  # of an output's sd: single precision resolves no smaller residual


@dataclass(frozen=True)
class Density:
    """An ensemble's density of some `rows`, given the standardised parameters."""

    network: Network
    rows: Rows
    degree: int
    """That of the regression's polynomial in the parameters."""

    @property
    def cost(self) -> int:
        """About the work of one run's likelihood at one set of parameters, for one member."""
        steps, family = self.rows.context.shape[1], self.network.family
        values = self.rows.cells.shape[1] * family.width * family.components
        return int(values + 4 * steps * bool(self.network.layers))

    def log_likelihoods(self, member: int, runs: Ints, parameters: Floats) -> Floats:
        """A member's log-likelihood of some runs (lines) at some parameters (columns).

        The run -1 is the observed data.
        """
        network, rows = self.network.member(member), self.rows
        terms = _terms(parameters, self.degree).T[None, :, None]
        cells = np.ascontiguousarray(rows.cells[runs].reshape(-1, rows.cells.shape[2]).T)
        context = rows.context[runs] if len(rows.context) > 1 else rows.context
        context = np.ascontiguousarray(context.reshape(-1, context.shape[2]).T)
        found = np.empty((cells.shape[1], len(parameters)))
        chunk = _CHUNK // (
            network.family.width * network.family.components + 2 * (len(context) > 1)
        )
        across = min(len(parameters), max(chunk // len(found), 64))
        down = max(chunk // across, 1)
        for top in range(0, len(found), down):
            part = slice(top, top + down)
            outputs = Intervals.of(cells[None, :, part, None])
            own = context[None, :, part if len(context) > 1 else slice(None), None]
            for left in range(0, len(parameters), across):
                batch = Batch(terms[..., left : left + across], own, outputs)
                found[part, left : left + across] = network.log_probabilities(batch)[0]
        total = found.reshape(len(runs), -1, len(parameters)).sum(axis=1)
        return np.asarray(total + rows.log_factors[runs, None])

    def own_log_likelihoods(self, member: int, runs: Ints, parameters: Floats) -> Floats:
        """A member's log-likelihood of each of some runs, at its own line of the parameters."""
        rows, found = self.rows, []
        for own in np.array_split(
            np.arange(len(runs)), min(len(runs) * self.cost // _CHUNK + 1, len(runs))
        ):
            context = rows.context[runs[own]] if len(rows.context) > 1 else rows.context
            terms = _terms(parameters[own], self.degree).T[None, :, None]
            batch = Batch(terms, context.T[None], Intervals.of(rows.cells[runs[own]].T[None]))
            found.append(self.network.member(member).log_probabilities(batch)[0].sum(0, float))
        return np.asarray(np.concatenate(found) + rows.log_factors[runs])


def fitted_density(
    rows: Rows,
    parameters: Floats,
    members: int,
    components: tuple[int, ...],
    effort: float,
    rng: np.random.Generator,
) -> Density:
    """The simplest density that no other beats on held-out runs by a standard error.

    The simplest is a regression with normal residuals. The others are networks on top of it, with
    each number of `components` in turn. Member m is trained without the runs m, m + FOLDS, and so
    on. `effort` scales the time that it takes.
    """
    runs, (_, length, values) = len(parameters), rows.cells.shape
    steps = rows.context.shape[1]
    cells = rows.cells[:-1].reshape(runs * steps, length // steps, values)
    context = np.broadcast_to(rows.context[:runs], (runs, *rows.context.shape[1:]))
    context = context.reshape(runs * steps, -1)
    run_of = np.arange(runs * steps) // steps
    # A step's level follows from the steps before it, and a regression on those proved to add more
    # error than it saves. So a series starts from a constant.
    degree = _best_degree(parameters, cells) if steps == 1 else 0
    terms = _terms(parameters, degree)
    examples = Examples(np.hstack([terms[run_of], context]), cells, terms.shape[1], runs)

    def shuffled(inside: bool) -> Ints:
        lines = [np.flatnonzero((run_of % FOLDS == m) == inside) for m in range(members)]
        return np.array([rng.permutation(line)[: min(map(len, lines))] for line in lines])

    training, width = shuffled(False), values // 3
    best = _regressions(examples, training, parameters.shape[1], degree)
    checked = min(cells.shape[1], 20)
    chosen = shuffled(True)[:, : int(max(effort * _HELD_OUT_VALUES / (checked * width), 100))]
    held_out = examples.batch(chosen, checked, rng)
    schedule = _schedule(training.shape[1], cells.shape[1], width, effort)
    start, best_scores = best, robust_scores(best, held_out)
    for count in components:
        network = trained(start, count, examples, training, held_out, schedule, rng)
        gains = (scores := robust_scores(network, held_out)) - best_scores
        if gains.mean() > gains.std() / math.sqrt(gains.size):
            best, best_scores = network, scores
    return Density(best, rows, degree)


def _schedule(examples: int, rows: int, width: int, effort: float) -> Schedule:
    """More rows get more steps and larger ones, up to a bound on the time."""
    steps = effort * min(250 + examples * rows / 2, 500 + (examples * rows) ** 0.5 * 6, 1200)
    size = 64 if examples * rows < 2000 else max(256 // width, 96)
    return Schedule(round(steps), size if rows == 1 else 64, min(rows, max(8 // width, 2)))


def _terms(parameters: Floats, degree: int) -> Singles:
    found = np.column_stack([np.ones(len(parameters)), polynomial(parameters, max(degree, 1))])
    return found.astype(np.float32)


def _targets(cells: Singles) -> Floats:
    """The mean of each example's rows. Missing values stand at their column's median."""
    return np.asarray(np.split(cells, 3, axis=2)[0].mean(axis=1, dtype=float))


def _best_degree(parameters: Floats, cells: Singles) -> int:
    """The degree of the polynomial whose regression has the least leave-one-out error."""
    some, dimension, losses = slice(_MOST_COMPARED), parameters.shape[1], []
    for degree in range(1, 5):
        count = math.comb(dimension + degree, degree)
        if degree > 1 and count > min(len(cells[some]) / 4, _MOST_TERMS):
            break
        residuals = ridge(polynomial(parameters[some], degree), _targets(cells[some])).residuals
        losses.append(np.log(np.mean(residuals**2, axis=0) + 1e-12).sum())
    return 1 + int(np.argmin(losses))


def _regressions(examples: Examples, training: Ints, dimension: int, degree: int) -> Network:
    """Each member's ridge regression, and the triangular scale of its residuals."""
    slopes, units, couplings = [], [], []
    terms = examples.shared[:, 1 : examples.n_terms if degree else 1].astype(float)
    for own in training:
        cells = examples.rows[own]
        targets = _targets(cells)
        fit = ridge(terms[own], targets)
        centres, below, above = np.split(cells, 3, axis=2)
        residuals = (centres - (targets - fit.residuals)[:, None]) * (
            np.minimum(below, above) < OPEN / 2
        )
        inverse = np.linalg.inv(
            np.linalg.cholesky(_covariance(residuals.reshape(-1, targets.shape[1])))
        )
        units.append(1 / np.diag(inverse))
        couplings.append(np.tril(inverse * units[-1], -1))
        slopes.append((np.vstack([fit.intercept, fit.slopes]) / units[-1]).T)
    slope, unit, coupling = (np.array(part, np.float32) for part in (slopes, units, couplings))
    return Network(Family(1, len(units[0])), dimension, slope, unit, coupling)


def _covariance(residuals: Floats) -> Floats:
    """With the correlations shrunk as far as chance explains them (Schäfer and Strimmer, 2005)."""
    count, width = residuals.shape
    sd = np.maximum(np.sqrt(np.mean(residuals**2, axis=0)), _LEAST_UNIT)
    standard, apart = residuals / sd, ~np.eye(width, dtype=bool)
    correlations = standard.T @ standard / count
    variances = ((standard**2).T @ standard**2 / count - correlations**2) / count
    pull = np.clip(variances[apart].sum() / (np.sum(correlations[apart] ** 2) + 1e-12), 1e-6, 1)
    return np.asarray(np.where(apart, (1 - pull) * correlations, 1.0) * np.outer(sd, sd))
