"""The Ray task: one chain, or a few independent draws, in a worker process."""

import contextlib
import os
import pickle
import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import ray

from subsim_ray.engine.request import Resources
from subsim_ray.engine.signals import Signals, spare_forks
from subsim_ray.engine.threads import allotted_threads
from subsim_ray.engine.worker import Finished, OutOfTime, Worker, working_folder_kept
from subsim_ray.method.records import Key
from subsim_ray.model.errors import SimulatorUnavailable, SubsimError
from subsim_ray.model.problem import Problem
from subsim_ray.shipping import pools_served, unpack

# A simulation quicker than this is cheaper to repeat than to report.
_WORTH_REPORTING = 0.001
# After one slower than this, the next does not start until the journal has it.
_WORTH_WAITING = 0.25
_LAST_WORDS_SECONDS = 2.0
_MOST_CALLS = 2**30  # of one worker process: never reached


@dataclass(frozen=True)
class Shipment:
    """A pickle, and the folders in which the user's process looks for modules and files."""

    packed: bytes
    import_path: list[str]
    folder: Path = field(default_factory=Path.cwd)
    """The user's working folder."""

    def open(self) -> Any:
        # For modules that the user's code imports as it runs, where the disk is shared.
        sys.path += [p for p in self.import_path if p not in sys.path and Path(p).is_dir()]
        try:
            return unpack(self.packed)
        except Exception as error:
            raise SimulatorUnavailable(
                f"A Ray node cannot load the problem: {error!r}. Every node needs the same Python "
                "version and the packages that the simulator imports."
            ) from error


@dataclass
class Outcome:
    """What a task returns."""

    finished: list[Finished] = field(default_factory=list)
    """New simulations that the driver has not confirmed."""
    used: list[Key] = field(default_factory=list)
    error: Exception | None = None
    declined: bool = False
    """Nothing was begun, and another process should take the task."""


@dataclass
class _Link:
    """What a worker keeps of a run from one task to the next."""

    driver: Any
    problem: Problem
    folder: Path

    @contextlib.contextmanager
    def surroundings(self) -> Iterator[None]:
        """A simulator that changes folder stays there, as in serial, and other tasks do not."""
        with working_folder_kept(), allotted_threads(), pools_served():
            with contextlib.suppress(OSError):  # This node may not share the user's disk.
                os.chdir(self.folder)
            yield
            with contextlib.suppress(OSError):  # The simulator may have removed its own.
                self.folder = Path.cwd()


_connected: dict[str, _Link] = {}
_gpus_seen: set[tuple[Any, ...]] = set()


def _connect(driver_name: str) -> _Link:
    """Fetch the problem, with its files, once for each worker rather than once for each task."""
    if driver_name not in _connected:
        _connected.clear()
        spare_forks()
        driver = ray.get_actor(driver_name)
        shipment: Shipment = _wait(driver.shipment.remote())
        # Each node has a copy of a job's files, and its workers start in that.
        has_copy = ray.get_runtime_context().runtime_env.get("working_dir")
        folder = Path.cwd() if has_copy else shipment.folder
        _connected[driver_name] = _Link(driver, shipment.open().method.problem, folder)
    return _connected[driver_name]


def _has_other_gpus() -> bool:
    """Whether this process was given other GPUs before. CUDA keeps the first that it has seen."""
    _gpus_seen.add(gpus := tuple(ray.get_gpu_ids()))
    return bool(gpus) and len(_gpus_seen) > 1


def _make_this_the_last_call() -> None:
    """Ray then ends this process after the task. Any other exit is shown as a worker's death."""
    worker: Any = ray._private.worker.global_worker
    counts = worker.function_actor_manager._num_task_executions
    counts.update(dict.fromkeys(counts, _MOST_CALLS - 1))


def _wait(reference: Any) -> Any:
    # Not ray.get: a task blocked in that gives up its CPU, and Ray starts another simulation.
    return reference.future().result()


class _Reporter:
    """Sends each simulation on before the next starts. The last goes with the task's result."""

    def __init__(self, driver: Any, stage: int, outcome: Outcome, *, careful: bool) -> None:
        self._driver, self._stage, self._careful = driver, stage, careful
        self._unconfirmed = outcome.finished
        self._sent = 0

    def before_start(self) -> None:
        unsent = self._unconfirmed[self._sent :]
        seconds = sum(simulation.seconds for simulation, _ in unsent)
        if self._careful or seconds >= _WORTH_WAITING:
            go_on = _wait(self._send(self._unconfirmed))
            self._unconfirmed.clear()
            self._sent = 0
            if not go_on:
                raise OutOfTime
        elif seconds >= _WORTH_REPORTING:
            self._send(unsent)
            self._sent = len(self._unconfirmed)

    def _send(self, finished: list[Finished]) -> Any:
        return self._driver.report.remote(self._stage, pickle.dumps(finished))


def remote_task(needs: Resources) -> Any:
    """`run_order` as a Ray task that holds what one simulation needs."""
    # With any other `max_retries`, Ray would retry an out-of-memory kill for ever.
    options: dict[str, Any] = {"num_cpus": needs.cpus, "max_retries": 0}
    if needs.gpus:  # Ray would otherwise start a new worker for each task.
        options |= {"num_gpus": needs.gpus, "max_calls": _MOST_CALLS}
    options |= {"memory": needs.memory or None, "resources": dict(needs.custom)}
    return ray.remote(**options)(run_order)


def run_order(driver_name: str, packed: bytes, careful: bool) -> bytes:
    """Carry out an order.

    If `careful`, the driver is asked before each simulation: then a crash can be pinned on one of
    them, and none starts in a run that is ending.
    Messages are pickled here, which is several times quicker than Ray's way with small arrays.
    """
    outcome, signals = Outcome(), Signals()
    try:
        link, order = _connect(driver_name), pickle.loads(packed)
        driver, keep = link.driver, outcome.finished.append
        if _has_other_gpus():
            _make_this_the_last_call()
            return pickle.dumps(Outcome(declined=True))
        reporter = _Reporter(driver, order.stage, outcome, careful=careful)
        worker = Worker(link.problem, order, keep, reporter.before_start, signals)
        with link.surroundings(), signals.watched(unhandled_too=True):
            worker.run()
        outcome.used = worker.used
    except (SubsimError, OutOfTime) as error:
        outcome.error = error
    except SystemExit:
        if signals.raised is not None:  # The driver would only see that the worker has died.
            last_words = order.stage, order.jobs[0].chain, pickle.dumps(outcome.finished)
            with contextlib.suppress(Exception):
                driver.signalled.remote(*last_words).future().result(_LAST_WORDS_SECONDS)
        raise
    return pickle.dumps(outcome)
