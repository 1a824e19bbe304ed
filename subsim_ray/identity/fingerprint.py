"""The fingerprint of one part of a problem, and how two of them are compared."""

import contextlib
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from subsim_ray.identity.reading import effects_of
from subsim_ray.identity.seeding import own_seed
from subsim_ray.identity.walk import MEMBER, OPTIONAL, Walk

Digests = dict[str, str]
"""By the path under which the code reaches each thing, such as `SETUP['gain']`."""


@dataclass(frozen=True)
class _Drift:
    """What calls made in this process did to one path. None stands for absent."""

    anchor: Callable[[], Any]
    found: str | None
    left: str | None


# Reading code cannot tell every write, least of all a library's. So what a run is seen to change
# is remembered, and counts as the value that it had before, for as long as it stays as it was left.
_drifts: dict[tuple[int, str], _Drift] = {}


class Fingerprint:
    """The code of a callable, and the state of all that it can reach.

    Attributes
    ----------
    digests
        Plain data, for `differing`.
    unreadable
        What could not be covered.
    generators
        The random generators that it holds, other than the global ones.
    """

    def __init__(self, thing: Any, parameters: Sequence[str] = ()) -> None:
        """`parameters` are the names in its first argument, if that is a dict of them."""
        self._thing = thing
        walk = self._walk = Walk(effects_of(thing, parameters), parameters)
        self._found = walk.digests(thing)
        self.unreadable = list(dict.fromkeys(walk.unreadable))
        self.generators = sorted(set(walk.generators))
        self.digests = dict(self._found)
        anchors = {id(anchor): anchor for anchor in walk.anchors.values()}
        for (key, path), drift in list(_drifts.items()):
            if (anchor := drift.anchor()) is None:
                del _drifts[key, path]
            elif anchors.get(key) is anchor and self._found.get(path) == drift.left:
                self.digests.pop(path, None)
                self.digests |= {path: drift.found} if drift.found else {}

    @property
    def own_seed(self) -> str | None:
        """Of a simulator that ignores `rng`: the function in which it seeds a generator."""
        return own_seed(self._thing, self._walk.functions)

    def note_drift(self) -> None:
        """Put down to its own calls whatever has changed since this was taken."""
        later = Fingerprint(self._thing, self._walk.parameters)
        for path in self._found.keys() | later._found.keys():
            if (left := later._found.get(path)) != self._found.get(path):
                anchor = later._walk.anchors.get(path, self._walk.anchors.get(path))
                _drifts[id(anchor), path] = _Drift(_held(anchor), self.digests.get(path), left)


def _held(anchor: Any) -> Callable[[], Any]:
    with contextlib.suppress(TypeError):
        return weakref.ref(anchor)
    return lambda: anchor


def differing(old: Mapping[str, str], new: Mapping[str, str]) -> list[str]:
    """The paths at which two fingerprints differ, in the words of a message."""
    lacking = [
        {path.rpartition("[")[0] for path in one.keys() - other.keys() if one[path][0] == MEMBER}
        for one, other in ((old, new), (new, old))
    ]
    # Calls only add to a set, so one of the two must hold the other.
    paths = [*_changed(old, new), *sorted(lacking[0] & lacking[1])]
    return list(dict.fromkeys(map(_spoken, paths)))


def _changed(old: Mapping[str, str], new: Mapping[str, str]) -> Iterator[str]:
    both = [path for path in old if path in new]
    for path in both:
        if not set(old[path].split("|")) & set(new[path].split("|")):
            yield path
    for path, digest in {**old, **new}.items():
        if (path not in old or path not in new) and digest[0] not in (OPTIONAL, MEMBER):
            yield path


def _spoken(path: str) -> str:
    path = path.replace("the place of ", "").replace(".__func__", "").replace(".__class__", "")
    return "its code" if path == "the code of self" else path
