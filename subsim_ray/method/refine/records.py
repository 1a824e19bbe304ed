"""What the stages of a refinement found."""

from dataclasses import dataclass
from typing import ClassVar

from subsim_ray.method.chains import ChainStage, TemperedPosterior
from subsim_ray.method.records import Stage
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
class ChainsStage(RefinedStage, ChainStage):
    """Some more moves of the final chains."""

    kind: ClassVar[str] = "chains"
    target: TemperedPosterior
    states: Ints
    """Rows of the table: one line a chain, from the last state of the stage before."""
    families: Ints
    factor: float
