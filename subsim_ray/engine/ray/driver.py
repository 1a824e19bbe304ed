"""The driver actor, which holds the run's state, and the client that keeps one alive."""

import contextlib
import pickle
import sys
import uuid
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import ray
from ray import exceptions

from subsim_ray.engine.loop import Halted, Loop, tidied
from subsim_ray.engine.progress import Progress
from subsim_ray.engine.ray.dispatch import RayExecutor
from subsim_ray.engine.ray.nodes import on_node
from subsim_ray.engine.ray.task import Shipment
from subsim_ray.engine.serial import Watch
from subsim_ray.method.records import History
from subsim_ray.model.errors import SimulatorUnavailable, SubsimError
from subsim_ray.store.run import Run, read_run

_MOST_RESTARTS = 10


@dataclass(frozen=True)
class _LeftInFolder:
    """A run without its history, which is too large to send."""

    run: Run
    temporary: bool

    def fetched(self) -> Run:
        assert self.run.folder is not None
        whole = replace(self.run, history=read_run(self.run.folder).history)
        return tidied(whole, temporary=self.temporary)


class Driver:
    """Runs the loop in one thread, while others take the tasks' reports and the client's calls."""

    def __init__(self, name: str, shipment: Shipment, fixed_size: bool) -> None:
        self._name, self._shipment, self._fixed_size = name, shipment, fixed_size
        self._executor: RayExecutor | None = None
        self._loop: Loop | None = None

    def run(self, handover: bool, shares_disk: bool) -> bytes:
        """The pickled run, or the error that stopped it, free of Ray's wrapping."""
        try:
            request = self._shipment.open()
            self._executor = RayExecutor(request, self._name, fixed_size=self._fixed_size)
            self._loop = Loop(request, self._executor)
            run = self._loop.run_in_folder(handover=handover)
            if run.reads_folder and shares_disk:
                bare = replace(run, history=History((), run.history.table[:0]))
                return pickle.dumps(_LeftInFolder(bare, request.temporary))
            return pickle.dumps(tidied(run, temporary=request.temporary))
        except (SubsimError, Halted) as error:
            return pickle.dumps(error)

    def shipment(self) -> Shipment:
        if self._executor is not None:
            self._executor.has_workers = True
        return self._shipment

    def report(self, stage: int, packed: bytes) -> bool:
        return self._executor is not None and self._executor.report(stage, packed)

    def signalled(self, stage: int, chain: int, packed: bytes) -> None:
        if self._executor is not None:
            self._executor.signalled.add((stage, chain))
            self._executor.report(stage, packed)

    def progress(self) -> Progress:
        return Progress() if self._loop is None else self._loop.progress()

    def halt(self) -> None:
        if self._executor is not None:
            self._executor.halt()


def run_on_ray(packed: bytes, watch: Watch, *, fixed_size: bool) -> Run:
    """Run a packed request on the Ray that is connected.

    A driver that dies is replaced by one that goes on from the run folder.
    """
    shipment = Shipment(packed, [str(Path(entry).resolve()) for entry in sys.path])
    seen, restarts = 0, 0

    def counting(progress: Progress) -> None:
        nonlocal seen, restarts
        if progress.n_simulations > seen:
            seen, restarts = progress.n_simulations, 0
        watch(progress)

    handover = False
    while True:
        try:
            return _attempt(shipment, counting, fixed_size=fixed_size, handover=handover)
        except (exceptions.RayActorError, exceptions.OutOfMemoryError) as error:
            restarts, handover = restarts + 1, True
            if restarts > _MOST_RESTARTS:
                raise SimulatorUnavailable(
                    f"The driver actor died {restarts} times without getting further. Every node "
                    f"needs subsim_ray installed, and this one some free memory. Ray says:\n{error}"
                ) from error
            watch(Progress(notices=("The driver died, and is restarted from the run folder.",)))


def _attempt(shipment: Shipment, watch: Watch, *, fixed_size: bool, handover: bool) -> Run:
    name = f"subsim-driver-{uuid.uuid4().hex}"
    # It takes no CPU, or it would leave none for the tasks on a machine with one.
    options = {"name": name, "num_cpus": 0, "max_concurrency": 4, **_beside_run_folder()}
    actor: Any = ray.remote(Driver).options(**options).remote(name, shipment, fixed_size)
    try:
        running = actor.run.remote(handover, not ray.util.client.ray.is_connected())
        try:
            while not ray.wait([running], timeout=0.25)[0]:
                watch(ray.get(actor.progress.remote()))
        except KeyboardInterrupt:
            with contextlib.suppress(exceptions.RayError):
                actor.halt.remote()
                ray.wait([running], timeout=2)  # A job that is being stopped has three seconds.
            raise
        outcome: Run | _LeftInFolder | BaseException = pickle.loads(ray.get(running))
        with contextlib.suppress(exceptions.RayError):
            watch(ray.get(actor.progress.remote()))
    finally:
        with contextlib.suppress(Exception):
            ray.kill(actor)  # Its tasks end with it.
    if isinstance(outcome, BaseException):
        raise outcome
    return outcome.fetched() if isinstance(outcome, _LeftInFolder) else outcome


def _beside_run_folder() -> dict[str, Any]:
    if ray.util.client.ray.is_connected():
        return {"resources": {"node:__internal_head__": 0.001}}
    return on_node(ray.get_runtime_context().get_node_id())
