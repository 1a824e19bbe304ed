"""The reader of tables."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
from numpy.typing import ArrayLike

from subsim_ray.external.output import tokens
from subsim_ray.external.output.readers import Numbers
from subsim_ray.external.output.tokens import Unreadable
from subsim_ray.model.errors import InputError
from subsim_ray.model.types import Floats

_SURELY_A_ROW = re.compile(r"[ \t]*[-+]?\.?[0-9][-+.0-9eED, \t]*").fullmatch
# Solvers print times with about seven digits, so the last may fall just short of the one asked.
_TIME_SLACK = 1e-6


@dataclass(frozen=True)
class Table(Numbers):
    """Columns of the first table of numbers, after a marker line if there is one.

    The table ends at the first line of text. Blank lines, comments and the headings that are
    repeated after a form feed are passed over.

    Parameters
    ----------
    file, after, before, last
        As for `Numbers`.
    columns
        Names from the table's heading, or numbers counted from 1. By default all but `time`.
    rows
        Take just so many rows; fewer are a failure.
    widths
        The width of each column, for fields that touch.
    time, times
        Interpolate linearly along the column `time` (by default the first) onto `times`.
        A table that does not span them is a failure.
    """

    _: KW_ONLY
    columns: Sequence[int | str] | int | str = ()
    rows: int | None = None
    widths: Sequence[int] = ()
    time: int | str | None = None
    times: ArrayLike | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("columns", self._columns)
        self._set("widths", tuple(self.widths))
        if any(isinstance(c, int) and c < 1 for c in (*self._columns, self.time)):
            raise InputError("Columns are counted from 1.")
        if any(n is not None and n < 1 for n in (self.rows, *self.widths)):
            raise InputError("`rows` and `widths` must be at least 1.")
        if self.times is not None:
            times = np.asarray(self.times, dtype=float)
            if times.ndim != 1 or not times.size or not np.isfinite(times).all():
                raise InputError("`times` must be a list of finite numbers, with none missing.")
            self._set("times", tuple(times.tolist()))
            self._set("time", self.time or 1)
        elif self.time is not None:
            raise InputError("`time` is the column to interpolate along, so give `times` too.")

    @property
    def _columns(self) -> tuple[int | str, ...]:
        return (self.columns,) if isinstance(self.columns, int | str) else tuple(self.columns)

    def read(self, data: bytes) -> Floats:
        """One row per row or time. A single column comes as a vector."""
        marker, lines = self._section(data)
        start = next((i for i, line in enumerate(lines) if self._is_row(line)), None)
        if start is None:
            raise Unreadable("it has no table" + (f" after {self.after!r}" if self.after else ""))
        heading = [marker, *lines[:start]]
        rows = [lines[start], *self._rows(lines[start + 1 :], heading)][: self.rows]
        if len(rows) < (self.rows or 0):
            raise Unreadable(f"the table has {len(rows)} rows, not {self.rows}")
        width = len(self._fields(rows[0]))
        time = [] if self.time is None else [self._index(self.time, heading, width)]
        chosen = [self._index(column, heading, width) for column in self._columns]
        chosen = chosen or [index for index in range(width) if index not in time]
        table = self._values(rows, width, time + chosen)
        if time:
            table = _interpolate(table[:, 0], table[:, 1:], np.asarray(self.times, dtype=float))
        return table[:, 0] if table.shape[1] == 1 else table

    def _fields(self, line: str) -> list[str]:
        if not self.widths:
            return tokens.fields_of(line)
        edges = itertools.pairwise([0, *itertools.accumulate(self.widths)])
        return [line[start:end].strip() for start, end in edges] if line.strip() else []

    def _is_row(self, line: str) -> bool:
        """A row is all numbers; or, beside labels and dates, has them in the chosen columns."""
        numeric = [tokens.is_numeric(field) for field in self._fields(line)]
        if not numeric or all(numeric):
            return bool(numeric)
        chosen = [c for c in (*self._columns, self.time) if isinstance(c, int)]
        if chosen and max(chosen) <= len(numeric) and all(numeric[c - 1] for c in chosen):
            return numeric[0] or all(numeric[1:])
        return False

    def _rows(self, lines: list[str], heading: list[str]) -> list[str]:
        """The rows that `lines` add to a table that has begun."""
        rows: list[str] = []
        new_page = False
        for line in lines:
            if not _SURELY_A_ROW(line):
                new_page = new_page or "\f" in line
                if (new_page and line.lstrip("\f") in heading) or not self._fields(line):
                    continue
                if not self._is_row(line):
                    break
            rows.append(line)
            new_page = False
        return rows

    def _values(self, rows: list[str], width: int, columns: list[int]) -> Floats:
        plain = None if self.widths else tokens.plain_table(rows)
        if plain is not None and plain.shape[1] == width:
            return plain[:, columns]
        values = []
        for place, line in enumerate(rows, 1):
            fields = self._fields(line)
            if not self.widths:
                _refuse_shifted_fields(line, fields)
            if len(fields) != width:
                raise Unreadable(
                    f"row {place} of the table has {len(fields)} fields, and the first has "
                    f"{width}: {line.strip()[:200]!r}"
                )
            values.append([tokens.number(fields[column]) for column in columns])
        return np.array(values)

    def _index(self, column: int | str, heading: list[str], width: int) -> int:
        if isinstance(column, int):
            if column > width:
                raise Unreadable(f"the table has {width} columns, so there is no column {column}")
            return column - 1
        for line in reversed(heading):
            line = line.replace("#", " ", 1) if line.lstrip().startswith("#") else line
            by_commas = [name.strip(' "') for name in line.split(",")]
            for names in (self._fields(line), line.split(), by_commas):
                if len(names) == width and column in names:
                    return names.index(column)
        raise Unreadable(
            f"no heading names the table's {width} columns with {column!r} among them "
            "(a column can be given by its number instead)"
        )


def _refuse_shifted_fields(line: str, fields: Sequence[str]) -> None:
    """Asterisks may hide several fields, and a decimal comma makes two of one."""
    tokens.refuse_decimal_commas(line)
    for field in fields:
        if "**" in field:
            tokens.number(field)


def _interpolate(time: Floats, columns: Floats, wanted: Floats) -> Floats:
    if not columns.size or not np.isfinite(time).all() or (time[1:] < time[:-1]).any():
        raise Unreadable("the table needs a column of rising times, and values beside it")
    first, last = float(time[0]), float(time[-1])
    slack = _TIME_SLACK * (last - first)
    early, late = min(slack, _TIME_SLACK * abs(first)), min(slack, _TIME_SLACK * abs(last))
    if wanted.min() < first - early or wanted.max() > last + late:
        raise Unreadable(
            f"the table runs from {first:g} to {last:g}, "
            f"but the times asked for run from {wanted.min():g} to {wanted.max():g}"
        )
    if not np.isfinite(columns).all():
        raise Unreadable("the table holds values that are not finite")
    return np.column_stack([np.interp(wanted, time, column) for column in columns.T])
