"""One start's way to an optimum, by damped Gauss-Newton steps.

Its rounds alternate: runs close by give the slopes of the outputs, and steps of several lengths
are then tried at once.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from subsim_ray.method.prior_draws import allowed
from subsim_ray.method.scores import FARTHEST, cell, middle
from subsim_ray.method.search.columns import Columns
from subsim_ray.method.search.density import at_best_noise
from subsim_ray.method.search.linear import Linear, Quadratic
from subsim_ray.method.search.runs import Runs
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
    tried: tuple[Ints, ...] = ()
    """The runs of each round of steps from where it stands."""
    corrected: Floats | None = None
    """Steps that are to be tried before one is taken."""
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
    length = math.sqrt(len(columns.solver)) / _LENGTHS[0]  # The longest crosses the prior's sd.
    centred = _centred(problem, u, columns)[0]
    return Descent(row, (row,), centred, (float(height[0]),), length=length)


def next_runs(problem: Problem, descent: Descent, columns: Columns) -> Floats:
    """The scores at which the descent wants the solver run."""
    if descent.state == "slopes":
        return _neighbours(problem, descent, columns)
    steps = _steps(descent) if descent.corrected is None else descent.corrected
    return _trials(problem, descent, columns, steps)


def advance(problem: Problem, runs: Runs, descent: Descent, columns: Columns) -> Descent:
    """Take in the runs that were `pending`."""
    rows, descent = descent.pending, replace(descent, pending=no_rows(), corrected=None)
    if descent.state == "slopes":
        descent = replace(descent, near=rows, path=(descent.row,))
        shape = linear(problem, runs, descent, columns).quadratic(no_rows())
        state: State = "arrived" if shape.gain < _CLOSE_ENOUGH else "steps"
        return replace(descent, shape=shape, state=state)
    descent = replace(descent, tried=(*descent.tried, rows))
    # The dearer new slopes are, the more is made of the old ones.
    patience = min(len(columns.solver) // 10, 2)
    if len(descent.tried) <= patience and len(steps := _corrected(problem, runs, descent, columns)):
        return replace(descent, corrected=steps)
    rows, descent = np.concatenate(descent.tried), replace(descent, tried=())
    if len(rows) and runs.heights[rows].max() > descent.height + 0.01:
        return _moved(problem, runs, descent, columns, int(rows[np.argmax(runs.heights[rows])]))
    if len(descent.path) > 1:
        return replace(descent, state="slopes")
    tried = np.linalg.norm((runs.u[rows] - descent.u)[:, columns.solver], axis=1)
    if not descent.misses:
        return replace(descent, length=float(tried.min(initial=descent.length)) / 8, misses=1)
    if descent.spacing < _WIDEST_SPACING:  # Rounding or roughness may have spoilt the slopes.
        return replace(descent, state="slopes", spacing=_WIDEST_SPACING, length=0.3, misses=0)
    return replace(descent, state="stuck")


def _length(descent: Descent, u: Floats, columns: Columns) -> float:
    """Of the step to `u`."""
    assert descent.shape is not None
    return float(np.linalg.norm(descent.shape.chart.offsets(u[columns.solver]))) + 1e-12


def _moved(problem: Problem, runs: Runs, descent: Descent, columns: Columns, row: int) -> Descent:
    moved = begin(problem, runs, columns, row)
    length = _length(descent, moved.u, columns)
    path, heights = (*descent.path, row), (*descent.heights, moved.height)
    descent = replace(descent, path=path, u=moved.u, heights=heights, length=length, misses=0)
    if len(path) <= 2 + len(columns.solver) // 25:
        shape = linear(problem, runs, descent, columns).quadratic(no_rows())
        if shape.gain > 1 and heights[-1] - heights[-2] > 1:
            return replace(descent, shape=shape)
    return replace(descent, state="slopes")


def _corrected(problem: Problem, runs: Runs, descent: Descent, columns: Columns) -> Floats:
    """Steps that allow for how the last ones left a bent ridge, if they promise far more.

    It is geodesic acceleration (Transtrum and Sethna, 2012), with the bend read off those steps.
    """
    model, shape = linear(problem, runs, descent, columns), descent.shape
    assert shape is not None
    best = runs.heights[np.concatenate(descent.tried)].max(initial=descent.height)
    steps, gains = [], []
    for row in descent.tried[-1][~runs.failed[descent.tried[-1]]]:
        bent = model.shifted(runs.u[row], runs.outputs[row])
        length = _length(descent, runs.u[row], columns)
        steps.append(replace(shape, gradient=bent.gradient(shape)).step_of(length))
        u = descent.u[None].copy()
        u[:, columns.solver] += steps[-1]
        gains.append(at_best_noise(problem, u, bent.outputs(u), columns.noise)[1][0] - best)
    order = np.argsort(-np.array(gains))[:2]
    worth = [steps[place] for place in order if gains[place] > (best - descent.height) / 2 + 0.5]
    return np.array(worth)


def linear(problem: Problem, runs: Runs, descent: Descent, columns: Columns) -> Linear:
    return Linear.through(problem, runs, descent.u, np.array(descent.path), descent.near, columns)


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


def _steps(descent: Descent) -> Floats:
    assert descent.shape is not None
    whole = float(np.linalg.norm(descent.shape.step()))
    lengths = sorted({min(factor * min(descent.length, whole), whole) for factor in _LENGTHS})
    return np.array([descent.shape.step_of(length * 1.001) for length in lengths])


def _trials(problem: Problem, descent: Descent, columns: Columns, steps: Floats) -> Floats:
    """Where some steps lead, as far as the prior allows."""
    shape, solver = descent.shape, columns.solver
    assert shape is not None
    u = np.tile(descent.u, (len(steps), 1))
    u[:, solver] += steps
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
