"""Running jobs against the simulator: the same code in a serial run and in a Ray task."""

import contextlib
import math
import os
import random
import socket
import sys
import time
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from subsim_ray.engine.request import Policy
from subsim_ray.engine.signals import Signals
from subsim_ray.method.machine import Job, distance_for
from subsim_ray.method.metrics import FittedMetric
from subsim_ray.method.records import Key, Simulation
from subsim_ray.method.streams import simulator_seed
from subsim_ray.model.data.containers import is_pandas
from subsim_ray.model.errors import (
    InputError,
    SimulationFailed,
    SimulatorError,
    SimulatorUnavailable,
)
from subsim_ray.model.layout import show_params
from subsim_ray.model.problem import Problem
from subsim_ray.model.types import Floats

_LONGEST_MESSAGE = 8000

Finished = tuple[Simulation, Mapping[str, bytes]]
"""A new simulation, and the files that it left if it failed."""


class OutOfTime(Exception):
    """No further simulation may start."""


@dataclass(frozen=True)
class Order:
    """Jobs for one worker, with what is known of them from earlier attempts."""

    seed: int
    stage: int
    policy: Policy
    metric: FittedMetric | None
    jobs: Sequence[Job] = ()
    known: Mapping[Key, Simulation] = field(default_factory=dict)
    keep_files: bool = True
    fatal: str | None = None
    """If set, the first new simulation is known to kill its worker: it fails with this message."""


class Worker:
    """Carries out an order. `used` lists the simulations, old and new, that its jobs consist of."""

    def __init__(
        self,
        problem: Problem,
        order: Order,
        on_finish: Callable[[Finished], None],
        on_start: Callable[[], None] = lambda: None,
        signals: Signals | None = None,
    ) -> None:
        self._problem, self._order = problem, order
        self._on_finish, self._on_start = on_finish, on_start
        self._fatal, self._signals = order.fatal, signals or Signals()
        self._name = f"{socket.gethostname()}:{os.getpid()}"
        self.used: list[Key] = []

    def run(self) -> None:
        for job in self._order.jobs:
            self._job = job
            job.run(self._evaluate)

    def _evaluate(self, chain: int, step: int, u: Floats) -> float | None:
        simulation = self._order.known.get((chain, step))
        if simulation is None or not simulation.is_at(u):
            values = self._problem.prior.values(u)
            if not self._allows(values):
                return None
            deadline = self._order.policy.deadline
            if deadline is not None and time.time() >= deadline:
                raise OutOfTime
            self._on_start()
            try:
                simulation, files = self._simulate(chain, step, u, values)
            finally:  # Whatever a call gives after a signal says nothing about its parameters.
                self._signals.check()
            self._on_finish((simulation, files))
        self.used.append(simulation.key)
        return distance_for(self._job, simulation)

    def _allows(self, values: Floats) -> bool:
        try:
            return self._problem.allows(values)
        except Exception as error:
            raise self._stop("The constraint raised an exception", error, values) from error

    def _simulate(self, chain: int, step: int, u: Floats, values: Floats) -> Finished:
        problem, order = self._problem, self._order
        simulate = self._simulator(values)
        rng = seed_generators(simulator_seed(order.seed, order.stage, chain, step))
        params = problem.prior.layout.params(values)
        failure, kept, derived = None, None, None
        files: Mapping[str, bytes] = {}
        started, clock = time.time(), time.perf_counter()
        try:
            if self._fatal is not None:
                message, self._fatal = self._fatal, None
                raise SimulationFailed(message)
            output = simulate(params, rng)
            if order.policy.keep_outputs:
                # Without their labels, pandas' values are of use only in the data's order.
                kept = _plain(problem.data.arranged(output) if is_pandas(output) else output)
            score = problem.score(output, values)
            summary, distance, derived = score.summary, score.distance, score.derived
            if order.metric is not None:
                distance = float(order.metric(summary[None])[0])
        except (InputError, SimulatorUnavailable) as error:
            where = show_params(problem.prior.layout.params(values))
            raise type(error)(f"{error}\nThat was at {where}.") from error
        except (Exception, SystemExit) as error:
            failure = self._failure(error, values)[:_LONGEST_MESSAGE]
            summary, distance = np.full(problem.observed_summary.size, np.nan), math.inf
            if order.keep_files and isinstance(error, SimulationFailed):
                files = error.files
        cost = started, time.perf_counter() - clock, self._name
        found = Simulation(chain, step, u, values, summary, distance, failure, *cost, kept, derived)
        return found, files

    def _simulator(self, values: Floats) -> Callable[..., Any]:
        try:
            return self._problem.simulate
        except Exception as error:  # Whatever `on_failure` says: the parameters are not at fault.
            raise self._stop("The simulator could not be built", error, values) from error

    def _failure(self, error: BaseException, values: Floats) -> str:
        """Why a simulation failed, unless the error is one that stops the run."""
        tolerant = getattr(self._job, "may_raise", False)
        on_failure = "reject" if tolerant else self._order.policy.on_failure
        expected = isinstance(error, SimulationFailed | SystemExit)
        if on_failure == "raise" or not (expected or on_failure == "reject"):
            what = "A simulation failed" if expected else "The simulation raised an exception"
            cure = 'To count such calls as failed simulations and go on, set on_failure="reject".'
            raise self._stop(what, error, values, cure) from error
        if isinstance(error, SimulationFailed):
            return str(error) or "The simulator gave no reason."
        return f"{type(error).__name__}: {error}\n{_trace(error)}"

    def _stop(
        self, what: str, error: BaseException, values: Floats, cure: str = ""
    ) -> SimulatorError:
        where = show_params(self._problem.prior.layout.params(values))
        return SimulatorError(f"{what} at {where}:\n\n{_trace(error)}\n{cure}".rstrip())


def seed_generators(seed: np.random.SeedSequence) -> np.random.Generator:
    """A call's generator. The global ones are seeded too: simulators use them."""
    first, second, third, fourth = np.asarray(seed.pool).tolist()
    for index, (numba, state) in enumerate(_numba_generators()):
        numba.rnd_seed(state, fourth ^ index)
    np.random.seed(first)
    random.seed(second << 32 | third)
    return np.random.Generator(np.random.PCG64(seed))


@contextlib.contextmanager
def global_generators_kept() -> Iterator[None]:
    """Leave the user's global generators as they were."""
    numpy_state, python_state = np.random.get_state(legacy=False), random.getstate()
    compiled = [(numba, at, numba.rnd_get_state(at)) for numba, at in _numba_generators()]
    try:
        yield
    finally:
        np.random.set_state(numpy_state)
        random.setstate(python_state)
        for numba, at, state in compiled:
            numba.rnd_set_state(at, state)


def _numba_generators() -> list[tuple[Any, int]]:
    """Compiled code has its own two. The public way to seed them takes seconds to compile."""
    numba = sys.modules.get("numba._helperlib")
    finders = (getattr(numba, f"rnd_get_{kind}_state_ptr", None) for kind in ("np", "py"))
    return [(numba, find()) for find in finders if find] if numba else []


@contextlib.contextmanager
def working_folder_kept() -> Iterator[None]:
    """Undo a simulator's change of folder."""
    here = None
    with contextlib.suppress(OSError):  # It may have been removed, before or meanwhile.
        here = Path.cwd()
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            os.chdir(here or ".")


def _plain(output: Any) -> Floats:
    try:
        return np.array(output, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"keep_outputs needs outputs that are arrays of real numbers ({error}). Turn it off."
        ) from error


def _trace(error: BaseException) -> str:
    """The traceback from the user's code on, without the frame that called it."""
    frames = error.__traceback__.tb_next if error.__traceback__ else None
    return "".join(traceback.format_exception(type(error), error, frames))
