"""Numbers as C and Fortran programs spell them."""

import math
import re

_WITH_POINT = r"[-+]?(?:\d+\.\d*|\.\d+)"
_USUAL = re.compile(rf"({_WITH_POINT}|[-+]?\d+)(?:[eEdDqQ]([-+]?\d+))?", re.ASCII)
# Fortran drops the E to make room for an exponent of three digits.
_WITHOUT_E = re.compile(rf"({_WITH_POINT})([-+][1-9]\d\d)", re.ASCII)
_NAN = re.compile(r"[-+]?(?:nan(?:\(\w*\))?|1\.#(?:ind|qnan|snan)\d*)", re.ASCII | re.IGNORECASE)
_INFINITY = re.compile(r"[-+]?(?:inf|infinity|1\.#inf\d*)", re.ASCII | re.IGNORECASE)


def parse_number(text: str) -> float | None:
    """The value of `text`, or None if it is not exactly one number.

    Reads `1.0D+03`, `1.234-105`, `.5`, `12.` and the spellings of NaN and infinity.
    """
    if match := _USUAL.fullmatch(text) or _WITHOUT_E.fullmatch(text):
        return float(f"{match[1]}e{match[2] or 0}")
    if _NAN.fullmatch(text):
        return math.nan
    if _INFINITY.fullmatch(text):
        return -math.inf if text[0] == "-" else math.inf
    return None
