"""Writing what users take away, and importing the optional packages that it needs."""

import contextlib
import importlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from subsim_ray.model.errors import InputError, MissingExtra, RunFolderError
from subsim_ray.store.files import replacing

Where = str | os.PathLike[str]


def optional(package: str, extra: str) -> Any:
    """Import a package, or say how to install it."""
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise MissingExtra.of(package, extra) from error


def target(path: Where, what: str, *endings: str) -> Path:
    """The path of a new file. Its ending is checked, so that a slip cannot replace an input."""
    found = Path(path).expanduser()
    if found.suffix.lower() not in endings or found.is_dir():
        raise InputError(
            f"Cannot write {what} to {found}: give the name of a file that ends in {endings[0]}."
        )
    return found


@contextlib.contextmanager
def creating(path: Path) -> Iterator[IO[bytes]]:
    """A file that appears only once it is complete, in a folder that is made if need be."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path, durable=False) as file:
            yield file
    except (OSError, RunFolderError) as error:
        cause = error.__cause__ or error
        raise InputError(
            f"Cannot write {path}: {getattr(cause, 'strerror', None) or cause}. Name a file in a "
            "folder that you can write to (--output, on the command line)."
        ) from error
