"""Moves for a level that lies far out in a tail of the prior.

Such a level is thin only towards the origin, and its seeds' spread says little about a good step.
Conditional sampling (Papaioannou, Betz, Zwirglmaier and Straub, 2015) has one step for all
directions, which follows from the level's probability, and works alike in any dimension. Where the
simulations show that the level is nearly a half-space, most moves also draw afresh along its
normal. Every move is reversible under the prior, so a poor fit costs efficiency alone.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from subsim_ray.method.chains import Kernel
from subsim_ray.method.steps import adapted_factor
from subsim_ray.model.types import Floats

_BEST_ACCEPTANCE = 0.3
_ROUGHEST = 1.0
"""The most scatter about a plane that is of use, in thicknesses of the level."""
_MARGIN = 0.5
"""How far before the fitted plane fresh draws begin, in units of that scatter."""


@dataclass(frozen=True)
class HalfSpace:
    """The scores `u` with `normal @ u > offset`."""

    normal: Floats
    offset: float


@dataclass(frozen=True, eq=False)
class TailKernel(Kernel):
    """Mix the state with a fresh draw from the prior, of which `steps` is the share in sd."""

    kind: ClassVar[str] = "conditional sampling"
    plane: HalfSpace | None = None
    fresh_share: float = 0.75
    """The share of moves that draw afresh along the plane's normal."""

    def propose(self, u: Floats, rng: np.random.Generator) -> Floats:
        candidate = np.sqrt(1 - self.steps**2) * u + self.steps * rng.standard_normal(len(u))
        if self.plane is None or rng.random() >= self.fresh_share:
            return candidate
        # This kind of move never crosses the plane, in either direction.
        normal, offset = self.plane.normal, self.plane.offset
        before, after = normal @ u, normal @ candidate
        if before > offset:
            height = -special.ndtri(special.ndtr(-offset) * (1 - rng.random()))
        else:
            height = before if after > offset else after
        return np.asarray(candidate + (height - after) * normal)


def step_scale(acceptance_rates: Sequence[float]) -> float:
    """How much shorter than in a half-space the next step should be, given the levels so far."""
    scale = 1.0
    for rate in acceptance_rates:
        scale = adapted_factor(scale, rate, 0.0, _BEST_ACCEPTANCE, gain=1.5, cap=1.0)
    return scale


def tail_kernel(
    u: Floats, distances: Floats, tolerance: float, probability: float, scale: float = 1.0
) -> TailKernel:
    """The kernel for a level of this probability, from recent simulations of other families."""
    # About the reciprocal of the thickness of a half-space with that probability.
    steepness = 0.7 - float(special.ndtri(min(max(probability, 1e-300), 0.5)))
    # Unscaled, this step gives a half-space the best acceptance, and any other shape less.
    step = np.array([scale * min(2.1 / steepness, 1.0)])
    return TailKernel(step, plane=_fit_plane(u, distances, tolerance, _ROUGHEST / steepness))


def _fit_plane(u: Floats, distances: Floats, tolerance: float, roughest: float) -> HalfSpace | None:
    """The half-space within the tolerance, if some monotone function of the distance is linear.

    None if the simulations scatter about it by more than `roughest`, or are too few to tell.
    """
    count, dimension = int(np.sum(distances < np.inf)), u.shape[1]
    if count < 3 * dimension + 30:
        return None
    order = np.argsort(distances)[:count]
    u, distances = u[order], distances[order]
    if not -np.inf < distances[0] < tolerance < distances[-1]:
        return None
    ranks = special.ndtri((np.searchsorted(distances, distances) + 0.5) / count)
    scaled = (distances - distances[0]) / (distances[-1] - distances[0])
    shapes = np.column_stack([np.vander(scaled, 4), ranks, ranks**2])
    centred = u - u.mean(axis=0)
    inverse = np.linalg.inv(centred.T @ centred + 1e-9 * np.eye(dimension))
    smooth = np.linalg.pinv(shapes)
    fitted = -ranks
    for _ in range(5):  # The direction and the monotone function are fitted in turns.
        slope = inverse @ (fitted @ centred)
        normal = slope / np.linalg.norm(slope)
        heights = u @ normal
        fitted = shapes @ (smooth @ heights)
    scatter = math.sqrt(np.mean((heights - fitted) ** 2)) * count / (count - dimension - 6)
    if not scatter < roughest:
        return None
    return HalfSpace(normal, float(np.interp(tolerance, distances, fitted)) - _MARGIN * scatter)
