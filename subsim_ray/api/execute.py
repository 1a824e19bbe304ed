"""From a method and its goal to a result: the path that every public function takes."""

import contextlib
import secrets
import signal
import tempfile
import threading
import time
import warnings
from collections.abc import Collection, Iterator, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from subsim_ray.api.options import RunOptions, completed
from subsim_ray.api.progress import Display
from subsim_ray.api.settings import read_resources
from subsim_ray.engine.ray import connect
from subsim_ray.engine.request import Policy, Request
from subsim_ray.engine.serial import run_serial, run_without_simulating
from subsim_ray.method.machine import Limits, Method
from subsim_ray.model.errors import (
    InputError,
    InputWarning,
    ResultWarning,
    RunFolderError,
    SubsimError,
)
from subsim_ray.model.problem import Problem
from subsim_ray.model.types import Checkable
from subsim_ray.results.loading import result_of
from subsim_ray.results.result import Result
from subsim_ray.shipping import pack
from subsim_ray.store.description import Description, described
from subsim_ray.store.run import Run, read_run
from subsim_ray.store.writer import holds_simulations


class Interrupted(KeyboardInterrupt):
    """Ctrl-C or SIGTERM ended a run, which can be resumed.

    Attributes
    ----------
    signal
        The signal's number.
    result
        The result so far, or None if nothing can be read of it here.
    """

    def __init__(self, message: str = "", number: int = 2, result: Result | None = None) -> None:
        super().__init__(message)
        self.signal, self.result = number, result


def check_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise InputError(
            f"The first argument must be a Problem, and is a {type(problem).__name__}."
        )
    problem.refresh()


def preflight(problem: Problem) -> None:
    """Find what can be found wrong with the simulator without calling it."""
    simulator, prior = problem.simulator, problem.prior
    if isinstance(simulator, Checkable) and not isinstance(simulator, type):
        params = prior.layout.params(prior.values(np.zeros(prior.dimension)))
        ready: Any = problem.simulate  # It knows the data's shape.
        ready.preflight(params, problem.spare_parameters())
    if names := problem.fingerprint_of("simulator").generators:
        warnings.warn(
            f"The simulator holds a random generator of its own ({', '.join(names)}). Every worker "
            "gets a copy in the same state, so their noise repeats, and the seed does not fix the "
            "result. Draw from the simulator's `rng` argument instead.",
            InputWarning,
            stacklevel=4,
        )


def execute(method: Method, goal: Limits, options: RunOptions, **inheritable: Any) -> Result:
    """Carry out a method. A resumed run takes each `inheritable` that is None from its folder."""
    options = completed(options)
    preflight(method.problem)
    inherited = [name for name, value in inheritable.items() if value is None]
    with described(method.problem) as description:
        result = _carry_out(_request(method, goal, description, options, inherited), options)
    for warning in result.warnings:
        warnings.warn(warning, ResultWarning, stacklevel=3)
    return result


def _carry_out(request: Request, options: RunOptions) -> Result:
    problem = request.method.problem
    display, signals = Display(options["progress"]), [int(signal.SIGINT)]
    try:
        with contextlib.closing(display), _term_interrupts(signals):
            run = _run(request, options, display)
    except KeyboardInterrupt:
        so_far = None
        with contextlib.suppress(RunFolderError):
            so_far = result_of(read_run(request.folder), problem)
        message = f"Interrupted. {_how_to_resume(request) or 'No simulation had finished.'}"
        raise Interrupted(message, signals[-1], so_far) from None
    except SubsimError as error:
        refusal = isinstance(error, InputError | RunFolderError) and not request.temporary
        if not refusal and (advice := _how_to_resume(request)):
            error.args = (f"{error}\n{advice}",)
        raise
    return result_of(run, problem)


def _request(
    method: Method,
    goal: Limits,
    description: Description,
    options: RunOptions,
    inherited: Collection[str],
) -> Request:
    run_dir, max_time = options["run_dir"], options["max_time"]
    remote = options["backend"] != "serial" and connect.is_remote(options["address"])
    if run_dir is None:
        folder = Path("/tmp" if remote else tempfile.gettempdir(), f"subsim-{secrets.token_hex(6)}")
    else:
        folder = Path(run_dir) if remote else Path(run_dir).expanduser().absolute()
    if not folder.is_absolute():
        raise InputError(
            f"Through ray://, the run folder lies on the cluster's head. Give run_dir as an "
            f"absolute path there, not {str(run_dir)!r}."
        )
    return Request(
        method=method,
        goal=goal,
        description=description,
        folder=folder,
        temporary=run_dir is None,
        inherited=frozenset(inherited),
        policy=Policy(
            deadline=None if max_time is None else time.time() + max_time,
            **_fields_of(Policy, options),
        ),
        **_fields_of(Request, {**options, "resources": read_resources(options["resources"])}),
    )


def _fields_of(record: Any, options: Mapping[str, Any]) -> dict[str, Any]:
    """The options for which a dataclass has a field of the same name."""
    return {field.name: options[field.name] for field in fields(record) if field.name in options}


def _run(request: Request, options: RunOptions, display: Display) -> Run:
    if options["backend"] == "serial":
        return run_serial(request, display)
    address = options["address"]
    packed = _pack(request)
    if not connect.is_remote(address) and (run := run_without_simulating(request, display)):
        return run
    from subsim_ray.engine.ray.driver import run_on_ray  # It imports Ray.

    with connect.connected(request, address, dashboard=options["dashboard"]) as own:
        return run_on_ray(packed, display, fixed_size=own)


def _pack(request: Request) -> bytes:
    try:
        return pack(request, "request")
    except InputError:
        pack(request.method.problem, "problem")  # The same error, in the user's terms.
        raise


def _how_to_resume(request: Request) -> str | None:
    if not holds_simulations(request.folder):
        return None
    how = (
        f"add run_dir={str(request.folder)!r} to the call"
        if request.temporary
        else "run the same again"
    )
    return f"Every finished simulation is kept in {request.folder}. To go on, {how}."


@contextlib.contextmanager
def _term_interrupts(signals: list[int]) -> Iterator[None]:
    """Treat SIGTERM, with which schedulers end a job, like Ctrl-C, unless the user handles it.

    It is noted in `signals`, since Ray replaces an exception that is raised while it waits.
    """

    def interrupt(number: int, frame: Any) -> None:
        signals.append(number)
        raise KeyboardInterrupt

    before = signal.getsignal(signal.SIGTERM)
    free = before == signal.SIG_DFL or getattr(before, "__module__", "").startswith("ray.")
    if not free or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGTERM, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
