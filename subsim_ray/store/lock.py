"""One writer for each run folder.

The lock is the kernel's, which NFS passes to its server, so it ends with its holder however that
dies. The file only says who the holder is.
"""

import contextlib
import errno
import fcntl
import json
import os
import socket
import time
import warnings
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from pathlib import Path

from subsim_ray.model.errors import InputWarning, RunFolderError
from subsim_ray.store.files import writing

_NAME = "lock"
_BRIEF_WAIT = 2.0
_HANDOVER_WAIT = 60.0


@dataclass(frozen=True)
class Owner:
    """The process that asked for a run. On Ray, its driver actor holds the lock for it."""

    host: str = field(default_factory=socket.gethostname)
    pid: int = field(default_factory=os.getpid)

    def is_gone(self) -> bool:
        if self.host != socket.gethostname():
            return False
        try:
            os.kill(self.pid, 0)
        except OSError as error:
            return error.errno == errno.ESRCH
        return False


@contextlib.contextmanager
def locked(folder: Path, owner: Owner, *, handover: bool = False) -> Iterator[None]:
    """Hold the folder's lock. With `handover`, the holder is known to be on its way out."""
    path = folder / _NAME
    with writing(path):
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    try:
        start = time.monotonic()
        while not _take(descriptor, fcntl.LOCK_EX):
            holder = _holder(path)
            # An actor outlives its killed client by a moment.
            leaving = handover or (holder is not None and holder.is_gone())
            if time.monotonic() - start > (_HANDOVER_WAIT if leaving else _BRIEF_WAIT):
                who = f"process {holder.pid} on {holder.host}" if holder else "another process"
                raise RunFolderError(
                    f"The run folder {folder} is in use by {who}. Wait for that run, stop it, "
                    "or choose another run folder."
                )
            time.sleep(0.05)
        with contextlib.suppress(OSError):
            os.pwrite(descriptor, json.dumps(asdict(owner)).ljust(300).encode(), 0)
        try:
            yield
        finally:
            # Closing would not do: a child that the simulator forked shares the descriptor.
            with contextlib.suppress(OSError):
                fcntl.flock(descriptor, fcntl.LOCK_UN)
    finally:
        os.close(descriptor)


def is_locked(folder: Path) -> bool:
    """Whether a run is writing to the folder now."""
    try:
        with (folder / _NAME).open("rb") as file:
            return not _take(file.fileno(), fcntl.LOCK_SH)
    except OSError:
        return False


def _take(descriptor: int, kind: int) -> bool:
    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            return False
        warnings.warn(
            f"This file system cannot lock ({error.strerror}), so nothing keeps a second run from "
            "writing to the same run folder.",
            InputWarning,
            stacklevel=2,
        )
    return True


def _holder(path: Path) -> Owner | None:
    try:
        return Owner(**json.loads(path.read_text()))
    except (OSError, ValueError, TypeError):
        return None
