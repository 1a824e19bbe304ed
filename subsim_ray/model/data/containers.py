"""The forms that data and outputs take: arrays, masked arrays, dicts, pandas' and `Labelled`."""

import sys
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from subsim_ray.model.data.names import Labelled, Names
from subsim_ray.model.types import Floats


def is_pandas(thing: Any) -> bool:
    pandas = sys.modules.get("pandas")  # If nobody has imported it, nothing is one of its tables.
    return pandas is not None and isinstance(thing, pandas.Series | pandas.DataFrame)


def is_table(thing: Any) -> bool:
    return isinstance(thing, Labelled) or is_pandas(thing)


def has_names(thing: Any) -> bool:
    is_plain = isinstance(thing, (np.ndarray, float))  # Asked first, since it is quick.
    return not is_plain and (isinstance(thing, Mapping) or is_table(thing))


def ndim(table: Any) -> int:
    return int(unlabelled(table).ndim)


def unlabelled(thing: Any) -> Any:
    """As the user's functions get it."""
    return thing.values if isinstance(thing, Labelled) else thing


def axes(table: Any) -> tuple[Names | None, Names | None]:
    """The names of a table's rows and columns."""
    if isinstance(table, Labelled):
        return table.rows, table.columns
    if table.ndim == 2:
        return _index(table.index), _index(table.columns)
    return _index(table.index), None if table.name is None else Names([table.name], loose=True)


def _index(index: Any) -> Names:
    default = type(index).__name__ == "RangeIndex" and (index.start, index.step) == (0, 1)
    return Names(range(len(index)) if default else index)


def taken(table: Any, axis: int, places: list[int]) -> Any:
    """Some of a table's rows or columns."""
    if not isinstance(table, Labelled):
        return table.take(places, axis=axis)
    names = list(axes(table))
    if (own := names[axis]) is not None:
        names[axis] = replace(own, labels=[own.labels[place] for place in places])
    return Labelled(table.values.take(places, axis=axis), *names)


def lines(table: Any, axis: int) -> list[Any]:
    """Each row or each column of a table. Those of a vector are numbers, or the vector itself."""
    if ndim(table) == 1:
        return [table] if axis else list(unlabelled(table))
    if isinstance(table, Labelled):
        return [Labelled(v, axes(table)[1 - axis]) for v in np.moveaxis(table.values, axis, 0)]
    return [line for _, line in (table.items() if axis else table.iterrows())]


def numbers(thing: Any) -> Floats:
    """As an array, with NaN for gaps. The parts of a dict are joined, flat."""
    if isinstance(thing, float):
        return np.array([thing])
    if isinstance(thing, Mapping):
        return np.concatenate([numbers(part).ravel() for part in thing.values()])
    if np.iscomplexobj(thing):
        raise TypeError("it is complex")
    if isinstance(thing, np.ma.MaskedArray):
        thing = np.ma.filled(thing.astype(float), np.nan)
    elif not isinstance(thing, np.ndarray) and is_pandas(thing):
        thing = thing.to_numpy(dtype=float, na_value=np.nan)
    return np.array(thing, dtype=float, ndmin=1)


def size(thing: Any) -> int:
    """How many values `numbers` gives."""
    if isinstance(thing, Mapping):
        return sum(map(size, thing.values()))
    return 1 if isinstance(thing, float) else int(np.size(thing))


def like(data: Any, values: Any) -> Any:
    """As many values as the data have, in their form and with their names."""
    if isinstance(data, Mapping):
        pieces = np.split(np.ravel(values), np.cumsum([size(part) for part in data.values()])[:-1])
        return {key: like(data[key], piece) for key, piece in zip(data, pieces, strict=True)}
    array = np.reshape(values, np.shape(data))
    if isinstance(data, Labelled):
        return replace(data, values=array)
    if not is_pandas(data):
        return array
    if data.ndim == 1:
        return type(data)(array, index=data.index, name=data.name)
    return type(data)(array, index=data.index, columns=data.columns)


def names_in(thing: Any) -> list[str]:
    """All of its names, in their order."""
    if isinstance(thing, Mapping):
        return [name for key, part in thing.items() for name in (str(key), *names_in(part))]
    found = [names.labels for names in (axes(thing) if is_table(thing) else ()) if names]
    return [str(label) for labels in found if not isinstance(labels, range) for label in labels]


def labels_of(data: Any, lead: str = "") -> list[str]:
    """What to call each of the values that `numbers` gives. Rows without names count from 1."""
    if isinstance(data, Mapping):
        return [name for key, part in data.items() for name in labels_of(part, f"{lead}{key} ")]
    rows, columns = axes(data) if is_table(data) else (None, None)
    named = rows is not None and not isinstance(rows.labels, range)
    if columns is not None and ndim(data) == 2:
        firsts = rows.labels if rows and named else range(1, len(unlabelled(data)) + 1)
        return [f"{lead}{row} {column}" for row in firsts for column in columns.labels]
    if rows and named and len(rows.labels) == size(data):
        return [f"{lead}{row}" for row in rows.labels]
    if lead and size(data) == 1:
        return [lead.strip()]
    return [f"{lead}{place + 1}" for place in range(size(data))]
