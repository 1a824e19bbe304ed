"""Which jobs go to the workers when. How they get there is a subclass's business."""

import math
import time
from abc import abstractmethod
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

from subsim_ray.engine.ledger import Ledger
from subsim_ray.engine.loop import Executor, Loop, T
from subsim_ray.engine.progress import Occupancy
from subsim_ray.engine.request import Request
from subsim_ray.engine.worker import OutOfTime
from subsim_ray.method.machine import Draw, Job
from subsim_ray.model.errors import RunFolderError, SubsimError

SLOW = 1.0
"""Seconds, from which a simulation is worth waiting for, and a queue of tasks costs nothing."""
_BATCH_SECONDS = 2.0  # A worker waits some 9 ms between two tasks, which is then 0.5%.
_LARGEST_BATCH = 64
_LEAST_WINDOW = 16
_MOST_DEMAND = 2000  # A judgement: the tasks shown to an autoscaler if `parallel` does not say.


def batch_size(waiting: int, slots: int, seconds: float) -> int:
    """Draws for the next task: fewer towards a stage's end, so that the workers finish together."""
    share = waiting // (2 * max(slots, 1))
    return max(1, min(int(_BATCH_SECONDS / seconds), share, _LARGEST_BATCH))


@dataclass(frozen=True)
class Task:
    """Jobs of one stage, for one worker."""

    ledger: Ledger
    jobs: Sequence[Job]
    known: int = 0
    """How many of its simulations the ledger held when it was sent."""
    crashes: int = 0
    """Its workers that died at one and the same simulation."""
    losses: int = 0
    fatal: str | None = None


@dataclass
class _Queue:
    """What is left of one stage."""

    ledger: Ledger
    waiting: deque[Job]
    unfinished: int
    again: deque[Task] = field(default_factory=deque)


class Dispatcher(Executor):
    """Runs each chain as a task of its own, and draws a few to a task: the oldest stage's first."""

    def __init__(self, request: Request, *, fixed_size: bool) -> None:
        self._request, self._fixed_size = request, fixed_size
        self._queues: dict[int, _Queue] = {}
        self._nodes = self._slots = self._active = 0
        self._seconds = 0.0  # Of a typical simulation, once that is known.
        self._ending: Exception | None = None
        self._patience = math.inf
        self._since = time.monotonic()

    @abstractmethod
    def _survey(self, loop: Loop) -> None:
        """Keep `_nodes` and `_slots` up to date."""

    @abstractmethod
    def _send(self, task: Task) -> None: ...

    @abstractmethod
    def _next_ended(self) -> tuple[Task, Callable[[Loop], list[Task]]] | None:
        """A task that ends within a moment, and a function that books its result.

        That returns what has to be sent again, or raises the task's error.
        """

    def _wake(self) -> None:
        """End a wait in `_next_ended`, from another thread."""

    def submit(self, ledger: Ledger) -> None:
        self._queues[ledger.stage] = _Queue(ledger, deque(ledger.jobs), len(ledger.jobs))

    def wait(self, ledger: Ledger, loop: Loop) -> None:
        queue = self._queues[ledger.stage]
        while queue.unfinished:
            if self._ending is not None and not self._active:
                raise self._ending
            self._step(loop)
        del self._queues[ledger.stage]

    def meanwhile(self, work: Callable[[], T], loop: Loop) -> T:
        if not any(queue.unfinished for queue in self._queues.values()):
            return work()
        with ThreadPoolExecutor(1) as pool:
            future = pool.submit(work)
            future.add_done_callback(lambda _: self._wake())
            while not future.done():
                self._step(loop)
        if isinstance(error := future.exception(), SubsimError):
            self._begin_to_end(error, loop)
            self.drain(loop)
        return future.result()

    def drain(self, loop: Loop) -> None:
        self._ending = self._ending or OutOfTime()
        while self._active:
            self._step(loop)
        ending, self._ending, self._queues = self._ending, None, {}
        if not isinstance(ending, OutOfTime):
            raise ending

    def _step(self, loop: Loop) -> None:
        """Fill the window, and book one task if it ends within a moment."""
        self._survey(loop)
        ledgers = [queue.ledger for queue in self._queues.values()]
        if any(ledger.paused for ledger in ledgers):
            self._begin_to_end(OutOfTime(), loop)
        if count := sum(ledger.count for ledger in ledgers):
            self._seconds = sum(ledger.seconds for ledger in ledgers) / count or self._seconds
        while self._ending is None and self._active < self._window(loop) and (task := self._take()):
            self._send(task)
            self._active += 1
        busy = min(self._active, self._slots)
        loop.occupancy = Occupancy(self._nodes, self._slots, busy, self._seconds or None)
        for ledger in ledgers:
            ledger.in_flight = busy
        if self._ending is not None and time.monotonic() > self._patience:
            raise self._ending
        if ended := self._next_ended():
            self._book(*ended, loop)
            return
        for ledger in ledgers:
            ledger.sync()
        deadline = self._request.policy.deadline
        if not self._slots and deadline is not None and time.time() > deadline:
            raise OutOfTime

    def _book(self, task: Task, result: Callable[[Loop], list[Task]], loop: Loop) -> None:
        self._active -= 1
        queue = self._queues[task.ledger.stage]
        try:
            again = result(loop)
        except (OutOfTime, SubsimError) as error:
            self._begin_to_end(error, loop)
        else:
            queue.again += again
            queue.unfinished -= 0 if again else len(task.jobs)

    def _begin_to_end(self, error: Exception, loop: Loop) -> None:
        """Start nothing more. Simulations under way are paid for, so slow ones may finish."""
        if isinstance(error, OutOfTime):
            self._ending = self._ending or error
        elif self._seconds < SLOW or isinstance(error, RunFolderError):
            raise error
        elif not isinstance(self._ending, SubsimError):
            self._ending, self._patience = error, time.monotonic() + 3 * self._seconds
            loop.notify(
                f"{error}\nThe run stops once the simulations under way have finished, in "
                f"{3 * self._seconds:,.0f} s at most. Ctrl-C stops it now."
            )

    def _window(self, loop: Loop) -> int:
        """Tasks beyond the slots queue in Ray, so no worker waits and an autoscaler sees demand."""
        cap, window = self._request.workers, max(2 * self._slots, _LEAST_WINDOW)
        if self._fixed_size:
            return window
        if cap is not None:
            return cap
        # Quick simulations go many to a task, which needs the first ones' times.
        seconds = self._seconds or (time.monotonic() - self._since) / _LEAST_WINDOW
        if self._slots and seconds < SLOW:
            return window
        return max(window, loop.parallel if loop.parallel > 1 else _MOST_DEMAND)

    def _take(self) -> Task | None:
        for queue in self._queues.values():
            if queue.again:
                return queue.again.popleft()
            if waiting := queue.waiting:
                size = 1
                if isinstance(waiting[0], Draw) and self._seconds:
                    size = batch_size(len(waiting), self._slots, self._seconds)
                return Task(queue.ledger, [waiting.popleft() for _ in range(size)])
        return None
