"""Split text into cells: CSV, TSV and columns of text."""

import csv
import re
from collections.abc import Iterator

from subsim_ray.model.errors import InputError
from subsim_ray.readers.cells import SPREADSHEET_ERROR, Cell, Kind, kind_of
from subsim_ray.readers.files import LINE_END, check_cells
from subsim_ray.readers.grid import Grid, Row

_NAMES = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "blanks"}
_COMMENT = re.compile(r"\s*(#+|%+|//|!)")
_END_COMMENT = re.compile(r'\s+#\s[^"]*$')
_DECORATION = re.compile(r"\s*(```.*|~~~|[-=+|: \t]*(---|===)[-=+|: \t]*)")
_INVISIBLE = re.compile(r"[\x00\x1a\u200b\ufeff]")
# A unit in brackets belongs to the name before it.
_WORD = re.compile(r'"([^"]*)"|([^ \t]+(?: ?[(\[][^\d)\]][^)\]]{0,20}[)\]])?)')
_SAMPLE = 400


def split_text(
    text: str, encoding: str, delimiter: str | None, decimal: str | None, skip: int
) -> Grid:
    """The cells of `text` after its first `skip` lines. The delimiter is found unless given."""
    check_cells(max(text.count("\n"), text.count("\r")))
    lines = LINE_END.split(_INVISIBLE.sub("", text))
    lines = ["" if i < skip or _is_decoration(line) else line for i, line in enumerate(lines)]
    first = next((i for i, line in enumerate(lines) if line.strip()), 0)
    if hint := re.fullmatch(r'"?sep=(.)"?', lines[first], re.IGNORECASE):
        delimiter, lines[first] = delimiter or hint[1], ""
    delimiter = delimiter or _find_delimiter(lines, decimal)
    check_cells(len(lines) + text.count(delimiter) if delimiter != " " else len(text.split()))

    rows = list(_rows(lines, delimiter))
    if all(len(row.cells) < 2 for row in rows if not row.comment):
        return Grid(rows, f"one column of text, {encoding}")
    name = _NAMES.get(delimiter, repr(delimiter))
    return Grid(rows, f"separated by {name}, {encoding}", delimiter)


def _is_decoration(line: str) -> bool:
    """Code fences, and rules under a header."""
    return len(line) < 1000 and _DECORATION.fullmatch(line) is not None


def _is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line)) and not SPREADSHEET_ERROR.match(line.lstrip())


def _find_delimiter(lines: list[str], decimal: str | None) -> str:
    sample = [line[:10_000] for line in lines if line.strip() and not _is_comment(line)][-_SAMPLE:]
    data = [line for line in sample if any(_has_value(line, mark) for mark in _NAMES)]
    for mark in "\t;|,":
        split = [line for line in data if mark in line and _has_value(line, mark)]
        if not split or len(split) < len(data) / 2:
            continue
        if mark == "\t" and _blanks_split_further([line for line in data if mark in line]):
            return " "
        if mark != "," or _commas_separate(sample, split, decimal):
            return mark
    # A name of several words above one column is not several columns.
    several = sum(len(_words(line)) > 1 for line in data)
    return " " if several > len(data) / 2 else "\t"


def _has_value(line: str, mark: str) -> bool:
    cells = _words(line) if mark == " " else line.split(mark)
    return any(kind_of(cell.strip(' "')) in (Kind.NUMBER, Kind.DATE) for cell in cells[:200])


def _all_numbers(cells: list[str]) -> bool:
    return all(kind_of(cell.strip()) in (Kind.NUMBER, Kind.MISSING) for cell in cells)


def _blanks_split_further(lines: list[str]) -> bool:
    """Whether tabs and spaces are mixed between the numbers."""
    return all(_all_numbers(line.split()) for line in lines) and not all(
        _all_numbers(line.split("\t")) for line in lines
    )


def _commas_separate(sample: list[str], split: list[str], decimal: str | None) -> bool:
    """Whether the commas of `split` stand between cells, and not inside numbers."""
    inside = [word for line in split for word in _words(line) if "," in word]
    if not all(kind_of(word) is Kind.NUMBER for word in inside):
        return True
    if decimal:
        return decimal == "." and '"' not in split[-1]
    widths = {line.count(",") for line in split}
    headers = [line for line in sample if not _has_value(line, ",") and not _has_value(line, " ")]
    if any({line.count(",")} == widths for line in headers):
        return True
    words = _words(split[-1])
    if headers or '"' in split[-1] or (len(words) > 1 and _all_numbers(words)):
        return False
    raise InputError(
        f"'{split[0].strip()}' could be two columns or a number with a decimal comma. "
        'Add a header row, or say which with delimiter = "," or decimal = ",".'
    )


def _words(line: str) -> list[str]:
    return [quoted or bare for quoted, bare in _WORD.findall(line)]


def _rows(lines: list[str], delimiter: str) -> Iterator[Row]:
    index = 0
    while index < len(lines):
        line, used = lines[index], 1
        comment = _is_comment(line)
        if comment:
            line = _COMMENT.sub("", line, count=1)
        elif "#" in line and len(line) < 1000 and (remark := _END_COMMENT.search(line)):
            line = line[: remark.start()] if delimiter not in remark[0].strip() else line
        if not line.strip():
            cells = []
        elif delimiter == " ":
            cells = _words(re.sub(r"\s#\s.*", "", line))
        elif '"' not in line or comment:
            cells = [cell.strip(' "') for cell in line.split(delimiter)]
        else:
            cells, used = _quoted_record(lines, index, delimiter)
        trimmed: list[Cell] = [cell.strip() for cell in cells]
        yield Row(index + 1, trimmed, comment)
        index += used


def _quoted_record(lines: list[str], start: int, delimiter: str) -> tuple[list[str], int]:
    """The cells of the record that begins at `start`, and how many lines it takes."""
    following = (lines[i] + "\n" for i in range(start, len(lines)))
    reader = csv.reader(following, delimiter=delimiter, skipinitialspace=True)
    unclosed = InputError(
        f'Line {start + 1} opens a quote (") that swallows the rows below it. Close or remove it.'
    )
    try:
        cells = next(reader)
    except csv.Error:
        raise unclosed from None
    for line in lines[start + 1 : start + reader.line_num]:
        if kind_of(line.split(delimiter)[0].strip()) in (Kind.NUMBER, Kind.DATE):
            raise unclosed
    if reader.line_num > 1 and "".join(lines[start : start + reader.line_num]).count('"') % 2:
        raise unclosed
    return cells, reader.line_num
