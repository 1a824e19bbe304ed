"""The driver's side of Ray: tasks go out, simulations come in, and lost work is sent again."""

import pickle
import queue
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace
from functools import partial

from ray import exceptions

from subsim_ray.engine.dispatch import SLOW, Dispatcher, Task
from subsim_ray.engine.loop import Halted, Loop
from subsim_ray.engine.ray import capacity
from subsim_ray.engine.ray.task import Outcome, remote_task
from subsim_ray.engine.request import Request
from subsim_ray.model.errors import SimulatorError, SimulatorUnavailable

CRASHES_TO_FAIL = 3
_MOST_LOSSES = 50


class RayExecutor(Dispatcher):
    """The dispatcher, with Ray's workers."""

    def __init__(self, request: Request, driver_name: str, *, fixed_size: bool) -> None:
        super().__init__(request, fixed_size=fixed_size)
        self._name, self._task = driver_name, remote_task(request.resources)
        self._events: queue.SimpleQueue[tuple[Task, Future[bytes]] | BaseException | None]
        self._events = queue.SimpleQueue()
        self._surveyed = -1e9
        self.has_workers = False
        self.signalled: set[tuple[int, int]] = set()
        """The stage and first job of each task whose worker has said that a signal ends it."""

    def report(self, stage: int, packed: bytes) -> bool:
        """Take simulations from a running task, in another thread. Says whether it may go on."""
        if (own := self._queues.get(stage)) is not None:
            try:
                own.ledger.record(pickle.loads(packed))
            except Exception as error:
                self._events.put(error)
                raise
        return self._ending is None and not (own and own.ledger.paused)

    def halt(self) -> None:
        self._events.put(Halted())

    def _wake(self) -> None:
        self._events.put(None)

    def _next_ended(self) -> tuple[Task, Callable[[Loop], list[Task]]] | None:
        try:
            event = self._events.get(timeout=0.25)
        except queue.Empty:
            return None
        if isinstance(event, BaseException):
            raise event
        return event and (event[0], partial(self._receive, *event))

    def _send(self, task: Task) -> None:
        order = task.ledger.order(task.jobs)
        if task.fatal is not None and len(order.known) == task.known:
            order = replace(order, fatal=task.fatal)
        sent = replace(task, known=len(order.known), fatal=None)
        careful = task.losses > 0 or not 0 < self._seconds < SLOW
        reference = self._task.remote(self._name, pickle.dumps(order), careful)
        reference.future().add_done_callback(lambda future: self._events.put((sent, future)))

    def _receive(self, task: Task, future: Future[bytes], loop: Loop) -> list[Task]:
        try:
            outcome: Outcome = pickle.loads(future.result())
        except exceptions.RayError as error:
            loop.retries += 1
            return self._retry(task, error, loop)
        if outcome.declined:
            return [task]
        task.ledger.record(outcome.finished)
        if outcome.error is not None:
            raise outcome.error
        task.ledger.complete(outcome.used)
        return []

    def _retry(self, task: Task, error: Exception, loop: Loop) -> list[Task]:
        if isinstance(error, exceptions.RayTaskError) and not isinstance(
            error.cause, exceptions.RayError | KeyboardInterrupt
        ):
            raise SimulatorError(f"A worker raised an exception:\n{error}")
        ledger = task.ledger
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
            return [Task(ledger, [job], losses=1) for job in task.jobs]
        crashes = (task.crashes if known == task.known else 0) + crashed
        if crashes < CRASHES_TO_FAIL:
            return [Task(ledger, task.jobs, known, crashes, losses)]
        fatal = f"The worker {cause} in each of {crashes} attempts at this simulation."
        return [Task(ledger, task.jobs, known, 0, losses, fatal)]

    def _survey(self, loop: Loop) -> None:
        """Follow the cluster's size, and say when it does not suit the run."""
        if time.monotonic() - self._surveyed < 2:
            return
        self._surveyed = time.monotonic()
        needs, nodes = self._request.resources, capacity.node_resources()
        self._slots = min(capacity.slots(needs, nodes), self._request.workers or 10**9)
        self._nodes = len(nodes)
        if not self._slots:
            loop.notify(
                f"{capacity.shortfall(needs, nodes)} The run waits for such a node to join, and "
                "an autoscaler can see its tasks. If none will, stop it and change `resources`."
            )
        elif not self.has_workers and time.monotonic() - self._since > 60:
            loop.notify(
                "No simulation has started for a minute: other work holds the resources that the "
                "run asks for, or Ray is slow to start workers. `ray status` shows which."
            )
