"""What a level consists of, and how the next tolerance and seeds follow from it."""

from dataclasses import dataclass

import numpy as np

from subsim_ray.method.records import History, Stage
from subsim_ray.model.types import Floats, Ints


def level_stages(history: History) -> list[Stage]:
    """Level 0 and the conditional levels.

    Each has the arrays `states` (rows of the table: one line a chain; at level 0, one line a
    draw) and, after level 0, `parents` (for each chain, its seed's place in the flat states of the
    level before).
    """
    return history.of_kind("prior", "level")


def next_tolerance(distances: Floats, n_chains: int, target: float | None) -> float | None:
    """The tolerance of the next level, or None if no lower one would keep any sample."""
    ranked = np.sort(distances)
    finite = ranked[ranked < np.inf]
    if len(finite) <= n_chains:
        tolerance = finite[-1]  # Failures alone thin the level enough.
    else:
        low, high = finite[n_chains - 1 : n_chains + 1]
        tolerance = min(max(low / 2 + high / 2, low), high)
    if tolerance >= ranked[-1]:  # Ties: the quantile has not fallen.
        below = finite[finite < ranked[-1]]
        if not len(below):
            return None
        tolerance = below[-1]
    if target is not None and np.sum(finite <= target) >= np.sum(finite <= tolerance):
        return target
    return float(tolerance)


def choose_seeds(survivors: Ints, n_chains: int, rng: np.random.Generator) -> Ints:
    """Exactly `n_chains` of the survivors, each used as nearly equally often as can be."""
    rounds, rest = divmod(n_chains, len(survivors))
    extra = rng.choice(survivors, rest, replace=False)
    return np.sort(np.concatenate([np.tile(survivors, rounds), extra]))


@dataclass(frozen=True)
class Survivors:
    """The states of the last level that lie within the next tolerance."""

    u: Floats
    values: Floats
    families: Ints
    """States of one family share a recent ancestor."""
