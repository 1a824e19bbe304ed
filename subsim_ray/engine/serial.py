"""The back end without Ray."""

import contextlib
import time
from collections.abc import Callable

from subsim_ray.engine.ledger import Ledger
from subsim_ray.engine.loop import Executor, Loop, NeedsWorkers
from subsim_ray.engine.progress import Progress
from subsim_ray.engine.request import Request
from subsim_ray.engine.signals import Signals
from subsim_ray.engine.worker import (
    Finished,
    OutOfTime,
    Worker,
    global_generators_kept,
    working_folder_kept,
)
from subsim_ray.store.run import Run

_BATCH = 20

Watch = Callable[[Progress], None]


class SerialExecutor(Executor):
    """Runs the jobs one after another, where a debugger can reach them."""

    def __init__(self, watch: Watch) -> None:
        self._watch = watch
        self._shown = 0.0
        self.signals = Signals()

    def wait(self, ledger: Ledger, loop: Loop) -> None:
        def on_finish(finished: Finished) -> None:
            ledger.record([finished])
            if time.monotonic() - self._shown > 0.1:
                self._shown = time.monotonic()
                self._watch(loop.progress())

        def on_start() -> None:
            if ledger.paused:
                raise OutOfTime

        self._watch(loop.progress())
        jobs = ledger.jobs
        for start in range(0, len(jobs), _BATCH):
            order = ledger.order(jobs[start : start + _BATCH])
            worker = Worker(loop.request.method.problem, order, on_finish, on_start, self.signals)
            worker.run()
            ledger.complete(worker.used)


def run_serial(request: Request, watch: Watch) -> Run:
    loop = Loop(request, executor := SerialExecutor(watch))
    with global_generators_kept(), working_folder_kept(), executor.signals.watched():
        run = loop.run()
    watch(loop.progress())
    return run


class _NoExecutor(Executor):
    def wait(self, ledger: Ledger, loop: Loop) -> None:
        if ledger.jobs:
            raise NeedsWorkers


def run_without_simulating(request: Request, watch: Watch) -> Run | None:
    """The run, if it is finished already. Its errors come before Ray has had to start."""
    loop, run = Loop(request, _NoExecutor()), None
    with contextlib.suppress(NeedsWorkers):
        run = loop.run()
    if notices := loop.progress().notices:
        watch(Progress(notices=notices))
    return run
