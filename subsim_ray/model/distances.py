"""Distances between a simulated summary and the observed one."""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from subsim_ray.model.errors import InputError
from subsim_ray.model.spelling import did_you_mean
from subsim_ray.model.types import Floats

Distance: TypeAlias = Callable[[Floats, Floats], float]


def squared(simulated: Floats, observed: Floats) -> float:
    difference = simulated - observed
    return float(np.vdot(difference, difference))


def euclidean(simulated: Floats, observed: Floats) -> float:
    return math.sqrt(squared(simulated, observed))


def rms(simulated: Floats, observed: Floats) -> float:
    return math.sqrt(squared(simulated, observed) / observed.size)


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
