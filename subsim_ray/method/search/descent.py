"""The descent from one start to a local optimum of the posterior, by Levenberg-Marquardt steps.

Two kinds of round alternate. A stencil of runs gives the slopes of the outputs by finite
differences, and then steps of several lengths are tried at once.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from subsim_ray.method.prior_draws import allowed
from subsim_ray.method.scores import FARTHEST, midpoint, score_interval
from subsim_ray.method.search.columns import Columns
from subsim_ray.method.search.density import at_best_noise
from subsim_ray.method.search.linear import Linearisation, Quadratic
from subsim_ray.method.search.runs import Runs
from subsim_ray.model.problem import Problem
from subsim_ray.model.types import Floats, Ints

State = Literal["slopes", "steps", "arrived", "stuck", "joined", "abandoned"]
"""A descent next needs slopes or steps, or it has ended in one of four ways."""

SPACING = 0.01
"""The finite-difference step, in prior sd. Outputs printed to four digits still resolve it."""
_WIDEST_SPACING = 0.1
_LENGTHS = (2.5, 1.0, 0.35)  # The trial steps are these multiples of the last good one.
_CLOSE_ENOUGH = 0.3  # A descent has arrived when it expects to gain fewer log units than this.


def no_rows() -> Ints:
    return np.zeros(0, dtype=np.int64)


@dataclass(frozen=True)
class Descent:
    """The state of the descent from one start. A run is named by its row in `Runs`."""

    first: int
    path: tuple[int, ...]
    """The runs that it has stood at since its slopes were last taken."""
    u: Floats
    """The normal scores of the current run, with the best noise parameters."""
    log_posteriors: tuple[float, ...]
    """The log posterior density, at the start and after each step."""
    state: State = "slopes"
    stencil: Ints = field(default_factory=no_rows)
    """The runs that gave the latest slopes."""
    pending: Ints = field(default_factory=no_rows)
    quadratic: Quadratic | None = None
    """The Gauss-Newton model of the log posterior over the solver's columns."""
    tried: tuple[Ints, ...] = ()
    """The runs of each round of trial steps from the current point."""
    accelerated: Floats | None = None
    """Steps with geodesic acceleration, which are to be tried before any step is taken."""
    length: float = 1.0
    spacing: float = SPACING
    misses: int = 0
    leader: int = -1
    """The index of the descent that this one has joined, or -1."""

    @property
    def row(self) -> int:
        return self.path[-1]

    @property
    def log_posterior(self) -> float:
        return self.log_posteriors[-1]

    @property
    def active(self) -> bool:
        return self.state in ("slopes", "steps")

    @property
    def has_converged(self) -> bool:
        return self.state in ("arrived", "stuck") and self.quadratic is not None

    def peak(self, columns: Columns) -> Floats:
        """The scores of the solver's columns at the optimum that `quadratic` predicts."""
        fresh = self.quadratic is not None and self.state != "slopes"
        return self.u[columns.solver] + (self.quadratic.step() if self.quadratic and fresh else 0.0)


def begin(problem: Problem, runs: Runs, columns: Columns, row: int) -> Descent:
    """A new descent that starts at the run `row`."""
    u, log_posterior = at_best_noise(problem, runs.u[[row]], runs.outputs[[row]], columns.noise)
    length = math.sqrt(len(columns.solver)) / _LENGTHS[0]  # The longest crosses the prior's sd.
    centred = _centred(problem, u, columns)[0]
    return Descent(row, (row,), centred, (float(log_posterior[0]),), length=length)


def next_runs(problem: Problem, descent: Descent, columns: Columns) -> Floats:
    """The scores at which the descent wants the solver run."""
    if descent.state == "slopes":
        return _stencil(problem, descent, columns)
    steps = _trial_steps(descent) if descent.accelerated is None else descent.accelerated
    return _trial_points(problem, descent, columns, steps)


def advance(problem: Problem, runs: Runs, descent: Descent, columns: Columns) -> Descent:
    """The descent after its `pending` runs: with new slopes, moved, set to retry, or ended."""
    rows, descent = descent.pending, replace(descent, pending=no_rows(), accelerated=None)
    if descent.state == "slopes":
        descent = replace(descent, stencil=rows, path=(descent.row,))
        quadratic = linearised(problem, runs, descent, columns).quadratic(no_rows())
        state: State = "arrived" if quadratic.gain < _CLOSE_ENOUGH else "steps"
        return replace(descent, quadratic=quadratic, state=state)
    descent = replace(descent, tried=(*descent.tried, rows))
    # New slopes cost a run for each parameter, so with many the old ones serve for longer.
    patience = min(len(columns.solver) // 10, 2)
    if len(descent.tried) <= patience:
        steps = _accelerated_steps(problem, runs, descent, columns)
        if len(steps):
            return replace(descent, accelerated=steps)
    rows, descent = np.concatenate(descent.tried), replace(descent, tried=())
    if len(rows) and runs.log_posteriors[rows].max() > descent.log_posterior + 0.01:
        best = int(rows[np.argmax(runs.log_posteriors[rows])])
        return _moved(problem, runs, descent, columns, best)
    if len(descent.path) > 1:
        return replace(descent, state="slopes")
    tried = np.linalg.norm((runs.u[rows] - descent.u)[:, columns.solver], axis=1)
    if not descent.misses:
        return replace(descent, length=float(tried.min(initial=descent.length)) / 8, misses=1)
    if descent.spacing < _WIDEST_SPACING:  # Rounding or roughness may have spoilt the slopes.
        return replace(descent, state="slopes", spacing=_WIDEST_SPACING, length=0.3, misses=0)
    return replace(descent, state="stuck")


def _step_length(descent: Descent, u: Floats, columns: Columns) -> float:
    assert descent.quadratic is not None
    return float(np.linalg.norm(descent.quadratic.chart.offsets(u[columns.solver]))) + 1e-12


def _moved(problem: Problem, runs: Runs, descent: Descent, columns: Columns, row: int) -> Descent:
    """The descent at the better run `row`. It keeps its slopes while they gain enough."""
    moved = begin(problem, runs, columns, row)
    length = _step_length(descent, moved.u, columns)
    path, log_posteriors = (*descent.path, row), (*descent.log_posteriors, moved.log_posterior)
    descent = replace(
        descent, path=path, u=moved.u, log_posteriors=log_posteriors, length=length, misses=0
    )
    if len(path) <= 2 + len(columns.solver) // 25:
        quadratic = linearised(problem, runs, descent, columns).quadratic(no_rows())
        if quadratic.gain > 1 and log_posteriors[-1] - log_posteriors[-2] > 1:
            return replace(descent, quadratic=quadratic)
    return replace(descent, state="slopes")


def _accelerated_steps(problem: Problem, runs: Runs, descent: Descent, columns: Columns) -> Floats:
    """Steps that allow for the bend of a ridge, if they promise far more than those tried.

    This is geodesic acceleration (Transtrum and Sethna, 2012), with the bend read off those steps.
    """
    model, quadratic = linearised(problem, runs, descent, columns), descent.quadratic
    assert quadratic is not None
    best = runs.log_posteriors[np.concatenate(descent.tried)].max(initial=descent.log_posterior)
    steps, gains = [], []
    for row in descent.tried[-1][~runs.failed[descent.tried[-1]]]:
        bent = model.shifted(runs.u[row], runs.outputs[row])
        length = _step_length(descent, runs.u[row], columns)
        corrected = replace(quadratic, gradient=bent.gradient(quadratic))
        steps.append(corrected.trust_region_step(length))
        u = descent.u[None].copy()
        u[:, columns.solver] += steps[-1]
        gains.append(at_best_noise(problem, u, bent.outputs(u), columns.noise)[1][0] - best)
    order = np.argsort(-np.array(gains))[:2]
    enough = (best - descent.log_posterior) / 2 + 0.5
    return np.array([steps[place] for place in order if gains[place] > enough])


def linearised(problem: Problem, runs: Runs, descent: Descent, columns: Columns) -> Linearisation:
    path = np.array(descent.path)
    return Linearisation.through(problem, runs, descent.u, path, descent.stencil, columns)


def _stencil(problem: Problem, descent: Descent, columns: Columns) -> Floats:
    """A point along each of the posterior's axes, so that a thin ridge's slope is not swamped."""
    solver, u = columns.solver, descent.u
    smooth = ~columns.discrete[solver]
    steps = np.zeros((len(solver), len(u)))
    axes, lengths = np.eye(smooth.sum()), np.full(smooth.sum(), descent.spacing)
    if descent.quadratic is not None and smooth.any():
        axes, roots, _ = np.linalg.svd(descent.quadratic.whitening[smooth], full_matrices=False)
        lengths = np.minimum(lengths, 50 * descent.spacing / roots)
    steps[np.ix_(smooth, solver[smooth])] = (axes * lengths).T
    ahead, behind = u + steps, u - steps
    if len(discrete := solver[~smooth]):
        ends = score_interval(problem.prior, u[None], discrete)[:, 0]
        for side, end in ((behind, ends[0] - 1e-6), (ahead, ends[1] + 1e-6)):
            side[np.flatnonzero(~smooth), discrete] = end
            side[:] = _centred(problem, side, columns)
    # Towards the prior's middle, where a bound or a failing region is least likely.
    inward = ((ahead - behind) @ u <= 0)[:, None]
    first, second = np.where(inward, ahead, behind), np.where(inward, behind, ahead)
    found = np.where(allowed(problem, first)[:, None], first, second)
    return np.asarray(found[allowed(problem, found)])


def _trial_steps(descent: Descent) -> Floats:
    assert descent.quadratic is not None
    full = float(np.linalg.norm(descent.quadratic.step()))
    lengths = sorted({min(factor * min(descent.length, full), full) for factor in _LENGTHS})
    return np.array([descent.quadratic.trust_region_step(length * 1.001) for length in lengths])


def _trial_points(problem: Problem, descent: Descent, columns: Columns, steps: Floats) -> Floats:
    """The distinct scores that `steps` lead to, with steps halved to meet the constraint."""
    quadratic, solver = descent.quadratic, columns.solver
    assert quadratic is not None
    u = np.tile(descent.u, (len(steps), 1))
    u[:, solver] += steps
    wanted = np.clip(u, 1 - FARTHEST, FARTHEST - 1)
    u, smooth = _centred(problem, wanted, columns), ~columns.discrete[solver]
    if not smooth.all():  # The others make up for the rounding of the discrete ones.
        rounding = (u - wanted)[:, solver] @ quadratic.whitening
        u[:, solver[smooth]] -= rounding @ np.linalg.pinv(quadratic.whitening[smooth])
    for _ in range(5):
        outside = ~allowed(problem, u)
        u[outside] = (u[outside] + descent.u) / 2
    u = np.unique(u[allowed(problem, u)], axis=0)
    return np.asarray(u[(u != descent.u).any(axis=1)])


def _centred(problem: Problem, u: Floats, columns: Columns) -> Floats:
    """The scores `u`, with each discrete one in the middle of the interval that gives its value."""
    discrete, u = columns.solver[columns.discrete[columns.solver]], u.copy()
    if len(discrete):
        u[:, discrete] = midpoint(score_interval(problem.prior, u, discrete))
    return u
