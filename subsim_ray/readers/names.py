"""Match the name that a user asks for with the names in a file."""

import re
import unicodedata
from collections.abc import Sequence

_UNIT = re.compile(r"\s*[(\[][^(\[]*[)\]]$")
_SPACING = re.compile(r"[\s_.()\[\]]|(?<=\w)-(?=\w)")


def find_columns(name: str, header: Sequence[object]) -> list[int]:
    """The positions in `header` that match `name` best.

    An exact match wins. Next come names that differ in letter case, then in spacing
    ("in_bed" and "In bed"), then by a unit in brackets ("mass" and "Mass (kg)").
    """
    wanted = _forms(name)
    forms = [_forms(f"{cell:g}" if isinstance(cell, float) else str(cell)) for cell in header]
    for tier, key in enumerate([*wanted[:3], wanted[2]]):
        if key and (found := [i for i, form in enumerate(forms) if form[tier] == key]):
            return found
    return []


def _forms(name: str) -> tuple[str, str, str, str]:
    folded = unicodedata.normalize("NFKC", name[:200]).casefold().strip()
    return name, folded, _SPACING.sub("", folded), _SPACING.sub("", _UNIT.sub("", folded))
