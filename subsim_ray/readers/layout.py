"""Find the table among a file's rows: titles, header, units, data, totals and footnotes."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from subsim_ray.model.errors import InputError
from subsim_ray.readers.cells import Cell, Kind, kind_of, number
from subsim_ray.readers.grid import Grid, Row
from subsim_ray.readers.names import find_columns

_VALUES = (Kind.NUMBER, Kind.DATE, Kind.GARBLED)
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average|median):?", re.IGNORECASE)
_UNITS = re.compile(
    r"[(\[].*[)\]]|1?/\w+|%|°\w?|[pnµμumckMG]?(m|g|s|l|L|V|A|W|N|Pa|Hz|J|K|F|mol|Ω)([/·*^²³]\S*)?"
    r"|min|h|d|days?|years?|deg|rad|ppm|dB|bar|ohm"
)
_SEARCHED = 200  # rows in which a header is looked for


@dataclass
class Table:
    """The data rows of a file, all of one width, and what was done to find them.

    `notes` tell what was left out. `cautions` tell what was decided and could be wrong.
    """

    names: list[str] | None = None
    rows: list[Row] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)


def find_table(grid: Grid, wanted: Sequence[str]) -> Table:
    """The table in `grid`. A row that holds all the names in `wanted` is its header."""
    filled = [row for row in grid.rows if any(cell != "" for cell in row.cells)]
    rows = [row for row in filled if not row.comment]
    if grid.header is not None and rows:
        return Table(grid.header, rows)
    width, typed = _shape(rows)
    start = _first_data_row(rows, width, typed)
    header = _named_header(filled, wanted)
    if header is None or header.line >= rows[-1].line:
        above = [row for row in filled if row.line < rows[start].line]
        header = _guessed_header(above, width, typed, grid)

    table = Table()
    if header:
        start = next(i for i, row in enumerate(rows) if row.line > header.line)
        table.names = _names(header, width)
        if start + 1 < len(rows) and _is_units(rows[start], typed):
            table.notes.append(f"{grid.unit} {rows[start].line} holds units")
            start += 1
    if titles := [row for row in rows[:start] if row.line < (header or rows[start]).line]:
        table.notes.append(f"skipped {_lines(titles, grid)} above the table")
    table.rows = rows[start:]
    _drop_footer(table, width, typed, grid)
    _account_for_gaps(table, grid, width)
    _make_rectangular(table, width, typed, grid)
    return table


def _kinds(row: Row) -> list[Kind]:
    return [kind_of(cell) for cell in row.cells]


def _shape(rows: list[Row]) -> tuple[int, list[int]]:
    """The usual width of the data rows, and the columns that hold numbers or dates."""
    sample = [_kinds(row) for row in rows[-2 * _SEARCHED :]]
    data = [kinds for kinds in sample if any(kind in _VALUES for kind in kinds)]
    if not data:
        raise InputError("The file holds no numbers." if rows else "The file holds no data.")
    width = Counter(len(kinds) for kinds in reversed(data)).most_common(1)[0][0]
    columns = zip(*(kinds for kinds in data if len(kinds) == width), strict=True)
    counts = [Counter(column) for column in columns]
    typed = [i for i, n in enumerate(counts) if sum(n[k] for k in _VALUES) >= max(n[Kind.TEXT], 1)]
    return width, typed


def _first_data_row(rows: list[Row], width: int, typed: list[int]) -> int:
    """The first row with values where the rest have them, and words in none of those places."""
    for index, row in enumerate(rows):
        kinds = [kind_of(row.cells[i]) for i in typed if i < len(row.cells)]
        numbers = sum(kind in (Kind.NUMBER, Kind.DATE) for kind in kinds)
        if Kind.TEXT not in kinds and (numbers or (Kind.GARBLED in kinds and width == 1)):
            return index
    return next(i for i, row in enumerate(rows) if any(kind in _VALUES for kind in _kinds(row)))


def _named_header(rows: list[Row], wanted: Sequence[str]) -> Row | None:
    """The row that holds the names, where a title or a comment may hold them too."""
    found = None
    for row in rows[:_SEARCHED] if wanted else ():
        if all(find_columns(name, row.cells) for name in wanted):
            found = row
        elif found and not row.comment and Kind.NUMBER in _kinds(row):
            break
    # A comment that only mentions a name gives way to the real header below it.
    return found


def _guessed_header(above: list[Row], width: int, typed: list[int], grid: Grid) -> Row | None:
    """The last row above the data that has a name over each column of values."""

    def fits(row: Row) -> bool:
        names = _names(row, width)
        named = sum(i < len(names) and bool(names[i]) for i in typed)
        return not any(names[width:]) and named >= len(typed) - (len(typed) > 1 and not names[0])

    plain = [row for row in above if not row.comment]
    if not plain:
        return above[-1] if above and width > 1 and fits(above[-1]) else None
    only_units = all(_UNITS.fullmatch(str(cell)) or cell in ("", "-") for cell in plain[-1].cells)
    if only_units and len(plain) > 1 and fits(plain[-2]):
        plain.pop()
    last = plain[-1]
    if Kind.NUMBER in _kinds(last) and len(last.cells) == width:
        # A data row with a mistake in it, unless it is the only row that could be the header.
        if len(plain) > 1:
            return _guessed_header(plain[:-1], width, typed, grid) or plain[0]
        raise InputError(
            f"{grid.unit.capitalize()} {last.line} has both names and numbers. If it is the "
            f"header, choose `columns` by name or set skip_rows = {last.line}; else mend it."
        )
    if width == 1 and len(plain) > 1 and plain[-2].line == last.line - 1:
        raise InputError(
            f"Either '{plain[-2].cells[0]}' or '{last.cells[0]}' ({grid.unit} {last.line}) could "
            "be the header. Name it in `columns`."
        )
    if fits(last) or (sum(cell != "" for cell in last.cells) > 1 and grid.delimiter != " "):
        return last
    return (
        last if 1 == len(last.cells) < width and grid.delimiter == "," and len(plain) == 1 else None
    )


def _names(header: Row, width: int) -> list[str]:
    names = [f"{cell:g}" if isinstance(cell, float) else cell for cell in header.cells]
    # Some solvers put spaces between the names and tabs between the numbers.
    if len(names) == 1 < width and len(words := names[0].split()) in (width, width - 1):
        return words
    return names


def _is_units(row: Row, typed: list[int]) -> bool:
    """Whether `row`, just below a header, holds units and not a failed measurement."""
    if any(kind in (Kind.NUMBER, Kind.DATE) for kind in _kinds(row)):
        return False
    cells = [str(row.cells[i]) for i in typed if i < len(row.cells)]
    words = [cell for cell in cells if kind_of(cell) is not Kind.MISSING]
    return any(_UNITS.fullmatch(word) for word in words) or len(set(words)) > 1


def _drop_footer(table: Table, width: int, typed: list[int], grid: Grid) -> None:
    rows = table.rows
    while len(rows) > 1 and width > 1:
        last = rows[-1]
        kinds = _kinds(last)
        alone = kinds[0] is Kind.TEXT and all(cell == "" for cell in last.cells[1:])
        prose = grid.delimiter == " " and len(kinds) != width and kinds[0] is Kind.TEXT
        if _is_total(rows, typed):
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


def _account_for_gaps(table: Table, grid: Grid, width: int) -> None:
    """Say which comments and empty rows lie between the data rows."""
    between = [row for row in grid.rows if table.rows[0].line < row.line < table.rows[-1].line]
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


def _make_rectangular(table: Table, width: int, typed: list[int], grid: Grid) -> None:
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
        unnamed = grid.delimiter is None and len(cells) > width  # a sheet's cells cannot shift
        if unnamed or (remarks and used > width and kind_of(cells[width - 1]) is Kind.TEXT):
            used = width
        shifted = len(cells) < width and any(
            kind_of(c) in _VALUES for c in _tail(table, len(cells))
        )
        if used > width or len(cells) < needed or shifted:
            raise _ragged(row, used if used > width else len(cells), width, table, grid)
        table.rows[index] = Row(row.line, (cells + [""] * width)[:width])


def _tail(table: Table, start: int) -> list[Cell]:
    return [cell for row in table.rows[:10] for cell in row.cells[start:]]


def _ragged(row: Row, count: int, width: int, table: Table, grid: Grid) -> InputError:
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
    shown = ", ".join(str(row.line) for row in rows[:5])
    more = f" and {len(rows) - 5} more" if len(rows) > 5 else ""
    return f"{grid.unit}{'s' * (len(rows) > 1)} {shown}{more}"
