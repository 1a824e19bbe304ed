"""What the run folder keeps of a learned likelihood, besides the records of the loop."""

from dataclasses import dataclass
from typing import ClassVar

from subsim_ray.method.likelihood.learning import Choice
from subsim_ray.method.likelihood.region import Ellipsoid
from subsim_ray.method.machine import Draws
from subsim_ray.method.records import History, Stage, WorkingState
from subsim_ray.method.surrogate.records import Diagnosis, Estimate, EstimateStage, best_run
from subsim_ray.model.types import Floats
from subsim_ray.stats.mixture import Mixture


@dataclass(frozen=True, eq=False)
class LikelihoodState(WorkingState):
    """Where the last round drew, and which forms it used. Without it, learning starts anew from
    all runs."""

    kind: ClassVar[str] = "likelihood state 1"
    ellipsoid: Ellipsoid
    mixture: Mixture
    """It is like the proposal, in normal scores."""
    choices: tuple[Choice | None, ...] = ()
    chosen_at: int = 0
    """How many runs there were when the forms last competed."""
    misfits: int = 0
    """For how many rounds in a row the data have fitted worse than every held-out run."""


@dataclass(frozen=True, eq=False)
class LearnedForm:
    """How one block of the data was modelled.

    Attributes
    ----------
    block
        Its name in the data; empty if it is all of them.
    form
        "vector", "screened", "compressed", "replicates" or "series".
    rows, columns
        The shape of the table that the density is of.
    used, values
        How many of the block's values the form looks at, and how many there are.
    components
        Those of the network's mixture; 0 for a regression with normal residuals.
    """

    block: str
    form: str
    rows: int
    columns: int
    used: int
    values: int
    components: int


@dataclass(frozen=True, eq=False)
class LikelihoodDiagnosis(Diagnosis):
    """What held-out runs say of a learned likelihood.

    Attributes
    ----------
    n_learned
        The runs near the posterior that it was fitted to.
    power
        The power to which it was raised. Below 1, that has widened the posterior.
    ranks, raw_ranks
        For each held-out run and parameter, the share of that run's posterior below its true
        value: with that power, and without. They are uniform if the posterior is calibrated.
    held_out, of_data
        Each held-out run's log-likelihood at its own parameters, and the data's at the posterior.
    overconfident
        The columns of the parameters whose ranks fail the test even so.
    unreached
        The places of the data's values that lie far outside those of the runs, the worst first.
    modes
        The weight of each separate mode, the greatest first, with a line for their errors below.
    measure
        What the evidence is of: "counts", "density" or both, or why there is none: "partial",
        "mixed" or "inexact".
    fails_nearby
        Whether any run has failed near the posterior.
    """

    kind: ClassVar[str] = "likelihood"
    forms: tuple[LearnedForm, ...]
    n_learned: int
    power: float
    ranks: Floats
    raw_ranks: Floats
    held_out: Floats
    of_data: float
    overconfident: tuple[int, ...]
    unreached: tuple[int, ...]
    modes: Floats
    measure: str
    fails_nearby: bool


@dataclass(frozen=True, eq=False)
class LearningStage(EstimateStage):
    """Runs that were drawn about the posterior which the runs before them gave."""

    kind: ClassVar[str] = "learning"


@dataclass(frozen=True, eq=False)
class LearningRound(Draws):
    """Draws from a proposal, with the posterior that the runs before them gave."""

    kind: ClassVar[str] = "learning"
    state: WorkingState | None
    estimate: Estimate

    def finish(self, history: History) -> Stage:
        return LearningStage(best_run(history), self.state, self.estimate)
