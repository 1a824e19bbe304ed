"""The ABC-MCMC move that ABC-SMC and ABC-PT share."""

import numpy as np

from benchmarks.problems.abc import Model
from subsim_ray.model.types import Floats


def move(
    model: Model,
    rows: Floats,
    distances: Floats,
    jumps: Floats,
    tolerance: float | Floats,
    rng: np.random.Generator,
) -> np.ndarray:
    """Offer each row its jump, updating `rows` and `distances`. Returns which were simulated.

    The prior's part of the Metropolis test comes first, so a move that it refuses costs no call.
    """
    proposals = rows + jumps
    ratio = model.log_prior(proposals) - model.log_prior(rows)
    simulated = -rng.exponential(size=len(rows)) < ratio
    reached = np.full(len(rows), np.inf)
    reached[simulated] = model.distances_at(proposals[simulated], rng)
    accepted = reached <= tolerance
    rows[accepted], distances[accepted] = proposals[accepted], reached[accepted]
    return simulated
