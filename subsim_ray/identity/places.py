"""Digests of file paths, which stay the same when a study is moved or gets a new scratch folder."""

import contextlib
import os
import re
import tempfile
import time
from pathlib import Path
from typing import Any

from subsim_ray.identity.code import short

# A judgement: a script makes its scratch folder at most a minute before it builds its problem.
_RECENT = time.time() - 60
_RANDOM_NAME = re.compile(r"(?P<prefix>.*)[a-z0-9_]{8}(?P<suffix>\.\w+)?")


def is_absolute(thing: Any) -> bool:
    """Whether it is text that reads as an absolute path."""
    return type(thing) is str and thing.startswith(os.sep) and len(thing) > 1 and "\0" not in thing


def place_digests(path: str, folder: Path | None) -> list[str]:
    """Two paths mean the same if they share one of these. `folder` is that of the code."""
    relative = os.path.relpath(path, folder) if folder and is_absolute(path) else None
    return [short(form) for form in (_as_temporary(path), relative, path) if form is not None]


def text_digests(texts: list[str], folder: Path | None) -> list[str]:
    """The same for many texts at once. Paths are relative to the code's folder or its parent."""
    relative = whole = repr(texts)
    for number, place in enumerate([folder, folder.parent] if folder else []):
        relative = relative.replace(f"'{place}{os.sep}", f"\0{number}")
    return [short(form) for form in dict.fromkeys([relative, whole])]


def _as_temporary(path: str) -> str | None:
    """The path without its random letters, if it is or lies in something that `tempfile` made."""
    start = tempfile.gettempdir() + os.sep
    name, slash, rest = path.removeprefix(start).partition(os.sep)
    if not path.startswith(start) or not (parts := _RANDOM_NAME.fullmatch(name)):
        return None
    if parts["prefix"] == "tmp":
        return f"temporary{parts['suffix'] or ''}{slash}{rest}"
    # A name such as "mesh_00000002" may be the user's own. Those of `tempfile` are new and private.
    with contextlib.suppress(OSError):
        status = Path(start, name).stat()
        if not status.st_mode & 0o077 and status.st_mtime >= _RECENT:
            return f"temporary {parts['prefix']}{parts['suffix'] or ''}{slash}{rest}"
    return None
