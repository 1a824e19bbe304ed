"""Frozen dataclasses as plain data: a JSON tree and the arrays that it names, in one .npz file.

A record is rebuilt from its type hints. Where a hint has subclasses, their `kind` tells them apart.
So a stored field keeps its name in every release, and a new one needs a default. Only a
`WorkingState` is free of that: one that this release cannot read is read as None.
"""

import contextlib
import functools
import json
import struct
import typing
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import IO, Any, TypeVar

import numpy as np
from numpy.lib import format as npy

from subsim_ray.method.columns import LONG, StoredRows
from subsim_ray.method.records import WorkingState
from subsim_ray.model.errors import RunFolderError
from subsim_ray.model.types import Floats
from subsim_ray.store.files import OpenFile, from_json, replacing, to_json

_Record = TypeVar("_Record")
_RENAMED = {"said": "predictions"}  # Format 2's names of fields, and today's.


def write_record(path: Path, record: Any, *, durable: bool) -> None:
    arrays: dict[str, Any] = {}
    tree = to_json(_flattened(record, "", arrays))
    arrays["record"] = np.frombuffer(tree, dtype=np.uint8)
    with replacing(path, durable=durable) as file, zipfile.ZipFile(file, "w") as archive:
        while arrays:
            name, array = arrays.popitem()
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                if isinstance(array, StoredRows):
                    arrays[f"{name}.crc"] = _write_rows(member, array)
                else:
                    npy.write_array(member, array, allow_pickle=False)


def _write_rows(member: IO[bytes], rows: StoredRows) -> Any:
    """Write them one at a time. Returns each one's checksum, so that it can be read alone."""
    npy.write_array_header_1_0(
        member, {"descr": "<f8", "fortran_order": False, "shape": rows.shape}
    )
    checksums = []
    for fetch in rows.rows:
        member.write(data := fetch().astype("<f8", copy=False).tobytes())
        checksums.append(zlib.crc32(data))
    return np.array(checksums, dtype=np.uint32)


def read_arrays(path: Path, long: str = "", *, thorough: bool = True) -> dict[str, Any] | None:
    """None if the file is missing or damaged: each array in it has a checksum.

    If the array named `long` has long rows, they stay in the file. Unless `thorough`, damage to
    one of those shows only when it is fetched.
    """
    try:
        file = OpenFile(path)
        with file.stream() as stream, np.load(stream, allow_pickle=False) as archive:
            found = {name: archive[name] for name in archive.files if name != long}
            checksums = found.get(f"{long}.crc")
            if long in archive.files:
                rows = _rows_in(file, archive.zip, f"{long}.npy", checksums)
                found[long] = archive[long] if rows is None else rows
            if (thorough or checksums is None) and archive.zip.testzip() is not None:
                return None
            return found
    except Exception:  # Damage surfaces as any of a dozen errors of zipfile, zlib and NumPy.
        return None


def _rows_in(
    file: OpenFile, archive: zipfile.ZipFile, name: str, checksums: Any
) -> StoredRows | None:
    """None if the member is better read whole."""
    info = archive.getinfo(name)
    with archive.open(info) as member:
        npy.read_magic(member)
        (count, width), transposed, dtype = npy.read_array_header_1_0(member)
        skipped = member.tell()
    if width < LONG or transposed or dtype != "<f8" or info.compress_type != zipfile.ZIP_STORED:
        return None
    if skipped + 8 * count * width != info.file_size:
        raise file.damaged()
    # A member's data follow a header of 30 bytes, which ends with the lengths of two more parts.
    start = (
        info.header_offset + 30 + sum(struct.unpack("<HH", file.read(info.header_offset + 26, 4)))
    )

    def fetch(row: int) -> Floats:
        data = file.read(start + skipped + 8 * width * row, 8 * width)
        if checksums is not None and zlib.crc32(data) != checksums[row]:
            raise file.damaged()
        return np.frombuffer(data, dtype="<f8")

    return StoredRows([functools.partial(fetch, row) for row in range(count)], width)


def record_of(arrays: Mapping[str, Any] | None, kind: type[_Record]) -> _Record | None:
    """The record in a file's arrays; None if some of it is missing."""
    try:
        found = arrays and _rebuilt(from_json(arrays["record"].tobytes()), kind, arrays)
    except (KeyError, TypeError, json.JSONDecodeError):
        return None
    return found if isinstance(found, kind) else None


def _flattened(value: Any, place: str, arrays: dict[str, Any]) -> Any:
    if isinstance(value, np.ndarray | StoredRows):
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
    if WorkingState in typing.get_args(hint):
        with contextlib.suppress(RunFolderError, KeyError, TypeError):
            return _rebuilt(node, WorkingState, arrays)
        return None
    stored = {_RENAMED.get(name, name): part for name, part in node["fields"].items()}
    for kind in _classes(hint):
        hints = _hints(kind)
        if vars(kind).get("kind") == node["kind"] and stored.keys() <= hints.keys():
            return kind(**{name: _rebuilt(x, hints[name], arrays) for name, x in stored.items()})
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
