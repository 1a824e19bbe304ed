"""Frozen dataclasses as plain data: a JSON tree and the arrays that it names, in one .npz file.

A record is rebuilt from its type hints. Where a hint has subclasses, their `kind` tells them apart.
So a stored field keeps its name in every release, and a new one needs a default.
"""

import functools
import json
import typing
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from subsim_ray.model.errors import RunFolderError
from subsim_ray.store.files import from_json, replacing, to_json

_Record = TypeVar("_Record")


def write_record(path: Path, record: Any, *, durable: bool) -> None:
    arrays: dict[str, Any] = {}
    tree = to_json(_flattened(record, "", arrays))
    with replacing(path, durable=durable) as file:
        np.savez(file, record=np.frombuffer(tree, dtype=np.uint8), **arrays)


def read_arrays(path: Path) -> dict[str, Any] | None:
    """None if the file is missing or damaged: each array in it has a checksum."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            return None if archive.zip.testzip() is not None else dict(archive)
    except Exception:  # Damage surfaces as any of a dozen errors of zipfile, zlib and NumPy.
        return None


def record_of(arrays: Mapping[str, Any] | None, kind: type[_Record]) -> _Record | None:
    """The record in a file's arrays; None if some of it is missing."""
    try:
        found = arrays and _rebuilt(from_json(arrays["record"].tobytes()), kind, arrays)
    except (KeyError, TypeError, json.JSONDecodeError):
        return None
    return found if isinstance(found, kind) else None


def _flattened(value: Any, place: str, arrays: dict[str, Any]) -> Any:
    if isinstance(value, np.ndarray):
        arrays[place[1:]] = value
        return {"array": place[1:]}
    if isinstance(value, tuple | list):
        return [_flattened(item, f"{place}.{index}", arrays) for index, item in enumerate(value)]
    if is_dataclass(value):
        parts = {f.name: getattr(value, f.name) for f in fields(value)}
        parts = {name: _flattened(part, f"{place}.{name}", arrays) for name, part in parts.items()}
        return {"kind": getattr(type(value), "kind", None), "fields": parts}
    return value.item() if isinstance(value, np.generic) else value


def _rebuilt(node: Any, hint: Any, arrays: Mapping[str, Any]) -> Any:
    if isinstance(node, list):
        return tuple(_rebuilt(item, hint, arrays) for item in node)
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return arrays[node["array"]]
    for kind in _classes(hint):
        hints = _hints(kind)
        if vars(kind).get("kind") == node["kind"] and node["fields"].keys() <= hints.keys():
            return kind(**{k: _rebuilt(v, hints[k], arrays) for k, v in node["fields"].items()})
    raise RunFolderError(
        f"The run folder holds a record ({node['kind'] or ', '.join(node['fields'])}) that this "
        "release does not know. Upgrade subsim_ray."
    )


def _classes(hint: Any) -> Iterator[type]:
    """The dataclasses that a hint allows."""
    if isinstance(hint, type) and is_dataclass(hint):
        yield hint
        parts: Any = hint.__subclasses__()
    else:
        parts = typing.get_args(hint)
    for part in parts:
        yield from _classes(part)


@functools.cache
def _hints(kind: type) -> dict[str, Any]:
    return typing.get_type_hints(kind)
