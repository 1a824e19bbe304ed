"""Tell a table's header from the titles above it, and from the units and data below it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from subsim_ray.model.errors import InputError
from subsim_ray.readers.cells import NOT_DETECTED, Absent, Cell, Kind, kind_of
from subsim_ray.readers.grid import Grid, Row
from subsim_ray.readers.names import Headings

_UNITS = re.compile(
    r"[(\[].*[)\]]|1?/\w+|%|°\w?|[pnµμumckMG]?(m|g|s|l|L|V|A|W|N|Pa|Hz|J|K|F|mol|Ω)([/·*^²³]\S*)?"
    r"|min|h|d|days?|years?|deg|rad|ppm|dB|bar|ohm"
)
_RDB_FORMAT = re.compile(r"\d*[sndSND]")  # The widths and types below the header of USGS files.
_MOST_HEADINGS = 8  # rows below the header; a judgement
_SEARCHED = 200  # rows in which a named header is looked for


@dataclass(frozen=True)
class Body:
    """What most data rows look like: how wide, and which columns hold numbers or dates."""

    width: int
    typed: list[int]
    grid: Grid

    def kinds(self, row: Row) -> list[Kind]:
        """What `row` has in the columns of numbers and dates."""
        return [kind_of(row.cells[i]) for i in self.typed if i < len(row.cells)]

    def place(self, row: Row) -> str:
        return f"{self.grid.unit.capitalize()} {row.line}"


def find_header(rows: list[Row], wanted: Sequence[str], body: Body) -> Row | None:
    """The row that holds the names `wanted`, else the one that looks like a header, if any."""
    plain = [row for row in rows if not row.comment]
    named = _named(rows, wanted, body)
    if named and named.line < plain[-1].line:
        return named
    if len(plain) > 1 and plain[0].cells[0] == "" and counts_from_zero(plain[0].cells[1:]):
        return plain[0]
    data = plain[first_data_row(plain, body)]
    return _guessed([row for row in rows if row.line < data.line], body)


def first_data_row(rows: list[Row], body: Body) -> int:
    """The first row with values where the rest have them, and words in none of those places."""
    for index, row in enumerate(rows):
        kinds = body.kinds(row)
        if _is_undetected(row, body):
            return index
        if Kind.TEXT in kinds or not any(row.cells[i] != "" for i in body.typed[: len(kinds)]):
            continue
        # "2 theta,3 theta" is a header, and "3 kg" alone is a number with a mistake in it.
        if _has_values(row) or Kind.GARBLED not in kinds or body.width == 1:
            return index
    return next(i for i, row in enumerate(rows) if set(row.kinds) - {Kind.TEXT, Kind.MISSING})


def header_names(header: Row, width: int) -> list[str]:
    """The cells of a header as text."""
    names = [f"{cell:g}" if isinstance(cell, float) else cell for cell in header.cells]
    # Some solvers put spaces between the names and tabs between the numbers.
    if len(names) == 1 < width and len(words := names[0].split()) in (width, width - 1):
        return words
    return names


def further_headings(rows: list[Row], body: Body) -> tuple[int, list[Row]]:
    """How many of the rows below a header hold units and the like, and which of those are in doubt.

    A doubtful one could be a measurement that failed in every column.
    """
    # A measurement would then have its date.
    is_dated = any(Kind.DATE in body.kinds(row) for row in rows[: _MOST_HEADINGS + 1])
    doubtful: list[Row] = []
    for count, row in enumerate(rows[: min(_MOST_HEADINGS, len(rows) - 1)]):
        if _has_values(row) or _is_undetected(row, body):
            return count, doubtful
        cells = [row.cells[i] for i in body.typed if i < len(row.cells)]
        words = {str(cell) for cell in cells if kind_of(cell) is not Kind.MISSING}
        units = [word for word in words if _UNITS.fullmatch(word)]
        has_label = sum(kind is Kind.TEXT for kind in row.kinds) > body.kinds(row).count(Kind.TEXT)
        if len(row.cells) > 1 and all(_RDB_FORMAT.fullmatch(str(cell)) for cell in row.cells):
            continue
        if not words:
            lacks_date = is_dated and count and row.cells[0] == ""
            if not lacks_date and not _dashes_are_units(row, cells, body):
                return count, doubtful
        elif not is_dated and not (units and (len(units) == len(words) or not has_label)):
            if len(words) == 1 and not count:
                return count, doubtful  # It is then refused as no number.
            doubtful.append(row)
    return min(_MOST_HEADINGS, len(rows) - 1), doubtful


def _dashes_are_units(row: Row, cells: list[Cell], body: Body) -> bool:
    if not any(cell == "-" and not isinstance(cell, Absent) for cell in cells):
        return False
    if Kind.TEXT in row.kinds or "" in row.cells[: max(body.typed)]:
        return Kind.TEXT not in row.kinds
    raise InputError(
        f"{body.place(row)} has only dashes, which could be units or missing values. "
        "Remove it, or write NA."
    )


def _is_undetected(row: Row, body: Body) -> bool:
    """Whether a row has only such as "<0.01" and "ND" where the others have numbers."""
    cells = [row.cells[i] for i in body.typed if i < len(row.cells)]
    words = [str(cell) for cell in cells if kind_of(cell) is not Kind.MISSING]
    return bool(words) and all(NOT_DETECTED.fullmatch(word) for word in words)


def _has_values(row: Row) -> bool:
    return any(kind in (Kind.NUMBER, Kind.DATE) for kind in row.kinds)


def _named(rows: list[Row], wanted: Sequence[str], body: Body) -> Row | None:
    """The row above the data that holds the names. A title or a comment may hold them too."""
    found: list[Row] = []
    for row in rows[:_SEARCHED] if wanted else ():
        if _places(row, wanted):
            if not row.comment or _names_all(row, body):
                found.append(row)
        elif found and not row.comment:
            if _has_values(row):
                break
            if _names_all(row, body) and not _only_units(row):
                # This is the header, and the comments above only mention the names.
                found = [other for other in found if not other.comment]
    found = [row for row in found if not row.comment] or found
    found = [row for row in found if _names_all(row, body)] or found[-1:]
    if len({_places(row, wanted) for row in found}) > 1:
        raise InputError(
            f"{body.place(found[0])} and {found[-1].line} could each be the header. "
            "Remove one, or give column numbers."
        )
    return found[-1] if found else None


def _places(row: Row, wanted: Sequence[str]) -> tuple[int, ...] | None:
    headings = Headings(row.cells)
    found = [headings.find(name) for name in wanted]
    return tuple(places[0] for places in found) if all(found) else None


def _guessed(above: list[Row], body: Body) -> Row | None:
    """The last row above the data that has a name over each column of values."""
    plain = [row for row in above if not row.comment]
    if not plain:
        return above[-1] if above and body.width > 1 and _names_all(above[-1], body) else None
    fitting = [row for row in plain if _names_all(row, body) and not _has_values(row)]
    if len(fitting) > 1 and _only_units(fitting[-1]):
        fitting.pop()
    if len(fitting) > 1 and fitting[-2].line == fitting[-1].line - 1 and all(fitting[-2].cells):
        raise InputError(
            f"{body.place(fitting[-2])} or the next could be the header. Choose `columns` by "
            "name, or skip what is above the header with `skip_rows`."
        )
    if fitting:
        return fitting[-1]
    last = plain[-1]
    if _has_values(last) and len(last.cells) == body.width:
        raise InputError(
            f"{body.place(last)} has both names and numbers. If it is the header, choose "
            f"`columns` by name or set skip_rows = {last.line}. If not, mend it."
        )
    # A header of the wrong width is kept, to be refused: it shows that the cells were split wrong.
    several = sum(cell != "" for cell in last.cells) > 1 and body.grid.delimiter != " "
    return last if several or (len(last.cells) == 1 and body.grid.delimiter == ",") else None


def _names_all(row: Row, body: Body) -> bool:
    names = header_names(row, body.width)
    unnamed = [i for i in body.typed if i >= len(names) or not names[i]]
    # A table's own row numbers often have no name.
    return not any(names[body.width :]) and (not unnamed or (unnamed == [0] != body.typed))


def _only_units(row: Row) -> bool:
    return all(cell in ("", "-") or _UNITS.fullmatch(str(cell)) for cell in row.cells)


def counts_from_zero(cells: Sequence[Cell]) -> bool:
    """Whether the cells are 0, 1, 2 and so on, which is what pandas calls unnamed columns."""
    return bool(cells) and all(cell in (str(i), float(i)) for i, cell in enumerate(cells))
