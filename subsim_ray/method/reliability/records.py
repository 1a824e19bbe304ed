"""What the run folder keeps of a failure probability that does not come from plain levels."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from subsim_ray.method.machine import Draws
from subsim_ray.method.records import History, Stage, WorkingState
from subsim_ray.method.reliability.emulated.emulators import Tuning
from subsim_ray.method.reliability.regions import Regions
from subsim_ray.method.surrogate.records import Diagnosis, Estimate, EstimateStage, best_run
from subsim_ray.model.prior import Prior
from subsim_ray.model.types import Bools, Floats

LOG_LIKELIHOOD, OUTPUTS = 1, slice(2, None)
"""After calibration, a run's summary is its performance, and then these."""


@dataclass(frozen=True, eq=False)
class FailureState(WorkingState):
    """The tuning of each margin's emulator, and the thresholds that it was for."""

    kind: ClassVar[str] = "failure emulation 1"
    thresholds: tuple[float, ...]
    tunings: tuple[Tuning | None, ...] = ()


@dataclass(frozen=True, eq=False)
class Expectation:
    """What the emulators said of a batch before it was run.

    Attributes
    ----------
    fails, certain
        Whether each run should fail, and whether the opposite would be a surprise.
    log_likelihoods
        The emulated ones; 0 without a calibration.
    of_inputs
        Marks the runs that are draws of the posterior, and not aimed at failure.
    exploring
        Marks those that look where no run has been.
    """

    thresholds: tuple[float, ...]
    fails: Bools
    certain: Bools
    log_likelihoods: Floats
    of_inputs: Bools
    exploring: Bools


@dataclass(frozen=True, eq=False)
class Widened:
    """The set that a check's runs are drawn from: emulated failure and a rim around it.

    Attributes
    ----------
    probability, emulated
        That of the set, and of emulated failure.
    error
        The Monte Carlo error of the latter.
    outermost
        Marks the runs in the outer quarter of the rim.
    """

    probability: float
    emulated: float
    error: float
    outermost: Bools


@dataclass(frozen=True, eq=False)
class TrialStage(EstimateStage):
    """Runs that an emulator chose: to learn from, or with `widened`, as a check of it."""

    kind: ClassVar[str] = "failure batch"
    expected: Expectation
    widened: Widened | None


@dataclass(frozen=True, eq=False)
class Trial(Draws):
    """The plan of a `TrialStage`."""

    kind: ClassVar[str] = "failure batch"
    state: WorkingState | None
    estimate: Estimate
    expected: Expectation
    widened: Widened | None = None

    def finish(self, history: History) -> Stage:
        return TrialStage(best_run(history), self.state, self.estimate, self.expected, self.widened)


@dataclass(frozen=True, eq=False)
class FailureDiagnosis(Diagnosis):
    """The figures of an answer, beside its `Estimate`.

    Attributes
    ----------
    interval
        The 95% interval of the probability.
    shares
        Each margin's share of the failures.
    curve
        Rows of a threshold, the probability of passing it, and the ends of its band.
    tested
        The least and the greatest threshold that real runs support.
    checked, wrong
        The runs of the last check of an emulator, and how many it had put on the wrong side.
    """

    interval: tuple[float, float]
    regions: Regions
    shares: Floats
    curve: Floats
    tested: tuple[float, float]
    checked: int = 0
    wrong: int = 0


def failure_estimate(
    prior: Prior, u: Floats, groups: np.ndarray, performances: Floats, found: tuple[float, float]
) -> Estimate:
    """Equally weighted failing samples, with the probability and its c.o.v. as the evidence."""
    count, (probability, cov) = len(u), found
    values = prior.values(u) if count else u
    errors = values.std(axis=0) / np.sqrt(len(np.unique(groups))) if count else u.sum(axis=0)
    return Estimate(
        u,
        values,
        np.full(count, 1 / max(count, 1)),
        groups,
        log_likelihoods=np.zeros(count),
        shown=np.arange(count),
        outputs=performances,
        errors=errors,
        log_evidence=float(np.log(probability)) if probability > 0 else -np.inf,
        log_evidence_se=float(np.sqrt(np.log1p(cov**2))),
    )
