"""The settings that the peers are given.

Each is the best of a search for that problem over the number of generations (3 to 8), the size
of the early ones and, for pyABC, the kernel's width. Tolerances cut the evidence by equal
factors, and sizes are set to spend the problem's budget. "even" has one population size and the
default kernel, as the peers' manuals do. "tuned" keeps the early generations small.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Schedule:
    """Tolerances by generation, population sizes, and pyABC's factor on its kernel's variance."""

    tolerances: tuple[float, ...]
    early_size: int
    last_size: int
    scaling: float = 1.0

    @property
    def sizes(self) -> list[int]:
        return [self.early_size] * (len(self.tolerances) - 1) + [self.last_size]


_MA2_3 = (190_000, 19_400, 2250)
_MA2_4 = (374_000, 57_400, 11_300, 2250)
_INFLUENZA_3 = (3.25, 1.96, 1.5)
_INFLUENZA_4 = (3.94, 2.41, 1.81, 1.5)
_INFLUENZA_6 = (4.96, 3.25, 2.41, 1.96, 1.68, 1.5)
_TEN_3 = (3.2, 2.36, 1.8)
_TEN_4 = (3.51, 2.72, 2.2, 1.8)
_TEN_6 = (3.9, 3.2, 2.72, 2.36, 2.06, 1.8)

SCHEDULES = {
    "ma2": {
        "pyabc-even": Schedule(_MA2_3, 195, 195),
        "pyabc-tuned": Schedule(_MA2_4, 30, 340, scaling=4),
        "elfi-even": Schedule(_MA2_4, 132, 132),
        "elfi-tuned": Schedule(_MA2_4, 30, 255),
    },
    "influenza": {
        "pyabc-even": Schedule(_INFLUENZA_4, 142, 142),
        "pyabc-tuned": Schedule(_INFLUENZA_3, 60, 87, scaling=4),
        "elfi-even": Schedule(_INFLUENZA_6, 60, 60),
        "elfi-tuned": Schedule(_INFLUENZA_6, 30, 95),
    },
    "ten": {
        "pyabc-even": Schedule(_TEN_6, 225, 225),
        "pyabc-tuned": Schedule(_TEN_3, 150, 85, scaling=2),
        "elfi-even": Schedule(_TEN_4, 45, 45),
        "elfi-tuned": Schedule(_TEN_6, 30, 88),
    },
}
