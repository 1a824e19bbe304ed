"""What the run folder keeps of an emulated solver, besides the records of the loop."""

from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from subsim_ray.method.machine import Draws
from subsim_ray.method.records import History, Stage, WorkingState
from subsim_ray.method.search.multistart import Search
from subsim_ray.method.solver.batch import Errors, Predictions
from subsim_ray.method.solver.predictor import Predictor
from subsim_ray.method.solver.regions import Region
from subsim_ray.method.surrogate.records import (
    AnswerStage,
    Diagnosis,
    Estimate,
    EstimateStage,
    best_run,
    latest_state,
)
from subsim_ray.model.types import Floats

Doubt = Literal["untested", "inaccurate", "unconverged", "lonely", "crowded", "random", "rough"]


@dataclass(frozen=True, eq=False)
class SolverState(WorkingState):
    """Where the search and the emulators stand. Without it, both start again from all runs."""

    kind: ClassVar[str] = "solver state 1"
    search: Search
    log_posteriors: Floats
    """`Runs.log_posteriors` for the runs before this stage's own, to save computing them again."""
    regions: tuple[Region, ...] = ()
    predictor: Predictor | None = None
    """The fitted emulators, which only an answer keeps."""


@dataclass(frozen=True, eq=False)
class Optimum:
    """A local optimum that the search found."""

    values: Floats
    log_likelihood: float
    starts: int
    """How many of the search's starts led to it."""
    weight: float
    """Its share of the posterior."""
    converged: bool


@dataclass(frozen=True, eq=False)
class SolverDiagnosis(Diagnosis):
    """What the search and the tests say of an emulated solver's answer."""

    doubts: tuple[Doubt, ...]
    errors: Errors | None
    """The answer's errors as the last batch of fresh runs measured them; None without a batch."""
    optima: tuple[Optimum, ...]
    """The optima that have weight, the greatest first."""
    starts: int
    """How many starts the search made. Those that no optimum counts ended far lower."""
    jitter: float
    """How much the log-likelihood changed when a run was repeated."""
    roughness: float
    """The size of what no smooth function explains in the outputs, in units of the noise."""
    failing: float | None = None
    """The share of the posterior that failed runs cut off; None if it is unknown."""


@dataclass(frozen=True, eq=False)
class BatchStage(EstimateStage):
    """Fresh runs, and what the emulator had predicted for them."""

    kind: ClassVar[str] = "batch"
    predictions: Predictions
    real: Floats
    """The runs' real log-likelihoods; -inf where the solver failed."""
    errors: Errors
    """The errors of `estimate`, as these runs measure them."""


@dataclass(frozen=True, eq=False)
class Batch(Draws):
    """Runs that test the emulator, with its predictions and its posterior before they are made."""

    kind: ClassVar[str] = "batch"
    state: WorkingState | None
    estimate: Estimate
    predictions: Predictions

    def finish(self, history: History) -> Stage:
        runs, estimate = history.table[history.latest_rows()], self.estimate
        scores = _standardised(runs.u, estimate.u, estimate.weights)
        values = _standardised(runs.values, estimate.values, estimate.weights)
        real, best = -runs.distance, best_run(history)
        errors = self.predictions.errors(real, scores, values)
        return BatchStage(best, self.state, estimate, self.predictions, real, errors)


def latest_diagnosis(history: History) -> SolverDiagnosis | None:
    """The diagnosis of the last answer, if there is one."""
    answers = history.of(AnswerStage)
    found = answers[-1].diagnosis if answers else None
    return found if isinstance(found, SolverDiagnosis) else None


def ignored_columns(history: History) -> list[int]:
    """The columns of the parameters that a search has tested, and found the solver to ignore."""
    state = latest_state(history, SolverState)
    return [] if state is None or state.search.jitter is None else state.search.noise.tolist()


def _standardised(points: Floats, samples: Floats, weights: Floats) -> Floats:
    """Points in the samples' sd from their mean; 0 for a column that the samples hold constant."""
    centre = samples[0] + weights @ (samples - samples[0])
    sd = np.sqrt(weights @ (samples - centre) ** 2)
    return np.asarray((points - centre) / np.where(sd > 0, sd, np.inf))
