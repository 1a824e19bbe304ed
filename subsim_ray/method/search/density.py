"""The log posterior density and its derivatives at given outputs, which cost no solver runs."""

from collections.abc import Callable

import numpy as np

from subsim_ray.method.prior_draws import allowed
from subsim_ray.method.records import SimulationTable
from subsim_ray.method.refine.proposal import log_prior
from subsim_ray.model.problem import Problem
from subsim_ray.model.types import Floats, Ints

_BLOCK = 100_000  # Outputs are taken this many numbers at a time, to stay in the cache.
_MOST_CROSSED = 64  # Mixed derivatives are taken among this many axes, at quadratic cost.
_ZOOMS = 5  # Each zoom is four times finer, down to a thousandth of the prior's sd.


def log_likelihoods(problem: Problem, values: Floats, outputs: Callable[[slice], Floats]) -> Floats:
    """The log-likelihood at each row of `values`; `outputs` gives the outputs block by block."""
    size = max(_BLOCK // problem.observed_summary.size, 1)
    blocks = [slice(start, start + size) for start in range(0, len(values), size)]
    return np.concatenate([[], *(problem.log_likelihoods(outputs(b), values[b]) for b in blocks)])


def at_best_noise(
    problem: Problem, u: Floats, outputs: Floats, columns: Ints
) -> tuple[Floats, Floats]:
    """Maximise the posterior over the noise's `columns`, by a grid search on each in turn.

    Returns the best scores and their log posterior densities, which are -inf for failed runs.
    """
    succeeded = np.flatnonzero(~np.isnan(outputs).any(axis=1))
    best, log_posteriors = u.copy(), np.full(len(u), -np.inf)
    if not len(succeeded):
        return best, log_posteriors

    def improve(column: int, offsets: Floats) -> None:
        rows = np.repeat(succeeded, len(offsets))
        trials = best[rows]
        trials[:, column] += np.tile(offsets, len(succeeded))
        values = problem.prior.values(trials)
        found = log_likelihoods(problem, values, lambda block: outputs[rows[block]])
        found = np.where(allowed(problem, trials), found + log_prior(trials), -np.inf)
        firsts = len(offsets) * np.arange(len(succeeded))
        chosen = firsts + found.reshape(len(succeeded), -1).argmax(axis=1)
        better = chosen[found[chosen] > log_posteriors[succeeded]]
        best[rows[better]], log_posteriors[rows[better]] = trials[better], found[better]

    improve(0, np.zeros(1))
    for column in columns:
        improve(column, np.arange(-7.0, 8.0))
    for zoom in range(1, _ZOOMS + 1):
        for column in columns:
            improve(column, np.array([-3, -2, -1, 1, 2, 3]) / 4**zoom)
    return best, log_posteriors


def read_by_noise(problem: Problem, u: Floats, output: Floats) -> Ints:
    """The columns of the scores that change the likelihood of a fixed output."""
    steps = np.eye(len(u))
    trials = problem.prior.values(u + np.vstack([0 * u, steps, -steps]))
    found = log_likelihoods(problem, trials, lambda block: np.tile(output, (len(trials[block]), 1)))
    return np.flatnonzero((found[1:] != found[0]).reshape(2, -1).any(axis=0))


def needs_only_summaries(problem: Problem, table: SimulationTable) -> bool:
    """Whether the stored outputs suffice for the likelihood. A user's own may read more."""
    some = table[np.flatnonzero(np.isfinite(table.distance))[:5]]
    try:
        again = log_likelihoods(problem, some.values, lambda rows: some.summary[rows])
    except (LookupError, AttributeError, TypeError):
        return False
    return bool(np.allclose(again, -some.distance))


def derivatives(
    function: Callable[[Floats], Floats], centre: Floats, axes: Floats, crossed: int
) -> tuple[Floats, Floats]:
    """The gradient and minus the Hessian along the rows of `axes`, by central differences.

    Mixed derivatives are taken among the first `crossed`. The differences span a good part of the
    posterior's width, so that a kink or a heavy tail gives a curvature that is of use.
    """

    def along(steps: Floats) -> tuple[Floats, Floats]:
        found = function(centre + np.vstack([0 * centre, steps, -steps]))
        ahead, behind = found[1:].reshape(2, -1)
        with np.errstate(invalid="ignore"):
            return (ahead - behind) / 2, 2 * found[0] - ahead - behind

    lengths = np.full(len(axes), 1e-4)
    for _ in range(2):
        curvature = np.abs(along(axes * lengths[:, None])[1]) / lengths**2
        lengths = np.where(np.isfinite(curvature), 0.3 / np.sqrt(9 + curvature), lengths / 100)
        lengths = np.maximum(np.nan_to_num(lengths), 1e-12)
    steps = axes * lengths[:, None]
    first, second = np.triu_indices(min(crossed, _MOST_CROSSED), 1)
    slopes, curvatures = along(np.vstack([steps, steps[first] + steps[second]]))
    hessian = np.diag(curvatures[: len(axes)])
    with np.errstate(invalid="ignore"):
        mixed = (curvatures[len(axes) :] - curvatures[first] - curvatures[second]) / 2
    hessian[first, second] = hessian[second, first] = mixed
    gradient, hessian = slopes[: len(axes)] / lengths, hessian / np.outer(lengths, lengths)
    return np.nan_to_num(gradient, posinf=0, neginf=0), np.nan_to_num(hessian, posinf=0, neginf=0)
