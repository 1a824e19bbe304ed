"""The keeper: a small process that starts programs for a worker and cleans up after them.

A worker that is killed cannot end its solver, and a solver may detach its own children. So the
keeper, not the worker, is their parent. It adopts whatever they orphan, and when the worker's
end of their socket closes, for any reason, it ends them all and removes its folders.

This file runs as a script and uses only the standard library, so that it starts quickly.
"""

import contextlib
import ctypes
import marshal
import os
import select
import shutil
import signal
import socket
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

GRACE = 1.0
"""Seconds between SIGTERM and SIGKILL, in which a solver can hand back its licence."""

_PR_SET_CHILD_SUBREAPER = 36


def send(link: socket.socket, message: Any, fds: Sequence[int] = ()) -> None:
    """Send plain values, and with them open files."""
    body = marshal.dumps(message)
    socket.send_fds(link, [len(body).to_bytes(8, "big")], fds)
    link.sendall(body)


def receive(link: socket.socket) -> tuple[Any, list[int]]:
    """What `send` sent. Raises EOFError once the other side has gone."""
    head, fds, _, _ = socket.recv_fds(link, 8, 8)
    size = int.from_bytes(head, "big")
    body = b""
    while len(body) < size and (part := link.recv(size - len(body))):
        body += part
    if not head or len(body) < size:
        raise EOFError
    return marshal.loads(body), fds


def remove_folder(folder: Path) -> None:
    """Remove a folder, even if a program has made parts of it read-only."""
    shutil.rmtree(folder, ignore_errors=True)
    if folder.exists():
        with contextlib.suppress(OSError):
            folder.chmod(0o700)
            for parent, names, _ in os.walk(folder):
                for inner in (Path(parent, name) for name in names):
                    if not inner.is_symlink():
                        inner.chmod(0o700)
        shutil.rmtree(folder, ignore_errors=True)


def _descendants() -> list[int]:
    """Every process below this one. Empty where there is no /proc."""
    children: dict[int, list[int]] = {}
    for stat in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError, IndexError):
            parent = int((stat / "stat").read_bytes().rpartition(b")")[2].split()[1])
            children.setdefault(parent, []).append(int(stat.name))
    found = children.get(os.getpid(), [])
    for pid in found:
        found += children.pop(pid, [])
    return found


class _Program:
    """A running program and all that it starts."""

    def __init__(self, path: str, argv: list[str], env: dict[str, str], fds: list[int]) -> None:
        self.code: int | None = None
        self.pid = os.posix_spawn(
            path,
            argv,
            env,
            file_actions=[(os.POSIX_SPAWN_DUP2, fd, place) for place, fd in enumerate(fds)],
            setpgroup=0,
            setsigdef=(signal.SIGPIPE, signal.SIGXFSZ),
        )

    def reap(self) -> bool:
        """Collect the children that have ended. True if any is left."""
        try:
            while (ended := os.waitpid(-1, os.WNOHANG))[0]:
                if ended[0] == self.pid:
                    self.code = os.waitstatus_to_exitcode(ended[1])
        except ChildProcessError:
            return False
        return True

    def end(self) -> None:
        """End the program and everything below it."""
        if self.reap():
            self._signal(signal.SIGTERM)
            start = time.monotonic()
            # A process that even SIGKILL cannot end (on a dead disk) must not hold up the worker.
            while self.reap() and (waited := time.monotonic() - start) < 30 * GRACE:
                if waited > GRACE:
                    self._signal(signal.SIGKILL)
                time.sleep(0.005)
        if sys.platform != "linux":  # Orphans are not adopted there, so `reap` misses them.
            self._signal(signal.SIGKILL)

    def _signal(self, number: int) -> None:
        # Without /proc, the process group is the nearest thing to the tree.
        for pid in _descendants() or [-self.pid]:
            with contextlib.suppress(OSError):
                os.kill(pid, number)


def _run(link: socket.socket, wakeup: int, request: Any, fds: list[int]) -> None:
    """Run one program, until it ends or the worker speaks or dies."""
    path, argv, env, folder = request
    try:
        for fd in fds:
            os.set_inheritable(fd, False)
        os.chdir(folder)
        program = _Program(path, argv, env, fds)
    except OSError as error:
        send(link, ("error", error.errno, error.strerror))
        return
    finally:
        os.chdir("/")
        for fd in fds:
            os.close(fd)
    try:
        send(link, ("started", program.pid))
        poller = select.poll()
        poller.register(link, select.POLLIN)
        poller.register(wakeup, select.POLLIN)
        while (others := program.reap()) and program.code is None:
            if link.fileno() in dict(poller.poll()):
                break
            os.read(wakeup, 4096)
    finally:
        program.end()
    send(link, ("ended", -signal.SIGKILL if program.code is None else program.code, others))


def _serve(link: socket.socket, wakeup: int) -> None:
    folders: list[str] = []
    try:
        while True:
            (verb, request), fds = receive(link)
            if verb == "run":
                _run(link, wakeup, request, fds)
            elif verb == "folder":
                try:
                    Path(request).mkdir(parents=True, exist_ok=True)
                    folders.append(tempfile.mkdtemp(prefix="subsim-ray-", dir=request))
                except OSError as error:
                    send(link, ("error", error.errno, error.strerror))
                else:
                    send(link, ("made", folders[-1]))
            # The verb "stop" has done its work by waking `_run`.
    except (EOFError, ConnectionError):
        pass
    finally:
        for folder in folders:
            remove_folder(Path(folder))


def _main() -> None:
    # Ray kills a worker's direct children when it ends the worker; the keeper must outlive that.
    if os.fork():
        os._exit(0)
    link = socket.socket(fileno=os.dup(0))
    os.dup2(1, 0)
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    wakeup, alarm = os.pipe()
    os.set_blocking(alarm, False)
    signal.set_wakeup_fd(alarm, warn_on_full_buffer=False)
    # Handlers, because "ignore" would pass on to the programs. Only the worker's end stops us.
    for number in (signal.SIGCHLD, signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda *_: None)
    signal.pthread_sigmask(signal.SIG_SETMASK, ())
    _serve(link, wakeup)


if __name__ == "__main__":
    _main()
