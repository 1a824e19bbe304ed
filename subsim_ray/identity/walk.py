"""Digesting everything that some code can reach, under the names by which it reaches it."""

import contextlib
import functools
import hashlib
import inspect
import itertools
import os
import re
import tempfile
from collections import ChainMap, Counter, deque
from collections.abc import Iterator, MutableMapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path, PurePath
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from subsim_ray.identity.code import code_digests, short
from subsim_ray.identity.effects import Effects, Exposure, Role, both, item
from subsim_ray.identity.objects import take_apart
from subsim_ray.identity.ownership import is_users_function, is_users_module
from subsim_ray.identity.parts import (
    GENERATORS,
    array_bytes,
    compiled_file,
    global_generators,
    is_plain,
)
from subsim_ray.identity.scope import UNREADABLE, is_users_namespace, variables

OPTIONAL, MEMBER = "?", "+"
"""Marks of digests that a call may add: of an item in a cache or a log, and of a set's member."""

# Judgements. Parts get names of their own down to this depth, in containers up to this size and
# until there are this many names, which keeps the manifest small. The rest is digested together.
_NAMED_DEPTH, _NAMED_ITEMS, _MOST_NAMES = 4, 32, 2000
_BATCH = 256
_MOST_OBJECTS = 2_000_000


class _At(NamedTuple):
    """How an object was reached."""

    path: str
    anchor: Any
    """The namespace, cell or object at which the path starts."""
    depth: int = 0
    exposure: Exposure = None
    folder: Path | None = None
    """That of the file whose code reaches it."""


@dataclass
class Walk:
    """Goes breadth first, so that each thing gets its shortest name and depth is no limit."""

    effects: Effects
    parameters: Sequence[str] = ()
    anchors: dict[str, Any] = field(default_factory=dict)
    unreadable: list[str] = field(default_factory=list)
    generators: list[str] = field(default_factory=list)
    functions: list[FunctionType] = field(default_factory=list)
    _seen: MutableMapping[Any, tuple[str, Any]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._hashes: dict[str, Any] = {}
        self._digests: dict[str, str] = {}
        self._uses: Counter[str] = Counter()
        self._names = 0
        self._pending: deque[tuple[Any, _At]] = deque()
        self._optional: list[tuple[str, Any, _At]] = []

    def digests(self, root: Any, folder: Path | None = None) -> dict[str, str]:
        """By path. Several digests, joined by "|", are equally good names for one thing."""
        self._pending.append((root, self._named(_At("", root, folder=folder), "self")))
        for count in itertools.count():
            if not self._pending:
                break
            if count == _MOST_OBJECTS:
                self.unreadable.append(f"all beyond the first {count:,} objects")
                break
            self._visit(*self._pending.popleft())
        found = {path: state.hexdigest()[:16] for path, state in self._hashes.items()}
        # These come last, so that nothing else is known by a name that may be absent.
        for mark, thing, at in self._optional:
            self.anchors[at.path] = at.anchor
            earlier = found.get(at.path, "")  # Things without names of their own share a path.
            found[at.path] = mark + short(earlier + self._whole(thing, at))
        return found | self._digests

    def _whole(self, thing: Any, at: _At) -> str:
        """One digest of a thing, which does not depend on what is digested after it."""
        if _is_flat(thing):
            return short(repr(thing))
        seen = ChainMap({}, self._seen)
        walk = Walk(self.effects, self.parameters, unreadable=self.unreadable, _seen=seen)
        found = walk.digests(thing, at.folder)
        return short(repr(sorted((path, d.partition("|")[0]) for path, d in found.items())))

    def _named(self, at: _At, path: str) -> _At:
        self._uses[path] += 1
        self._names += 1
        if self._uses[path] > 1:
            path = f"{path} ({self._uses[path]})"
        self.anchors[path] = at.anchor
        return at._replace(path=path)

    def _say(self, at: _At, text: str | bytes) -> None:
        if (state := self._hashes.get(at.path)) is None:
            state = self._hashes[at.path] = hashlib.sha256()
        state.update(
            text.encode(errors="backslashreplace") + b"\0" if isinstance(text, str) else text
        )

    def _either(self, at: _At, digests: list[str], what: str) -> None:
        self._say(at, what)
        self._digests[self._named(at, f"the {what} of {at.path}").path] = "|".join(digests)

    def _visit(self, thing: Any, at: _At) -> None:
        kind = type(thing)
        if issubclass(kind, np.number | np.bool_ | np.str_) and thing.dtype.char in "dl?U":
            thing = thing.item()
        if issubclass(kind, PurePath) or _is_absolute(thing):
            return self._path(str(thing), at)
        if _is_flat(thing):
            return self._say(at, hex(thing) if type(thing) is int else repr(thing))
        if thing is UNREADABLE:
            return self.unreadable.append(at.path)
        if issubclass(kind, GENERATORS):
            source = getattr(thing, "bit_generator", thing)
            if not any(source is own for own in global_generators()):
                self.generators.append(at.path.removesuffix(".random_state").removesuffix(".dist"))
            return self._say(at, "generator")
        if id(thing) in self._seen:
            return self._say(at, self._seen[id(thing)][0])
        # Whether equal values are one object or two is up to Python and the libraries.
        if not issubclass(kind, tuple | frozenset | np.dtype | range) and not _is_library(thing):
            self._uses[f"={at.path}"] += 1
            self._seen[id(thing)] = f"as {at.path} {self._uses[f'={at.path}']}", thing
        if id(thing) in self.effects.escaped:
            at = at._replace(exposure=both(at.exposure, self.effects.escaped[id(thing)]))
        if is_users_function(thing):
            return self._function(thing, at)
        if issubclass(kind, ModuleType):
            return self._module(thing, at)
        return self._object(thing, at)

    def _path(self, path: str, at: _At) -> None:
        """A path that moves with the code stays the same, as does a fresh temporary folder."""
        folder, name = os.path.split(path)
        if re.fullmatch(r"tmp\w{8}", name) and folder == tempfile.gettempdir():
            self._either(at, [short("temporary")], "place")
        elif _is_absolute(path) and at.folder is not None:
            self._either(at, [short(os.path.relpath(path, at.folder)), short(path)], "place")
        else:
            self._either(at, [short(path)], "place")

    def _function(self, function: FunctionType, at: _At) -> None:
        self.functions.append(function)
        self._either(at, code_digests(function), "code")
        file = function.__globals__.get("__file__")
        folder = Path(file).absolute().parent if type(file) is str else Path.cwd()
        for path, value, holder, name in variables(function):
            # Two functions may give one name to different things, and different names to one.
            if (known := self._seen.get((id(holder), name))) is None:
                start = self._named(_At("", holder, folder=folder), path)
                known = self._seen[id(holder), name] = start.path, holder
                role = self._role(holder, name, value, start)
                if role is Role.LAZY:
                    self._add_optional(OPTIONAL, value, start, start.path)
                elif role is Role.SETTING:
                    self._pending.append((value, start))
            if known[0] != path:
                self._say(at, f"{path} is {known[0]}")
        own = {name: value for name, value in vars(function).items() if not name.startswith("__")}
        self._attributes(function, own, at)

    def _module(self, module: ModuleType, at: _At) -> None:
        if is_users_namespace(module):
            own = {name: value for name, value in vars(module).items() if name[:2] != "__"}
            self._attributes(vars(module), own, at._replace(exposure=frozenset()))
        else:
            self._say(at, compiled_file(module.__name__) or module.__name__)

    def _object(self, thing: Any, at: _At) -> None:
        parts = take_apart(thing)
        self._say(at, parts.label)
        if parts.unreadable:
            self.unreadable.append(f"{at.path} (a {type(thing).__name__})")
        if at.folder is None and is_users_module(type(thing).__module__):
            with contextlib.suppress(TypeError, OSError):
                at = at._replace(folder=Path(inspect.getfile(type(thing))).parent)
        if parts.inner is not None:
            self._pending.append((parts.inner, at))
        self._attributes(thing, parts.attributes, at)
        if isinstance(parts.items, np.ndarray):
            self._array(thing, parts.items, at)
        elif isinstance(parts.items, dict):
            self._dict(thing, parts.items, at)
        elif isinstance(parts.items, set):
            self._set(thing, parts.items, at)
        elif parts.items is not None:
            self._collection(thing, parts.items, at)

    def _role(self, holder: Any, name: str, value: Any, at: _At) -> Role:
        role = self.effects.role((id(holder), name), at.exposure)
        if role is Role.LAZY and value is None:
            return Role.SCRATCH  # A cache that is still empty.
        # A number that is filled in looks just like one that is set, so it has to count.
        return Role.SETTING if role is Role.LAZY and _is_number_or_text(value) else role

    def _parts(self, holder: Any, parts: dict[str, Any], at: _At) -> None:
        """Digest attributes or items, as far as they are settings."""
        settings = {}
        for name, value in parts.items():
            role = self._role(holder, name, value, at)
            if role is Role.LAZY:
                self._add_optional(OPTIONAL, value, at, _joined(at.path, name))
            elif role is Role.SETTING:
                settings[name] = value
        if at.depth < _NAMED_DEPTH and len(settings) <= _NAMED_ITEMS and self._names < _MOST_NAMES:
            below = at._replace(depth=at.depth + 1)
            for name, value in settings.items():
                self._pending.append((value, self._named(below, _joined(at.path, name))))
        elif settings:
            # Plain values are said at once, which spares a big container most of the time.
            flat = {n: v for n, v in settings.items() if _is_flat(v) and not _is_absolute(v)}
            self._say(at, repr((list(settings), flat)))
            below = at._replace(depth=_NAMED_DEPTH)
            self._pending += [(value, below) for n, value in settings.items() if n not in flat]

    def _add_optional(self, mark: str, value: Any, at: _At, path: str) -> None:
        self._optional.append((mark, value, at._replace(path=path)))

    def _attributes(self, thing: Any, attributes: dict[str, Any], at: _At) -> None:
        kind, stated = type(thing), {}
        for name, value in sorted(attributes.items()):
            if isinstance(getattr(kind, name, None), functools.cached_property):
                self._add_optional(OPTIONAL, value, at, _joined(at.path, name))
            # A library's private generator is not one that the user holds.
            elif name[:1] != "_" or not isinstance(value, GENERATORS) or not _is_library(kind):
                stated[name] = value
        self._parts(thing, stated, at)

    def _dict(self, thing: Any, items: dict[Any, Any], at: _At) -> None:
        names = {self._key(key, at): value for key, value in items.items()}
        escaped = id(thing) in self.effects.escaped
        if id(thing) in self.effects.growing:
            for name in self.parameters:
                names.pop(item(name), None)
            # What is handed on as a keyword is no entry of a cache.
            keywords = [k for k in items if escaped and type(k) is str and k.isidentifier()]
            names = self._sift(thing, names, set(map(item, keywords)), at)
        elif escaped or not self.effects.known:  # Only then can the order matter.
            roles = {name: self.effects.role((id(thing), name), None) for name in names}
            self._say(at, repr([name for name, role in roles.items() if role is Role.SETTING]))
        self._parts(thing, dict(sorted(names.items())), self._inside(thing, at))

    def _collection(self, thing: Any, items: list[Any], at: _At) -> None:
        inside = self._inside(thing, at)
        for index in self._scratch_indices(thing, inside.exposure):
            with contextlib.suppress(IndexError, TypeError, ValueError):
                items[index] = [None] * len(items[index]) if type(index) is slice else None
        growing = id(thing) in self.effects.growing
        nameless = len(items) > _NAMED_ITEMS or at.depth >= _NAMED_DEPTH
        if nameless and not growing and all(_is_flat(v) and not _is_absolute(v) for v in items):
            return self._say(at, repr(items))
        names = {item(index): value for index, value in enumerate(items)}
        return self._parts(thing, self._sift(thing, names, set(), at) if growing else names, inside)

    def _set(self, thing: Any, items: set[Any], at: _At) -> None:
        members = sorted(self._key(member, at) for member in items)
        if id(thing) not in self.effects.growing:
            self._say(at, repr(members))
        elif at.exposure is not None:
            for member in members[:_MOST_NAMES]:
                self._add_optional(MEMBER, None, at, at.path + member)

    def _inside(self, thing: Any, at: _At) -> _At:
        """Items are also exposed by a read under a key that only a call can tell."""
        return at._replace(exposure=both(at.exposure, self.effects.searched.get(id(thing))))

    def _key(self, key: Any, at: _At) -> str:
        return item(key) if _is_flat(key) and len(repr(key)) < 80 else f"[{self._whole(key, at)}]"

    def _sift(self, thing: Any, items: dict[str, Any], fixed: set[str], at: _At) -> dict[str, Any]:
        """Of a container that calls add to, return the items that the code asks for by name.

        If it may read the others too, they count where both sides have them. If not, it is a log.
        """
        fixed |= {name for name in items if (id(thing), name) in self.effects.read}
        at = self._inside(thing, at)
        others = [name for name in items if name not in fixed and at.exposure is not None]
        for name in others[:_BATCH]:
            self._add_optional(OPTIONAL, items[name], at, at.path + name)
        for start in range(_BATCH, len(others), _BATCH):
            batch = others[start : start + _BATCH]
            path = f"{at.path}[{short(repr(batch))}]"
            self._add_optional(OPTIONAL, [items[name] for name in batch], at, path)
        return {name: value for name, value in items.items() if name in fixed}

    def _scratch_indices(self, thing: Any, exposure: Exposure) -> Iterator[Any]:
        for name, index in self.effects.indices.get(id(thing), {}).items():
            # Any read of an array may be one of this place, unless a loop is stepping along it.
            overlap = None if "slice(" in name else self.effects.consulted.get(id(thing))
            if self.effects.role((id(thing), name), both(exposure, overlap)) is Role.SCRATCH:
                yield index

    def _array(self, thing: Any, array: np.ndarray[Any, Any], at: _At) -> None:
        unread = at.exposure is None and id(thing) not in self.effects.consulted
        if unread and id(thing) in self.effects.growing:
            return  # A log.
        if indices := list(self._scratch_indices(thing, at.exposure)):
            array = array.copy()
            for index in indices:
                with contextlib.suppress(IndexError, TypeError, ValueError, KeyError):
                    array[index] = 0
        self._say(at, f"{array.shape} {array.dtype.kind}")
        if array.dtype.names:
            self._parts(array, {item(name): array[name] for name in array.dtype.names}, at)
        elif array.dtype.kind in "OT":
            self._pending.append((array.ravel().tolist(), at._replace(depth=_NAMED_DEPTH)))
        else:
            self._say(at, array.dtype.str[1:])
            for block in array_bytes(array):
                self._say(at, block)


def _joined(path: str, name: str) -> str:
    return path + (name if name.startswith("[") else f".{name}")


def _is_absolute(thing: Any) -> bool:
    return type(thing) is str and thing.startswith(os.sep) and len(thing) > 1 and "\0" not in thing


def _is_flat(thing: Any) -> bool:
    """Whether its `repr` says all."""
    if type(thing) is tuple:
        return all(is_plain(part) and not _is_absolute(part) for part in thing)
    return is_plain(thing)


def _is_number_or_text(thing: Any) -> bool:
    return is_plain(thing) or isinstance(thing, np.generic)


def _is_library(thing: Any) -> bool:
    """A library's class or module, which is known by its name."""
    if isinstance(thing, type):
        return not is_users_module(thing.__module__)
    return type(thing) is ModuleType and not is_users_namespace(thing)
