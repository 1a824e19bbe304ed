"""An emulator of the solver's outputs near one optimum, on the scales that predict best."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from subsim_ray.method.emulate.columns import Columns
from subsim_ray.method.emulate.runs import Runs
from subsim_ray.method.emulate.scales import INPUTS, Frame, OutputScale, Packing
from subsim_ray.model.problem import Problem
from subsim_ray.model.types import Bools, Floats, Ints
from subsim_ray.stats.classifier import Classifier
from subsim_ray.stats.gaussian_process import GaussianProcess, first_guess, tuned

_MOST_RUNS = 1200  # A fit costs their cube, and a prediction their number.
_RUNS_TO_TUNE = 160  # and three more for each parameter
_FIRST_STEPS, _LATER_STEPS = 25, 12
_TOO_FAR = 6.0  # depths of the posterior; a run of the search that lies lower is left out


@dataclass(frozen=True)
class Form:
    """What was chosen for an emulator. The next one starts from it."""

    inputs: str
    """One of `scales.INPUTS`."""
    logs: bool
    """Whether positive outputs are emulated as logarithms."""
    hyperparameters: Floats
    held_out: float = np.inf
    """The mean error at runs in the posterior that were left out, in units of the noise."""
    fits: int = 0


@dataclass(frozen=True)
class Emulator:
    """Outputs at any parameters, and the chance that the solver gives any."""

    form: Form
    frame: Frame
    packing: Packing
    process: GaussianProcess
    success: Classifier | None = None

    def outputs(self, u: Floats, values: Floats) -> Floats:
        return self.packing.unpacked(self.process.mean(self.frame.inputs(u, values)))

    def error(self, u: Floats, values: Floats) -> Floats:
        """The expected size of the outputs' error, in units of the noise."""
        return self.process.error(self.frame.inputs(u, values))

    def log_success(self, u: Floats, values: Floats) -> Floats:
        if self.success is None:
            return np.zeros(len(u))
        return self.success.log_chance(self.frame.inputs(u, values).plane)


def depth(dimension: int) -> float:
    """How far below its top a normal posterior has next to all of its mass, in log units."""
    return dimension / 2 + 2.5 * (dimension / 2) ** 0.5 + 3


def fit(
    problem: Problem,
    runs: Runs,
    columns: Columns,
    near: Bools,
    tests: Bools,
    cloud: Floats,
    before: Form | None,
) -> Emulator:
    """Fit to the runs that are `near`. `cloud` is scores that fill about the posterior.

    The `tests` were run where an emulator had mass, so they count however badly they fit the data.
    """
    dimension = len(columns.solver)
    rows, below = _training_rows(runs, near, tests, dimension)
    excess = np.maximum(1 - depth(dimension) / np.maximum(below, 1e-9), 0.0)
    inside = excess == 0
    few = slice(_RUNS_TO_TUNE + 3 * dimension)
    best, values = rows[np.argmin(below)], problem.prior.values(cloud)

    @cache
    def frame(inputs: str) -> Frame:
        return Frame.of(problem.prior, inputs, columns.solver, cloud, values)

    @cache
    def packed(logs: bool) -> tuple[Packing, Floats, Floats]:
        scale = OutputScale.of(runs.outputs[rows], logs=logs)
        packing = Packing.of(problem, runs, columns.noise, scale, best, rows[inside])
        outputs = packing.packed(runs.outputs[rows])
        # Far from the data, an error of a quarter of the way there does no harm.
        slack = excess * np.linalg.norm(outputs, axis=1) / 4
        packing, outputs = packing.compressed(outputs, slack)
        return packing, outputs, slack

    def emulator(form: Form, some: slice, steps: int) -> Emulator:
        packing, outputs, slack = packed(form.logs)
        points = frame(form.inputs).inputs(runs.u[rows[some]], runs.values[rows[some]])
        data = points, outputs[some], slack[some]
        found = tuned(*data, form.hyperparameters, steps) if steps else form.hyperparameters
        process = GaussianProcess.of(*data, found)
        if steps:
            errors = process.held_out_errors()
            judged = tests[rows[some]] if tests[rows[some]].sum() > dimension else inside[some]
            error = np.average(errors / (1 + 4 * slack[some]), weights=judged + 1e-9)
            form = replace(form, hyperparameters=found, held_out=float(error))
        return Emulator(form, frame(form.inputs), packing, process)

    forms = _rivals(before, frame, packed(True)[0].scale.logged.any())
    steps = _FIRST_STEPS if before is None else _LATER_STEPS
    chosen = min((emulator(form, few, steps).form for form in forms), key=lambda f: f.held_out)
    found = emulator(replace(chosen, fits=before.fits + 1 if before else 1), slice(None), 0)
    return replace(found, success=_success(found.frame, runs, near, tests, rows))


def _training_rows(runs: Runs, near: Bools, tests: Bools, dimension: int) -> tuple[Ints, Floats]:
    """The runs to learn from, the most telling first, and how far each lies below the best."""
    rows = np.flatnonzero(near & ~runs.failed)
    below = np.minimum(runs.heights[rows].max() - runs.heights[rows], 1e12)
    least = np.sort(below)[: 2 * dimension + 2][-1]
    kept = tests[rows] | (below <= max(_TOO_FAR * depth(dimension), least))
    rows, below = rows[kept], below[kept]
    # The latest tests, and then the best of the others.
    order = np.lexsort((np.where(tests[rows], -rows, below), ~tests[rows]))
    order = np.append(np.argmin(below), order[order != np.argmin(below)])[:_MOST_RUNS]
    return rows[order], below[order]


def _rivals(before: Form | None, frame: Callable[[str], Frame], positive: bool) -> list[Form]:
    """At first every pair of scales; later the last choice, and one other in turn."""
    distinct: list[str] = []
    for name in INPUTS:
        if not any(frame(name).is_like(frame(other)) for other in distinct):
            distinct.append(name)
    pairs = list(itertools.product(distinct, (False, True) if positive else (False,)))
    if before is None:
        return [Form(*pair, first_guess(frame(pair[0]).width)) for pair in pairs]
    others = [(i, logs) for i, logs in pairs if (i != before.inputs) != (logs != before.logs)]
    turn = [others[(before.fits + k) % len(others)] for k in range(len(others))]
    return [before, *(Form(*pair, before.hyperparameters) for pair in turn[: 1 + 2 * (before.fits < 3)])]


def _success(frame: Frame, runs: Runs, near: Bools, tests: Bools, rows: Ints) -> Classifier | None:
    """None unless the solver has failed within reach of the posterior."""
    rows = np.append(np.flatnonzero(near & runs.failed), rows)
    points = frame.inputs(runs.u[rows], runs.values[rows]).plane
    reach = np.linalg.norm(points, axis=1) < 2 * np.sqrt(2 * depth(points.shape[1]))
    kept = np.flatnonzero(reach | tests[rows])
    kept = kept[np.argsort(-rows[kept])][: _MOST_RUNS // 2]
    failed = runs.failed[rows[kept]]
    return Classifier.of(points[kept], ~failed) if failed.any() else None
