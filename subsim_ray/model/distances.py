"""Distances between a simulated summary and the observed one."""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from subsim_ray.model.errors import InputError
from subsim_ray.model.spelling import did_you_mean
from subsim_ray.model.types import Floats

Distance: TypeAlias = Callable[[Floats, Floats], float]

_LEAST_SQUARE = 1e-290  # Below this, the terms of a sum of squares may have lost digits.


def squared(simulated: Floats, observed: Floats) -> float:
    difference = simulated - observed
    return float(np.vdot(difference, difference))


def euclidean(simulated: Floats, observed: Floats) -> float:
    return _root(simulated, observed, 1)


def rms(simulated: Floats, observed: Floats) -> float:
    return _root(simulated, observed, observed.size)


def _root(simulated: Floats, observed: Floats, count: int) -> float:
    total = squared(simulated, observed)
    if _LEAST_SQUARE < total < math.inf:
        return math.sqrt(total / count)
    return float(np.hypot.reduce(np.ravel(simulated - observed) / math.sqrt(count), initial=0.0))


def manhattan(simulated: Floats, observed: Floats) -> float:
    return float(np.abs(simulated - observed).sum())


DISTANCES: dict[str, Distance] = {
    "euclidean": euclidean,
    "squared": squared,
    "rms": rms,
    "manhattan": manhattan,
}
FITTED = ("scaled", "mahalanobis", "learned")
"""Distances that a method fits to its first simulations, which it then scores again."""


def check_range(distance: Distance, observed: Floats) -> None:
    """Refuse the one distance whose own values floats cannot hold for these data."""
    size = float(np.abs(observed).max())
    if distance is squared and size and not _LEAST_SQUARE < size * size < 1 / _LEAST_SQUARE:
        raise InputError(
            f"The data are of size {size:.1g}, and their squares are out of the range of floats. "
            'Use distance="euclidean", which ranks the simulations alike.'
        )


def find_distance(distance: str | Distance) -> Distance:
    """The function that the user named or gave."""
    if callable(distance):
        return distance
    if isinstance(distance, str) and distance in DISTANCES:
        return DISTANCES[distance]
    if isinstance(distance, str) and distance in FITTED:
        return manhattan  # A stand-in until the fit.
    names = [*DISTANCES, *FITTED]
    raise InputError(
        f"There is no distance {distance!r}. {did_you_mean(str(distance).lower(), names)}"
        f"Give one of {', '.join(names)}, or a function (simulated, observed) -> float."
    )
