"""What code does to the objects that it reaches, and so which of their contents are settings."""

from collections import defaultdict
from dataclasses import dataclass, field
from enum import Enum
from typing import Any

Place = tuple[int, str]
"""The id of a namespace, cell, object or container, and a name or `[key]` in it."""
Exposure = frozenset[Place] | None
"""The places that are sure to have been written when code that is not followed gets at an
object. None if no such code does."""


class Role(Enum):
    """What a variable, attribute or item is to the code."""

    SETTING = "Its value counts."
    SCRATCH = "A counter, a log or a buffer: no answer depends on the value that a call finds."
    LAZY = "Both read as a call finds it, and written: a setting or a cache."


@dataclass
class Effects:
    """The reads and writes of some code."""

    known: bool = True
    """False if the code could not be read."""
    fresh: frozenset[Place] = frozenset()
    """While the code is being read: the places that every way to this step has written."""
    read: set[Place] = field(default_factory=set)
    """Places that may be read as a call finds them."""
    consulted: dict[int, frozenset[Place]] = field(default_factory=dict)
    """Containers of which some item is read, with what was fresh at the last such read."""
    searched: dict[int, Exposure] = field(default_factory=dict)
    """Those of which an item is read under a key that only a call can tell."""
    escaped: dict[int, Exposure] = field(default_factory=dict)
    """Objects that are used whole, by code that is not followed."""
    growing: set[int] = field(default_factory=set)
    """Containers that gain or lose items as calls go by, and arrays that are written to."""
    indices: dict[int, dict[str, Any]] = field(default_factory=lambda: defaultdict(dict))
    """The index of each place that is written in an array or a list."""
    _written: set[Place] = field(default_factory=set)
    _idle: set[Place] = field(default_factory=set)

    def note_read(self, place: Place, *, searches: bool = False) -> None:
        if place not in self.fresh:
            self.read.add(place)
        self.consulted[place[0]] = self.fresh
        if searches:
            self.searched[place[0]] = both(self.searched.get(place[0]), self.fresh)

    def note_write(self, place: Place, *, surely: bool, counts: bool = False) -> None:
        """A write `counts` if it adds a fixed number to what was there."""
        if surely:
            self.fresh |= {place}
        if not counts:
            self._idle.discard(place)
        elif place not in self._written:
            self._idle.add(place)
        self._written.add(place)

    def note_parameter(self, place: Place) -> None:
        """Note a place that each call fills with the parameter of its name."""
        self._written.add(place)
        self._idle.add(place)

    def role(self, place: Place, exposure: Exposure) -> Role:
        if place not in self._written:
            return Role.SETTING
        unread = place not in self.read and (exposure is None or place in exposure)
        return Role.SCRATCH if unread or place in self._idle else Role.LAZY


def both(one: Exposure, other: Exposure) -> Exposure:
    """The exposure of what is exposed in two ways, or what is fresh where two ways meet."""
    return other if one is None else one if other is None else one & other


def item(key: Any) -> str:
    """The name of a container's item in a `Place`."""
    return f"[{key!r}]"
