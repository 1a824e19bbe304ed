"""A discrete-event model of a run's schedule, for clusters larger than the machine at hand."""

import heapq
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Costs:
    """In seconds."""

    mean: float
    """Of one simulation, whose time is lognormal with log-sd `sigma`."""
    sigma: float
    latency: float = 0.0
    """A worker's wait around each task."""
    driver: float = 0.0
    """The driver's time for each task. It serves one at a time."""
    barrier: float = 0.0
    """The pause between two stages, for each sample."""


def busy_share(
    costs: Costs, workers: int, n_samples: int, levels: int, p0: float = 0.2, repeats: int = 10
) -> float:
    """The share of the workers' time that a run of level 0 and `levels` more spends simulating."""
    rng = np.random.default_rng(0)
    shapes = [(n_samples, 1)] + [(round(n_samples * p0), round(1 / p0) - 1)] * levels
    work = wall = 0.0
    for shape in shapes * repeats:
        tasks = costs.mean * rng.lognormal(-(costs.sigma**2) / 2, costs.sigma, shape).sum(axis=1)
        work += tasks.sum()
        wall += _makespan(tasks, workers, costs)
    wall += repeats * levels * costs.barrier * n_samples
    return work / (workers * wall)


def _makespan(tasks: np.ndarray, workers: int, costs: Costs) -> float:
    free, driver = [0.0] * workers, 0.0
    for seconds in tasks.tolist():
        driver = max(driver, free[0]) + costs.driver
        heapq.heapreplace(free, driver + costs.latency + seconds)
    return max(free)


def samples_needed(costs: Costs, workers: int, levels: int, share: float) -> int | None:
    """The least N, in steps of one chain for each worker, that keeps them this busy."""
    sizes = (5 * workers * chains for chains in range(1, 21))
    return next(
        (n for n in sizes if busy_share(costs, workers, n, levels, repeats=2) >= share), None
    )
