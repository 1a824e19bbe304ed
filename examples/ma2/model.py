"""The moving-average series of order 2, the first example of the ABC-SubSim paper."""

import numpy as np


def simulate(params: dict[str, float], rng: np.random.Generator, length: int = 1000) -> np.ndarray:
    """The sums of x[t] x[t - 1] and of x[t] x[t - 2] over one series."""
    noise = rng.standard_normal(length + 2)
    x = noise[2:] + params["theta1"] * noise[1:-1] + params["theta2"] * noise[:-2]
    return np.array([x[1:] @ x[:-1], x[2:] @ x[:-2]])


def invertible(params: dict[str, float]) -> bool:
    """The triangle (-2, 1), (2, 1), (0, -1), inside which no two series have the same law."""
    return abs(params["theta1"]) - 1 < params["theta2"] < 1
