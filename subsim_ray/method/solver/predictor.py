"""A solver's fitted emulator, as a result keeps it. It needs neither the problem nor the runs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from subsim_ray.method.records import SimulationTable
from subsim_ray.method.search.output_scale import OutputScale
from subsim_ray.method.solver.regions import RegionPosterior, region_of
from subsim_ray.method.solver.scales import INPUTS, InputTransform, OutputEncoding
from subsim_ray.method.surrogate.records import Estimate
from subsim_ray.model.types import Bools, Floats
from subsim_ray.stats.gaussian_process import GaussianProcess, first_guess, tuned
from subsim_ray.stats.mixture import Mixture

# These limits on runs and tuning steps bound the time that it takes to show a result.
_MOST_RUNS, _RUNS_TO_TUNE, _STEPS = 400, 200, 25
_MOSTLY_CHANCE = 0.5  # A quantity is mostly chance if a fit leaves this share of its sd.


@dataclass(frozen=True)
class Regression:
    """A Gaussian process, with the scales of its inputs and its outputs."""

    transform: InputTransform
    encoding: OutputEncoding
    process: GaussianProcess

    def outputs(self, u: Floats, values: Floats) -> Floats:
        return self.encoding.decode(self.process.mean(self.transform.inputs(u, values)))


@dataclass(frozen=True)
class Predictor:
    """A regression for each region of the posterior, and the mixtures that tell those apart."""

    regressions: tuple[Regression, ...]
    mixtures: tuple[Mixture, ...] = ()

    @classmethod
    def of(cls, posteriors: Sequence[RegionPosterior]) -> "Predictor":
        """The emulators of a run. Predicting means does not need their large Cholesky factors."""
        regressions = [
            Regression(e.transform, e.encoding, replace(e.process, factor=np.zeros((0, 0))))
            for e in (posterior.emulator for posterior in posteriors)
        ]
        return cls(tuple(regressions), tuple(p.proposals[p.index] for p in posteriors))

    @classmethod
    def rebuilt(cls, tests: SimulationTable, estimate: Estimate) -> "Predictor | None":
        """A predictor with one region, refitted to `tests` when the stored one is lost.

        It is None if those runs are too few.
        """
        if (runs := _best_runs(tests)) is None:
            return None
        shown, known = estimate.shown, runs.summary[:]
        transforms = _transforms(runs, estimate.u[shown], estimate.values[shown])
        fits = [
            _fitted(transform, runs, known, OutputScale.of(known, logs=logs), None)
            for transform in transforms
            for logs in (False, True)
        ]
        spread = known.std(axis=0) + 1e-300
        best = min(fits, key=lambda fit: float(np.sum(fit[1] / spread)))[0]
        everything = np.ones(known.shape[1], dtype=bool)
        return cls((_fitted(best.transform, runs, known, best.encoding.scale, everything)[0],))

    def outputs(self, u: Floats, values: Floats) -> Floats:
        """The emulated outputs at rows of normal scores and their values."""
        found = np.empty((len(u), len(self.regressions[0].encoding.centre)))
        region = region_of(self.mixtures, u)
        for index in np.unique(region):
            own = region == index
            found[own] = self.regressions[index].outputs(u[own], values[own])
        return found

    def derived(
        self, tests: SimulationTable, u: Floats, values: Floats
    ) -> tuple[Floats, Floats] | None:
        """The derived quantities at some points, and each one's rms leave-one-out error.

        They are regressed once the run is over, so they never steer it. `tests` are the runs about
        the posterior: the search's lie in clusters, where leaving one out would prove nothing. The
        result is None if they are too few.
        """
        if tests.derived is None:
            return None
        found, squares = np.empty((len(u), len(tests.derived.labels))), 0.0
        region, run_region = region_of(self.mixtures, u), region_of(self.mixtures, tests.u)
        for index in np.unique(region):
            own = region == index
            # A faint region may have too few runs of its own.
            if (runs := _best_runs(tests[run_region == index]) or _best_runs(tests)) is None:
                return None
            # A quantity may be straighter on another scale than the outputs, or read a parameter
            # that they ignore.
            scales = [self.regressions[index].transform, *_transforms(runs, u[own], values[own])]
            found[own], errors = _derived(scales, runs, u[own], values[own])
            squares = squares + own.mean() * errors**2
        return found, np.sqrt(squares)


def _best_runs(tests: SimulationTable) -> SimulationTable | None:
    """The runs that fit the data best, the best first; None if they are too few for a plane."""
    dimension = tests.u.shape[1]
    rows = np.argsort(tests.distance, kind="stable")[: np.count_nonzero(~tests.failed)]
    return tests[rows[: _MOST_RUNS + 8 * dimension]] if len(rows) >= dimension + 3 else None


def _transforms(runs: SimulationTable, u: Floats, values: Floats) -> list[InputTransform]:
    """All parameters on each of the `INPUTS` scales, fitted to some samples and the runs."""
    u, values = np.vstack([u, runs.u]), np.vstack([values, runs.values])
    discrete, positive = np.all([values % 1 == 0, values > 0], axis=1)
    columns = np.arange(u.shape[1])
    return [InputTransform.of(scale, columns, discrete, positive, u, values) for scale in INPUTS]


def _derived(
    transforms: list[InputTransform], runs: SimulationTable, u: Floats, values: Floats
) -> tuple[Floats, Floats]:
    """Each derived quantity at some points, and its error, by the fit that suits it best."""
    assert runs.derived is not None
    known = runs.derived.values
    found, errors = np.full((len(u), known.shape[1]), np.nan), np.full(known.shape[1], np.nan)
    constant = (known == known[0]).all(axis=0)
    found[:, constant], errors[constant] = known[0, constant], 0.0
    varied = np.flatnonzero(np.isfinite(known).all(axis=0) & ~constant)
    if not len(varied):
        return found, errors
    known = known[:, varied]
    scales = [OutputScale.of(known, logs=logs) for logs in (False, True)]
    fits = [_fitted(each, runs, known, scale, None) for each in transforms for scale in scales]
    shares = np.array([fit[1] for fit in fits]) / known.std(axis=0)
    # A quantity that is mostly chance would tune the kernel to smooth the others away.
    if (smooth := shares.min(axis=0) < _MOSTLY_CHANCE).any():
        transform = fits[int(np.argmin(shares[:, smooth].sum(axis=1)))][0].transform
        fits += [_fitted(transform, runs, known, scale, smooth) for scale in scales]
    best = np.argmin([fit[1] for fit in fits], axis=0)
    for index in np.unique(best):
        (regression, held_out), own = fits[index], best == index
        found[:, varied[own]] = regression.outputs(u, values)[:, own]
        errors[varied[own]] = held_out[own]
    return found, errors


def _fitted(
    transform: InputTransform,
    runs: SimulationTable,
    known: Floats,
    scale: OutputScale,
    tuned_for: Bools | None,
) -> tuple[Regression, Floats]:
    """A regression of `known`, tuned for some columns, and its rms leave-one-out errors."""
    points = transform.inputs(runs.u, runs.values)
    scaled, extra_sd = scale.forward(known), np.zeros(len(known))
    units = scaled.std(axis=0) * np.sqrt(known.shape[1]) + 1e-300  # The variances sum to 1.
    encoding = OutputEncoding(scale, scaled.mean(axis=0), units)
    outputs, few = encoding.encode(known), slice(_RUNS_TO_TUNE)
    kernel = first_guess(transform.width)
    if tuned_for is not None:
        kernel = tuned(points[few], outputs[few][:, tuned_for], extra_sd[few], kernel, _STEPS)
    process = GaussianProcess.of(points, outputs, extra_sd, kernel)
    held_out = outputs - process.coefficients / np.diag(process.precision())[:, None]
    # The better half of the runs stands for the posterior's bulk.
    misses = (encoding.decode(held_out) - known)[: max(len(known) // 2, 2)]
    return Regression(transform, encoding, process), np.sqrt(np.mean(misses**2, axis=0))
