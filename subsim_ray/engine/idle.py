"""Advice for a run whose stages are too small for its workers."""

from subsim_ray.engine.progress import Occupancy, duration
from subsim_ray.method import schedule
from subsim_ray.method.machine import Limits, Method, Plan
from subsim_ray.method.subsim.algorithm import Level
from subsim_ray.method.subsim.method import CHAINS_A_WORKER

TOO_IDLE = 0.8
"""The share of the workers' time in use, below which `parallel` saves more than it costs."""
_SHORTEST = 0.05  # Seconds. With quicker simulations the driver sets the pace, whatever the plan.


class IdleWatch:
    """Works out from the plans how busy they keep the workers, and speaks up once."""

    def __init__(self, method: Method, limits: Limits) -> None:
        self._has_rounds = limits.refine or method.works_in_rounds
        self._open = "parallel" in method.settings()
        self._parallel = method.parallel
        self._shapes: list[tuple[int, float]] = []

    def advice(self, plan: Plan, found: Occupancy, expected: int | None) -> str | None:
        """For a plan that has just opened, in a run of about `expected` simulations."""
        if not self._open or not (outline := plan.outline()).jobs:
            return None
        workers, seconds = found.workers, found.simulation_seconds
        self._shapes.append((outline.jobs, outline.cost / outline.jobs))
        if seconds is None or workers <= self._parallel:
            return None
        if self._has_rounds:
            said = self._for_rounds(workers, seconds, expected) if seconds > _SHORTEST else None
        else:
            said = _for_levels(plan, workers, seconds) if isinstance(plan, Level) else None
        self._open = said is None
        return said

    def _for_rounds(self, workers: int, seconds: float, expected: int | None) -> str | None:
        calls = sum(jobs * length for jobs, length in self._shapes)
        took = sum(schedule.duration(*shape, workers) for shape in self._shapes)
        busy = calls / took
        if self._parallel > 1:  # Overlapping stages fill that many, however they are shaped.
            busy = max(busy, self._parallel)
        if len(self._shapes) < 3 or busy >= TOO_IDLE * workers:
            return None
        total, steps = max(expected or 0, calls), len(self._shapes)
        quickest = schedule.overlapped(total, steps, workers)
        return (
            f"On average only {busy:,.0f} of the {workers:,} workers have work. At that rate "
            f"{total:,.0f} simulations take {duration(seconds * total / busy)}. With "
            f"parallel={workers}, in a new run folder, they would take "
            f"{duration(seconds * quickest)} at best."
        )


def _for_levels(level: Level, workers: int, seconds: float) -> str | None:
    chains, moves = len(level.parents), level.chains.moves
    if chains >= workers:
        return None
    now, full = (
        duration(seconds * schedule.duration(count, moves, workers))
        for count in (chains, CHAINS_A_WORKER * workers)
    )
    return (
        f"There are {workers} workers and only {chains} chains, so some workers are idle, and a "
        f"level takes about {now}. In a new run folder, n_samples={workers * (moves + 1)} would "
        f"give each a chain in about the same time. In its place, parallel={workers} would keep "
        f"them busy with {CHAINS_A_WORKER} chains each, at about {full} a level."
    )
