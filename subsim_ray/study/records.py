"""Tables whose rows are records with named fields, such as one parameter's bounds."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path

from subsim_ray.model.errors import InputError
from subsim_ray.model.numbers import parse_number
from subsim_ray.readers.delimited import split_text
from subsim_ray.readers.files import LINE_END, decode, read_bytes


@dataclass(frozen=True)
class Record:
    """The cells of one row that are not empty, by their headings in lower case."""

    where: str
    cells: dict[str, str]

    def text(self, key: str) -> str:
        """A cell that must be there."""
        if key not in self.cells:
            raise InputError(f"{self.where}: {key} is missing.")
        if "\ufffd" in self.cells[key]:
            raise InputError(f"{self.where}: {key} is not UTF-8 text. Save the file as UTF-8.")
        return self.cells[key]

    def number(self, key: str, default: float | None = None) -> float:
        """A cell that must be a finite number."""
        if default is not None and key not in self.cells:
            return default
        value = parse_number(text := self.text(key))
        if value is None or not math.isfinite(value):
            cure = " Write it with a decimal point and no other marks." * ("," in text)
            raise InputError(f"{self.where}: {key} must be a number, not {text[:40]!r}.{cure}")
        return value


def read_text(path: Path) -> str:
    """The text of a file, in whichever encoding it marks."""
    try:
        return decode(read_bytes(path))[0]
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def read_records(
    path: Path,
    needed: Collection[str],
    delimiter: str | None = None,
    aliases: Mapping[str, str] | None = None,
) -> list[Record]:
    """The rows below the first line that has the headings `needed`, or `aliases` of them.

    The delimiter is that line's, unless it is given. A space means any blanks.
    """
    text, aliases = read_text(path), aliases or {}
    skip = 0
    for line in LINE_END.split(text):
        skip += 1
        mark = delimiter or next((mark for mark in "\t;," if mark in line), " ")
        words = (line.split() if mark == " " else line.split(mark)) or [""]
        headings = [word.strip(' \t"\xa0').lower() for word in words]
        # An alias beside the name that it stands for is another column.
        headings = [h if aliases.get(h, h) in headings else aliases[h] for h in headings]
        if set(needed) <= set(headings):
            break
    else:
        raise InputError(f"{path}: no line has the headings {', '.join(needed)}.")
    if twice := [heading for heading in headings if heading and headings.count(heading) > 1]:
        raise InputError(f"{path}, line {skip}: two columns are headed {twice[0]}.")
    try:
        rows = split_text(text, "", mark, None, skip).rows
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    records = []
    for row in rows:
        where, cells = f"{path}, line {row.line}", [str(cell) for cell in row.cells]
        if row.comment or not any(cells):
            continue
        # With blanks for a delimiter, nothing shows which cell was left out.
        if any(cells[len(headings) :]) or (mark == " " and len(cells) < len(headings)):
            raise InputError(f"{where}: there are {len(cells)} cells for {len(headings)} headings.")
        pairs = zip(headings, cells, strict=False)
        records.append(Record(where, {key: cell for key, cell in pairs if key and cell}))
    if not records:
        raise InputError(f"{path}: there are no rows below the headings.")
    return records
