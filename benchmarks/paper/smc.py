"""ABC-SMC: Del Moral, Doucet and Jasra (2012), Statistics and Computing 22:1009, with M = 1."""

from collections.abc import Sequence

import numpy as np

from benchmarks.paper.moves import move
from benchmarks.problems.abc import Model, Population


def smc(
    model: Model, tolerances: Sequence[float], n: int, rng: np.random.Generator
) -> list[Population]:
    """One population for each tolerance: drop those outside it, resample, and move each once.

    With one simulation a particle, weights are 0 or 1. Tolerances that leave half alive reach the
    authors' threshold for resampling, N/2, every time, so there is no test for it.
    """
    rows = model.draw(n, rng)
    distances, calls = model.distances_at(rows, rng), n
    populations = []
    for tolerance in tolerances:
        alive = np.flatnonzero(distances <= tolerance)
        if len(alive) < 2:
            raise ValueError(f"The tolerance {tolerance} leaves under two of {n} particles alive.")
        covariance = 2 * np.atleast_2d(np.cov(rows[alive], rowvar=False))
        systematic = alive[((np.arange(n) + rng.random()) * len(alive) / n).astype(int)]
        rows, distances = rows[systematic], distances[systematic]
        jumps = rng.multivariate_normal(np.zeros(len(covariance)), covariance, n)
        calls += int(move(model, rows, distances, jumps, tolerance, rng).sum())
        populations.append(Population(rows, np.full(n, 1 / n), calls))
    return populations
