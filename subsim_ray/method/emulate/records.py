"""The plans and stages of an emulated run.

A stage's `population` is only the best run so far. The answer is an `Estimate`, whose samples are
no simulations.
"""

from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from subsim_ray.method.emulate.batch import Errors, Predictions
from subsim_ray.method.emulate.regions import Region
from subsim_ray.method.emulate.runs import EarlierRuns, within_prior
from subsim_ray.method.emulate.search.multistart import Search
from subsim_ray.method.machine import Draws, Plan
from subsim_ray.method.records import History, Population, Stage
from subsim_ray.model.prior import Prior
from subsim_ray.model.types import Floats, Ints
from subsim_ray.stats.weights import equal_weights

Doubt = Literal["untested", "inaccurate", "unconverged", "lonely", "crowded", "random", "rough"]


@dataclass(frozen=True, eq=False)
class Estimate:
    """Weighted samples of the emulated posterior. Those of one group are related."""

    u: Floats
    values: Floats
    weights: Floats
    groups: Ints
    log_likelihoods: Floats
    """As emulated."""
    shown: Ints
    """Some of the samples, drawn by their weights."""
    outputs: Floats
    """The emulated output at each of those, as in `Score.summary`."""
    errors: Floats
    """The standard error of each column's mean, the emulator's error included."""
    log_evidence: float
    log_evidence_se: float


@dataclass(frozen=True, eq=False)
class Optimum:
    """A local optimum that the search found."""

    values: Floats
    log_likelihood: float
    starts: int
    """How many led to it."""
    weight: float
    """Its share of the posterior."""
    converged: bool


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """What an answer is worth."""

    doubts: tuple[Doubt, ...]
    errors: Errors | None
    """By the last batch of fresh runs; None if there was none."""
    optima: tuple[Optimum, ...]
    """Those with weight, the greatest first."""
    starts: int
    """All that were made. Those that no optimum counts ended far lower."""
    jitter: float
    """How much the log-likelihood changed when a run was repeated."""
    roughness: float
    """The size of what no smooth function explains in the outputs, in units of the noise."""
    failing: float | None = None
    """The share of the posterior that failed runs cut off; None if it is unknown."""


@dataclass(frozen=True, eq=False)
class State:
    """What the next plan starts from."""

    search: Search
    heights: Floats
    """Those of `Runs`, for the runs before this stage's own."""
    regions: tuple[Region, ...] = ()


@dataclass(frozen=True, eq=False)
class ReuseStage(Stage):
    """The earlier runs that the prior could have drawn. Failed ones have NaN for outputs."""

    kind: ClassVar[str] = "reuse"
    u: Floats
    outputs: Floats
    offered: int
    sources: tuple[str, ...]
    vouched: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class SearchStage(Stage):
    """A round of the search."""

    kind: ClassVar[str] = "search"
    state: State


@dataclass(frozen=True, eq=False)
class BatchStage(Stage):
    """Fresh runs, and what the emulator had said of them."""

    kind: ClassVar[str] = "batch"
    state: State
    estimate: Estimate
    """From before these runs."""
    said: Predictions
    real: Floats
    """Their log-likelihoods; -inf where the solver failed."""
    errors: Errors
    """Those of `estimate`, by these runs."""


@dataclass(frozen=True, eq=False)
class AnswerStage(Stage):
    """The emulated posterior after all runs so far."""

    kind: ClassVar[str] = "answer"
    state: State
    estimate: Estimate
    diagnosis: Diagnosis
    stop_reason: str


@dataclass(frozen=True, eq=False)
class Reuse(Plan):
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
        return ReuseStage(_best_run(history), self.u, self.outputs, *origin)


@dataclass(frozen=True, eq=False)
class SearchRound(Draws):
    kind: ClassVar[str] = "search"
    state: State

    def finish(self, history: History) -> Stage:
        return SearchStage(_best_run(history), self.state)


@dataclass(frozen=True, eq=False)
class Batch(Draws):
    kind: ClassVar[str] = "batch"
    state: State
    estimate: Estimate
    said: Predictions

    def finish(self, history: History) -> Stage:
        runs, estimate = history.table[history.latest_rows()], self.estimate
        scores = standardised(runs.u, estimate.u, estimate.weights)
        values = standardised(runs.values, estimate.values, estimate.weights)
        errors = self.said.errors(-runs.distance, scores, values)
        best = _best_run(history)
        return BatchStage(best, self.state, estimate, self.said, -runs.distance, errors)


@dataclass(frozen=True, eq=False)
class Answer(Plan):
    kind: ClassVar[str] = "answer"
    state: State
    estimate: Estimate
    diagnosis: Diagnosis
    stop_reason: str

    def finish(self, history: History) -> Stage:
        best = _best_run(history)
        return AnswerStage(best, self.state, self.estimate, self.diagnosis, self.stop_reason)


def own_stages(history: History) -> list[SearchStage | BatchStage | AnswerStage]:
    """Those that hold a `State`."""
    return [s for s in history.stages if isinstance(s, SearchStage | BatchStage | AnswerStage)]


def latest_estimate(history: History) -> Estimate | None:
    """The answer so far: None during the first search."""
    found = [stage for stage in history.stages if isinstance(stage, BatchStage | AnswerStage)]
    return found[-1].estimate if found else None


def standardised(points: Floats, samples: Floats, weights: Floats) -> Floats:
    """In the samples' sd from their mean; 0 for a column that they hold constant."""
    centre = samples[0] + weights @ (samples - samples[0])
    sd = np.sqrt(weights @ (samples - centre) ** 2)
    return np.asarray((points - centre) / np.where(sd > 0, sd, np.inf))


def _best_run(history: History) -> Population:
    distances = history.table.distance
    rows = np.argsort(distances, kind="stable")[: int(np.isfinite(distances).any())]
    return Population(rows, equal_weights(len(rows)), rows, np.inf, np.nan, np.nan)
