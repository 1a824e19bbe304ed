"""Performance functions whose exceedance probability is known exactly."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import integrate, optimize, stats

from subsim_ray.model.types import Floats, Params


@dataclass(frozen=True)
class TailCase:
    """A function of the vector `x`, and its probability of lying above a threshold."""

    distribution: Any
    function: Callable[[Floats], float]
    exceedance: Callable[[float], float]

    @property
    def prior(self) -> dict[str, Any]:
        return {"x": self.distribution}

    def performance(self, params: Params, rng: np.random.Generator) -> float:
        return self.function(params["x"])

    def threshold(self, probability: float) -> float:
        def gap(threshold: float) -> float:
            return math.log(self.exceedance(threshold) / probability + 1e-300)

        return float(optimize.brentq(gap, 0, 100))


def linear(dimension: int) -> TailCase:
    root = math.sqrt(dimension)
    return TailCase(stats.norm(np.zeros(dimension)), lambda x: x.sum() / root, stats.norm.sf)


def curved() -> TailCase:
    """A paraboloid in ten dimensions, which bends away from the origin."""
    return TailCase(
        stats.norm(np.zeros(10)),
        lambda x: x[1:].sum() / 3 - 0.25 * x[0] ** 2,
        lambda t: _over_normal(lambda a: stats.norm.sf(t + 0.25 * a * a), 10),
    )


def non_normal() -> TailCase:
    """The sum of twenty exponentials, which in normal space bends towards the origin."""
    return TailCase(stats.expon(np.zeros(20)), np.sum, stats.gamma(20).sf)


def four_branch() -> TailCase:
    """A series system of two parabolic and two straight branches, all equally far out."""

    def function(x: Floats) -> float:
        along, across = (x[0] + x[1]) / math.sqrt(2), (x[0] - x[1]) / math.sqrt(2)
        return float(max(abs(along) - 0.2 * across**2, abs(across)))

    def exceedance(t: float) -> float:
        parabolic = _over_normal(lambda across: stats.norm.sf(t + 0.2 * across**2), t)
        return float(2 * stats.norm.sf(t) + 2 * parabolic)

    return TailCase(stats.norm(np.zeros(2)), function, exceedance)


def _over_normal(function: Callable[[Floats], Floats], limit: float) -> float:
    points = np.linspace(-limit, limit, 2001)
    return float(integrate.simpson(stats.norm.pdf(points) * function(points), x=points))


CASES = {
    "linear-100": linear(100),
    "linear-2": linear(2),
    "curved": curved(),
    "non-normal": non_normal(),
    "four-branch": four_branch(),
    "linear-1000": linear(1000),
}
