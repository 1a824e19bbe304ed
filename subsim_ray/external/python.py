"""A Python simulator with arguments, costly set-up or a time limit."""

import contextlib
import inspect
import math
import os
import random
import sys
import threading
import time
import weakref
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from multiprocessing.connection import Pipe, wait
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np

from subsim_ray.external import arguments
from subsim_ray.external.child.keeper import POLL, Keeper, Killed, describe_exit, retry_kills
from subsim_ray.model.account import Account
from subsim_ray.model.errors import InputError, SimulationFailed
from subsim_ray.model.types import Checkable, Params, Simulator
from subsim_ray.presentation.code import account_of
from subsim_ray.shipping import pack

_START = "from subsim_ray.external.python_child import main; main()"


class ChildTraceback(Exception):
    """The traceback of an error in the child process."""


@dataclass(frozen=True)
class _Recipe:
    target: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    def build(self) -> Simulator:
        if isinstance(self.target, type):
            built: Simulator = self.target(*self.args, **self.kwargs)
            return built
        return lambda params, rng: self.target(params, rng, *self.args, **self.kwargs)


class _Child:
    """A Python process that holds the built simulator, under a keeper of its own."""

    def __init__(self, recipe: _Recipe) -> None:
        packed = pack(recipe)
        self.keeper = Keeper()
        self.close = weakref.finalize(self, self.keeper.close)
        self._link, theirs = Pipe()
        search_path = os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)
        env = os.environ | {"PYTHONPATH": search_path}
        with theirs, Path(os.devnull).open("rb") as nothing:
            fds = [nothing.fileno(), 1, 2, theirs.fileno()]
            argv = [sys.executable, "-u", "-c", _START]
            self.keeper.start(sys.executable, argv, env, Path.cwd(), fds)
        try:
            self.ask(packed, timeout=None)
        except BaseException:
            self.close()
            raise

    def ask(self, request: bytes, timeout: float | None) -> Any:
        """The child's answer. The child lives on only if it gave one."""
        try:
            answer = self._exchange(request, timeout)
        except BaseException:
            self.close()
            raise
        went_well, content = cloudpickle.loads(answer)
        if went_well:
            return content
        pickled, trace = content
        error: BaseException = RuntimeError(trace.strip().splitlines()[-1])
        with contextlib.suppress(Exception):  # Not every exception can be rebuilt.
            error = cloudpickle.loads(pickled)
        raise error from ChildTraceback(f"\n{trace}")

    def _exchange(self, request: bytes, timeout: float | None) -> bytes:
        deadline = time.monotonic() + (timeout or math.inf)
        with contextlib.suppress(EOFError, OSError):
            self._link.send_bytes(request)
            while not (ready := wait([self._link, self.keeper.link], POLL)):
                if time.monotonic() > deadline:
                    raise SimulationFailed(f"The simulator timed out after {timeout:g} s.")
            if self._link in ready:
                return self._link.recv_bytes()
        # An exiting child closes its link first, and the exit code is worth a short wait.
        ended = wait([self.keeper.link], 1.0)
        code = self.keeper.wait()[0] if ended else self.keeper.stop()
        raise Killed(f"The simulator's process {describe_exit(code)}.")


class PythonSimulator:
    """A Python function or class as a simulator, with arguments or a time limit.

    Parameters
    ----------
    simulator
        A function, called as ``simulator(params, rng, *args, **kwargs)``. Or a class, built once
        per worker as ``simulator(*args, **kwargs)``, whose instance is called with (params, rng).
    args, kwargs
        Those further arguments.
    timeout
        Seconds after which a call counts as failed; set-up is not counted. The simulator then
        runs in a child process, which is kept from call to call and replaced after a time-out,
        so that a hang in compiled code is ended too.
    """

    def __init__(
        self,
        simulator: Callable[..., Any],
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
        *,
        timeout: float | None = None,
    ) -> None:
        if not callable(simulator):
            raise InputError(f"The simulator must be a function or a class, not {simulator!r}.")
        if not isinstance(args, list | tuple):
            raise InputError(f"`args` must be a list, not {args!r}. A time limit is timeout=...")
        self._recipe = _Recipe(simulator, tuple(args), dict(kwargs or {}))
        self._timeout = arguments.timeout(timeout)
        self._lock = threading.Lock()
        self._built: Simulator | None = None
        self._child: _Child | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """What has been built stays in the process that built it."""
        recipe = self._recipe
        return type(self), (recipe.target, recipe.args, recipe.kwargs), {"_timeout": self._timeout}

    def __repr__(self) -> str:
        name = getattr(self._recipe.target, "__name__", self._recipe.target)
        return f"PythonSimulator({name}, timeout={self._timeout})"

    def fingerprint(self) -> Any:
        """The code and its arguments. The time limit is left out."""
        target, args, kwargs = self._recipe.target, self._recipe.args, self._recipe.kwargs
        return [target, list(args), kwargs] if args or kwargs else target

    def account(self) -> Account:
        """For a report."""
        return account_of("simulator", self._recipe.target, self._recipe.args, self._recipe.kwargs)

    def preflight(self, params: Params, optional: Collection[str] = ()) -> None:
        """Raise `InputError` if the arguments do not suit the function or class."""
        target, args, kwargs = self._recipe.target, self._recipe.args, self._recipe.kwargs
        is_class = isinstance(target, type)
        if is_class and "__call__" not in dir(target):
            raise InputError(f"The class in {self!r} needs a method __call__(self, params, rng).")
        try:
            inspect.signature(target).bind(*(() if is_class else (params, None)), *args, **kwargs)
        except TypeError as error:
            raise InputError(f"`args` and `kwargs` do not suit {self!r}: {error}.") from None
        except ValueError:  # Compiled code may have no signature.
            pass
        if not is_class and isinstance(target, Checkable):
            target.preflight(params, optional)

    def __call__(self, params: Params, rng: np.random.Generator) -> Any:
        """One simulation."""
        with self._lock:
            if self._timeout is not None:
                request = cloudpickle.dumps((params, rng, np.random.get_state(), random.getstate()))
                output, rng.bit_generator.state = retry_kills(lambda: self._ask_child(request))
                return output
            if self._built is None:
                # Set-up falls in whichever call comes first, and must not use up its draws.
                numpy_state, python_state = np.random.get_state(), random.getstate()
                self._built = self._recipe.build()
                np.random.set_state(numpy_state)
                random.setstate(python_state)
        return self._built(params, rng)

    def _ask_child(self, request: bytes) -> Any:
        if self._child is None or self._child.keeper.closed:
            self._child = _Child(self._recipe)
        return self._child.ask(request, self._timeout)
