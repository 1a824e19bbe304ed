"""PEST's instruction files, read as PEST and PEST++ read them.

Both count bytes, and end a line at a line feed only. They differ over tabs, a marker that is
absent, and a number that touches a marker, so an output is read in both ways.
"""

import codecs
import itertools
import re
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from subsim_ray.external.output import tokens
from subsim_ray.external.output.readers import Reader
from subsim_ray.external.output.tokens import Unreadable
from subsim_ray.external.templates import decode
from subsim_ray.model.errors import InputError
from subsim_ray.model.numbers import parse_number
from subsim_ray.model.types import Floats

DIALECTS = ("pest", "pest++")

_DUMMY = "dum"
_SEPARATORS = b" \t\r,"
_WORD = re.compile(rb"[^ \t\r,]+")
_BLANKS = re.compile(rb"[ \t]+(?=[^ \t])")
_DOS_END = "\x1a"


class _Item(NamedTuple):
    """One instruction. `text` is a marker or an observation's name; `first` and `last` count."""

    kind: Literal["advance", "marker", "blank", "tab", "free", "fixed", "semi"]
    text: str = ""
    first: int = 0
    last: int = 0

    @property
    def reads(self) -> bool:
        return self.kind in ("free", "fixed", "semi")

    @property
    def is_observation(self) -> bool:
        return self.reads and self.text != _DUMMY


class _Cursor:
    """A place in the output, which only moves forward. `classic` is PEST, as against PEST++."""

    def __init__(self, lines: Sequence[bytes], classic: bool) -> None:
        self._lines, self._classic = lines, classic
        self._row, self._used, self._line = -1, 0, b""

    def follow(self, items: Sequence[_Item]) -> list[float]:
        """The observations of one line of instructions."""
        # The opening is repeated until its markers are found. In PEST it holds only markers.
        ends = (item.kind != "marker" if self._classic else item.reads for item in items)
        count = next((index for index, end in enumerate(ends) if end), len(items))
        self._seek(items[:count])
        values = []
        for index, item in enumerate(items[count:], count):
            if item.reads:
                text = _text(self._take(item, items[index + 1 : index + 2]))
                if item.is_observation:
                    try:
                        values.append(tokens.number(text))
                    except Unreadable as error:
                        raise self._fail(f"{error}, for {item.text}") from None
            elif not self._move(item):
                raise self._fail(f"the marker {item.text!r} is missing")
        return values

    def _seek(self, opening: Sequence[_Item]) -> None:
        while opening:
            if opening[0].kind == "marker":
                if self._row + 1 == len(self._lines):
                    texts = (repr(item.text) for item in opening if item.kind == "marker")
                    raise Unreadable(f"no further line holds {' and then '.join(texts)}")
                self._advance(1)
            if all(map(self._move, opening)):
                return

    def _move(self, item: _Item) -> bool:
        """Carry out an instruction that reads nothing. False if it is a marker that is absent."""
        if item.kind == "advance":
            self._advance(item.first)
        elif item.kind == "tab":
            if not self._classic:
                raise Unreadable(f"PEST++ has no instruction t{item.first}")
            self._used = item.first
        elif item.kind == "blank":
            if not (blanks := _BLANKS.search(self._line, self._used)):
                raise self._fail("'w' finds no further field")
            self._used = blanks.end()
        else:
            marker = self._marker(item)
            if (place := self._line.find(marker, self._used)) < 0:
                return False
            self._used = place + len(marker)
        return True

    def _advance(self, count: int) -> None:
        self._row += count
        if self._row >= len(self._lines):
            raise Unreadable(f"it ends at line {len(self._lines)}, before line {self._row + 1}")
        self._line = self._lines[self._row].rstrip(b"\r")
        if self._classic and b"\t" in self._line:
            # Python would start counting again after a carriage return.
            self._line = self._line.replace(b"\r", b" ").expandtabs(8)
        self._used = len(codecs.BOM_UTF8) * self._line.startswith(codecs.BOM_UTF8)

    def _marker(self, item: _Item) -> bytes:
        return _bytes(item.text.replace("\t", " ") if self._classic else item.text)

    def _take(self, item: _Item, following: Sequence[_Item]) -> bytes:
        """The text of an observation."""
        line = self._line
        if item.kind == "fixed":
            self._used = item.last
            return line[item.first - 1 : item.last]
        word = _WORD.search(line, item.first - 1 if item.kind == "semi" else self._used)
        if not word or (item.kind == "semi" and word.start() >= item.last):
            raise self._fail(f"there is nothing for {item.text}")
        start, end = word.span()
        if item.kind == "semi" and self._classic:
            while start and line[start - 1] not in _SEPARATORS:
                start -= 1
        elif item.kind == "semi" and re.search(rb"(?:[-+.\d]|[.\d][eEdD])\Z", line[:start][-2:]):
            raise self._fail(f"the columns of {item.text} start inside a number")
        if self._classic and following and following[0].kind == "marker":
            end = self._end_before(self._marker(following[0]), item, start, end)
        self._used = end
        return line[start:end]

    def _end_before(self, marker: bytes, item: _Item, start: int, end: int) -> int:
        """Where a word ends. The next marker cuts it short only if it is no number as a whole."""
        line = self._line
        if parse_number(_text(line[start:end])) is not None:
            return end
        cuts = [place for place in range(start + 1, end) if line.startswith(marker, place)]
        numbers = [place for place in cuts if parse_number(_text(line[start:place])) is not None]
        if len(numbers) > 1:
            raise self._fail(f"the marker after {item.text} could end it in two places")
        return (*numbers, *cuts, end)[0]

    def _fail(self, what: str) -> Unreadable:
        return Unreadable(f"{what} on line {self._row + 1}: {_text(self._line).strip()[:200]!r}")


def _text(data: bytes) -> str:
    return data.decode(errors="replace")


def _bytes(text: str) -> bytes:
    return text.encode(errors="surrogateescape")


@dataclass(frozen=True)
class Instructions(Reader):
    """Reads one output file as its instruction file says, in one of `DIALECTS` or in both."""

    _: KW_ONLY
    lines: tuple[tuple[_Item, ...], ...]
    dialect: str | None = None

    @property
    def names(self) -> list[str]:
        """The observations, in the order in which they are read."""
        return [item.text for line in self.lines for item in line if item.is_observation]

    def read(self, data: bytes) -> Floats:
        """The observations' values. Raises `InputError` if the two dialects give different ones."""
        # UTF-16, which neither program reads, becomes UTF-8. Other bytes stay as they are.
        lines = _bytes(decode(data)[0].rstrip(_DOS_END)).removesuffix(b"\n").split(b"\n")
        readings, faults = [], []
        for dialect in [self.dialect] if self.dialect else DIALECTS:
            cursor = _Cursor(lines, classic=dialect == "pest")
            try:
                readings.append([value for items in self.lines for value in cursor.follow(items)])
            except Unreadable as fault:
                faults.append(fault)
            if readings and not self._may_differ(data):
                break
        if not readings:
            raise faults[0]
        for name, one, other in zip(self.names, readings[0], readings[-1], strict=True):
            if one != other and not np.isnan([one, other]).any():
                raise InputError(
                    f"In {self.file}, PEST reads {name} as {one!r} and PEST++ as {other!r}: they "
                    "differ over tabs, and over markers that touch a number. Say which the "
                    'instructions were written for: dialect = "pest" or "pest++".'
                )
        return np.where(np.isnan(readings[-1]), np.nan, readings[0])

    def _may_differ(self, data: bytes) -> bool:
        """Whether both dialects could read `data`, and get different values."""
        pairs = (pair for items in self.lines for pair in itertools.pairwise(items))
        return b"\t" in data or any(a.text == _DUMMY and b.kind == "marker" for a, b in pairs)

    def fingerprint(self) -> Any:
        """What would make it a different one."""
        lines = [[tuple(item) for item in items] for items in self.lines]
        chosen = {"dialect": self.dialect} if self.dialect else {}
        return [type(self).__name__, {"file": self.file, "lines": lines} | chosen]


def parse_instructions(
    data: bytes, name: str, output: str, dialect: str | None = None
) -> Instructions:
    """The reader of the file `output` that an instruction file describes."""
    text = decode(data)[0].removeprefix("\ufeff").partition(_DOS_END)[0]
    first, *rest = re.split(r"\r*\n|\r", text)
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
    return Instructions(output, lines=tuple(lines), dialect=dialect)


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
