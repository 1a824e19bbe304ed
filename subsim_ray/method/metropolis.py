"""The Modified Metropolis chain (Au and Beck, 2001), in standard normal space."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from subsim_ray.method.machine import Evaluate
from subsim_ray.method.records import History
from subsim_ray.method.streams import stream
from subsim_ray.model.types import Floats, Ints


@dataclass(frozen=True)
class Kernel:
    """A proposal's standard deviation along each of some perpendicular axes.

    The standard normal has independent components along any such axes, so accepting them one by
    one stays valid.
    """

    steps: Floats
    axes: Floats | None = None
    """In columns; None for the parameters' own."""

    def propose(self, u: Floats, rng: np.random.Generator) -> Floats | None:
        """Move each component by Metropolis on its prior. None if none of them moved."""
        here = u if self.axes is None else u @ self.axes
        there = here + self.steps * rng.standard_normal(len(u))
        moves = rng.standard_exponential(len(u)) > (there * there - here * here) / 2
        if not moves.any():
            return None
        candidate = np.where(moves, there, here)
        return candidate if self.axes is None else self.axes @ candidate


@dataclass(frozen=True)
class Chain:
    """A seed and `cost` moves, each of which stays within the tolerance."""

    chain: int
    start: Floats
    cost: int
    tolerance: float
    kernel: Kernel
    address: tuple[int, int]
    """The run's seed and the stage."""

    def run(self, evaluate: Evaluate) -> None:
        rng = stream(*self.address, self.chain)
        u = self.start
        for step in range(1, self.cost + 1):
            candidate = self.kernel.propose(u, rng)
            if candidate is None:
                continue
            distance = evaluate(self.chain, step, candidate)
            if distance is not None and distance <= self.tolerance:
                u = candidate


def chain_states(history: History, seeds: Ints, chains: Sequence[Chain]) -> Ints:
    """The states of finished chains, as rows of the table: one line a chain, its seed first."""
    table, rows = history.table, history.latest_rows()
    accepted = rows[table.distance[rows] <= chains[0].tolerance]
    states = np.zeros((len(seeds), chains[0].cost + 1), dtype=np.int64)
    states[:, 0] = seeds
    states[table.chain[accepted], table.step[accepted]] = accepted
    # Rows rise along a chain, so this repeats the last state wherever a move was rejected.
    return np.maximum.accumulate(states, axis=1)


def acceptance_rate(states: Ints) -> float:
    """The share of moves that changed the state."""
    return float(np.mean(states[:, 1:] != states[:, :-1]))
