"""Data of any form, as the series that a plot of them has."""

import datetime
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from subsim_ray.model.data.along import along_of
from subsim_ray.model.data.containers import axes, is_table, numbers, size
from subsim_ray.model.data.origins import Origin, origin_of
from subsim_ray.model.labels import ALONG, Labels
from subsim_ray.model.types import Ints
from subsim_ray.presentation.records import Series

MOST_SERIES = 12
_MOST_POINTS = 600
_MOST_UNNAMED = 6  # A wider table without headings is more likely a field than a few series.
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?)?")


@dataclass(frozen=True)
class _Line:
    """A series at its full length. Without `x`, its rows are only counted."""

    name: str
    places: Ints
    along: str = ALONG
    x: Any = None


def series_of(
    data: Any,
    name: str,
    labels: Labels,
    along: Any = None,
    origin: Origin | None = None,
    within: str = "",
) -> tuple[list[Series], int]:
    """The first series of some data, and how many more they have.

    `name` is for data that have none, and `within` is their experiment.
    """
    values = numbers(data).ravel()
    columns = np.where(np.isnan(values), -1, np.cumsum(~np.isnan(values)) - 1)
    lines = list(_lines(data, name, "", 0, along, origin))
    lines = _by_unit(lines, name, labels, within)
    found = []
    for line in lines[:MOST_SERIES]:
        kept = np.arange(0, len(line.places), -(-len(line.places) // _MOST_POINTS))
        places = line.places[kept]
        kind, x = ("rows", (kept + 1).tolist()) if line.x is None else _plain(line.x, kept)
        own = values[places].tolist(), places.tolist(), columns[places].tolist()
        found.append(Series(line.name, line.along, kind, x, *own, len(line.places)))
    return found, len(lines) - len(found)


def _lines(
    data: Any, unnamed: str, key: str, start: int, along: Any, origin: Origin | None
) -> Iterator[_Line]:
    """`key` is the way to `data` through the dicts around it."""
    if isinstance(data, Mapping):
        for name, part in data.items():
            own = origin_of(part) if not isinstance(part, Mapping) else None
            yield from _lines(part, unnamed, _joined(key, name), start, along_of(along, name), own)
            start += size(part)
        return
    places = start + np.arange(size(data)).reshape(np.shape(data) or (1,))
    if not places.size:
        return
    rows, columns = axes(data) if is_table(data) else (None, None)
    headings = [str(name) for name in (columns.labels if columns else ())]
    if columns is None or isinstance(columns.labels, range):
        headings = list(origin.columns if origin else ())
    axis: tuple[str, Any] = ALONG, None
    if along is not None:
        axis = _called(along), along
    elif origin is not None and origin.along and len(origin.along[1]) in places.shape:
        axis = origin.along
    elif rows is not None and not isinstance(rows.labels, range):
        axis = _called(rows.labels), rows.labels
    elif places.ndim == 1 and len(headings) == len(places) > 1:
        axis, headings = (ALONG, headings), []  # A file's only row.

    if places.ndim == 2 and len(headings) != places.shape[1]:
        length = max(places.shape) if axis[1] is None else len(axis[1])
        is_tall, headings = len(places) == length, []
        places = places if is_tall else places.T
        if 1 < places.shape[1] <= (_MOST_UNNAMED if axis[1] is None else np.inf):
            line = "column" if is_tall else "row"
            headings = [f"{line} {number + 1}" for number in range(places.shape[1])]
    if places.ndim == 2 and len(headings) > 1:
        parts = [(_joined(key, name), own) for name, own in zip(headings, places.T, strict=True)]
    else:
        parts = [(key or (headings[0] if len(headings) == 1 else unnamed), places.ravel())]
    for name, own in parts:
        fits = axis[1] is not None and len(axis[1]) == len(own)
        yield _Line(name, own, *axis) if fits else _Line(name, own)


def _by_unit(lines: list[_Line], unnamed: str, labels: Labels, within: str) -> list[_Line]:
    """Single named values share their axes, where they share their unit."""
    found = []
    single: dict[str, int] = {}
    for line in lines:
        if len(line.places) == 1 and len(lines) > 1:
            single[line.name] = int(line.places[0])
        elif len(lines) == 1 and line.x is not None and _has_units(line.x, labels, within):
            single = dict(zip(line.x, line.places.tolist(), strict=True))
        else:
            found.append(line)
    groups: dict[str, list[str]] = {}
    for name in single:
        groups.setdefault(labels.unit(name, within=within), []).append(name)
    for names in groups.values():
        line = _Line(unnamed, np.array([single[name] for name in names]), ALONG, names)
        found.append(line if len(names) > 1 else replace(line, name=names[0]))
    return found


def _has_units(x: Any, labels: Labels, within: str) -> bool:
    if not labels.units or not all(isinstance(name, str) for name in x) or len(set(x)) < len(x):
        return False
    return any(labels.unit(name, within=within) for name in x)


def _joined(key: str, name: Any) -> str:
    return f"{key}.{name}" if key else str(name)


def _called(positions: Any) -> str:
    """The name of a pandas index or column."""
    name = getattr(positions, "name", None)
    return name if isinstance(name, str) and name else ALONG


def _plain(positions: Sequence[Any], kept: Ints) -> tuple[str, list[Any]]:
    """Their kind, and those that are `kept` as JSON."""
    array = np.asarray(positions)[kept]
    if array.dtype.kind == "m":
        array = array / np.timedelta64(1, "s")
    if array.ndim == 1 and array.dtype.kind in "iuf":
        return "numbers", array.tolist()
    if array.dtype.kind == "M":
        return "dates", np.datetime_as_string(array).tolist()
    # The clock on the wall is what a reader knows, so a time zone is dropped.
    local = (x.replace(tzinfo=None) if isinstance(x, datetime.datetime) else x for x in array)
    texts = [str(x) for x in local]
    try:
        if all(map(_ISO_DATE.fullmatch, texts)):
            return "dates", np.datetime_as_string(np.array(texts, dtype="M8")).tolist()
    except ValueError:  # Such as the 13th month.
        pass
    return "names", texts
