"""What a method needs around the loop: earlier runs, a budget, and the check of its settings."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from subsim_ray.method.forecast import Settings
from subsim_ray.method.machine import Limits, Method, Plan, Stop
from subsim_ray.method.records import History
from subsim_ray.method.streams import stream
from subsim_ray.method.surrogate.earlier import EarlierRuns
from subsim_ray.method.surrogate.loop import Budget, Iteration, next_plan
from subsim_ray.method.surrogate.records import Reuse


@dataclass(frozen=True, eq=False)
class Emulation(Method):
    """A use of `emulate=True`.

    Attributes
    ----------
    earlier
        Runs to learn from for free. They are stored with the first stage, so a run that is resumed
        does not look at them again.
    """

    holds_summaries: ClassVar[bool] = True
    reuses: ClassVar[bool] = True
    works_in_rounds: ClassVar[bool] = True
    earlier: EarlierRuns | None = None

    def settings(self) -> dict[str, Any]:
        return {"seed": self.seed, "parallel": self.parallel}

    def configured(self, settings: Settings) -> "Emulation":
        """The method with what else it takes from the keywords of the user's call."""
        return self

    @staticmethod
    @abstractmethod
    def usual_budget(dimension: int) -> int:
        """The most runs that it makes if the user gives no `max_simulations`."""

    @abstractmethod
    def iteration(
        self, history: History, budget: Budget, rng: np.random.Generator
    ) -> Iteration[Any, Any]:
        """The pass through the loop that follows `history`."""

    def plan(self, history: History, limits: Limits) -> Plan | Stop:
        if self.earlier is not None and not history.stages:
            return Reuse.of(self.problem.prior, self.earlier)
        total = limits.max_simulations or self.usual_budget(self.problem.prior.dimension)
        return self.within(history, Budget(total, total - len(history.table), self.parallel))

    def within(self, history: History, budget: Budget) -> Plan | Stop:
        """What comes next under a budget, which may be a share of a larger run's."""
        rng = stream(self.seed, len(history.stages))
        return next_plan(self.iteration(history, budget, rng), history, budget)
