"""The Ray task: one chain, or a few independent draws, in a worker process."""

import contextlib
import pickle
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import ray

from subsim_ray.engine.request import Resources
from subsim_ray.engine.signals import Signals
from subsim_ray.engine.worker import Finished, Order, OutOfTime, Worker
from subsim_ray.method.records import Key
from subsim_ray.model.errors import SimulatorUnavailable, SubsimError
from subsim_ray.model.problem import Problem
from subsim_ray.model.shipping import unpack

# A simulation quicker than this is cheaper to repeat than to report.
_WORTH_REPORTING = 0.001
# After one slower than this, the next does not start until the journal has it.
_WORTH_WAITING = 0.25
_LAST_WORDS_SECONDS = 2.0


@dataclass(frozen=True)
class Shipment:
    """A pickle, and the folders in which the user's process looks for modules."""

    packed: bytes
    import_path: list[str]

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


_connected: dict[str, tuple[Any, Problem]] = {}


def _connect(driver_name: str) -> tuple[Any, Problem]:
    """Fetch the problem, with its files, once for each worker rather than once for each task."""
    if driver_name not in _connected:
        _connected.clear()
        driver = ray.get_actor(driver_name)
        _connected[driver_name] = driver, _wait(driver.shipment.remote()).open().method.problem
    return _connected[driver_name]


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
        options |= {"num_gpus": needs.gpus, "max_calls": 0}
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
        driver, problem = _connect(driver_name)
        order: Order = pickle.loads(packed)
        reporter = _Reporter(driver, order.stage, outcome, careful=careful)
        worker = Worker(problem, order, outcome.finished.append, reporter.before_start, signals)
        with signals.watched(unhandled_too=True):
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
