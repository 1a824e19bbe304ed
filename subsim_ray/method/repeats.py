"""Methods that only repeat one piece of work at many parameters: prediction and calibration."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from subsim_ray.method.machine import Draws, Limits, Method, Plan, Stop
from subsim_ray.method.prior_draws import DrawsStage, draw_prior, prior_population
from subsim_ray.method.records import History
from subsim_ray.method.streams import stream
from subsim_ray.model.types import Floats
from subsim_ray.stats.weights import resample


@dataclass(frozen=True, eq=False)
class Repeats(Method):
    """`n_draws` calls in one stage, and in a further one if that number is raised."""

    label: ClassVar[str]
    stated: dict[str, Any]
    """What else is fixed for the run, and what its result needs to read the table."""

    def settings(self) -> dict[str, Any]:
        return {"seed": self.seed, **self.stated}

    def plan(self, history: History, limits: Limits) -> Plan | Stop:
        missing = (limits.n_draws or 0) - len(history.table)
        if missing < 1:
            return Stop("samples")
        u = self.scores(missing, stream(self.seed, len(history.stages)))
        return Calls(self.label, None, u)

    def expected_simulations(self, history: History, limits: Limits) -> int | None:
        return limits.n_draws

    @abstractmethod
    def scores(self, count: int, rng: np.random.Generator) -> Floats:
        """Where to make the calls."""


@dataclass(frozen=True, eq=False)
class Predict(Repeats):
    """At samples of a posterior."""

    name: ClassVar[str] = "predict"
    function: ClassVar[str] = name
    label: ClassVar[str] = "predictions"
    u: Floats
    weights: Floats

    def scores(self, count: int, rng: np.random.Generator) -> Floats:
        # Shuffled, so that the draws of a run cut short are a fair sample too.
        return self.u.take(rng.permutation(resample(self.weights, count, rng)), axis=0)


@dataclass(frozen=True, eq=False)
class Calibrate(Repeats):
    """At draws from the prior. Each call is a whole inference."""

    name: ClassVar[str] = "calibrate"
    function: ClassVar[str] = name
    label: ClassVar[str] = "trials, each counted as one simulation"

    def scores(self, count: int, rng: np.random.Generator) -> Floats:
        return draw_prior(self.problem, count, rng)


@dataclass(frozen=True, eq=False)
class Calls(Draws):
    """Every call that gives an answer is kept."""

    kind: ClassVar[str] = "calls"

    def finish(self, history: History) -> DrawsStage:
        return DrawsStage(prior_population(history))
