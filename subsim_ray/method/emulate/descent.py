"""One start's way to an optimum, by damped Gauss-Newton steps.

Its rounds alternate: runs close by give the slopes of the outputs, and steps of several lengths
are then tried at once. The constants are judgements, which the benchmark's profile bears out.
"""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from subsim_ray.method.emulate.columns import Columns
from subsim_ray.method.emulate.density import at_best_noise
from subsim_ray.method.emulate.linear import Linear, Quadratic
from subsim_ray.method.emulate.runs import FARTHEST, Runs, cell, middle
from subsim_ray.method.prior_draws import allowed
from subsim_ray.model.problem import Problem
from subsim_ray.model.types import Floats, Ints

State = Literal["slopes", "steps", "arrived", "stuck", "joined", "abandoned"]

SPACING = 0.01
"""Of the differences, in prior sd: what outputs printed to four digits still resolve."""
_WIDEST_SPACING = 0.1
_LENGTHS = (2.5, 1.0, 0.35)  # of the steps that are tried, in lengths of the last good one
_CLOSE_ENOUGH = 0.3  # log units below the top; the emulator needs no more


def no_rows() -> Ints:
    return np.zeros(0, dtype=np.int64)


@dataclass(frozen=True)
class Descent:
    """Where one start stands. Rows are those of `Runs`."""

    first: int
    path: tuple[int, ...]
    """The runs that it has stood at since its slopes were last taken."""
    u: Floats
    """The scores of `row`, with the best noise parameters."""
    heights: tuple[float, ...]
    """The log posterior density, at the start and after each step."""
    state: State = "slopes"
    near: Ints = field(default_factory=no_rows)
    """The runs that gave the latest slopes."""
    pending: Ints = field(default_factory=no_rows)
    shape: Quadratic | None = None
    """The posterior over the solver's columns, by the latest slopes."""
    length: float = 1.0
    spacing: float = SPACING
    misses: int = 0
    leader: int = -1
    """The descent that it has joined."""

    @property
    def row(self) -> int:
        return self.path[-1]

    @property
    def height(self) -> float:
        return self.heights[-1]

    @property
    def going(self) -> bool:
        return self.state in ("slopes", "steps")

    @property
    def waiting(self) -> bool:
        return bool(len(self.pending))

    @property
    def has_converged(self) -> bool:
        return self.state in ("arrived", "stuck") and self.shape is not None

    def top(self, columns: Columns) -> Floats:
        """Where the solver's columns have their optimum, by the latest slopes."""
        fresh = self.shape is not None and self.state != "slopes"
        return self.u[columns.solver] + (self.shape.step() if self.shape and fresh else 0.0)


def begin(problem: Problem, runs: Runs, columns: Columns, row: int) -> Descent:
    u, height = at_best_noise(problem, runs.u[[row]], runs.outputs[[row]], columns.noise)
    return Descent(row, (row,), _centred(problem, u, columns)[0], (float(height[0]),))


def next_runs(problem: Problem, descent: Descent, columns: Columns) -> Floats:
    """The scores at which the descent wants the solver run."""
    if descent.state == "slopes":
        return _neighbours(problem, descent, columns)
    return _trials(problem, descent, columns)


def advance(problem: Problem, runs: Runs, descent: Descent, columns: Columns) -> Descent:
    """Take in the runs that were `pending`."""
    rows, descent = descent.pending, replace(descent, pending=no_rows())
    if descent.state == "slopes":
        descent = replace(descent, near=rows, path=(descent.row,))
        shape = linear(problem, runs, descent, columns).quadratic(no_rows())
        state: State = "arrived" if shape.gain < _CLOSE_ENOUGH else "steps"
        return replace(descent, shape=shape, state=state)
    if len(rows) and runs.heights[rows].max() > descent.height + 0.01:
        moved = begin(problem, runs, columns, int(rows[np.argmax(runs.heights[rows])]))
        length = float(np.linalg.norm((moved.u - descent.u)[columns.solver]))
        path, heights = (*descent.path, moved.row), (*descent.heights, moved.height)
        descent = replace(descent, path=path, u=moved.u, heights=heights, length=length, misses=0)
        # The dearer new slopes are, the longer the old ones are used.
        if len(path) <= 2 + len(columns.solver) // 25:
            shape = linear(problem, runs, descent, columns).quadratic(no_rows())
            if shape.gain > 1 and heights[-1] - heights[-2] > 1:
                return replace(descent, shape=shape)
        return replace(descent, state="slopes")
    if len(descent.path) > 1:
        return replace(descent, state="slopes")
    tried = np.linalg.norm((runs.u[rows] - descent.u)[:, columns.solver], axis=1)
    if not descent.misses:
        return replace(descent, length=float(tried.min(initial=descent.length)) / 8, misses=1)
    if descent.spacing < _WIDEST_SPACING:  # Rounding or roughness may have spoilt the slopes.
        return replace(descent, state="slopes", spacing=_WIDEST_SPACING, length=0.3, misses=0)
    return replace(descent, state="stuck")


def linear(problem: Problem, runs: Runs, descent: Descent, columns: Columns) -> Linear:
    return Linear.through(
        problem, runs, descent.u, np.array(descent.path), descent.near, columns.solver
    )


def _neighbours(problem: Problem, descent: Descent, columns: Columns) -> Floats:
    """A run along each of the posterior's axes, so that a thin ridge's slope is not swamped."""
    solver, u = columns.solver, descent.u
    smooth = ~columns.discrete[solver]
    steps = np.zeros((len(solver), len(u)))
    axes, lengths = np.eye(smooth.sum()), np.full(smooth.sum(), descent.spacing)
    if descent.shape is not None and smooth.any():
        axes, roots, _ = np.linalg.svd(descent.shape.root[smooth], full_matrices=False)
        lengths = np.minimum(lengths, 50 * descent.spacing / roots)
    steps[np.ix_(smooth, solver[smooth])] = (axes * lengths).T
    ahead, behind = u + steps, u - steps
    if len(whole := solver[~smooth]):
        ends = cell(problem.prior, u[None], whole, problem.prior.values(u)[None, whole])[:, 0]
        for side, end in ((behind, ends[0] - 1e-6), (ahead, ends[1] + 1e-6)):
            side[np.flatnonzero(~smooth), whole] = end
            side[:] = _centred(problem, side, columns)
    # Towards the prior's middle, where a bound or a failing region is least likely.
    inward = ((ahead - behind) @ u <= 0)[:, None]
    first, second = np.where(inward, ahead, behind), np.where(inward, behind, ahead)
    found = np.where(allowed(problem, first)[:, None], first, second)
    return np.asarray(found[allowed(problem, found)])


def _trials(problem: Problem, descent: Descent, columns: Columns) -> Floats:
    shape, solver = descent.shape, columns.solver
    assert shape is not None
    whole = float(np.linalg.norm(shape.step()))
    reach = min(descent.length, whole / _LENGTHS[1])
    lengths = sorted({min(factor * reach, whole) for factor in _LENGTHS})
    u = np.tile(descent.u, (len(lengths), 1))
    u[:, solver] += [shape.step_of(length * 1.001) for length in lengths]
    wanted = np.clip(u, 1 - FARTHEST, FARTHEST - 1)
    u, smooth = _centred(problem, wanted, columns), ~columns.discrete[solver]
    if not smooth.all():  # The others make up for the rounding of the discrete ones.
        rounding = (u - wanted)[:, solver] @ shape.root
        u[:, solver[smooth]] -= rounding @ np.linalg.pinv(shape.root[smooth])
    for _ in range(5):
        outside = ~allowed(problem, u)
        u[outside] = (u[outside] + descent.u) / 2
    u = np.unique(u[allowed(problem, u)], axis=0)
    return np.asarray(u[(u != descent.u).any(axis=1)])


def _centred(problem: Problem, u: Floats, columns: Columns) -> Floats:
    """With each discrete score in the middle of those that give its value."""
    whole, u = columns.solver[columns.discrete[columns.solver]], u.copy()
    if len(whole):
        u[:, whole] = middle(cell(problem.prior, u, whole, problem.prior.values(u)[:, whole]))
    return u
