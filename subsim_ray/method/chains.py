"""The Modified Metropolis chain (Au and Beck, 2001), in standard normal space."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from subsim_ray.method.machine import Evaluate, Job, Plan
from subsim_ray.method.records import History, Stage
from subsim_ray.method.reliability.criterion import ScaledSystem
from subsim_ray.method.streams import stream
from subsim_ray.model.types import Floats, Ints


@dataclass(frozen=True)
class TemperedPosterior:
    """The prior within `tolerance`, times exp(-distance) to the given `power`."""

    tolerance: float = math.inf
    power: float = 0.0

    def log_likelihood(self, distances: Floats) -> Floats:
        inside = (distances <= self.tolerance) & (distances < np.inf)
        return np.where(inside, -self.power * np.where(inside, distances, 0.0), -np.inf)


@dataclass(frozen=True, eq=False)
class Kernel:
    """A proposal's standard deviation along each of some perpendicular axes.

    The standard normal has independent components along any such axes, so accepting them one by
    one stays valid.
    """

    kind: ClassVar[str] = "modified metropolis"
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
    """A seed and `cost` moves, which leave the target unchanged."""

    chain: int
    start: Floats
    distance: float
    """That of the seed."""
    cost: int
    target: TemperedPosterior
    kernel: Kernel
    address: tuple[int, int]
    slack: Floats | None
    failures_inside: bool
    system: ScaledSystem | None = None

    def accepts(self, step: int, here: float, there: float) -> bool:
        """Whether a move from the distance `here` to `there` is made."""
        if there == math.inf:
            return self.failures_inside
        if self.slack is None or there > self.target.tolerance:
            return there <= self.target.tolerance
        return bool(-self.target.power * there >= -self.target.power * here - self.slack[step - 1])

    def run(self, evaluate: Evaluate) -> None:
        rng = stream(*self.address, self.chain)
        u, here = self.start, self.distance
        for step in range(1, self.cost + 1):
            if (candidate := self.kernel.propose(u, rng)) is None:
                continue
            there = evaluate(self.chain, step, candidate)
            if there is not None and self.accepts(step, here, there):
                u, here = candidate, there


@dataclass(frozen=True, eq=False)
class Chains:
    """The chains of one stage."""

    address: tuple[int, int]
    """The run's seed and the stage, which give the chains their random streams."""
    seeds: Ints
    """Rows of the table. `starts` and `distances` are theirs."""
    starts: Floats
    distances: Floats
    moves: int
    target: TemperedPosterior
    kernels: tuple[Kernel, ...]
    kernel_of: Ints
    slack: Floats | None = None
    """Standard exponential draws: by how much each move may lower a tempered log-likelihood."""
    failures_inside: bool = False
    """A failed simulation lies within every tolerance, rather than outside."""
    system: ScaledSystem | None = None
    """If given, it makes the distances, from the margins that a simulation has derived."""

    @classmethod
    def at(
        cls,
        history: History,
        seed: int,
        seeds: Ints,
        moves: int,
        target: TemperedPosterior,
        kernels: Sequence[Kernel],
    ) -> "Chains":
        """A chain from each of some rows of the table, with its kernel."""
        places = {kernel: place for place, kernel in enumerate(dict.fromkeys(kernels))}
        kernel_of = np.array([places[kernel] for kernel in kernels])
        address, table = (seed, history.next_number), history.table
        starts, distances = table.u[seeds], table.distance[seeds]
        return cls(address, seeds, starts, distances, moves, target, tuple(places), kernel_of)

    def __getitem__(self, index: int) -> Chain:
        return Chain(
            index,
            self.starts[index],
            float(self.distances[index]),
            self.moves,
            self.target,
            self.kernels[self.kernel_of[index]],
            self.address,
            None if self.slack is None else self.slack[index],
            self.failures_inside,
            self.system,
        )

    def states(self, history: History) -> Ints:
        """Replay the finished chains. Rows of the table: one line a chain, its seed first."""
        table, rows = history.table, history.latest_rows()
        chains, here = [self[index] for index in range(len(self.seeds))], self.distances.tolist()
        states = np.zeros((len(chains), self.moves + 1), dtype=np.int64)
        states[:, 0] = self.seeds
        distances = table.distance[rows]
        if self.system is not None:
            distances = self.system(self.system.criterion.performances(table)[rows])
        columns = (rows, table.chain[rows], table.step[rows], distances)
        for row, chain, step, there in zip(*(column.tolist() for column in columns), strict=True):
            if chains[chain].accepts(step, here[chain], there):
                states[chain, step], here[chain] = row, there
        # Rows rise along a chain, so this repeats the last state wherever a move was rejected.
        return np.maximum.accumulate(states, axis=1)


@dataclass(frozen=True, eq=False)
class ChainPlan(Plan):
    """A stage in which each chain is a job."""

    chains: Chains

    def jobs(self) -> Sequence[Job]:
        return [self.chains[index] for index in range(len(self.chains.seeds))]


@dataclass(frozen=True, eq=False)
class ChainStage(Stage):
    """What a `ChainPlan` found."""

    acceptance_rate: float


def acceptance_rate(states: Ints) -> float:
    """The share of moves that changed the state."""
    return float(np.mean(states[:, 1:] != states[:, :-1]))
