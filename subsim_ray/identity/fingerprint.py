"""The fingerprint of one part of a problem, and how two fingerprints are compared."""

import contextlib
import weakref
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from subsim_ray.identity.objects import unwrapped
from subsim_ray.identity.seeding import own_seed
from subsim_ray.identity.walk import WEAKER, Digests, Walk


@dataclass(frozen=True)
class _Drift:
    """The digests of one path before and after a run in this process. None stands for absent."""

    root: Callable[[], Any]
    """Returns the object at which the path starts, or None once that is gone."""
    before: str | None
    after: str | None


_drifts: dict[tuple[int, str], _Drift] = {}
"""All that runs were seen to change, by the id of a path's root and the path."""


class Fingerprint:
    """Digests of a callable's code, and of the state of everything that it can reach.

    A value that an earlier run changed, such as a counter, has the digest that it had before that
    run, for as long as it stays as the run left it.

    Attributes
    ----------
    digests
        Plain data, to be stored and given to `differing`.
    drifted
        The paths whose present values are the work of earlier runs.
    functions
        The user's functions that the callable can reach.
    unreadable
        A description of each thing that the digests cannot cover.
    generators
        The paths of the random generators that it holds, other than the global ones.
    """

    def __init__(self, thing: Any) -> None:
        self._thing, walk = thing, Walk()
        self._present = walk.digests(thing)
        self._roots, self.functions = walk.roots, walk.functions
        self.digests: Digests = dict(self._present)
        self.drifted: set[str] = set()
        roots = {id(root): root for root in walk.roots.values()}
        for (key, path), drift in list(_drifts.items()):
            if (root := drift.root()) is None:
                del _drifts[key, path]
            elif roots.get(key) is root and self._present.get(path) == drift.after:
                self.drifted.add(path)
                self.digests.pop(path, None)
                self.digests |= {path: drift.before} if drift.before else {}
        # What a call left behind, such as its own `rng`, is nothing to warn of.
        self.unreadable = [text for text, at in walk.unreadable.items() if at not in self.drifted]
        held = (path for path in walk.generators if path not in self.drifted)
        self.generators = sorted(
            {p.removesuffix(".random_state").removesuffix(".dist") for p in held}
        )

    @property
    def own_seed(self) -> str | None:
        """The function in which a simulator that ignores `rng` seeds a generator of its own."""
        return own_seed(unwrapped(self._thing), self.functions)

    def note_drift(self) -> None:
        """Record whatever has changed since this fingerprint was taken as the work of a run."""
        later = Fingerprint(self._thing)
        for path in self._present.keys() | later._present.keys():
            if (after := later._present.get(path)) != self._present.get(path):
                root = later._roots.get(path, self._roots.get(path))
                _drifts[id(root), path] = _Drift(_reference(root), self.digests.get(path), after)


def _reference(root: Any) -> Callable[[], Any]:
    """A weak reference to an object that allows one, and otherwise a strong one."""
    with contextlib.suppress(TypeError):
        return weakref.ref(root)
    return lambda: root


def differing(old: Mapping[str, str], new: Mapping[str, str]) -> list[str]:
    """The paths at which two sets of digests differ, worded for a message."""
    paths = [path for path in {**old, **new} if not _agree(old.get(path), new.get(path))]
    return list(dict.fromkeys(map(_worded, paths)))


def _agree(one: str | None, other: str | None) -> bool:
    if one is None or other is None:
        return False
    ones, others = set(one.split("|")), set(other.split("|"))
    full = {digest for digest in ones | others if not digest.startswith(WEAKER)}
    return any({d, WEAKER + d} & ones and {d, WEAKER + d} & others for d in full)


def _worded(path: str) -> str:
    path = path.replace("the place of ", "").replace(".__func__", "").replace(".__class__", "")
    return "its code" if path == "the code of self" else path
