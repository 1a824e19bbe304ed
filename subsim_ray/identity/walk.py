"""Digesting everything that some code can reach, under the names by which it reaches it.

Run folders store these digests, so a change to what is hashed, or to its order, needs a new
`VERSION` and a way to check the old one, as `format2.py` has.
"""

import contextlib
import hashlib
import inspect
from collections import ChainMap, Counter, deque
from collections.abc import MutableMapping
from pathlib import Path, PurePath
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from subsim_ray.identity.bulk import array_bytes, digest_in_bulk
from subsim_ray.identity.code import code_digests, short
from subsim_ray.identity.inspection import GENERATORS, compiled_file, global_generators, is_plain
from subsim_ray.identity.objects import take_apart, unwrapped
from subsim_ray.identity.ownership import is_users_function, is_users_module, is_users_namespace
from subsim_ray.identity.places import is_absolute, place_digests, text_digests
from subsim_ray.identity.variables import UNREADABLE, variables

VERSION = 3
"""The first format of run folder whose digests were made as they are here."""
Digests = dict[str, str]
"""Digests by the path under which the code reaches each thing, such as `SETUP['gain']`.

A thing may have several, joined by "|". Two things are the same if they share one.
"""
WEAKER = "~"
"""Marks a digest that leaves out the order of a dict, as format 2 mostly did. Two digests that
both have this mark do not count as shared."""

# Judgements. Parts get paths of their own down to this depth, in containers up to this size and
# until there are this many paths, which keeps the manifest small. The rest shares its owner's.
_NAMED_DEPTH, _NAMED_ITEMS, _MOST_NAMES = 4, 32, 2000
_MOST_OBJECTS = 2_000_000  # A judgement, which bounds the time at some 20 s.


class Route(NamedTuple):
    """How the walk came to an object."""

    path: str
    root: Any
    """The namespace, cell or object at which the path starts."""
    depth: int = 0
    folder: Path | None = None
    """The folder of the source file whose code reaches the object."""


class Walk:
    """One pass over an object and all that it holds or refers to.

    It goes breadth first, so that each thing gets its shortest path and depth is no limit.
    """

    bulk_size = 1000
    """A container with more items goes to `bulk.py`. Up to here, item by item takes some 5 ms."""

    def __init__(self) -> None:
        self.roots: dict[str, Any] = {}
        self.unreadable: dict[str, str] = {}
        """The path of each thing that cannot be digested, by its description."""
        self.generators: list[str] = []
        self.functions: list[FunctionType] = []
        self._seen: MutableMapping[Any, tuple[str, Any]] = {}
        self._hashes: dict[str, list[Any]] = {}
        self._alternatives: Digests = {}
        self._uses: Counter[str] = Counter()
        self._names = 0
        self._pending: deque[tuple[Any, Route]] = deque()

    def digests(self, thing: Any, folder: Path | None = None) -> Digests:
        """Walk from `thing`, whose path is "self". A walk is used only once."""
        start = Route("", unwrapped(thing), folder=folder)
        self._pending.append((thing, self._named(start, "self")))
        for _ in range(_MOST_OBJECTS):
            if not self._pending:
                break
            self._visit(*self._pending.popleft())
        if self._pending:
            self.unreadable[f"all beyond the first {_MOST_OBJECTS:,} objects"] = ""
        return {
            path: f"|{WEAKER}".join(dict.fromkeys(state.hexdigest()[:16] for state in states))
            for path, states in self._hashes.items()
        } | self._alternatives

    def _counts(self, path: str, name: str, value: Any, at: Route) -> bool:
        """Whether a variable, attribute or item is digested. Format 2 left some out."""
        return True

    def _unwrapped(self, thing: Any) -> Any:
        return unwrapped(thing)

    def _apart(self, thing: Any, at: Route, walk: "Walk") -> list[str]:
        """Digests of a whole thing, by a fresh `walk`: with the order of its dicts, and without."""
        if _is_flat(thing):
            return [short(repr(thing))]
        walk._seen, walk.unreadable = ChainMap({}, self._seen), self.unreadable
        found = sorted(walk.digests(thing, at.folder).items())
        ordered = [(path, digest.partition("|")[0]) for path, digest in found]
        unordered = [(path, d.rpartition(WEAKER)[2].partition("|")[0]) for path, d in found]
        return [short(repr(ordered)), short(repr(unordered))]

    def _named(self, at: Route, path: str) -> Route:
        """A route with a path of its own, which gets a number if it is taken."""
        self._uses[path] += 1
        self._names += 1
        if self._uses[path] > 1:
            path = f"{path} ({self._uses[path]})"
        self.roots[path] = at.root
        return at._replace(path=path)

    def _add(self, at: Route, text: str | bytes) -> None:
        """Add to the digest of a path."""
        data = text.encode(errors="backslashreplace") + b"\0" if isinstance(text, str) else text
        for state in self._hashes.get(at.path) or self._hashes.setdefault(
            at.path, [hashlib.sha256()]
        ):
            state.update(data)

    def _add_order(self, at: Route, names: list[str]) -> None:
        """Add the order of a dict. Two weaker digests keep the first dict's order, and none."""
        states = self._hashes[at.path]
        if first := len(states) == 1:
            states += [states[0].copy(), states[0].copy()]
        for state in states[: 1 + first]:
            state.update(repr(names).encode(errors="backslashreplace") + b"\0")

    def _add_any_of(self, at: Route, digests: list[str], what: str) -> None:
        """Add code or a place, which stays the same as long as any one of its digests does."""
        self._add(at, what)
        self._alternatives[self._named(at, f"the {what} of {at.path}").path] = "|".join(digests)

    def _visit(self, thing: Any, at: Route) -> None:
        thing = self._unwrapped(thing)
        kind = type(thing)
        if issubclass(kind, np.number | np.bool_ | np.str_) and thing.dtype.char in "dl?U":
            thing = thing.item()
        if issubclass(kind, PurePath) or is_absolute(thing):
            return self._add_any_of(at, place_digests(str(thing), at.folder), "place")
        if _is_flat(thing):
            return self._add(at, hex(thing) if type(thing) is int else repr(thing))
        if thing is UNREADABLE:
            return self.unreadable.update({at.path: at.path})
        if issubclass(kind, GENERATORS):
            source = getattr(thing, "bit_generator", thing)
            if not any(source is own for own in global_generators()):
                self.generators.append(at.path)
            return self._add(at, "generator")
        if id(thing) in self._seen:
            return self._add(at, self._seen[id(thing)][0])
        # Whether equal values are one object or two is up to Python and the libraries.
        if not issubclass(kind, tuple | frozenset | np.dtype | range) and not _is_library(thing):
            self._uses[f"={at.path}"] += 1
            self._seen[id(thing)] = f"as {at.path} {self._uses[f'={at.path}']}", thing
        if is_users_function(thing):
            return self._function(thing, at)
        if not issubclass(kind, ModuleType):
            return self._object(thing, at)
        if is_users_namespace(thing):
            return self._attributes(_without_dunders(thing), at)
        return self._add(at, compiled_file(thing.__name__) or thing.__name__)

    def _function(self, function: FunctionType, at: Route) -> None:
        self.functions.append(function)
        self._add_any_of(at, code_digests(function), "code")
        file = function.__globals__.get("__file__")
        folder = Path(file).absolute().parent if type(file) is str else Path.cwd()
        for path, value, holder, name in variables(function):
            # Two functions may give one name to different things, and different names to one.
            if (known := self._seen.get((id(holder), name))) is None:
                start = self._named(Route("", holder, folder=folder), path)
                known = self._seen[id(holder), name] = start.path, holder
                if value is UNREADABLE or self._counts(start.path, name, value, start):
                    self._pending.append((value, start))
            if known[0] != path:
                self._add(at, f"{path} is {known[0]}")
        self._attributes(_without_dunders(function), at)

    def _object(self, thing: Any, at: Route) -> None:
        parts = take_apart(thing)
        self._add(at, parts.label)
        if parts.unreadable:
            self.unreadable[f"{at.path} (a {type(thing).__name__})"] = at.path
        if at.folder is None and is_users_module(type(thing).__module__):
            with contextlib.suppress(TypeError, OSError):
                at = at._replace(folder=Path(inspect.getfile(type(thing))).parent)
        if parts.inner is not None:
            self._pending.append((parts.inner, at))
        # A library's private generator is not one that the user holds.
        private = {
            n for n, v in parts.attributes.items() if n[:1] == "_" and isinstance(v, GENERATORS)
        }
        hidden = private if private and _is_library(type(thing)) else ()
        self._attributes({n: v for n, v in parts.attributes.items() if n not in hidden}, at)
        if parts.items is not None:
            self._items(parts.items, at)

    def _attributes(self, attributes: dict[str, Any], at: Route) -> None:
        self._parts(self._counted(dict(sorted(attributes.items())), at), at)

    def _items(self, items: Any, at: Route) -> None:
        """Digest the contents of an array, a set, a dict or a list."""
        if isinstance(items, np.ndarray):
            self._array(items, at)
        elif isinstance(items, set):
            self._add(at, repr(sorted(self._key(member, at) for member in items)))
        elif len(items) > self.bulk_size:
            digest, texts, others = digest_in_bulk(items)
            self._add(at, digest)
            self._add_any_of(at, text_digests(texts, at.folder), "place")
            self._pending += [(other, at._replace(depth=_NAMED_DEPTH)) for other in others]
        elif isinstance(items, dict):
            named = self._counted({self._key(key, at): value for key, value in items.items()}, at)
            self._add_order(at, list(named))
            self._parts(dict(sorted(named.items())), at)
        elif (len(items) > _NAMED_ITEMS or at.depth >= _NAMED_DEPTH) and all(
            map(_is_literal, items)
        ):
            self._add(at, repr(items))
        else:
            self._parts(self._counted({f"[{i}]": value for i, value in enumerate(items)}, at), at)

    def _array(self, array: np.ndarray[Any, Any], at: Route) -> None:
        self._add(at, f"{array.shape} {array.dtype.kind}")
        if array.dtype.names:
            self._parts({f"[{name!r}]": array[name] for name in array.dtype.names}, at)
        elif array.dtype.kind in "OT":
            self._pending.append((array.ravel().tolist(), at._replace(depth=_NAMED_DEPTH)))
        else:
            self._add(at, array.dtype.str[1:])
            for block in array_bytes(array):
                self._add(at, block)

    def _counted(self, parts: dict[str, Any], at: Route) -> dict[str, Any]:
        return {n: v for n, v in parts.items() if self._counts(_joined(at.path, n), n, v, at)}

    def _parts(self, parts: dict[str, Any], at: Route) -> None:
        """Queue attributes or items, under paths of their own if they are few and not deep."""
        if at.depth < _NAMED_DEPTH and len(parts) <= _NAMED_ITEMS and self._names < _MOST_NAMES:
            below = at._replace(depth=at.depth + 1)
            for name, value in parts.items():
                self._pending.append((value, self._named(below, _joined(at.path, name))))
        elif parts:
            literal = {name: value for name, value in parts.items() if _is_literal(value)}
            self._add(at, repr((list(parts), literal)))
            below = at._replace(depth=_NAMED_DEPTH)
            self._pending += [
                (value, below) for name, value in parts.items() if name not in literal
            ]

    def _key(self, key: Any, at: Route) -> str:
        """A dict's key or a set's member as part of a path: written out if short, else digested."""
        if _is_flat(key) and len(text := repr(key)) < 80:
            return f"[{text}]"
        return f"[{self._apart(key, at, Walk())[0]}]"


def _joined(path: str, name: str) -> str:
    return path + (name if name.startswith("[") else f".{name}")


def _without_dunders(thing: Any) -> dict[str, Any]:
    return {name: value for name, value in vars(thing).items() if not name.startswith("__")}


def _is_flat(thing: Any) -> bool:
    """Whether it is a plain value, or a tuple of plain values that holds no absolute path."""
    if type(thing) is tuple:
        return all(is_plain(part) and not is_absolute(part) for part in thing)
    return is_plain(thing)


def _is_literal(thing: Any) -> bool:
    """Whether its `repr` is all that has to be digested of it."""
    return _is_flat(thing) and not is_absolute(thing)


def _is_library(thing: Any) -> bool:
    """Whether it is a class or a module of an installed package, and so known by its name."""
    if isinstance(thing, type):
        return not is_users_module(thing.__module__)
    return type(thing) is ModuleType and not is_users_namespace(thing)
