"""Writing files so that a reader, or a crash, sees either the old one or the new one."""

import contextlib
import json
import math
import os
import weakref
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

from subsim_ray.model.errors import RunFolderError


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn the failure of a write into advice."""
    try:
        yield
    except OSError as error:
        raise RunFolderError(
            f"Cannot write {path}: {error.strerror or error}. What was recorded before is safe. "
            "Make room or mend the permissions, or move the run folder, and run the same again."
        ) from error


@contextlib.contextmanager
def replacing(path: Path, *, durable: bool = True) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` once it is complete."""
    draft = path.with_name(f".{path.name}.part")
    with writing(path):
        try:
            with draft.open("wb") as file:
                yield file
                file.flush()
                if durable:
                    os.fsync(file.fileno())
            draft.replace(path)
        except BaseException:
            with contextlib.suppress(OSError):
                draft.unlink()
            raise
    if durable:
        sync_folder(path.parent)


def sync_folder(folder: Path) -> None:
    """Make a new name in `folder` survive a power cut, where the file system can."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def write_files(folder: Path, files: Mapping[str, bytes]) -> None:
    """Write contents by relative path, all of them inside `folder` whatever their names."""
    with writing(folder):
        for name, content in files.items():
            path = folder.joinpath(*(part for part in Path(name).parts if part not in ("/", "..")))
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)


def write_json(path: Path, content: Any, *, durable: bool = True) -> None:
    with replacing(path, durable=durable) as file:
        file.write(to_json(content, indent=1) + b"\n")


def to_json(content: Any, indent: int | None = None) -> bytes:
    """Valid JSON, which has no infinity or NaN: those are written as {"float": "inf"}."""
    return json.dumps(_finite(content), indent=indent, allow_nan=False).encode()


def from_json(text: bytes) -> Any:
    """Undo `to_json`."""
    return json.loads(text, object_hook=_float_or_object)


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return {"float": str(value)} if isinstance(value, float) and not math.isfinite(value) else value


def _float_or_object(node: dict[str, Any]) -> Any:
    special = len(node) == 1 and node.get("float") in ("inf", "-inf", "nan")
    return float(node["float"]) if special else node


class OpenFile:
    """A file as it was when it was opened, even if it is replaced or deleted later."""

    def __init__(self, path: Path) -> None:
        self._path, self._descriptor = path, os.open(path, os.O_RDONLY)
        weakref.finalize(self, os.close, self._descriptor)

    def stream(self) -> IO[bytes]:
        """To read it once from its start."""
        return os.fdopen(self._descriptor, "rb", closefd=False)

    def read(self, start: int, size: int) -> bytes:
        return os.pread(self._descriptor, size, start)

    def damaged(self) -> RunFolderError:
        return RunFolderError(f"{self._path} is damaged. Run the study again to rebuild it.")
