"""A posterior that is pressed against a bound of the prior, which the data want to pass.

Lying at a bound is no fault: the true value may be there. So the simulations near the posterior
are asked whether the fit would be clearly better beyond it.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy import optimize

from subsim_ray.findings.checks import affordable, tolerance_is_error
from subsim_ray.findings.record import Findings
from subsim_ray.method.columns import blocks, stride, thinned
from subsim_ray.model.data.likelihood import Likelihood
from subsim_ray.model.prior import Prior
from subsim_ray.model.types import Floats, Ints
from subsim_ray.stats.moments import Moments, moments
from subsim_ray.stats.outliers import pooled, whitened

# These are judgements. `benchmarks.diagnosis.checks` measures how often they make checks fire.
_HARD = 1e-3  # From score 3 to 5, the gap to the end shrinks by 2e-4 under a flat density.
_TOUCHING = 1.8  # sd from the mean to the bound: 1.73 for a flat posterior, 1 if it is hard pressed
_PRESSED = 3.5  # standard errors beyond the bound
_MOST_TESTED = 4  # parameters
_WINDOW, _NOISY_WINDOW, _ROWS_EACH, _AT_BOUND = 400, 1000, 3, 100  # simulations
_FEATURES = 24
_MOST_DIMENSIONS = 200
_STEPS = 25  # of the search for the best fit


def hard_bounds(prior: Prior, at: Floats) -> Floats:
    """The lower and upper ends of each column: NaN unless the density lasts up to that end.

    A prior that depends on other parameters is taken where they have the scores `at`.
    """
    found, middle = [], prior.marginals(at, 0.0)
    for sign in (-1.0, 1.0):
        inner, outer, end = (prior.marginals(at, sign * score) for score in (3.0, 5.0, 8.0))
        with np.errstate(over="ignore"):
            hard = (np.abs(end - outer) <= _HARD * np.abs(end - inner)) & (end != middle)
        found.append(np.where(hard, end, np.nan))
    return np.array(found)


def pressed(result: Findings) -> Iterator[str]:
    prior, found = result.prior, result.moments
    if prior is None or prior.dimension > _MOST_DIMENSIONS or tolerance_is_error(result):
        return
    scores = moments(result.u, result.weights, result.sampled.groups)
    bounds = hard_bounds(prior, scores.mean)
    ends = np.where(scores.mean > 0, bounds[1], bounds[0])
    touching = np.abs(found.mean - ends) < _TOUCHING * found.sd
    for parameter in result.layout:  # There is no line to follow from an integer, or a moving end.
        touching[parameter.columns] &= not parameter.integer and prior.is_fixed(parameter.name)
    columns = [c for c in np.argsort(scores.sd - np.abs(scores.mean)) if touching[c]]
    for column in columns[:_MOST_TESTED]:
        end, upper = float(ends[column]), scores.mean[column] > 0
        if len(rows := _window(result)) < _ROWS_EACH * (prior.dimension + 1):
            return
        # In posterior sd, with the bound at 0 and the posterior below it.
        unit = found.sd[column] if upper else -found.sd[column]
        if result.has_noise:
            beyond = _by_likelihood(result, rows, scores, column, end, unit)
        else:
            values = result.run.history.table.values[rows, column]
            beyond = _by_summaries(result, rows, (values - end) / unit)
        if beyond > _PRESSED:
            yield (
                f"The prior and the data conflict: {result.layout.labels[column]} is pressed "
                f"against its {'upper' if upper else 'lower'} bound, and the data ask for a value "
                "well beyond it. So its spread is too small, and other parameters may make up for "
                "it. Move the bound. If it is a true limit, check the model and the data's units."
            )


def _window(result: Findings) -> Ints:
    """Simulations near the posterior. Choosing by parameters alone leaves their noise as it is."""
    table, found = result.run.history.table, result.moments
    rows, spread = np.flatnonzero(table.distance < np.inf), np.where(found.sd > 0, found.sd, np.inf)
    apart = np.hypot.reduce((table.values[rows] - found.mean) / spread, axis=1, initial=0.0)
    # A random simulator's slopes need more runs, and further apart, to show through its noise.
    wanted = min(_WINDOW, len(rows) // 3) if result.has_noise else _NOISY_WINDOW
    wanted = affordable(result, wanted)
    return rows[np.argsort(apart)[: max(wanted, _ROWS_EACH * (len(spread) + 1))]]


def _by_summaries(result: Findings, rows: Ints, places: Floats) -> float:
    """How many sd the data's estimate of the parameter lies beyond those of runs at the bound."""
    if len(rows) < _AT_BOUND:
        return 0.0
    simulated = result.run.history.table.summary
    observed = result.run.manifest.problem.observed_summary[:: stride(simulated, len(rows))]
    summaries = np.vstack([thinned(simulated, rows), observed])
    features = pooled(summaries, len(rows), min(_FEATURES, len(rows) // 10))
    features = whitened(features, len(rows), 0.01)
    estimates = features @ (features[:-1].T @ places)
    at_bound = estimates[np.argsort(places)[-_AT_BOUND:]]
    if estimates[-1] <= estimates[:-1].max():
        return 0.0
    return float((estimates[-1] - at_bound.mean()) / max(at_bound.std(), 1e-300))


def _by_likelihood(
    result: Findings, rows: Ints, scores: Moments, column: int, end: float, unit: float
) -> float:
    """The root of the likelihood-ratio statistic for freeing the bound, with linear outputs."""
    table, prior = result.run.history.table, result.prior
    if prior is None or (log_likelihoods := _log_likelihoods(result)) is None:
        return 0.0
    # The other parameters move as normal scores, in which their own priors and bounds hold.
    spread = np.maximum(scores.sd, 1e-12)
    places = (table.u[rows] - scores.mean) / spread
    places[:, column] = (table.values[rows, column] - end) / unit
    fit = np.linalg.pinv(np.column_stack([np.ones(len(rows)), places]))
    slopes, start_row = np.zeros((len(fit), table.summary.shape[1])), 0
    for some in blocks(table.summary, rows):
        slopes += fit[:, start_row : (start_row := start_row + len(some))] @ some

    def cost(points: Floats) -> Floats:
        u = scores.mean + spread * points
        u[:, column] = 0
        values = prior.values(u)
        values[:, column] = end + unit * points[:, column]
        outputs = slopes[0] + points @ slopes[1:]
        found: Floats = (u**2).sum(axis=1) / 2 - log_likelihoods(outputs, values)
        return found

    start = np.zeros(prior.dimension)
    start[column] = -1e-2
    try:
        held, start = _least(cost, start, np.delete(np.eye(len(start)), column, axis=0))
        freed, best = _least(cost, start, np.eye(len(start)))
    except Exception:
        if result.noise is not None and not prior.is_conditional:
            raise
        return 0.0  # The user's functions owe no answer outside the prior.
    return math.sqrt(2 * (held - freed)) if best[column] > 0 and freed < held < np.inf else 0.0


def _log_likelihoods(result: Findings) -> Callable[[Floats, Floats], Floats] | None:
    if result.problem is not None:
        return result.problem.log_likelihoods
    if result.noise is None:
        return None
    likelihood = Likelihood(result.noise, result.run.manifest.problem.observed_whole, None)
    return partial(likelihood.logs, layout=result.layout)


def _least(cost: Callable[[Floats], Floats], start: Floats, axes: Floats) -> tuple[float, Floats]:
    """The least cost that a short search along some axes finds, and where."""
    step = 1e-4
    best = float(cost(start[None])[0]), start

    def with_slope(moves: Floats) -> tuple[float, Floats]:
        nonlocal best
        point = start + moves @ axes
        costs = cost(np.vstack([point, point + step * axes]))
        if not np.isfinite(costs).all():  # Such as a negative mean of counts.
            return best[0] + 1e3, np.zeros(len(axes))
        best = min(best, (float(costs[0]), point), key=lambda pair: pair[0])
        return costs[0], (costs[1:] - costs[0]) / step

    if len(axes) and best[0] < np.inf:
        limits = {"maxfun": _STEPS + 2 * len(axes), "ftol": 1e-9, "gtol": 1e-3}
        optimize.minimize(
            with_slope, np.zeros(len(axes)), jac=True, method="L-BFGS-B", options=limits
        )
    return best
