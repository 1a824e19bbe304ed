"""The driver's side of Ray: tasks go out, simulations come in, and lost work is sent again."""

import math
import pickle
import queue
import time
from collections import deque
from collections.abc import Sequence
from concurrent.futures import Future
from dataclasses import dataclass, replace
from typing import Any

import ray
from ray import exceptions

from subsim_ray.engine.ledger import Ledger
from subsim_ray.engine.loop import Halted, Loop
from subsim_ray.engine.ray import capacity
from subsim_ray.engine.ray.task import Outcome, run_order
from subsim_ray.engine.request import Request
from subsim_ray.engine.worker import OutOfTime
from subsim_ray.method.machine import Draw, Job
from subsim_ray.model.errors import (
    RunFolderError,
    SimulatorError,
    SimulatorUnavailable,
    SubsimError,
)

CRASHES_TO_FAIL = 3
_MOST_LOSSES = 50
_SLOW = 1.0
_BATCH_SECONDS = 0.5  # A worker waits some 5 ms between two tasks.
_LARGEST_BATCH = 64


def batch_size(waiting: int, slots: int, seconds: float) -> int:
    """Draws for the next task: fewer towards a stage's end, so that the workers finish together."""
    share = waiting // (2 * max(slots, 1))
    return max(1, min(int(_BATCH_SECONDS / seconds), share, _LARGEST_BATCH))


@dataclass(frozen=True)
class _Task:
    jobs: Sequence[Job]
    known: int = 0
    """How many of its simulations the ledger held when it was sent."""
    crashes: int = 0
    """Its workers that died at one and the same simulation."""
    losses: int = 0
    fatal: str | None = None


class RayExecutor:
    """Runs each chain as a task of its own, and independent draws a few to a task."""

    def __init__(self, request: Request, driver_name: str, *, fixed_size: bool) -> None:
        self._request, self._name, self._fixed_size = request, driver_name, fixed_size
        needs = request.resources
        # With any other `max_retries`, Ray would retry an out-of-memory kill for ever.
        options: dict[str, Any] = {"num_cpus": needs.cpus, "max_retries": 0}
        if needs.gpus:  # Ray would otherwise start a new worker for each task.
            options |= {"num_gpus": needs.gpus, "max_calls": 0}
        options |= {"memory": needs.memory or None, "resources": dict(needs.custom)}
        self._task = ray.remote(**options)(run_order)
        self._events: queue.SimpleQueue[tuple[_Task, Future[bytes]] | BaseException]
        self._events = queue.SimpleQueue()
        self._ledger: Ledger | None = None
        self._slots, self._surveyed = 0, -1e9
        self.has_workers = False
        self.signalled: set[tuple[int, int]] = set()
        """The stage and first job of each task whose worker has said that a signal ends it."""
        self._seconds = 0.0  # Of a typical simulation, once that is known.
        self._ending: Exception | None = None
        self._patience = math.inf
        self._since = time.monotonic()

    def report(self, stage: int, packed: bytes) -> bool:
        """Take simulations from a running task, in another thread. Says whether it may go on."""
        ledger = self._ledger
        if ledger is not None and ledger.stage == stage:
            try:
                ledger.record(pickle.loads(packed))
            except Exception as error:
                self._events.put(error)
                raise
        return self._ending is None and not (ledger and ledger.paused)

    def halt(self) -> None:
        self._events.put(Halted())

    def run(self, ledger: Ledger, loop: Loop) -> None:
        self._ledger, self._ending = ledger, None
        self._survey(loop)
        if advice := capacity.idle_workers(ledger.plan, self._slots):
            loop.notify(advice)
        waiting, again = deque(ledger.jobs), deque[_Task]()
        active = 0
        while active or ((waiting or again) and self._ending is None):
            self._survey(loop)
            ledger.in_flight = min(active, self._slots)
            if ledger.paused:
                self._begin_to_end(OutOfTime(), loop)
            while (waiting or again) and active < self._window() and self._ending is None:
                self._send(again.popleft() if again else self._take(waiting), ledger)
                active += 1
            if (event := self._next_event(ledger)) is None:
                continue
            active -= 1
            try:
                again += self._receive(*event, ledger, loop)
            except (OutOfTime, SubsimError) as error:
                self._begin_to_end(error, loop)
        if self._ending is not None:
            raise self._ending

    def _next_event(self, ledger: Ledger) -> tuple[_Task, Future[bytes]] | None:
        """A task that has ended, if one does within a moment."""
        self._seconds = ledger.mean_seconds() or self._seconds
        if self._ending is not None and time.monotonic() > self._patience:
            raise self._ending
        try:
            event = self._events.get(timeout=0.25)
        except queue.Empty:
            ledger.sync()
            deadline = self._request.policy.deadline
            if not self._slots and deadline is not None and time.time() > deadline:
                raise OutOfTime from None
            return None
        if isinstance(event, BaseException):
            raise event
        return event

    def _begin_to_end(self, error: Exception, loop: Loop) -> None:
        """Start nothing more. Simulations under way are paid for, so slow ones may finish."""
        if isinstance(error, OutOfTime):
            self._ending = self._ending or error
        elif self._seconds < _SLOW or isinstance(error, RunFolderError):
            raise error
        elif not isinstance(self._ending, SubsimError):
            self._ending, self._patience = error, time.monotonic() + 3 * self._seconds
            loop.notify(
                f"{error}\nThe run stops once the simulations under way have finished, in "
                f"{3 * self._seconds:,.0f} s at most. Ctrl-C stops it now."
            )

    def _window(self) -> int:
        """Tasks beyond the slots queue in Ray, so no worker waits and an autoscaler sees demand."""
        cap = self._request.workers
        if cap is not None and not self._fixed_size:
            return cap
        return max(2 * self._slots, 16)

    def _take(self, waiting: deque[Job]) -> _Task:
        size = 1
        if isinstance(waiting[0], Draw) and self._seconds:
            size = batch_size(len(waiting), self._slots, self._seconds)
        return _Task([waiting.popleft() for _ in range(size)])

    def _send(self, task: _Task, ledger: Ledger) -> None:
        order = ledger.order(task.jobs)
        if task.fatal is not None and len(order.known) == task.known:
            order = replace(order, fatal=task.fatal)
        sent = replace(task, known=len(order.known), fatal=None)
        careful = task.losses > 0 or not 0 < self._seconds < _SLOW
        reference = self._task.remote(self._name, pickle.dumps(order), careful)
        reference.future().add_done_callback(lambda future: self._events.put((sent, future)))

    def _receive(
        self, task: _Task, future: Future[bytes], ledger: Ledger, loop: Loop
    ) -> list[_Task]:
        """Book a task's result, and return what has to be sent again."""
        try:
            outcome: Outcome = pickle.loads(future.result())
        except exceptions.RayError as error:
            loop.retries += 1
            return self._retry(task, error, ledger, loop)
        ledger.record(outcome.finished)
        if outcome.error is not None:
            raise outcome.error
        ledger.complete(outcome.used)
        return []

    def _retry(self, task: _Task, error: Exception, ledger: Ledger, loop: Loop) -> list[_Task]:
        if isinstance(error, exceptions.RayTaskError) and not isinstance(
            error.cause, exceptions.RayError | KeyboardInterrupt
        ):
            raise SimulatorError(f"A worker raised an exception:\n{error}")
        known = len(ledger.order(task.jobs).known)
        losses = task.losses + 1 if known == task.known else 1
        if losses > _MOST_LOSSES:
            raise SimulatorUnavailable(f"Ray lost one job {losses} times running: {error}")
        out_of_memory = isinstance(error, exceptions.OutOfMemoryError)
        died, place = (
            isinstance(error, exceptions.WorkerCrashedError),
            (ledger.stage, task.jobs[0].chain),
        )
        crashed = out_of_memory or (died and place not in self.signalled)
        self.signalled.discard(place)
        cause = "ran out of memory" if out_of_memory else "died" if crashed else "was lost"
        loop.notify(
            f"A worker {cause}; its simulation is repeated with the same seed."
            + (" State the memory that one needs in `resources`." if out_of_memory else "")
        )
        if len(task.jobs) > 1:
            return [_Task([job], losses=1) for job in task.jobs]
        crashes = (task.crashes if known == task.known else 0) + crashed
        if crashes < CRASHES_TO_FAIL:
            return [_Task(task.jobs, known, crashes, losses)]
        fatal = f"The worker {cause} in each of {crashes} attempts at this simulation."
        return [_Task(task.jobs, known, 0, losses, fatal)]

    def _survey(self, loop: Loop) -> None:
        """Follow the cluster's size, and say when it does not suit the run."""
        if time.monotonic() - self._surveyed < 2:
            return
        self._surveyed = time.monotonic()
        needs, nodes = self._request.resources, capacity.node_resources()
        self._slots = min(capacity.slots(needs, nodes), self._request.workers or 10**9)
        if not self._slots:
            loop.notify(
                f"{capacity.shortfall(needs, nodes)} The run waits for such a node to join. If "
                "none will, stop it and change `resources`."
            )
        elif not self.has_workers and time.monotonic() - self._since > 60:
            loop.notify(
                "No simulation has started for a minute: other work holds the resources that the "
                "run asks for, or Ray is slow to start workers. `ray status` shows which."
            )
