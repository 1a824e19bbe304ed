"""Derived quantities at the samples of an emulated posterior."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from subsim_ray.method.emulate.scales import OutputScale, Packing
from subsim_ray.method.records import SimulationTable
from subsim_ray.model.data.derived import Derived
from subsim_ray.model.types import Bools, Floats, Ints
from subsim_ray.stats.gaussian_process import GaussianProcess, Inputs, first_guess, tuned

# These are judgements, which bound the time that it takes to show a result.
_MOST_RUNS, _RUNS_TO_TUNE, _STEPS = 400, 200, 25
_MOSTLY_CHANCE = 0.5  # of a quantity's spread, left unexplained; a judgement too


@dataclass(frozen=True, eq=False)
class Emulated:
    """Derived quantities at samples that are no simulations."""

    derived: Derived
    errors: Floats
    """Of each quantity at one sample: the rms error at runs that were left out in turn."""


def emulated(table: SimulationTable, tests: Ints, u: Floats, values: Floats) -> Emulated | None:
    """From a Gaussian process of their own, so that they never steer the run.

    `tests` are the rows that were run about the posterior. The search's lie in clusters, where
    leaving one out would prove nothing. None if there are too few.
    """
    rows = tests[~table.failed[tests]]
    if table.derived is None or len(rows) < u.shape[1] + 3:
        return None
    # The best fits, and as many more for each parameter as the outputs' emulator takes.
    rows = rows[np.argsort(table.distance[rows], kind="stable")][: _MOST_RUNS + 8 * u.shape[1]]
    runs, found = table[rows], np.full((len(u), len(table.derived.labels)), np.nan)
    known, errors = table.derived.values[rows], np.full(found.shape[1], np.nan)
    constant = (known == known[0]).all(axis=0)
    found[:, constant], errors[constant] = known[0, constant], 0.0
    if (varied := np.isfinite(known).all(axis=0) & ~constant).any():
        both = np.vstack([runs.values, values])
        logs = np.log(both, out=both.copy(), where=(both > 0).all(axis=0))
        scales = [_inputs(each, len(rows)) for each in (np.vstack([runs.u, u]), both, logs)]
        found[:, varied], errors[varied] = _regressed(scales, known[:, varied])
    return Emulated(replace(table.derived, values=found), errors)


def _inputs(points: Floats, count: int) -> Inputs:
    """In units of the spread of the first `count`."""
    spread = points[:count].std(axis=0)
    standard = (points - points[:count].mean(axis=0)) / np.where(spread > 0, spread, np.inf)
    return Inputs(standard, standard)


def _regressed(scales: list[Inputs], known: Floats) -> tuple[Floats, Floats]:
    """Values at the points after the runs, and their errors. Each takes the fit that suits it."""
    count, positive = len(known), np.asarray((known > 0).all(axis=0))
    guess, slack = first_guess(scales[0].features.shape[1]), np.zeros(count)
    few = slice(min(count, _RUNS_TO_TUNE))

    def fit(points: Inputs, logged: Bools, tuned_for: Bools | None = None) -> _Fit:
        scaled = OutputScale(logged).forward(known)
        units = scaled.std(axis=0) * np.sqrt(len(logged)) + 1e-300  # The variances sum to 1.
        packing = Packing(OutputScale(logged), scaled.mean(axis=0), units)
        outputs, found = packing.packed(known), guess
        if tuned_for is not None:
            found = tuned(points[few], outputs[few][:, tuned_for], slack[few], guess, _STEPS)
        process = GaussianProcess.of(points[:count], outputs, slack, found)
        held_out = outputs - process.coefficients / np.diag(process.precision())[:, None]
        # The better half of the runs stands for the posterior's bulk.
        misses = (packing.unpacked(held_out) - known)[: max(count // 2, 2)]
        return _Fit(points, packing, process, np.sqrt(np.mean(misses**2, axis=0)))

    fits = [fit(points, logged) for points in scales for logged in (positive & False, positive)]
    shares = np.array([each.errors for each in fits]) / known.std(axis=0)
    # A quantity that is mostly chance would tune the kernel to smooth the others away.
    if (smooth := shares.min(axis=0) < _MOSTLY_CHANCE).any():
        first = fits[int(np.argmin(shares[:, smooth].sum(axis=1)))]
        fits.append(fit(first.points, first.packing.scale.logged, smooth))
    errors = np.array([each.errors for each in fits])
    best, values = errors.argmin(axis=0), np.empty((len(scales[0].plane) - count, len(positive)))
    for index in np.unique(best):
        points, packing, process, _ = fits[index]
        values[:, best == index] = packing.unpacked(process.mean(points[count:]))[:, best == index]
    return values, errors.min(axis=0)


class _Fit(NamedTuple):
    points: Inputs
    packing: Packing
    process: GaussianProcess
    errors: Floats
