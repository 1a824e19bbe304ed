"""Let one of a machine's workers have a shared server to itself."""

import contextlib
import fcntl
import hashlib
import os
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from subsim_ray.external.child.keeper import POLL


@contextlib.contextmanager
def turn(server: str, alone: bool) -> Iterator[None]:
    """Wait until nobody is using `server` alone; with `alone`, until nobody is using it.

    The lock files are made by the first who asks to be alone, so most runs leave none.
    """
    key = hashlib.sha256(server.encode()).hexdigest()[:16]
    stem = Path(tempfile.gettempdir(), f"subsim-ray-{os.getuid()}-{key}")
    with contextlib.ExitStack() as held:
        # One who waits to be alone holds the door, or others would keep coming in for ever.
        with _locked(stem.with_suffix(".door"), alone):
            held.enter_context(_locked(stem.with_suffix(".room"), alone))
        yield


@contextlib.contextmanager
def _locked(path: Path, alone: bool) -> Iterator[None]:
    with contextlib.ExitStack() as opened:
        # With no file, or on a disk without locks, there is nobody to wait for.
        with contextlib.suppress(OSError):
            file = os.open(path, os.O_RDWR | os.O_NOFOLLOW | (os.O_CREAT if alone else 0), 0o600)
            opened.callback(os.close, file)
            while True:
                try:
                    fcntl.flock(file, (fcntl.LOCK_EX if alone else fcntl.LOCK_SH) | fcntl.LOCK_NB)
                    break
                except BlockingIOError:
                    time.sleep(POLL)
        yield
