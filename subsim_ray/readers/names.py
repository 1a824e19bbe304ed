"""Match the name that a user asks for with the names in a file."""

import re
import unicodedata
from collections.abc import Sequence

_UNIT = re.compile(r"\s*[(\[][^(\[]*[)\]]$")
_SPACING = re.compile(r"[\s_.()\[\]]|(?<=\w)-(?=\w)")


class Headings:
    """A row of names, in which many can be looked up at the cost of one."""

    def __init__(self, cells: Sequence[object]) -> None:
        self._places: dict[tuple[int, str], list[int]] = {}
        for place, cell in enumerate(cells):
            for key in enumerate(_forms(f"{cell:g}" if isinstance(cell, float) else str(cell))):
                self._places.setdefault(key, []).append(place)

    def find(self, name: str) -> list[int]:
        """The positions that match `name` best.

        An exact match wins. Next come names that differ in letter case, then in spacing
        ("in_bed" and "In bed"), then by a unit in brackets ("mass" and "Mass (kg)").
        """
        wanted = _forms(name)
        keys = (key for key in enumerate([*wanted[:3], wanted[2]]) if key[1])
        return next((self._places[key] for key in keys if key in self._places), [])


def _forms(name: str) -> tuple[str, str, str, str]:
    folded = unicodedata.normalize("NFKC", name[:200]).casefold().strip()
    return name, folded, _SPACING.sub("", folded), _SPACING.sub("", _UNIT.sub("", folded))
