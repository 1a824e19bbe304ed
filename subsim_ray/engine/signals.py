"""Keeping a signal that ends this process from passing for the simulator's own failure."""

import contextlib
import functools
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

_ENDING = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGUSR1, signal.SIGUSR2)


class Signals:
    """Remembers what a signal's handler has raised, since the simulator may swallow that."""

    def __init__(self) -> None:
        self.raised: BaseException | None = None

    def check(self) -> None:
        if self.raised is not None:
            raise self.raised

    @contextlib.contextmanager
    def watched(self, *, unhandled_too: bool = False) -> Iterator[None]:
        """With `unhandled_too`, a signal that would end the process at once raises SystemExit."""
        in_main = threading.current_thread() is threading.main_thread()
        with contextlib.ExitStack() as stack:
            for number in _ENDING if in_main else ():
                before = signal.getsignal(number)
                if callable(before) or (unhandled_too and before == signal.SIG_DFL):
                    handler = before if callable(before) else lambda n, _: sys.exit(128 + n)
                    signal.signal(number, ours := functools.partial(self._handle, handler))
                    stack.callback(_put_back, number, ours, before)
            yield

    def _handle(self, handler: Callable[..., Any], number: int, frame: Any) -> None:
        try:
            handler(number, frame)
        except (SystemExit, KeyboardInterrupt) as error:
            self.raised = error
            raise


@functools.cache
def spare_forks() -> None:
    """Have children that this worker forks end on a signal, as any script's do.

    They would inherit Ray's handlers, which print a traceback whenever a pool is closed.
    """

    def reset() -> None:
        for number in _ENDING:
            if number != signal.SIGINT and callable(signal.getsignal(number)):
                signal.signal(number, signal.SIG_DFL)

    os.register_at_fork(after_in_child=reset)


def _put_back(number: int, ours: Any, before: Any) -> None:
    if signal.getsignal(number) is ours:  # The user's code may have set its own meanwhile.
        signal.signal(number, before)
