"""The worker's side of a keeper (see `keeper_main`), and the rule for outside kills."""

import atexit
import contextlib
import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

from subsim_ray.external.child import keeper_main
from subsim_ray.model.errors import SimulationFailed, SimulatorUnavailable

T = TypeVar("T")

POLL = 0.1
"""Longest wait in one system call. Ray's cancel is noticed only between calls."""

OUTSIDE_SIGNALS = (signal.SIGTERM, signal.SIGKILL, signal.SIGINT, signal.SIGHUP)
_ATTEMPTS = 3
_PAUSE = 0.3


class Killed(SimulationFailed):
    """An attempt ended in a way that may say nothing about the parameters."""


def retry_kills(attempt: Callable[[], T]) -> T:
    """The result of `attempt`, which fails for being killed only if that keeps happening."""
    for _ in range(_ATTEMPTS):
        try:
            return attempt()
        except Killed as killed:
            last = killed
        # Whoever killed the program may be about to kill this worker: record nothing in haste.
        time.sleep(_PAUSE)
    raise SimulationFailed(f"In each of {_ATTEMPTS} attempts: {last}", last.files)


def describe_exit(code: int) -> str:
    """How a process ended, as the end of a sentence."""
    if code >= 0:
        return f"exited with code {code}"
    names = {member.value: member.name for member in signal.Signals}
    return f"was killed by {names.get(-code, f'signal {-code}')}"


class Keeper:
    """Runs one program at a time. No process and no folder of its own outlives this process."""

    def __init__(self) -> None:
        self.link, theirs = socket.socketpair()
        self.link.settimeout(None)
        self._folders: dict[str, Path] = {}
        self._pid: int | None = None
        _open.add(self)
        with theirs:
            theirs.settimeout(None)
            started = subprocess.run(
                [sys.executable, "-S", keeper_main.__file__],
                stdin=theirs.fileno(),
                stdout=subprocess.DEVNULL,
                cwd="/",
                start_new_session=True,
                check=False,
            )
        if started.returncode > 0:
            self.close()
            raise SimulatorUnavailable(f"{sys.executable} cannot run {keeper_main.__file__}.")

    @property
    def closed(self) -> bool:
        """Whether the keeper has ended."""
        return self.link.fileno() < 0

    def folder(self, parent: str) -> Path:
        """A private folder inside `parent`, which is removed when the keeper ends."""
        if parent not in self._folders or not self._folders[parent].is_dir():
            self._folders[parent] = Path(self._ask("folder", parent))
        return self._folders[parent]

    def start(
        self, path: str, argv: Sequence[str], env: Mapping[str, str], cwd: Path, fds: Sequence[int]
    ) -> None:
        """Start a program with `fds` as its files 0, 1, 2 and so on. May raise OSError."""
        self._pid = self._ask("run", (path, list(argv), dict(env), str(cwd)), fds)

    def wait(self) -> tuple[int, bool]:
        """The program's exit code, and whether it left processes (which have been ended).

        `link` becomes readable when the answer is ready.
        """
        try:
            (_, code, left_some), _ = keeper_main.receive(self.link)
        except (EOFError, ConnectionError):
            # The keeper itself was killed, so the program is an orphan.
            if self._pid is not None:
                with contextlib.suppress(OSError):
                    os.killpg(self._pid, signal.SIGKILL)
            code, left_some = -signal.SIGKILL, False
            self.close()
        self._pid = None
        return code, left_some

    def stop(self) -> int:
        """End the program and all that it started. Returns its exit code."""
        with contextlib.suppress(ConnectionError):
            keeper_main.send(self.link, ("stop", None))
        return self.wait()[0]

    def close(self) -> None:
        """End the keeper, and wait until it has cleaned up."""
        _open.discard(self)
        with contextlib.suppress(OSError), self.link:
            self.link.shutdown(socket.SHUT_WR)
            while self.link.recv(4096):
                pass
        while self._folders:
            keeper_main.remove_folder(self._folders.popitem()[1])

    def _ask(self, verb: str, request: Any, fds: Sequence[int] = ()) -> Any:
        try:
            keeper_main.send(self.link, (verb, request), fds)
            answer, _ = keeper_main.receive(self.link)
        except (EOFError, ConnectionError):
            self.close()
            raise Killed("The process that starts the simulator's programs was killed.") from None
        except BaseException:  # The answer would be taken for that to the next question.
            self.close()
            raise
        if answer[0] == "error":
            raise OSError(*answer[1:])
        return answer[1]


_open: set[Keeper] = set()
_idle: list[Keeper] = []


@contextlib.contextmanager
def borrowed_keeper() -> Iterator[Keeper]:
    """A keeper for one attempt. Threads get one each."""
    try:
        keeper = _idle.pop()
    except IndexError:
        keeper = Keeper()
    try:
        yield keeper
    finally:
        if not keeper.closed:
            _idle.append(keeper)


@atexit.register
def _close_all() -> None:
    for keeper in list(_open):
        keeper.close()


def _forget_all() -> None:
    """In a forked child: let go of the parent's keepers, which must see only its death."""
    for keeper in _open:
        keeper.link.close()
        keeper._folders.clear()
    _open.clear()
    _idle.clear()


os.register_at_fork(after_in_child=_forget_all)
