"""What the stages of a refinement found."""

from dataclasses import dataclass
from typing import ClassVar

from subsim_ray.method.chains import ChainStage, TemperedPosterior
from subsim_ray.method.records import History, OpenStage, Stage
from subsim_ray.method.refine.proposal import Proposal
from subsim_ray.model.types import Floats, Ints


@dataclass(frozen=True, eq=False, kw_only=True)
class RefinedStage(Stage):
    """The answer of all simulations so far. A stage of this very class only weighed them anew."""

    kind: ClassVar[str] = "reweighting"
    asked: float | None = None
    """The tolerance that the user asked for."""
    ess: float = 0.0
    """The least of the parameters' effective sample sizes."""
    drawn_share: float = 0.0
    """How much of the answer is from independent draws. The rest is from chains."""
    tail_shape: float | None = None
    """The Pareto shape of the largest importance weights."""


@dataclass(frozen=True, eq=False)
class RoundStage(RefinedStage):
    """A round of importance sampling."""

    kind: ClassVar[str] = "round"
    proposals: tuple[Proposal, ...]
    """One for each fold."""
    attempts: tuple[int, ...]
    """For each fold, its draws and those that were dropped, or excluded, at no cost."""
    constraint_trials: tuple[int, int]
    """How many draws from the prior met the constraint, and of how many, in all rounds."""
    rows: Ints
    """The independent draws of all stages so far."""
    log_proposed: Floats
    """At each of `rows`, the log density of the draws of all rounds."""
    log_mass: Floats
    """The log of the share of the prior that each of `rows` stands for."""
    power: float
    """That of the likelihood in the target that the proposals were fitted to."""
    hits: int
    """How many of the round's own draws met that target."""
    hits_ess: float
    """Kish's effective size of those."""


@dataclass(frozen=True, eq=False)
class SideRoundStage(RoundStage):
    """A round that ran beside a level or a search for modes, on workers that would have waited."""

    kind: ClassVar[str] = "side round"


@dataclass(frozen=True, eq=False)
class ChainsStage(RefinedStage, ChainStage):
    """Some more moves of the final chains."""

    kind: ClassVar[str] = "chains"
    target: TemperedPosterior
    states: Ints
    """Rows of the table: one line a chain, from the last state of the stage before."""
    families: Ints
    factor: float


@dataclass(frozen=True, eq=False)
class Scout:
    """A small search in one basin."""

    start: int
    """The row of the table at which it began."""
    gap: Floats
    """The step to there from the nearest better place. It stays on its own side of halfway."""
    rows: Ints
    """The best that it has found, in order."""
    spread: Floats
    """The covariance of its steps."""
    generation: int


@dataclass(frozen=True, eq=False)
class ScoutStage(Stage):
    """A step of the search for other modes. The population stays that of the stage before."""

    kind: ClassVar[str] = "scouts"
    scouts: tuple[Scout, ...]
    """Those that are still under way."""
    modes: tuple[Scout, ...]
    """Those that have arrived, each in a basin of its own."""
    starts: Ints
    """The rows at which all scouts so far began."""


def is_round(stage: OpenStage) -> bool:
    return stage.kind in (RoundStage.kind, SideRoundStage.kind)


def main_rounds(history: History) -> list[RoundStage]:
    """Those after the descent and the search for modes."""
    return [stage for stage in history.of(RoundStage) if not isinstance(stage, SideRoundStage)]


def other_modes(history: History) -> tuple[Scout, ...]:
    stages = history.of(ScoutStage)
    return stages[-1].modes if stages else ()


def hills_found(history: History) -> list[int]:
    """For each batch of places that was tested, how many lay beyond a hill."""
    firsts = {len(stage.starts): stage for stage in reversed(history.of(ScoutStage))}
    return [len(firsts[count].scouts) for count in sorted(firsts)]


def is_rugged(history: History) -> bool:
    """Whether the distance is known to have several basins."""
    return bool(other_modes(history)) or sum(hills_found(history)) > 1
