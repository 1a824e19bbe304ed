"""Paths that were written on Windows, where neither the slash nor the case matters."""

import contextlib
import os
from pathlib import Path, PurePosixPath

from subsim_ray.external.bundle import with_slashes


def on_disk(name: str, folder: Path) -> str:
    """A path from `folder`, spelt as the files and folders there are, as far as they exist."""
    found = Path()
    for part in PurePosixPath(with_slashes(name)).parts:
        twins = []
        if not os.path.lexists(folder / found / part):
            with contextlib.suppress(OSError, ValueError):
                beside = (other.name for other in (folder / found).iterdir())
                twins = [other for other in beside if other.lower() == part.lower()]
        found /= twins[0] if len(twins) == 1 else part
    return found.as_posix()
