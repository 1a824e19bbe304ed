"""Split a solver's text into numbers, and refuse what could be misread."""

import re

import numpy as np

from subsim_ray.external.templates import decode
from subsim_ray.model.errors import SimulationFailed
from subsim_ray.model.numbers import parse_number
from subsim_ray.model.types import Floats

_SEPARATORS = re.compile(r"[\s,;=|]+")
_LIKE_A_NUMBER = re.compile(r"\(?[-+]?\.?[0-9]|\*+(?![^\W\d]|\*)")
_DECIMAL_COMMA = re.compile(r"(?<![^\s;])[-+]?\d+,\d+(?:[eEdD][-+]?\d+)?(?![^\s;])")
# A sign fills the gap between two full fields: 1.500E+00-2.500E-03.
_BEFORE_TOUCHING = re.compile(r"(?<=[\d.])(?=[-+]\d*\.\d)")


class Unreadable(SimulationFailed):
    """The output does not hold what the reader was told to find."""


def text_of(data: bytes) -> str:
    """The text of an output, with plain line ends."""
    text = decode(data)[0].encode(errors="replace").decode().removeprefix("\ufeff")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def plain_table(lines: list[str]) -> Floats | None:
    """Lines of nothing but ordinary numbers, as many on each, read quickly. Otherwise None."""
    text = "\n".join(lines)
    if not text.strip() or text.encode().translate(None, b"-+.0123456789eED, \t\n"):
        return None
    try:
        rows = text.replace("D", "E").split("\n")
        return np.loadtxt(rows, delimiter="," if "," in text else None, ndmin=2)
    except ValueError:
        return None


def fields_of(line: str) -> list[str]:
    """The words and numbers of a line. What follows `#` at the start of a word is a comment."""
    if "#" in line:
        line = re.split(r"(?<!\S)#", line, maxsplit=1)[0]
    fields = []
    for token in _SEPARATORS.split(line):
        token = token.strip("[]{}\"':")
        if token:
            fields += _BEFORE_TOUCHING.split(token) if _LIKE_A_NUMBER.match(token) else [token]
    return fields


def is_numeric(field: str) -> bool:
    """Whether a field is meant as a number, though it may be a broken one."""
    return bool(_LIKE_A_NUMBER.match(field)) or parse_number(field) is not None


def refuse_decimal_commas(line: str) -> None:
    """Raise if the commas of a line of numbers may be decimal ones."""
    match = _DECIMAL_COMMA.search(line) if "," in line else None
    if match and match[0] != line.strip():
        raise Unreadable(
            f"{match[0]!r} seems to have a decimal comma: set the program to write decimal points"
        )


def number(field: str) -> float:
    """The value of a field that must be a number."""
    value = parse_number(field.strip())
    if value is not None:
        return value
    if "**" in field or field.strip() == "*":
        raise Unreadable(
            f"{field[:40]!r} stands in place of a number: Fortran writes asterisks for a value too "
            "wide for its field (if they are only a banner, pass it with `after`)"
        )
    raise Unreadable(f"{field[:40]!r} is not a number")
