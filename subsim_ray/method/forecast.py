"""What a run is expected to cost, before it begins. Each method gives its own `Forecast`."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from subsim_ray.method import schedule

Settings = Mapping[str, Any]
"""A call's keywords by name. For a forecast, `n_samples`, `p0` and `n_chains` have defaults."""
Duration = Callable[[float, int], float]
"""From a count of simulations and of workers to the wall time, in one simulation's mean time."""


@dataclass(frozen=True)
class Forecast:
    """The fewest and the most simulations to expect, before any budget."""

    low: float
    high: float
    basis: str
    """What the two counts assume, in words."""
    duration: Duration
    at_once: float = math.inf
    """The most simulations that can run at the same time."""
    bounded_by: str = "chains"
    """What sets that bound, in words."""

    @classmethod
    def whole_budget(cls, duration: Duration) -> "Forecast":
        """That of a run which only `max_simulations` ends."""
        return cls(math.inf, math.inf, "the budget", duration)


def stages(number: float, calls: float, workers: int, length: float = 1) -> float:
    """The time of `number` stages in a row, each of `calls` simulations in chains of `length`."""
    return number * schedule.duration(calls / length, length, workers)


def in_rounds(number: int) -> Duration:
    """The duration of a run that has this many rounds of equal size."""
    return lambda calls, workers: stages(number, calls / number, workers)
