"""A discrete-event model of a run's schedule, for clusters larger than the machine at hand."""

import heapq
from dataclasses import dataclass

import numpy as np

from subsim_ray.engine.dispatch import batch_size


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
    draws = _batches(n_samples, workers, costs.mean)
    chains = [round(1 / p0) - 1] * round(n_samples * p0)
    work = wall = 0.0
    for sizes in [draws, *[chains] * levels] * repeats:
        seconds = costs.mean * rng.lognormal(-(costs.sigma**2) / 2, costs.sigma, sum(sizes))
        work += seconds.sum()
        wall += _makespan(np.add.reduceat(seconds, np.cumsum(sizes) - sizes), workers, costs)
    wall += repeats * levels * costs.barrier * n_samples
    return work / (workers * wall)


def _batches(count: int, workers: int, mean: float) -> list[int]:
    """The sizes of the tasks that the engine makes of independent draws."""
    sizes = []
    while count:
        sizes.append(batch_size(count, workers, mean))
        count -= sizes[-1]
    return sizes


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
