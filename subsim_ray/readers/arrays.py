"""NumPy and JSON files: a plain array, or named columns."""

import io
import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from subsim_ray.model.errors import InputError
from subsim_ray.model.types import Floats
from subsim_ray.readers.cells import Cell
from subsim_ray.readers.files import LINE_END, TOO_DEEP, check_cells, check_nesting
from subsim_ray.readers.grid import Grid, Row


def read_npy(data: bytes) -> Floats | Grid:
    """The array in a .npy file. One with named fields is a table."""
    try:
        stream = io.BytesIO(data)
        old = np.lib.format.read_magic(stream) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, _, dtype = read(stream)
    except Exception as error:  # the header is parsed as Python, which fails in many ways
        raise InputError(f"The npy file is damaged ({error}). Save it again.") from error
    check_cells(math.prod(shape) * len(dtype.names or "1"))
    if dtype.hasobject or not (dtype.kind in "biuf" or (dtype.names and len(shape) == 1)):
        raise InputError(
            f"The array holds values of type {dtype}, not real numbers. "
            "Save it as numpy.save(path, numpy.asarray(values, dtype=float))."
        )
    if math.prod(shape) * dtype.itemsize > len(data) - stream.tell() or min(shape, default=0) < 0:
        raise InputError("The npy file is cut short. Save or copy it again.")
    array = np.load(io.BytesIO(data), allow_pickle=False)
    if dtype.names:
        return _table(dtype.names, array.tolist(), "npy")
    return np.atleast_1d(array).astype(np.float64)


def read_json(text: str, names: Sequence[str]) -> Floats | Grid:
    """Nested lists of numbers, a list of records, or an object of columns."""
    check_cells(text.count(",") + text.count("\n") // 2)
    value = _parse(text)
    check_nesting(value)
    # {"data": [...], "source": "..."}: the observations are the one member that holds a table.
    while isinstance(value, dict) and not {"columns", "data"} <= value.keys():
        tables = [v for k, v in value.items() if _is_table(v) and k not in names]
        if len(tables) != 1 or any(name in value for name in names):
            break
        value = tables[0]
    if isinstance(value, dict):
        return _from_object(value, names)
    if isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
        keys = list(dict.fromkeys(key for record in value for key in record))
        check_cells(len(keys) * len(value))
        return _table(keys, [[record.get(key) for key in keys] for record in value], "JSON")
    return _from_lists(value if isinstance(value, list) else [value])


def _parse(text: str) -> Any:
    def load(part: str) -> Any:
        return json.loads(part, object_pairs_hook=_object, parse_int=float)

    lines = [line for line in LINE_END.split(text) if not line.startswith("```")]
    try:
        try:
            return load("\n".join(lines))
        except json.JSONDecodeError as error:
            if error.msg != "Extra data" or error.colno > 1:
                raise
            return load("[" + ",\n".join(filter(str.strip, lines)) + "]")  # JSON Lines
    except json.JSONDecodeError as error:
        cure = "Save it as UTF-8." if "\ufffd" in text else "It allows no comments or spare commas."
        raise InputError(
            f"Line {error.lineno}, column {error.colno} is not valid JSON ({error.msg}). {cure}"
        ) from None
    except RecursionError:
        raise InputError(TOO_DEEP) from None


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members: dict[str, Any] = {}
    for key, value in pairs:
        if key in members:
            raise InputError(f"The key '{key}' appears twice in one object. Keep one.")
        members[key] = value
    return members


def _is_table(value: Any) -> bool:
    if isinstance(value, dict):
        return any(isinstance(item, dict | list) for item in value.values())
    return isinstance(value, list) and bool(value) and isinstance(value[0], dict)


def _from_object(value: dict[str, Any], names: Sequence[str]) -> Floats | Grid:
    if isinstance(value.get("columns"), list) and isinstance(value.get("data"), list):
        return _from_lists([value["columns"], *value["data"]])  # pandas' "split" form
    # pandas' default form has one object for each column, keyed by row.
    by_row = [v for v in value.values() if isinstance(v, dict)]
    if by_row and len(by_row) == len(value):
        rows = list(dict.fromkeys(row for column in by_row for row in column))
        check_cells(len(rows) * len(by_row))
        return _table(list(value), [[c.get(row) for c in by_row] for row in rows], "JSON")
    columns = {key: item for key, item in value.items() if isinstance(item, list)}
    if not columns:
        return _table(list(value), [list(value.values())], "JSON")
    if names and all(name in columns for name in names):
        columns = {name: columns[name] for name in names}
    if len(columns) == 1 and _is_nested(only := next(iter(columns.values()))):
        return _from_lists(only)
    if len({len(column) for column in columns.values()}) > 1:
        lengths = ", ".join(f"'{key}' has {len(column)}" for key, column in columns.items())
        raise InputError(f"The lists differ in length: {lengths}. Choose some with `columns`.")
    return _table(list(columns), list(zip(*columns.values(), strict=True)), "JSON")


def _is_nested(items: list[Any]) -> bool:
    return any(isinstance(item, list) for item in items)


def _from_lists(items: list[Any]) -> Floats | Grid:
    if not _is_nested(items):
        items = [[item] for item in items]
    if all(isinstance(row, list) and not _is_nested(row) for row in items):
        return _table((), items, "JSON")
    try:
        return np.array(items, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(
            "The nested lists differ in length or hold more than numbers. "
            "Make them one regular block, with null for a missing value."
        ) from None


def _table(header: Sequence[str], records: Sequence[Sequence[Any]], form: str) -> Grid:
    rows = [Row(i + 1, [_cell(item) for item in record]) for i, record in enumerate(records)]
    return Grid(rows, form, unit="entry", header=[name.strip() for name in header] or None)


def _cell(item: Any) -> Cell:
    if item is None:
        return math.nan
    if isinstance(item, int | float):
        return float(item)
    if isinstance(item, Mapping | list):
        return "a nested value"
    return str(item).strip() or math.nan
