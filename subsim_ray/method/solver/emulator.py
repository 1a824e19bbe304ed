"""An emulator of the solver's outputs near one optimum, on the scales that predict best."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from subsim_ray.method.search.columns import Columns
from subsim_ray.method.search.descent import Descent
from subsim_ray.method.search.output_scale import OutputScale, more_quadratic_scale
from subsim_ray.method.search.runs import Runs
from subsim_ray.method.solver.scales import INPUTS, Frame, Packing
from subsim_ray.model.problem import Problem
from subsim_ray.model.types import Bools, Floats, Ints
from subsim_ray.stats.classifier import Classifier
from subsim_ray.stats.gaussian_process import GaussianProcess, first_guess, tuned

_MOST_RUNS = 400  # and one for each term of a quadratic, up to 1,000: a fit costs their cube
_RUNS_TO_TUNE = 160  # and six for each parameter, up to 300
_FIRST_STEPS, _LATER_STEPS = 25, 12  # of tuning, which later starts from the last round's
_MANY_DIMENSIONS = 30  # beyond which the runs are too few to find the informed directions by
_TOO_FAR = 6.0  # depths of the posterior; a run of the search that lies lower is left out


@dataclass(frozen=True)
class Form:
    """What was chosen for an emulator. The next one starts from it."""

    inputs: str
    """One of `scales.INPUTS`."""
    logs: bool
    """Whether positive outputs are emulated as logarithms."""
    hyperparameters: Floats
    held_out: float = 0.0
    """The mean error at runs in the posterior that were left out, in units of the noise."""
    fits: int = 0


@dataclass(frozen=True)
class Emulator:
    """Outputs at any parameters, and the chance that the solver gives any."""

    form: Form
    frame: Frame
    packing: Packing
    process: GaussianProcess
    success: Classifier | None
    rows: Ints
    """The runs that it was fitted to."""

    def outputs(self, u: Floats, values: Floats) -> Floats:
        return self.packing.unpacked(self.packed(u, values))

    def packed(self, u: Floats, values: Floats) -> Floats:
        return self.process.mean(self.frame.inputs(u, values))

    def error(self, u: Floats, values: Floats) -> Floats:
        """The expected size of the outputs' error, in units of the noise."""
        return self.process.error(self.frame.inputs(u, values))

    def log_trust(self, u: Floats, values: Floats) -> Floats:
        """What keeps a sampler from where no run has been: the expected log-likelihood is lower
        by half the squared error. Errors like those within the posterior cost nothing."""
        if len(self.frame.columns) > _MANY_DIMENSIONS:  # It costs too much, and varies little.
            return np.zeros(len(u))
        errors = self.error(u, values)
        usual = max(1.0, 3 * self.form.held_out)
        return np.asarray(-(np.maximum(errors - usual, 0) ** 2) / 2)

    def roughness(self, cluster: Ints) -> float:
        """What no smooth function explains, as seen at some runs that lie close together."""
        errors = self.process.held_out_errors()[np.isin(self.rows, cluster)]
        return max(self.process.nugget, float(np.median(errors)) if len(errors) else 0.0)

    def log_success(self, u: Floats, values: Floats) -> Floats:
        if self.success is None:
            return np.zeros(len(u))
        return self.success.log_chance(self.frame.inputs(u, values).plane)


def depth(dimension: int) -> float:
    """How far below its top a normal posterior has next to all of its mass, in log units."""
    return dimension / 2 + 2.5 * math.sqrt(dimension / 2) + 3


def fit(
    problem: Problem,
    runs: Runs,
    columns: Columns,
    near: Bools,
    tests: Bools,
    cloud: Floats,
    optimum: Descent,
    before: Form | None,
) -> Emulator:
    """Fit to the runs that are `near`. `cloud` is scores that fill about the posterior.

    The `tests` were run where an emulator had mass, so they count however badly they fit the data.
    """
    dimension = len(columns.solver)
    rows, below = _training_rows(runs, near, tests, dimension)
    excess = np.maximum(1 - depth(dimension) / np.maximum(below, 1e-9), 0.0)
    inside = excess == 0
    few = slice(_RUNS_TO_TUNE + min(6 * dimension, 300))
    best, values = rows[np.argmin(below)], problem.prior.values(cloud)
    positive = problem.prior.values(np.full(problem.prior.dimension, -8.0)) >= 0

    @cache
    def frame(inputs: str) -> Frame:
        found = Frame.of(inputs, columns.solver, columns.discrete, positive, cloud, values)
        if dimension <= _MANY_DIMENSIONS or optimum.shape is None:
            return found
        return found.along(problem.prior, optimum.u, optimum.shape.axes[:, ::-1], cloud)

    @cache
    def packed(logs: bool) -> tuple[Packing, Floats, Floats]:
        scale = OutputScale.of(runs.outputs[rows], logs=logs)
        packing = Packing.of(problem, runs, columns.noise, scale, best, rows[inside])
        outputs = packing.packed(runs.outputs[rows])
        # Far from the data, an error of a quarter of the way there does no harm.
        slack = excess * np.linalg.norm(outputs, axis=1) / 4
        packing, outputs = packing.compressed(outputs, slack)
        return packing, outputs, slack

    def process(form: Form, some: slice, steps: int) -> GaussianProcess:
        _, outputs, slack = packed(form.logs)
        points = frame(form.inputs).inputs(runs.u[rows[some]], runs.values[rows[some]])
        data = points, outputs[some], slack[some]
        found = tuned(*data, form.hyperparameters, steps) if steps else form.hyperparameters
        return GaussianProcess.of(*data, found)

    def held_out(form: Form, fitted: GaussianProcess) -> float:
        count, slack = len(fitted.coefficients), packed(form.logs)[2]
        errors = fitted.held_out_errors() / (1 + 4 * slack[:count])
        return float(np.average(errors, weights=tests[rows[:count]] + 1e-9))

    if tests[rows].any():
        forms = _rivals(before, frame, bool(packed(True)[0].scale.logged.any()))
    else:
        logs = more_quadratic_scale(problem, runs.u[best], runs.outputs[[best]]).logged.any()
        forms = [form for form in _rivals(None, frame, True) if form.logs == logs]
    steps = _LATER_STEPS if before and before.fits > 1 else _FIRST_STEPS
    if not tests[rows].any() and dimension > _MANY_DIMENSIONS:
        # Most of the search's runs then only say that a direction does not matter.
        bounded = columns.bounded[columns.solver].any()
        forms, steps = [forms[min(int(bounded), len(forms) - 1)]], 0
    fits = [process(form, few, steps) for form in forms]
    # The search's runs lie in clusters, so that leaving one out would prove nothing.
    losses = [
        held_out(*pair) if tests[rows].any() else pair[1].loss
        for pair in zip(forms, fits, strict=True)
    ]
    place = int(np.argmin(losses))
    form = replace(forms[place], hyperparameters=fits[place].hyperparameters)
    whole = process(form, slice(None), 0)
    form = replace(form, held_out=held_out(form, whole), fits=before.fits + 1 if before else 1)
    success = _success(frame(form.inputs), runs, near, tests, rows)
    return Emulator(form, frame(form.inputs), packed(form.logs)[0], whole, success, rows)


def _training_rows(runs: Runs, near: Bools, tests: Bools, dimension: int) -> tuple[Ints, Floats]:
    """The runs to learn from, the most telling first, and how far each lies below the best."""
    rows = np.flatnonzero(near & ~runs.failed)
    below = np.minimum(runs.heights[rows].max() - runs.heights[rows], 1e12)
    least = np.sort(below)[: 2 * dimension + 2][-1]
    kept = tests[rows] | (below <= max(_TOO_FAR * depth(dimension), least))
    rows, below = rows[kept], below[kept]
    # The latest tests, and then the best of the others.
    order = np.lexsort((np.where(tests[rows], -rows, below), ~tests[rows]))
    order = np.append(np.argmin(below), order[order != np.argmin(below)])[
        : _MOST_RUNS + min(dimension**2 // 2, 1000)
    ]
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
    return [
        before,
        *(Form(*pair, before.hyperparameters) for pair in turn[: 1 + 2 * (before.fits < 3)]),
    ]


def _success(frame: Frame, runs: Runs, near: Bools, tests: Bools, rows: Ints) -> Classifier | None:
    """None unless the solver has failed within reach of the posterior."""
    rows = np.append(np.flatnonzero(near & runs.failed), rows)
    points = frame.inputs(runs.u[rows], runs.values[rows]).plane
    reach = np.linalg.norm(points, axis=1) < 2 * np.sqrt(2 * depth(points.shape[1]))
    kept = np.flatnonzero(reach | tests[rows])
    kept = kept[np.argsort(-rows[kept])][:_MOST_RUNS]
    failed = runs.failed[rows[kept]]
    return Classifier.of(points[kept], ~failed) if failed.any() else None
