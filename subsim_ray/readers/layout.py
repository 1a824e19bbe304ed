"""Find the table among a file's rows: titles, header, units, data, totals and footnotes."""

import math
import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from subsim_ray.model.errors import InputError
from subsim_ray.model.spelling import listed
from subsim_ray.readers.cells import Cell, Kind, Marks, kind_of, number
from subsim_ray.readers.grid import Grid, Row
from subsim_ray.readers.header import (
    Body,
    counts_from_zero,
    find_header,
    first_data_row,
    further_headings,
    header_names,
)

_VALUES = (Kind.NUMBER, Kind.DATE, Kind.GARBLED)
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average|median):?", re.IGNORECASE)
_SAMPLE = 400


@dataclass
class DataTable:
    """The data rows of a file, all of one width, and what was done to find them.

    `notes` tell what was left out. `cautions` tell what was decided and could be wrong.
    """

    names: list[str] | None = None
    rows: list[Row] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)

    @cached_property
    def decimal_marks(self) -> Collection[str]:
        """Those that some number in the table proves."""
        return Marks.of(cell for row in self.rows[:1000] for cell in row.cells).proven


def find_table(grid: Grid, wanted: Sequence[str], *, totals: bool = True) -> DataTable:
    """The table in `grid`. A row that holds all the names in `wanted` is its header.

    With `totals`, a last row that looks like them is left out.
    """
    filled = [row for row in grid.rows if any(cell != "" for cell in row.cells)]
    rows = [row for row in filled if not row.comment]
    if grid.header is not None and rows:
        return DataTable(grid.header, rows)
    width, typed = _shape(rows)
    body = Body(width, typed, grid)
    header = find_header(filled, wanted, body)

    table = DataTable()
    if header:
        start = next(i for i, row in enumerate(rows) if row.line > header.line)
        table.names = header_names(header, width)
        count, doubtful = further_headings(rows[start:], body)
        if count:
            what = "holds units" if count == 1 else "hold further headings"
            table.notes.append(f"{_lines(rows[start : start + count], grid)} {what}")
        if doubtful:
            table.cautions.append(
                f"left out {_lines(doubtful, grid)} as units; if measurements failed there, "
                "list the words in `missing`"
            )
        start += count
    else:
        start = first_data_row(rows, body)
        if width > 1 and grid.unit != "entry" and counts_from_zero(rows[start].cells):
            line = rows[start].line
            table.cautions.append(
                f"{grid.unit} {line} was read as data; if it is a header, set skip_rows = {line}"
            )
    if titles := [row for row in rows[:start] if row.line < (header or rows[start]).line]:
        table.notes.append(f"skipped {_lines(titles, grid)} above the table")
    table.rows = rows[start:]
    _drop_legend(table, body)
    _drop_footer(table, width, typed, grid, totals=totals)
    _account_for_gaps(table, grid, width, header)
    _doubt_comments(table, body, header)
    _check_header(table, grid, header, wanted)
    _make_rectangular(table, width, typed, grid)
    return table


def _shape(rows: list[Row]) -> tuple[int, list[int]]:
    """The usual width of the data rows, and the columns that hold numbers or dates."""
    sample = [row.kinds for row in rows[-_SAMPLE:]]
    data = [kinds for kinds in sample if any(kind in _VALUES for kind in kinds)]
    if not data:
        raise InputError("The file holds no numbers." if rows else "The file holds no data.")
    width = Counter(len(kinds) for kinds in reversed(data)).most_common(1)[0][0]
    columns = zip(*(kinds for kinds in data if len(kinds) == width), strict=True)
    counts = [Counter(column) for column in columns]
    typed = [i for i, n in enumerate(counts) if sum(n[k] for k in _VALUES) >= max(n[Kind.TEXT], 1)]
    return width, typed


def _is_data(row: Row, body: Body) -> bool:
    kinds = body.kinds(row)
    fits = len(kinds) == len(body.typed) and Kind.TEXT not in kinds
    return fits and any(cell != "" for cell in row.cells[min(body.typed, default=0) :])


def _drop_legend(table: DataTable, body: Body) -> None:
    """Leave out the text that follows the data after an empty line."""
    rows = table.rows
    end = next((i for i in range(len(rows), 0, -1) if _is_data(rows[i - 1], body)), len(rows))
    start = next((i for i in range(end, len(rows)) if rows[i].line > rows[i - 1].line + 1), None)
    if start is None or {Kind.NUMBER, Kind.DATE} & set(body.kinds(rows[start])):
        return
    table.rows, legend = rows[:start], rows[start:]
    said = f"skipped {_lines(legend, body.grid)} below the table"
    widths = {sum(cell != "" for cell in row.cells) for row in legend}
    if body.width in widths:
        table.cautions.append(f"{said}; if they are measurements, remove the empty line above")
    else:
        table.notes.append(said)


def _doubt_comments(table: DataTable, body: Body, header: Row | None) -> None:
    """Where rows begin with a name, that may be "#1"."""
    below = [
        row for row in body.grid.rows if row.comment and row.line > (header.line if header else 0)
    ]
    alike = [r for r in below if len(r.cells) == body.width and set(body.kinds(r)) == {Kind.NUMBER}]
    if alike and 0 not in body.typed:
        table.cautions.append(
            f"skipped {_lines(alike, body.grid)} as comments; if they are measurements, put "
            "quotes around their names"
        )


def _check_header(table: DataTable, grid: Grid, header: Row | None, wanted: Sequence[str]) -> None:
    """Where no row has as many cells as the header has names, any name may be out of place."""
    if header is None or table.names is None or grid.delimiter is None:
        return
    count = max((i + 1 for i, name in enumerate(table.names) if name), default=0)
    lengths = {len(row.cells) for row in table.rows}
    # Remarks may run to several words, but hardly to the same number in every row.
    longer = grid.delimiter == " " and len(lengths) == 1 and min(lengths) > count
    if not longer and max(lengths) >= count:
        return
    fault = f"{grid.unit} {header.line} has {count} names for {max(lengths)} columns"
    if grid.delimiter != " ":
        table.cautions.append(f"{fault}; they were taken from the left")
    elif wanted:
        raise InputError(
            f"{fault.capitalize()}, so it is unclear which is which. Give each column one name, in "
            "quotes if it has blanks, or give column numbers, from 1."
        )
    else:
        table.names = None
        table.notes.append(f"{fault}, and was ignored")


def _drop_footer(
    table: DataTable, width: int, typed: list[int], grid: Grid, *, totals: bool
) -> None:
    rows = table.rows
    while len(rows) > 1 and width > 1:
        last = rows[-1]
        kinds = last.kinds
        alone = kinds[0] is Kind.TEXT and all(cell == "" for cell in last.cells[1:])
        prose = grid.delimiter == " " and len(kinds) != width and kinds[0] is Kind.TEXT
        if totals and _is_total(rows, typed):
            table.cautions.append(f"{grid.unit} {last.line} was left out as a row of totals")
        elif (alone and len(kinds) < width) or ((alone or prose) and 0 in typed):
            table.notes.append(f"skipped {grid.unit} {last.line} below the table")
        else:
            return
        rows.pop()


def _is_total(rows: list[Row], typed: list[int]) -> bool:
    """Whether the last row says "Total", or has a word or gap for its key and adds up the rest."""
    last = rows[-1].cells
    label = next(cell for cell in last if cell != "")
    if _TOTAL.fullmatch(str(label)):
        return True
    key = typed[0] if typed else 0
    if len(rows) < 3 or key >= len(last) or kind_of(last[key]) in _VALUES:
        return False
    if any(key >= len(row.cells) or kind_of(row.cells[key]) not in _VALUES for row in rows[:-1]):
        return False
    sums = [i for i in typed if i < len(last) and kind_of(last[i]) is Kind.NUMBER]
    return bool(sums) and any(all(_adds_up(rows, i, mark) for i in sums) for mark in ".,")


def _adds_up(rows: list[Row], column: int, decimal: str) -> bool:
    cells: list[Cell] = [row.cells[column] for row in rows if column < len(row.cells)]
    values = [cell if isinstance(cell, float) else number(cell, decimal) or 0.0 for cell in cells]
    return values[-1] != 0 and math.isclose(sum(values[:-1]), values[-1], rel_tol=1e-6)


def _account_for_gaps(table: DataTable, grid: Grid, width: int, header: Row | None) -> None:
    """Say which comments and empty rows lie between the data rows."""
    first, last = table.rows[0].line, table.rows[-1].line
    if width == 1:
        first = (header or table.rows[0]).line
        last = max([last, *(row.line + 1 for row in grid.rows if row.cells == [""])])
    between = [row for row in grid.rows if first < row.line < last]
    if comments := [row for row in between if row.comment]:
        table.notes.append(f"skipped comments at {_lines(comments, grid)}")
    empty = [row for row in between if not row.comment and all(cell == "" for cell in row.cells)]
    if empty and width > 1:
        table.notes.append(f"skipped empty {_lines(empty, grid)}")
        return
    # In a single column, "" is how programs write a missing value. A blank line could be either.
    table.rows = sorted(table.rows + [row for row in empty if row.cells], key=lambda row: row.line)
    if blank := [row for row in empty if not row.cells]:
        table.cautions.append(
            f"skipped empty {_lines(blank, grid)}; if an observation is missing there, write NA"
        )


def _make_rectangular(table: DataTable, width: int, typed: list[int], grid: Grid) -> None:
    """Give each row the table's width, or refuse where that could shift a value."""
    if table.names is not None:
        while table.names and not table.names[-1]:
            table.names.pop()
        width = len(table.names)
    # Only remarks at the end of a row may be absent or, between blanks, run to several words.
    needed = min(max(typed, default=0) + 1, width)
    remarks = grid.delimiter == " " and needed < width
    for index, row in enumerate(table.rows):
        cells = row.cells
        if len(cells) == width:
            continue
        used = max((i + 1 for i, cell in enumerate(cells) if cell != ""), default=0)
        unnamed = grid.unit == "row" and len(cells) > width  # a sheet's cells cannot shift
        if unnamed or (remarks and used > width and kind_of(cells[width - 1]) is Kind.TEXT):
            used = width
        shifted = len(cells) < width and any(
            kind_of(c) in _VALUES for c in _tail(table, len(cells))
        )
        if used > width or len(cells) < needed or shifted:
            raise _ragged(row, used if used > width else len(cells), width, table, grid)
        table.rows[index] = Row(row.line, (cells + [""] * width)[:width])


def _tail(table: DataTable, start: int) -> list[Cell]:
    return [cell for row in table.rows[:10] for cell in row.cells[start:]]


def _ragged(row: Row, count: int, width: int, table: DataTable, grid: Grid) -> InputError:
    if count < width:
        cure = "Write NA for a missing value."
    elif grid.delimiter == ",":
        cure = "If the numbers have decimal commas, save the file with semicolons."
    else:
        cure = "Put quotes around a cell that holds the separator, or set `delimiter`."
    reference = "the header has" if table.names is not None else "most have"
    return InputError(
        f"{grid.unit.capitalize()} {row.line} has {count} cell{'s' * (count != 1)} where "
        f"{reference} {width} ({grid.form}). {cure}"
    )


def _lines(rows: list[Row], grid: Grid) -> str:
    return f"{grid.unit}{'s' * (len(rows) > 1)} {listed([str(row.line) for row in rows])}"
