"""Choose a table's columns and turn their cells into numbers."""

import math
import re
from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np

from subsim_ray.model.errors import InputError
from subsim_ray.model.spelling import did_you_mean
from subsim_ray.model.types import Floats
from subsim_ray.readers.cells import Cell, Kind, Marks, could_be_thousands, kind_of, number
from subsim_ray.readers.grid import Grid
from subsim_ray.readers.layout import DataTable
from subsim_ray.readers.names import find_columns

_HINTS = {
    r"#UNCALCULATED!": "It is a formula with no stored result: open and save the workbook.",
    r"#|\*\*\*": "Mend it where the file was made, or write NA if the value is missing.",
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
        return np.array(read_column(self._table, self._places[name], self._grid, None, ()))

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
        return [position(column, table.names, len(table.rows[0].cells)) for column in columns]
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


def position(column: str | int, names: list[str] | None, width: int) -> int:
    """The index of the column with this name or number. Users count from 1."""
    if isinstance(column, int):
        if not 1 <= column <= width:
            raise InputError(f"There is no column {column}: they are numbered 1 to {width}.")
        return column - 1
    if names is None:
        raise InputError(
            f"There is no header with a column '{column}'. Add one, or give column numbers, from 1."
        )
    found = find_columns(column, names)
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


def read_column(
    table: DataTable, index: int, grid: Grid, decimal: str | None, missing: Collection[str | float]
) -> list[float]:
    """The numbers in one column, with NaN for those that are missing."""
    words = {item.strip().casefold() for item in missing if isinstance(item, str)}
    cells = ["" if str(cell).casefold() in words else cell for cell in _cells(table, index)]
    decimal = decimal or _decimal_mark(cells, table, index, grid)
    values = []
    for row, cell in enumerate(cells):
        value = cell if isinstance(cell, float) else number(cell, decimal)
        if value is None or math.isinf(value):
            if kind_of(cell) is not Kind.MISSING:
                raise InputError(f"{_place(table, row, index, grid)} {_fault(cell, decimal)}")
            value = math.nan
        values.append(math.nan if value in missing else value)
    if all(map(math.isnan, values)):
        raise InputError(f"Column {label(table, index)} has no values.")
    if decimal == "," and "decimal commas" not in table.notes:
        table.notes.append("decimal commas")
    for code in sorted({-999.0, -9999.0, -99999.0}.intersection(values)):
        table.cautions.append(
            f"column {label(table, index)} holds {code:g}; "
            f"if that means no value, set missing = [{code:g}]"
        )
    return values


def _decimal_mark(cells: list[Cell], table: DataTable, index: int, grid: Grid) -> str:
    """The mark that the column proves, else the one that the other columns prove."""
    marks = Marks.of(cells)
    if marks.proven:
        return min(marks.proven, key=marks.proven.__getitem__)
    if marks.doubtful is None:
        return "."
    others = Marks.of(cell for row in table.rows[:1000] for cell in row.cells).proven
    if len(others) == 1:
        return next(iter(others))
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
