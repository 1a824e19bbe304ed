"""Choose a table's columns and turn their cells into numbers."""

import math
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from subsim_ray.model.errors import InputError
from subsim_ray.model.spelling import did_you_mean
from subsim_ray.model.types import Floats
from subsim_ray.readers.cells import (
    BOUND,
    Absent,
    Cell,
    Kind,
    Marks,
    could_be_thousands,
    kind_of,
    number,
)
from subsim_ray.readers.grid import Grid
from subsim_ray.readers.layout import DataTable
from subsim_ray.readers.names import Headings

_HINTS = {
    r"#UNCALCULATED!": "It is a formula with no stored result: open and save the workbook.",
    r"#|\*\*\*": "Mend it where the file was made, or write NA if the value is missing.",
    r"[<≤>≥]": "List it in `missing`, or give the study Gaussian noise: it is then a limit.",
    r"\(.*\)$|.*\d-$": "Write a negative number with a minus sign in front.",
    r"[-+]?(inf|∞)": "Observations must be finite. Write NA if the value is missing.",
    r"[$€£¥]|[-+]?[\d.,]+\s*[^\d\s.,]+$": "Move the unit to the header.",
}


class NamedColumns(Mapping[str, Floats]):
    """A table's columns by their headings, each turned into numbers when it is looked up."""

    def __init__(self, table: DataTable, grid: Grid) -> None:
        self._table, self._grid, names = table, grid, table.names or []
        self._places = {name: index for index, name in enumerate(names) if name}
        if twice := [name for i, name in enumerate(names) if self._places.get(name, i) != i]:
            raise InputError(f"Two columns are headed '{twice[0]}'. Rename one.")

    def __getitem__(self, name: str) -> Floats:
        return read_column(self._table, self._places[name], self._grid, None)

    def __contains__(self, name: object) -> bool:
        return name in self._places

    def __iter__(self) -> Iterator[str]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)


def choose_columns(
    table: DataTable, columns: Sequence[str | int] | None, naming: int | None = None
) -> list[int]:
    """The indices of `columns`, or of all columns of numbers but that which names the rows."""
    if columns is not None:
        return positions(columns, table.names, len(table.rows[0].cells))
    chosen = []
    for index in range(len(table.rows[0].cells)):
        reason = "names" if index == naming else _why_left_out(table, index)
        if reason is None:
            chosen.append(index)
        elif reason != "empty" or (table.names and table.names[index]):
            table.notes.append(f"left out column {label(table, index)} ({reason})")
    if not chosen:
        raise InputError("No column holds numbers. If one should, name it in `columns`.")
    return chosen


def text_columns(
    table: DataTable, grid: Grid, naming: int | None, read: Collection[int]
) -> tuple[tuple[str, ...], ...]:
    """The cells of the column that names the rows, or else of each that has text in every row."""
    if naming is not None:
        names = tuple(f"{c:.12g}" if isinstance(c, float) else c for c in _cells(table, naming))
        if "" in names:
            raise InputError(f"{_place(table, names.index(''), naming, grid)} the name is missing.")
        return (names,)
    others = sorted(set(range(len(table.rows[0].cells))).difference(read))
    columns = (_cells(table, index) for index in others)
    return tuple(
        tuple(map(str, cells))
        for cells in columns
        if all(cell != "" for cell in cells) and any(kind_of(c) is Kind.TEXT for c in cells[:50])
    )


def axis_column(
    table: DataTable, grid: Grid, stated: str | int | None, read: Collection[int], mark: str | None
) -> tuple[str, Any] | None:
    """The heading and the cells of the column that says where each row lies.

    Unless `stated`, it is the first, if that is not read and holds dates, or numbers in order.
    """
    index = 0 if stated is None else positions([stated], table.names, len(table.rows[0].cells))[0]
    if stated is None and (index in read or not table.names or not table.names[0]):
        return None
    cells = _cells(table, index)
    kinds = {kind_of(cell) for cell in cells[:50]} - {Kind.MISSING}
    if kinds != {Kind.NUMBER}:
        texts = [str(cell) for cell in cells]
        return (label(table, index), texts) if stated or kinds == {Kind.DATE} else None
    try:
        values = read_column(table, index, grid, mark)
    except InputError:
        if stated is None:
            return None
        raise
    steps = np.diff(values)
    in_order = len(steps) and ((steps > 0).all() or (steps < 0).all())
    return (label(table, index), values) if stated or in_order else None


def positions(columns: Sequence[str | int], names: list[str] | None, width: int) -> list[int]:
    """The indices of the columns with these names or numbers. Users count from 1."""
    headings = Headings(names or ())
    return [_position(column, names, headings, width) for column in columns]


def _position(column: str | int, names: list[str] | None, headings: Headings, width: int) -> int:
    if isinstance(column, int):
        if not 1 <= column <= width:
            raise InputError(f"There is no column {column}: they are numbered 1 to {width}.")
        return column - 1
    if names is None:
        raise InputError(
            f"There is no header with a column '{column}'. Add one, or give column numbers, from 1."
        )
    found = headings.find(column)
    if len(found) == 1:
        return found[0]
    if found:
        places = " and ".join(str(index + 1) for index in found)
        raise InputError(f"'{column}' names columns {places}. Rename one, or give its number.")
    cure = did_you_mean(column, names)
    listed = ", ".join(names[:20])
    if "\ufffd" in listed:
        cure += "The file is not UTF-8: save it as that, or set `encoding`. "
    raise InputError(f"There is no column '{column}'. {cure}The header has: {listed}.")


def label(table: DataTable, index: int) -> str:
    """A column's name, or its number if it has none."""
    return (table.names[index] if table.names else "") or str(index + 1)


def _cells(table: DataTable, index: int) -> list[Cell]:
    return [row.cells[index] for row in table.rows]


def _why_left_out(table: DataTable, index: int) -> str | None:
    cells = _cells(table, index)
    name = table.names[index] if table.names else None
    if name and name.casefold() in ("date", "datum", "fecha", "datetime", "timestamp"):
        return "dates"
    if index == 0 and name in ("", "Unnamed: 0") and len(table.rows[0].cells) > 1:
        texts = [f"{cell:.0f}" if isinstance(cell, float) else cell for cell in cells]
        if any(texts == [str(i + first) for i in range(len(cells))] for first in (0, 1)):
            return "row numbers"
    if any(kind_of(cell) is Kind.NUMBER for cell in cells):
        return None
    kinds = [kind_of(cell) for cell in cells]
    if kinds.count(Kind.GARBLED) > kinds.count(Kind.TEXT) + kinds.count(Kind.DATE):
        return None
    return "text" if Kind.TEXT in kinds else "dates" if Kind.DATE in kinds else "empty"


def strip_bounds(table: DataTable, indices: Sequence[int]) -> Floats:
    """Turn "<0.01" into "0.01" in these columns. Gives -1 for each such, 1 for ">", and else 0."""
    sides = np.zeros((len(table.rows), len(indices)))
    for row, own in zip(table.rows, sides, strict=True):
        for place, index in enumerate(indices):
            if type(cell := row.cells[index]) is str and (bound := BOUND.match(cell)):
                own[place], row.cells[index] = -1 if bound[1] in "<≤" else 1, cell[bound.end() :]
    return sides


def read_column(table: DataTable, index: int, grid: Grid, decimal: str | None) -> Floats:
    """The numbers in one column, with NaN for those that are missing."""
    cells = ["" if isinstance(cell, Absent) else cell for cell in _cells(table, index)]
    decimal = decimal or _decimal_mark(cells, table, index, grid)
    values = []
    for row, cell in enumerate(cells):
        value = cell if isinstance(cell, float) else number(cell, decimal)
        if value is None or math.isinf(value):
            if kind_of(cell) is not Kind.MISSING:
                raise InputError(f"{_place(table, row, index, grid)} {_fault(cell, decimal)}")
            value = math.nan
        values.append(value)
    if decimal == "," and "decimal commas" not in table.notes:
        table.notes.append("decimal commas")
    return np.array(values)


def _decimal_mark(cells: list[Cell], table: DataTable, index: int, grid: Grid) -> str:
    """The mark that the column proves, else the one that the other columns prove."""
    marks = Marks.of(cells)
    if marks.proven:
        return min(marks.proven, key=marks.proven.__getitem__)
    if marks.doubtful is None:
        return "."
    if len(table.decimal_marks) == 1:
        return next(iter(table.decimal_marks))
    cell = str(cells[marks.doubtful])
    commas = any(number(str(c), ".") is not None and "," in str(c) for c in cells)
    if not commas and not could_be_thousands(cells, grid.delimiter):
        return "."
    raise InputError(
        f"{_place(table, marks.doubtful, index, grid)} '{cell}' is {number(cell, '.'):g} with a "
        f"decimal point and {number(cell, ','):g} with a decimal comma. "
        'Say which: decimal = "." or decimal = ",".'
    )


def _place(table: DataTable, row: int, index: int, grid: Grid) -> str:
    return f"{grid.unit.capitalize()} {table.rows[row].line}, column {label(table, index)}:"


def _fault(cell: Cell, decimal: str) -> str:
    text, kind = str(cell), kind_of(cell)
    shown = repr(text if len(text) <= 40 else text[:40] + "...")
    if kind is Kind.NUMBER:
        mark = "point" if decimal == "." else "comma"
        return f"{shown} is not a number with a decimal {mark}. Use one mark in a column."
    if kind is Kind.DATE:
        return f"{shown} is a date or time. If it was a number, a spreadsheet has changed it."
    general = "Mend it, list it in `missing`, or choose other `columns`."
    hint = next((h for p, h in _HINTS.items() if re.match(p, text[:40], re.IGNORECASE)), general)
    return f"{shown} is not a number. {hint}"
