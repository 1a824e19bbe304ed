"""PEST's instruction files, by the rules of its manual."""

import re
from dataclasses import KW_ONLY, dataclass
from typing import Literal, NamedTuple

import numpy as np

from subsim_ray.external.output import tokens
from subsim_ray.external.output.readers import Reader
from subsim_ray.external.output.tokens import Unreadable
from subsim_ray.model.errors import InputError
from subsim_ray.model.types import Floats

_DUMMY = "dum"
_SEPARATORS = " \t,"


class _Item(NamedTuple):
    """One instruction. `text` is a marker or an observation's name; `first` and `last` count."""

    kind: Literal["advance", "marker", "blank", "tab", "free", "fixed", "semi"]
    text: str = ""
    first: int = 0
    last: int = 0

    @property
    def is_observation(self) -> bool:
        return self.kind in ("free", "fixed", "semi") and self.text != _DUMMY


class _Cursor:
    """A place in the output, which only moves forward."""

    def __init__(self, text: str) -> None:
        self.lines = text.removesuffix("\n").split("\n")
        self.row = -1
        self.used = 0

    @property
    def line(self) -> str:
        return self.lines[self.row]

    def fail(self, what: str) -> Unreadable:
        return Unreadable(f"{what} on line {self.row + 1}: {self.line.strip()[:200]!r}")

    def advance(self, count: int) -> None:
        self.row, self.used = self.row + count, 0
        if self.row >= len(self.lines):
            raise Unreadable(f"it ends at line {len(self.lines)}, before line {self.row + 1}")

    def pass_marker(self, text: str) -> bool:
        place = self.line.find(text, self.used)
        if place >= 0:
            self.used = place + len(text)
        return place >= 0

    def seek(self, markers: list[str]) -> None:
        """Go to the next line that holds all the markers, in order."""
        while self.row + 1 < len(self.lines):
            self.advance(1)
            if all(self.pass_marker(text) for text in markers):
                return
        raise Unreadable(f"no further line holds {' and then '.join(map(repr, markers))}")

    def pass_blanks(self) -> None:
        match = re.compile(r"[ \t]+(?=[^ \t])").search(self.line, self.used)
        if not match:
            raise self.fail("'w' finds no further field")
        self.used = match.end()

    def take(self, item: _Item, ends_at: str | None) -> str:
        """The text of an observation."""
        line = self.line
        if item.kind == "fixed":
            self.used = item.last
            return line[item.first - 1 : item.last]
        start = item.first - 1 if item.kind == "semi" else self.used
        start = len(line) - len(line[start:].lstrip(_SEPARATORS))
        if start >= (min(item.last, len(line)) if item.kind == "semi" else len(line)):
            raise self.fail(f"there is nothing for {item.text}")
        end = start
        while end < len(line) and line[end] not in _SEPARATORS:
            end += 1
        if ends_at and start < (marker := line.find(ends_at, start + 1)) < end:
            end = marker
        while item.kind == "semi" and start and line[start - 1] not in _SEPARATORS:
            start -= 1
        self.used = end
        return line[start:end]


@dataclass(frozen=True)
class Instructions(Reader):
    """Reads one output file as its instruction file says."""

    _: KW_ONLY
    lines: tuple[tuple[_Item, ...], ...]

    @property
    def names(self) -> list[str]:
        """The observations, in the order in which they are read."""
        return [item.text for line in self.lines for item in line if item.is_observation]

    def read(self, data: bytes) -> Floats:
        """The observations' values."""
        cursor = _Cursor(tokens.text_of(data))
        values = []
        for line in self.lines:
            opening = next((i for i, item in enumerate(line) if item.kind != "marker"), len(line))
            if opening:
                cursor.seek([item.text for item in line[:opening]])
            for item, following in zip(line[opening:], (*line[opening + 1 :], None), strict=False):
                if item.kind == "advance":
                    cursor.advance(item.first)
                elif item.kind == "tab":
                    cursor.used = item.first
                elif item.kind == "blank":
                    cursor.pass_blanks()
                elif item.kind == "marker":
                    if not cursor.pass_marker(item.text):
                        raise cursor.fail(f"the marker {item.text!r} is missing")
                else:
                    marker = following.text if following and following.kind == "marker" else None
                    text = cursor.take(item, marker)
                    if item.is_observation:
                        try:
                            values.append(tokens.number(text))
                        except Unreadable as error:
                            raise cursor.fail(f"{error}, for {item.text}") from None
        return np.array(values)


def parse_instructions(data: bytes, name: str, output: str) -> Instructions:
    """The reader of the file `output` that an instruction file describes."""
    first, *rest = tokens.text_of(data).split("\n")
    header = re.fullmatch(r"[pj]if\s+([^\w\s!\[\]():&]|_)", first.strip(), re.IGNORECASE)
    if not header:
        raise InputError(
            f"{name}, line 1: an instruction file starts with 'pif' and a marker: pif @"
        )
    mark = header[1]
    lines: list[tuple[_Item, ...]] = []
    for number, line in enumerate(rest, 2):
        where = f"{name}, line {number}"
        continues = line.lstrip().startswith("&")
        pieces = line.lstrip().removeprefix("&").split(mark)
        if len(pieces) % 2 == 0 or "" in pieces[1::2]:
            raise InputError(f"{where}: a marker is empty, or a {mark} lacks its partner.")
        items: list[_Item] = []
        for index, piece in enumerate(pieces):
            items += [_Item("marker", piece)] if index % 2 else _items(piece, where)
        if continues and lines:
            lines[-1] += tuple(items)
        elif items and items[0].kind not in ("advance", "marker"):
            raise InputError(f"{where}: a line must start with a line advance (l1) or a marker.")
        elif items:
            lines.append(tuple(items))
    return Instructions(output, lines=tuple(lines))


def _items(text: str, where: str) -> list[_Item]:
    items = []
    count = r"0*([1-9]\d{0,8})"
    for word in re.findall(r"![^!]*!|\S+", text.lower()):
        if word == "w":
            items.append(_Item("blank"))
        elif match := re.fullmatch(rf"([lt]){count}", word):
            items.append(_Item("advance" if match[1] == "l" else "tab", first=int(match[2])))
        elif match := re.fullmatch(r"!\s*([^!\s]+)\s*!", word):
            items.append(_Item("free", match[1]))
        elif (match := re.fullmatch(rf"(?:\[(.+)\]|\((.+)\)){count}:{count}", word)) and (
            int(match[3]) <= int(match[4])
        ):
            kind: Literal["fixed", "semi"] = "fixed" if match[1] else "semi"
            items.append(_Item(kind, match[1] or match[2], int(match[3]), int(match[4])))
        else:
            raise InputError(
                f"{where}: {word!r} is not an instruction. They are lN, w, tN, !name!, "
                "[name]first:last, (name)first:last and markers."
            )
    return items
