"""The stored record of each kind of stage in a refinement, and queries on those records."""

from dataclasses import dataclass
from typing import ClassVar

from subsim_ray.method.chains import ChainStage, TemperedPosterior
from subsim_ray.method.records import History, OpenStage, Stage
from subsim_ray.method.refine.proposal import Proposal
from subsim_ray.model.types import Floats, Ints


@dataclass(frozen=True, eq=False, kw_only=True)
class RefinedStage(Stage):
    """A stage whose population is the posterior estimated from all simulations so far.

    A stage of this very class made no simulations, and only weighed the earlier ones anew.
    """

    kind: ClassVar[str] = "reweighting"
    asked: float | None = None
    """The tolerance that the user asked for."""
    ess: float = 0.0
    """The least of the parameters' effective sample sizes."""
    drawn_share: float = 0.0
    """The share of the weight that is on independent draws. The rest is on states of chains."""
    tail_shape: float | None = None
    """The Pareto shape of the largest importance weights."""


@dataclass(frozen=True, eq=False)
class RoundStage(RefinedStage):
    """A round: one batch of importance sampling. Its draws are split into cross-fitting folds."""

    kind: ClassVar[str] = "round"
    proposals: tuple[Proposal, ...]
    """The proposal distribution of each fold."""
    attempts: tuple[int, ...]
    """For each fold, the number of points proposed, with those that were dropped unsimulated."""
    constraint_trials: tuple[int, int]
    """How many draws from the prior met the constraint, and of how many, in all rounds."""
    rows: Ints
    """The table's rows of all independent draws so far: those of level 0 and of every round."""
    log_proposed: Floats
    """At each of `rows`, log Σ nᵣ qᵣ(u) over the rounds r, with nᵣ attempts from proposal qᵣ."""
    log_mass: Floats
    """The log importance weight of each of `rows`: the share of the prior that it stands for."""
    power: float
    """The exponent of the likelihood in the target that the proposals were fitted to."""
    hits: int
    """How many of the round's own draws have a positive weight under that target."""
    hits_ess: float
    """Kish's effective sample size of those draws."""


@dataclass(frozen=True, eq=False)
class SideRoundStage(RoundStage):
    """A round that ran beside a level or a search for modes, on workers that would have waited."""

    kind: ClassVar[str] = "side round"


@dataclass(frozen=True, eq=False)
class ChainsStage(RefinedStage, ChainStage):
    """A batch of further moves of the final chains, the Markov chains on the posterior itself."""

    kind: ClassVar[str] = "chains"
    target: TemperedPosterior
    states: Ints
    """The table's rows, one line a chain. Each begins with its last state of the stage before."""
    families: Ints
    factor: float


@dataclass(frozen=True, eq=False)
class Scout:
    """The state of an evolution strategy that searches one basin of the distance for a mode."""

    start: int
    """The row of the table at which it began."""
    gap: Floats
    """The vector to `start` from the nearest better point. The search stays on its own half."""
    rows: Ints
    """Its population: the rows of the best simulations that it has found, the best first."""
    spread: Floats
    """The covariance of its mutations."""
    generation: int


@dataclass(frozen=True, eq=False)
class ScoutStage(Stage):
    """A step of the search for other modes. The population stays that of the stage before."""

    kind: ClassVar[str] = "scouts"
    scouts: tuple[Scout, ...]
    """The searches that are still under way."""
    modes: tuple[Scout, ...]
    """The searches that have found a mode, each in a basin of its own."""
    starts: Ints
    """The rows at which all scouts so far began."""


def is_round(stage: OpenStage) -> bool:
    return stage.kind in (RoundStage.kind, SideRoundStage.kind)


def main_rounds(history: History) -> list[RoundStage]:
    """The rounds that followed the levels and the search for modes, without the side rounds."""
    return [stage for stage in history.of(RoundStage) if not isinstance(stage, SideRoundStage)]


def other_modes(history: History) -> tuple[Scout, ...]:
    """The scouts that have found a mode besides the one that the levels led to."""
    stages = history.of(ScoutStage)
    return stages[-1].modes if stages else ()


def hills_found(history: History) -> list[int]:
    """For each batch of hill-valley tests, how many of its points lay in a separate basin."""
    firsts = {len(stage.starts): stage for stage in reversed(history.of(ScoutStage))}
    return [len(firsts[count].scouts) for count in sorted(firsts)]


def is_rugged(history: History) -> bool:
    """Whether the distance is known to have several basins."""
    return bool(other_modes(history)) or sum(hills_found(history)) > 1
