"""Events and false clocks, so that no test depends on the machine's speed."""

import contextlib
import os
import threading
import time
import types
from unittest import mock


def wait_for(condition):
    """There is no deadline that a busy machine could miss: pytest's timeout ends a hang."""
    while not condition():
        time.sleep(0.02)


def meet(folder, count):
    """Wait until this many processes have called it with this folder."""
    folder.mkdir(exist_ok=True)
    (folder / str(os.getpid())).touch()
    wait_for(lambda: len(list(folder.iterdir())) >= count)


@contextlib.contextmanager
def clock_held(module, until):
    """The module's clock stands still. While `until()` holds, it gains a second at each reading."""
    now = 0.0

    def monotonic():
        nonlocal now
        now += bool(until())
        return now

    clock = types.SimpleNamespace(**vars(time) | {"monotonic": monotonic})
    with mock.patch.object(module, "time", clock):
        yield


def seem_to_take(seconds):
    """Called in a simulator, it adds this much to the time that is recorded for the call."""
    real, caller = time.perf_counter, threading.get_ident()

    def late():
        if threading.get_ident() != caller:
            return real()
        time.perf_counter = real
        return real() + seconds

    time.perf_counter = late
