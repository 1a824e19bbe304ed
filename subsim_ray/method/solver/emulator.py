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
from subsim_ray.method.solver.scales import INPUTS, InputTransform, OutputEncoding
from subsim_ray.model.problem import Problem
from subsim_ray.model.types import Bools, Floats, Ints
from subsim_ray.stats.classifier import Classifier
from subsim_ray.stats.gaussian_process import GaussianProcess, first_guess, tuned

_MOST_RUNS = 400  # Each term of a quadratic adds one, up to 1,000. A fit costs their cube.
_RUNS_TO_TUNE = 160  # Tuning takes this many runs, and six a parameter, up to 300 more.
_FIRST_STEPS, _LATER_STEPS = 25, 12  # Later tuning is shorter, as it starts from the last fit.
_RIDGE_FROM_SLOPES_ABOVE = 30  # In more dimensions, runs are too few to find the ridge by.
_MOST_DIMENSIONS_FOR_TRUST = 30  # In more, `log_trust` costs too much and varies little.
_TOO_FAR = 6.0  # A search's run that lies more `bulk_depth`s below the best is left out.


@dataclass(frozen=True)
class Configuration:
    """The scales and hyperparameters of an emulator. The next fit starts from them."""

    inputs: str
    """The name of the parameters' scale, which is one of `scales.INPUTS`."""
    logs: bool
    """Whether positive outputs are emulated as logarithms."""
    hyperparameters: Floats
    held_out: float = 0.0
    """The mean leave-one-out error at runs in the posterior, in units of the noise."""
    fits: int = 0


@dataclass(frozen=True)
class Emulator:
    """A Gaussian process of the solver's outputs, and a classifier of where it succeeds."""

    config: Configuration
    transform: InputTransform
    encoding: OutputEncoding
    process: GaussianProcess
    success: Classifier | None
    rows: Ints
    """The runs that it was fitted to."""

    def outputs(self, u: Floats, values: Floats) -> Floats:
        return self.encoding.decode(self.encoded(u, values))

    def encoded(self, u: Floats, values: Floats) -> Floats:
        return self.process.mean(self.transform.inputs(u, values))

    def error(self, u: Floats, values: Floats) -> Floats:
        """The expected size of the outputs' error, in units of the noise."""
        return self.process.error(self.transform.inputs(u, values))

    def log_trust(self, u: Floats, values: Floats) -> Floats:
        """A penalty that keeps samplers near the runs: -e²/2, the expected loss of log-likelihood,
        where e is the excess of the expected error over what is usual within the posterior."""
        if len(self.transform.columns) > _MOST_DIMENSIONS_FOR_TRUST:
            return np.zeros(len(u))
        errors = self.error(u, values)
        usual = max(1.0, 3 * self.config.held_out)
        return np.asarray(-(np.maximum(errors - usual, 0) ** 2) / 2)

    def roughness(self, cluster: Ints) -> float:
        """The nugget, or the median leave-one-out error in a tight `cluster` if it is larger."""
        errors = self.process.held_out_errors()[np.isin(self.rows, cluster)]
        return max(self.process.nugget, float(np.median(errors)) if len(errors) else 0.0)

    def log_success(self, u: Floats, values: Floats) -> Floats:
        if self.success is None:
            return np.zeros(len(u))
        return self.success.log_chance(self.transform.inputs(u, values).trend)


def bulk_depth(dimension: int) -> float:
    """How far below its peak a normal posterior has next to all of its mass, in log units."""
    return dimension / 2 + 2.5 * math.sqrt(dimension / 2) + 3


def fit(
    problem: Problem,
    runs: Runs,
    columns: Columns,
    near: Bools,
    tests: Bools,
    cloud: Floats,
    optimum: Descent,
    before: Configuration | None,
) -> Emulator:
    """Fit to the runs that are `near`, on the scales with the least leave-one-out error.

    `cloud` holds scores that roughly fill the posterior. The `tests` were run where an emulator had
    mass, so they count however badly they fit the data.
    """
    dimension = len(columns.solver)
    rows, below = _training_rows(runs, near, tests, dimension)
    excess = np.maximum(1 - bulk_depth(dimension) / np.maximum(below, 1e-9), 0.0)
    inside = excess == 0
    few = slice(_RUNS_TO_TUNE + min(6 * dimension, 300))
    best, values = rows[np.argmin(below)], problem.prior.values(cloud)
    positive = problem.prior.values(np.full(problem.prior.dimension, -8.0)) >= 0

    @cache
    def transform_for(inputs: str) -> InputTransform:
        found = InputTransform.of(inputs, columns.solver, columns.discrete, positive, cloud, values)
        if dimension <= _RIDGE_FROM_SLOPES_ABOVE or optimum.quadratic is None:
            return found
        return found.with_ridge(problem.prior, optimum.u, optimum.quadratic.axes[:, ::-1], cloud)

    @cache
    def encoding_for(logs: bool) -> tuple[OutputEncoding, Floats, Floats]:
        scale = OutputScale.of(runs.outputs[rows], logs=logs)
        encoding = OutputEncoding.of(problem, runs, columns.noise, scale, best, rows[inside])
        outputs = encoding.encode(runs.outputs[rows])
        # Far from the data, an error of a quarter of the way there does no harm.
        extra_sd = excess * np.linalg.norm(outputs, axis=1) / 4
        encoding, outputs = encoding.compressed(outputs, extra_sd)
        return encoding, outputs, extra_sd

    def process(config: Configuration, some: slice, steps: int) -> GaussianProcess:
        _, outputs, extra_sd = encoding_for(config.logs)
        points = transform_for(config.inputs).inputs(runs.u[rows[some]], runs.values[rows[some]])
        data = points, outputs[some], extra_sd[some]
        found = tuned(*data, config.hyperparameters, steps) if steps else config.hyperparameters
        return GaussianProcess.of(*data, found)

    def held_out(config: Configuration, fitted: GaussianProcess) -> float:
        count, extra_sd = len(fitted.coefficients), encoding_for(config.logs)[2]
        errors = fitted.held_out_errors() / (1 + 4 * extra_sd[:count])
        return float(np.average(errors, weights=tests[rows[:count]] + 1e-9))

    if tests[rows].any():
        can_log = bool(encoding_for(True)[0].scale.logged.any())
        configs = _configurations(before, transform_for, can_log)
    else:
        logs = more_quadratic_scale(problem, runs.u[best], runs.outputs[[best]]).logged.any()
        configs = [c for c in _configurations(None, transform_for, True) if c.logs == logs]
    steps = _LATER_STEPS if before and before.fits > 1 else _FIRST_STEPS
    if not tests[rows].any() and dimension > _RIDGE_FROM_SLOPES_ABOVE:
        # Most of the search's runs then only say that a direction does not matter.
        bounded = columns.bounded[columns.solver].any()
        configs, steps = [configs[min(int(bounded), len(configs) - 1)]], 0
    fits = [process(config, few, steps) for config in configs]
    # The search's runs lie in clusters, so that leaving one out would prove nothing.
    losses = [
        held_out(*pair) if tests[rows].any() else pair[1].loss
        for pair in zip(configs, fits, strict=True)
    ]
    place = int(np.argmin(losses))
    config = replace(configs[place], hyperparameters=fits[place].hyperparameters)
    whole = process(config, slice(None), 0)
    count, transform = before.fits + 1 if before else 1, transform_for(config.inputs)
    config = replace(config, held_out=held_out(config, whole), fits=count)
    success = _success_classifier(transform, runs, near, tests, rows)
    return Emulator(config, transform, encoding_for(config.logs)[0], whole, success, rows)


def _training_rows(runs: Runs, near: Bools, tests: Bools, dimension: int) -> tuple[Ints, Floats]:
    """The runs to learn from, the most telling first, and how far each lies below the best."""
    rows = np.flatnonzero(near & ~runs.failed)
    below = np.minimum(runs.log_posteriors[rows].max() - runs.log_posteriors[rows], 1e12)
    least = np.sort(below)[: 2 * dimension + 2][-1]
    kept = tests[rows] | (below <= max(_TOO_FAR * bulk_depth(dimension), least))
    rows, below = rows[kept], below[kept]
    # The latest tests come first, and then the best of the others.
    order = np.lexsort((np.where(tests[rows], -rows, below), ~tests[rows]))
    order = np.append(np.argmin(below), order[order != np.argmin(below)])[
        : _MOST_RUNS + min(dimension**2 // 2, 1000)
    ]
    return rows[order], below[order]


def _configurations(
    before: Configuration | None, transform_for: Callable[[str], InputTransform], positive: bool
) -> list[Configuration]:
    """The configurations to compare: at first all, and later the last with others in turn."""
    distinct: list[str] = []
    for name in INPUTS:
        if not any(transform_for(name).is_like(transform_for(other)) for other in distinct):
            distinct.append(name)
    pairs = list(itertools.product(distinct, (False, True) if positive else (False,)))
    if before is None:
        return [Configuration(*pair, first_guess(transform_for(pair[0]).width)) for pair in pairs]
    others = [(i, logs) for i, logs in pairs if (i != before.inputs) != (logs != before.logs)]
    turn = [others[(before.fits + k) % len(others)] for k in range(len(others))]
    rivals = turn[: 1 + 2 * (before.fits < 3)]
    return [before, *(Configuration(*pair, before.hyperparameters) for pair in rivals)]


def _success_classifier(
    transform: InputTransform, runs: Runs, near: Bools, tests: Bools, rows: Ints
) -> Classifier | None:
    """A classifier of where the solver succeeds; None if no run near the posterior failed."""
    rows = np.append(np.flatnonzero(near & runs.failed), rows)
    points = transform.inputs(runs.u[rows], runs.values[rows]).trend
    reachable = np.linalg.norm(points, axis=1) < 2 * np.sqrt(2 * bulk_depth(points.shape[1]))
    kept = np.flatnonzero(reachable | tests[rows])
    kept = kept[np.argsort(-rows[kept])][:_MOST_RUNS]
    failed = runs.failed[rows[kept]]
    return Classifier.of(points[kept], ~failed) if failed.any() else None
