"""The plans and stages that every emulated run is made of.

The run folder keeps them for good, but for their `state`: see `WorkingState`. A stage's
`population` is only the best run so far. The answer is an `Estimate`, whose samples are no
simulations.
"""

from dataclasses import dataclass
from typing import ClassVar, TypeVar

import numpy as np

from subsim_ray.method.machine import Draws, Plan
from subsim_ray.method.records import History, Population, Stage, WorkingState
from subsim_ray.method.surrogate.earlier import EarlierRuns, within_prior
from subsim_ray.model.prior import Prior
from subsim_ray.model.types import Floats, Ints
from subsim_ray.stats.weights import equal_weights

_State = TypeVar("_State", bound=WorkingState)


@dataclass(frozen=True, eq=False)
class Estimate:
    """Weighted samples of the emulated posterior, as normal scores `u` and as `values`."""

    u: Floats
    values: Floats
    weights: Floats
    groups: Ints
    """Samples of one group are related, and those of different groups independent."""
    log_likelihoods: Floats
    """The emulated log-likelihood at each sample."""
    shown: Ints
    """The places of some samples, drawn by their weights, for the plots of the fit."""
    outputs: Floats
    """The output at or beside each of those samples, flat as in `Score.summary`."""
    errors: Floats
    """The standard error of each column's mean, the emulator's error included."""
    log_evidence: float
    log_evidence_se: float


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """What an answer is worth. Each use of the loop adds its own figures in a subclass."""

    doubts: tuple[str, ...]
    """The names of the checks that the answer failed."""


@dataclass(frozen=True, eq=False)
class ReuseStage(Stage):
    """The earlier runs that the prior could have drawn. Failed ones have NaN for outputs."""

    kind: ClassVar[str] = "reuse"
    u: Floats
    outputs: Floats
    offered: int
    """How many runs the user gave, with those that lie outside the prior."""
    sources: tuple[str, ...]
    vouched: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class LoopStage(Stage):
    """A stage of the loop, with the state that the next plan starts from."""

    state: WorkingState | None


@dataclass(frozen=True, eq=False)
class SearchStage(LoopStage):
    """Runs that explored the prior, and that no emulator chose."""

    kind: ClassVar[str] = "search"


@dataclass(frozen=True, eq=False)
class EstimateStage(LoopStage):
    """A stage that an emulator planned, with the posterior that it gave at that time."""

    estimate: Estimate


@dataclass(frozen=True, eq=False)
class AnswerStage(EstimateStage):
    """The emulated posterior after all runs so far. It makes no runs."""

    kind: ClassVar[str] = "answer"
    diagnosis: Diagnosis
    stop_reason: str


@dataclass(frozen=True, eq=False)
class Reuse(Plan):
    """Stores earlier runs in the folder, so that it needs their sources no longer."""

    kind: ClassVar[str] = "reuse"
    u: Floats
    outputs: Floats
    offered: int
    sources: tuple[str, ...]
    vouched: tuple[str, ...]

    @classmethod
    def of(cls, prior: Prior, earlier: EarlierRuns) -> "Reuse":
        u, outputs = within_prior(prior, earlier)
        origin = len(earlier.values), earlier.sources, earlier.vouched
        return cls("earlier runs", None, u, outputs, *origin)

    def finish(self, history: History) -> Stage:
        origin = self.offered, self.sources, self.vouched
        return ReuseStage(best_run(history), self.u, self.outputs, *origin)


@dataclass(frozen=True, eq=False)
class SearchRound(Draws):
    """Runs that explore the prior."""

    kind: ClassVar[str] = "search"
    state: WorkingState | None

    def finish(self, history: History) -> Stage:
        return SearchStage(best_run(history), self.state)


@dataclass(frozen=True, eq=False)
class Answer(Plan):
    """Stores the answer."""

    kind: ClassVar[str] = "answer"
    state: WorkingState | None
    estimate: Estimate
    diagnosis: Diagnosis
    stop_reason: str

    def finish(self, history: History) -> Stage:
        best = best_run(history)
        return AnswerStage(best, self.state, self.estimate, self.diagnosis, self.stop_reason)


def latest_state(history: History, kind: type[_State]) -> _State | None:
    """The working state of the last stage; None if there is none, or it is of another version."""
    stages = history.of(LoopStage)
    return stages[-1].state if stages and isinstance(stages[-1].state, kind) else None


def latest_estimate(history: History) -> Estimate | None:
    """The answer so far; None until an emulator has been fitted."""
    stages = history.of(EstimateStage)
    return stages[-1].estimate if stages else None


def reused_runs(history: History) -> tuple[Floats, Floats]:
    """The normal scores and the outputs of the runs that were paid for elsewhere."""
    stages, table = history.of(ReuseStage), history.table
    return (stages[0].u, stages[0].outputs) if stages else (table.u[:0], table.summary[:0])


def best_run(history: History) -> Population:
    """The run with the least distance, as a population; an empty one if all have failed."""
    distances = history.table.distance
    rows = np.argsort(distances, kind="stable")[: int(np.isfinite(distances).any())]
    return Population(rows, equal_weights(len(rows)), rows, np.inf, np.nan, np.nan)
