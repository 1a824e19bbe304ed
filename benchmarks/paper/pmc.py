"""ABC-PMC: Beaumont, Cornuet, Marin and Robert (2009), Biometrika 96:983."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

from benchmarks.problems.abc import Model, Population, moments
from subsim_ray.model.types import Floats


def accept(
    model: Model,
    propose: Callable[[int], Floats],
    tolerance: float,
    n: int,
    rng: np.random.Generator,
) -> tuple[Floats, Floats, int]:
    """Simulate until `n` proposals are within the tolerance: their rows, distances and calls."""
    rows, distances, calls = [], [], 0
    while True:
        proposals = propose(500)
        for row in proposals[np.isfinite(model.log_prior(proposals))]:
            calls += 1
            if (distance := model.distance_at(row, rng)) <= tolerance:
                rows.append(row)
                distances.append(distance)
                if len(rows) == n:
                    return np.array(rows), np.array(distances), calls


def pmc(
    model: Model, tolerances: Sequence[float], n: int, rng: np.random.Generator
) -> list[Population]:
    """One population for each tolerance, each an importance sample drawn around the one before."""
    rows, _, calls = accept(model, lambda count: model.draw(count, rng), tolerances[0], n, rng)
    populations = [Population(rows, np.full(n, 1 / n), calls)]
    for tolerance in tolerances[1:]:
        populations.append(_generation(model, populations[-1], tolerance, rng))
    return populations


def _generation(
    model: Model, last: Population, tolerance: float, rng: np.random.Generator
) -> Population:
    step = np.sqrt(2) * moments(last.rows, last.weights)[1]

    def propose(count: int) -> Floats:
        centres = rng.choice(last.rows, count, p=last.weights)
        return centres + step * rng.standard_normal(centres.shape)

    rows, _, calls = accept(model, propose, tolerance, len(last.rows), rng)
    density = np.exp(-0.5 * cdist(rows / step, last.rows / step, "sqeuclidean")) @ last.weights
    weights = special.softmax(model.log_prior(rows) - np.log(density))
    return Population(rows, weights, last.calls + calls)
