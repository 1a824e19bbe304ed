"""Every solver run that is known: those reused from elsewhere, and then the run's own."""

from dataclasses import dataclass

import numpy as np

from subsim_ray.method.emulate.density import at_best_noise
from subsim_ray.method.records import SimulationTable
from subsim_ray.model.errors import InputError
from subsim_ray.model.prior import Prior
from subsim_ray.model.problem import Problem
from subsim_ray.model.types import Bools, Floats, Ints

FARTHEST = 36.0
"""A normal score. Just beyond it the prior's tail underflows."""
_MOST_MISMATCH = 0.5  # log units; a judgement. Less, as from rounding, only raises a doubt.
_ZOOMS = 13  # of `cell`, down to the rounding of a float


@dataclass(frozen=True)
class EarlierRuns:
    """Runs of the same solver that were paid for elsewhere.

    Attributes
    ----------
    values
        Flat parameter values in the order of this problem's prior, a row for each run. NaN
        stands for a parameter that the solver does not read, such as a new noise scale.
    outputs
        As in `Score.summary`: flat, and without the places where this problem's data are missing.
        A row that holds NaN is a failed run.
    sources
        The names of the folders and tables that they came from.
    vouched
        The parts of the problem that differed, and that the user let pass.
    """

    values: Floats
    outputs: Floats
    sources: tuple[str, ...] = ()
    vouched: tuple[str, ...] = ()


@dataclass(frozen=True)
class Runs:
    """Solver runs as rows."""

    u: Floats
    values: Floats
    outputs: Floats
    heights: Floats
    """The log posterior density at the best noise parameters; -inf for a failed run."""

    def __len__(self) -> int:
        return len(self.u)

    @property
    def failed(self) -> Bools:
        return np.asarray(np.isnan(self.outputs).any(axis=1))


def known_runs(
    problem: Problem,
    reused: tuple[Floats, Floats],
    table: SimulationTable,
    noise: Ints,
    heights: Floats,
) -> Runs:
    """The reused scores and outputs, and the table. `heights` are those of the first rows."""
    u, outputs = np.vstack([reused[0], table.u]), np.vstack([reused[1], table.summary])
    values = np.vstack([problem.prior.values(reused[0]), table.values])
    heights = np.append(heights, np.full(len(u) - len(heights), -np.inf))
    new = heights == -np.inf  # with those that had failed, and may have been made again since
    heights[new] = at_best_noise(problem, u[new], outputs[new], noise)[1]
    return Runs(u, values, outputs, heights)


def within_prior(prior: Prior, earlier: EarlierRuns) -> tuple[Floats, Floats]:
    """The normal scores and outputs of those earlier runs that this prior could have drawn."""
    u = scores_of(prior, earlier.values)
    same = np.isclose(prior.values(u), earlier.values, rtol=1e-7, atol=1e-9 * _widths(prior))
    kept = (same | np.isnan(earlier.values)).all(axis=1)
    outputs = np.where(np.isfinite(earlier.outputs).all(1, keepdims=True), earlier.outputs, np.nan)
    return u[kept], outputs[kept]


def check_repeatable(jitter: float) -> None:
    """Refuse reused runs, if repeating one changed its log-likelihood by as much as `jitter`."""
    if jitter > _MOST_MISMATCH:
        raise InputError(
            "A reused run was made again and gave another output: the log likelihoods differ by "
            f"{jitter:.2g}. Those runs are of another simulator, their columns are mixed up or "
            "coarsely rounded, or the simulator is random. Mend that or leave reuse out, and "
            "choose a new run folder."
        )


def scores_of(prior: Prior, values: Floats) -> Floats:
    """Normal scores that give `values`, or the nearest that the prior has; 0 for NaN."""
    u = np.zeros(values.shape)
    # A value depends on its own score and on those before it, so sweeps settle them in order.
    for _ in range(prior.dimension):
        before = u.copy()
        for columns in _independent_groups(prior):
            u[:, columns] = middle(cell(prior, u, columns, values[:, columns], _ZOOMS))
        u[np.isnan(values)] = 0.0
        if np.allclose(u, before, rtol=0, atol=1e-9):
            break
    return u


def cell(prior: Prior, u: Floats, columns: Ints, values: Floats, zooms: int = 8) -> Floats:
    """The least and the greatest scores of some columns that give `values`.

    Each zoom is sixteen times finer: eight give seven digits.
    """
    low, step = np.full((2, *values.shape), -FARTHEST), 2 * FARTHEST
    trials = np.tile(u, (15, 2, 1, 1))
    for _ in range(zooms):
        step /= 16
        trials[..., columns] = low + step * np.arange(1, 16)[:, None, None, None]
        found = prior.values(trials.reshape(-1, u.shape[1])).reshape(trials.shape)[..., columns]
        low += step * np.sum([found[:, 0] < values, found[:, 1] <= values], axis=1)
    ends: Floats = low + step / 2
    return ends


def middle(ends: Floats) -> Floats:
    """Of a `cell`. One that is open to a side is taken to end where the prior has thinned out."""
    low, high = ends
    lower, upper = (
        np.maximum(low, np.minimum(high, 0) - 1),
        np.minimum(high, np.maximum(low, 0) + 1),
    )
    return np.asarray((lower + upper) / 2)


def _independent_groups(prior: Prior) -> list[Ints]:
    moved = prior.values(np.eye(prior.dimension)) != prior.values(np.zeros(prior.dimension))
    linked = (moved & ~np.eye(prior.dimension, dtype=bool)).any(axis=0)
    return [np.flatnonzero(~linked), *np.flatnonzero(linked)[:, None]]


def _widths(prior: Prior) -> Floats:
    ends = prior.values(np.outer([-1.0, 1.0], np.ones(prior.dimension)))
    return np.asarray(np.abs(ends[1] - ends[0]))
