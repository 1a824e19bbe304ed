"""A run folder as lines of a job's log, which is all that the Jobs API lets a client read.

The lines hold a zip file in base 64, so each file has a checksum and neither end holds much.
"""

import base64
import io
import json
import os
import shutil
import signal
import sys
import time
import zipfile
import zlib
from collections.abc import Iterable
from pathlib import Path, PurePosixPath
from typing import IO, Any

from subsim_ray.model.errors import RunFolderError
from subsim_ray.store.lock import is_locked

END = b"subsim-end "
_DATA = b"subsim-data "
_LINE_BYTES = 96 * 1024
_OFFER_SECONDS = 6 * 3600


class _Lines(io.RawIOBase):
    def __init__(self, log: IO[bytes]) -> None:
        self._log, self.size = log, 0

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        part = data[:_LINE_BYTES]
        self._log.write(b"%b%b\n" % (_DATA, base64.b64encode(part)))
        self._log.flush()  # Whole lines, since Ray writes to this log too.
        self.size += len(part)
        return len(part)


def send(folder: Path, log: IO[bytes]) -> None:
    """Write a run folder, which may be in use, to `log`."""
    running = is_locked(folder)
    # Journals last: they then hold every simulation that the checkpoints do.
    paths = sorted(folder.rglob("*"), key=lambda path: (path.parent.name == "journal", path))
    with (
        io.BufferedWriter(lines := _Lines(log), _LINE_BYTES) as buffered,
        zipfile.ZipFile(buffered, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        for path in paths:
            passing = path == folder / "lock" or path.match(".*.part")
            if path.is_file() and not path.is_symlink() and not passing:
                name = path.relative_to(folder).as_posix()
                with path.open("rb") as file, archive.open(name, "w", force_zip64=True) as member:
                    shutil.copyfileobj(file, member)
    notes = {"folder": str(folder), "running": running, "bytes": lines.size}
    log.write(b"%b%b\n" % (END, json.dumps(notes).encode()))
    log.flush()


def offer(folder: Path) -> None:
    """Hold the folder in this job's log until the job is stopped, then give the disk back."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    try:
        send(folder, sys.stdout.buffer)
        time.sleep(_OFFER_SECONDS)
    finally:
        os.ftruncate(sys.stdout.fileno(), 0)


def receive(lines: Iterable[bytes], archive: IO[bytes], target: Path) -> dict[str, Any]:
    """Unpack what `send` wrote into the new folder `target`, and return its closing notes.

    `archive` is an empty scratch file.
    """
    notes: dict[str, Any] | None = None
    try:
        for line in lines:
            if line.startswith(_DATA):
                archive.write(base64.b64decode(line[len(_DATA) :]))
            elif line.startswith(END):
                notes = json.loads(line[len(END) :])
        if notes is None or notes["bytes"] != archive.tell():
            raise EOFError("a part is missing")
        unpack(archive, target)
    except (ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise RunFolderError(
            f"The copy of the run arrived damaged ({error}), and was dropped. Fetch again."
        ) from error
    return notes


def unpack(archive: IO[bytes], target: Path) -> None:
    """Make ordinary files inside `target` and nothing else, whatever the archive says."""
    with zipfile.ZipFile(archive) as zipped:
        for name in zipped.namelist():
            path = PurePosixPath(name)
            if path.is_absolute() or ".." in path.parts:
                raise ValueError(f"{name!r} lies outside the run folder")
        if (
            sum(item.file_size for item in zipped.infolist())
            > shutil.disk_usage(target.parent).free
        ):
            raise RunFolderError(
                "This disk has no room for the run. Fetch it to another, with --to."
            )
        zipped.extractall(target)  # zipfile makes no links and sets no rights.
