"""What one cell holds, and the numbers of a column, whichever way they are spelt."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import Enum
from functools import lru_cache
from typing import TypeAlias

from subsim_ray.model.numbers import parse_number

Cell: TypeAlias = str | float
"""Trimmed text, or a number from a format that stores numbers as such."""


class Absent(str):
    """A word that the user has listed as meaning "no value"."""


class Kind(Enum):
    """What a cell looks like."""

    MISSING = "missing"
    NUMBER = "number"
    DATE = "date"
    GARBLED = "garbled"  # meant as a number but not one, such as "12 kg", "<5" or "#DIV/0!"
    TEXT = "text"


_MISSING = {"", "na", "n/a", "n.a.", "nan", "-nan", "#n/a", "#nv", "<na>", "null", "none"}
_MISSING |= {"missing", "-", "--", "—", ".", "?"}
# Not NFKC, which would read 10² as 102.
_ASCII = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_ASCII |= {ord(c): ord("-") for c in "\u2212\u2013"} | {ord("\u2019"): ord("'")}
_ASCII |= {ord(c): ord(" ") for c in "\u00a0\u2009\u202f"}

_MONTH = r"(jan|feb|mar|mär|apr|ma[yi]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*\.?"
_TIME = r"\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([ap]m|z|utc|[+-]\d\d:?\d\d)?"
_DAY = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d\d|\d{4})|\d{4}-(\d\d|w\d\d|q\d)"
    rf"|(\d\d?\.?[ -]?)?{_MONTH}([ -]\d\d?,?)?([ -]\d{{2,4}})|\d\d?\.?[ -]?{_MONTH}"
)
_DATE = re.compile(rf"({_DAY})([ t]+{_TIME})?|{_TIME}")
SPREADSHEET_ERROR = re.compile(r"#([A-Z/0]+[!?]|N/A\b|NV\b|#{3,}(?=[,;\t]|$))")
_GARBLED = re.compile(r"[-+(<>~≈≤≥=$€£¥' ]*\.?\d|[-+]?(inf(inity)?|∞)$|\*{3,}$")
BOUND = re.compile(r"([<≤>≥])=? *(?=[-+]?[.,]?\d)")
"""What comes before a detection limit, as in "<0.01"."""
NOT_DETECTED = re.compile(
    rf"{BOUND.pattern}.*|<? *(n\.?d\.?|b[dq]l|bl[dq]|lo[dq]|m?dl)", re.IGNORECASE
)

_THOUSANDS = {
    decimal: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{other} '])\d{{3}}(\1\d{{3}})*(?=[{decimal}]|$)")
    for decimal, other in ((".", ","), (",", "."))
}


@lru_cache(maxsize=4096)
def number(text: str, decimal: str) -> float | None:
    """The finite number that `text` spells with the decimal mark `decimal`, if any."""
    text = _plain(text)
    if grouped := _THOUSANDS[decimal].match(text):
        text = grouped[0].replace(grouped[1], "") + text[grouped.end() :]
    if decimal == ",":
        # A comma at either end is a separator that was not split on.
        if "." in text or text.startswith(",") or text.endswith(","):
            return None
        text = text.replace(",", ".")
    value = parse_number(text)
    return value if value is not None and math.isfinite(value) else None


def kind_of(cell: Cell) -> Kind:
    """What `cell` looks like, under either decimal mark."""
    if isinstance(cell, float):
        return (
            Kind.MISSING if math.isnan(cell) else Kind.GARBLED if math.isinf(cell) else Kind.NUMBER
        )
    if isinstance(cell, Absent):
        return Kind.MISSING
    if number(cell, ".") is not None or number(cell, ",") is not None:
        return Kind.NUMBER
    text = _plain(cell)
    if text in _MISSING:
        return Kind.MISSING
    if _DATE.fullmatch(text):
        return Kind.DATE
    return Kind.GARBLED if _GARBLED.match(text) or SPREADSHEET_ERROR.match(cell) else Kind.TEXT


def _plain(text: str) -> str:
    return (text if text.isascii() else text.translate(_ASCII)).lower()


@dataclass(frozen=True)
class Marks:
    """What the spelling of some numbers says about their decimal mark. Values are row indices."""

    proven: dict[str, int]
    """The first cell that is a number under this mark alone, by mark."""
    doubtful: int | None
    """The first cell, such as 1,234, that is a different number under each mark."""

    @classmethod
    def of(cls, cells: Iterable[Cell]) -> "Marks":
        """The evidence in `cells`."""
        proven: dict[str, int] = {}
        doubtful = None
        for index, cell in enumerate(cells):
            if isinstance(cell, str) and not cell.isdigit():
                point, comma = number(cell, "."), number(cell, ",")
                if (point is None) != (comma is None):
                    proven.setdefault("." if comma is None else ",", index)
                elif point != comma and doubtful is None:
                    doubtful = index
        return cls(proven, doubtful)


def could_be_thousands(cells: Sequence[Cell], delimiter: str | None) -> bool:
    """Whether a column in which every point is followed by three digits is in real doubt.

    Alone, 1.234 is taken at face value. In a file with semicolons, or next to 298, it is
    as likely to be a count from a place that writes decimal commas.
    """
    whole_numbers = any(isinstance(cell, str) and cell.isdigit() and cell != "0" for cell in cells)
    return delimiter == ";" or (delimiter != "," and whole_numbers)
