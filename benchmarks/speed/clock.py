"""The real method, loop and dispatcher on a simulated clock, for more workers than are at hand.

Simulations are really made, at once, and booked when their simulated time is up. Plans and
checkpoints take the processor time that they really take, unless `Times` says otherwise.
"""

import heapq
import itertools
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any
from unittest import mock

import numpy as np

import subsim_ray as ss
from subsim_ray.engine.dispatch import Dispatcher, Task
from subsim_ray.engine.loop import Loop, T
from subsim_ray.engine.request import Request
from subsim_ray.engine.worker import Finished, Worker
from subsim_ray.method.streams import simulator_seed


@dataclass(frozen=True)
class Times:
    """In seconds. The overheads were measured on Ray, on two cores."""

    mean: float
    """Of one simulation, whose time is lognormal with log-sd `sigma`."""
    sigma: float
    task: float = 0.009
    """A worker's wait between two tasks."""
    call: float = 0.002
    """And between two simulations."""
    driver: float = 0.0026
    """The driver's time for each task. It sends one at a time."""
    planning: float | None = None
    """For each plan or checkpoint, in place of its real time. A run then repeats exactly."""


class Clock(Dispatcher):
    """Workers that take tasks in the order in which they were sent."""

    def __init__(self, request: Request, times: Times, workers: int, seed: int) -> None:
        super().__init__(request, fixed_size=True)
        self._nodes, self._slots, self._times = 1, workers, times
        self._seed, self._order = seed, itertools.count()
        self._queued: deque[Task] = deque()
        self._running: list[tuple[float, int, Task, list[Finished], Worker]] = []
        self._until = np.inf
        self.now = self.worked = self._driver_free = 0.0

    def meanwhile(self, work: Callable[[], T], loop: Loop) -> T:
        start = time.process_time()
        found = work()
        self._until = self.now + (self._times.planning or time.process_time() - start)
        while self.now < self._until:
            self._step(loop)
        self._until = np.inf
        return found

    def _survey(self, loop: Loop) -> None:
        """The workers stay the same."""

    def _send(self, task: Task) -> None:
        self._queued.append(task)

    def _next_ended(self) -> tuple[Task, Callable[[Loop], list[Task]]] | None:
        while self._queued and len(self._running) < self._slots:
            self._start(self._queued.popleft())
        if not self._running or self._running[0][0] > self._until:
            self.now = self._until
            return None
        self.now, _, task, finished, worker = heapq.heappop(self._running)

        def book(loop: Loop) -> list[Task]:
            task.ledger.record(finished)
            task.ledger.complete(worker.used)
            return []

        return task, book

    def _start(self, task: Task) -> None:
        times, made = self._times, list[Finished]()
        worker = Worker(self._request.method.problem, task.ledger.order(task.jobs), made.append)
        worker.run()
        self._driver_free = max(self._driver_free, self.now) + times.driver
        end, timed = max(self.now + times.task, self._driver_free), []
        for simulation, files in made:
            rng = np.random.default_rng(
                simulator_seed(self._seed, task.ledger.stage, *simulation.key)
            )
            seconds = times.mean * rng.lognormal(-(times.sigma**2) / 2, times.sigma)
            timed.append((replace(simulation, seconds=seconds), files))
            end, self.worked = end + seconds + times.call, self.worked + seconds
        heapq.heappush(self._running, (end, next(self._order), task, timed, worker))


def clocked(
    times: Times, workers: int, problem: ss.Problem, timing: int = 0, **options: Any
) -> tuple[ss.Result, float, float]:
    """The result of `sample`, its wall time and the workers' busy share.

    If `timing` is the run's seed, each call's time is the first draw from its own generator.
    """
    clocks: list[Clock] = []

    def run(request: Request, watch: Any) -> Any:
        clocks.append(Clock(request, times, workers, timing))
        loop = Loop(request, clocks[0])
        found = loop.run()
        watch(loop.progress())
        return found

    with mock.patch("subsim_ray.api.execute.run_serial", run):
        result = ss.sample(problem, backend="serial", **options)
    now, worked = clocks[0].now, clocks[0].worked
    return result, now, worked / (workers * now) if now else 0.0  # A finished run takes no time.
