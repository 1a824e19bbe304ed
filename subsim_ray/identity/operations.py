"""What each operation of the user's code does to the objects that it is known to act on."""

import contextlib
import functools
import inspect
import itertools
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from types import (
    CodeType,
    FunctionType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any

import numpy as np

from subsim_ray.identity.effects import Effects, Place, both, item
from subsim_ray.identity.ownership import is_users_function, is_users_module
from subsim_ray.identity.parts import held_by, is_ours, is_plain, wrapped

UNKNOWN: Any = object()


@dataclass(frozen=True, eq=False)
class Value:
    """What the reader knows of something on the stack."""

    thing: Any = UNKNOWN
    place: Place | None = None
    """Where it was loaded from."""
    literal: bool = False
    each: bool = False
    """It stands for each item of `thing` in turn, as the variable of a loop does."""
    member: "tuple[Value, str] | None" = None
    """The library's object, and the name, of which it is a method or a computed attribute."""
    searches: bool = False
    """Its place stands for several items, or for one that only a call can tell."""
    adds_to: Place | None = None
    """It is the value at that place plus something, which is a fixed number if `literal`."""


NOTHING = Value()
Run = Callable[[FunctionType, CodeType, dict[str, Value]], None]

_FORM = frozenset({"shape", "size", "ndim", "dtype"})
# Judgements, which bound the time: calls within calls, calls in all, and the objects that are
# searched for code, in all and in one container.
_DEEPEST, _MOST_CALLS, _MOST_HANDED, _MOST_ITEMS = 30, 5000, 5000, 100


class Reader:
    """Notes in `effects` what operations on values do. `run` reads the body of a function."""

    def __init__(self, parameters: Sequence[str], run: Run) -> None:
        self.effects, self._run = Effects(), run
        self.params = Value(dict.fromkeys(parameters, UNKNOWN), literal=True)
        self._depth = 0
        self._followed: dict[Any, tuple[frozenset[Place], Any]] = {}
        self._handed: dict[int, Any] = {}
        self._loose_names = {"__getitem__", "__iter__", "__enter__", "__exit__"}
        """Attributes that are asked of objects which the reader cannot tell."""

    def use(self, *values: Value) -> None:
        """The values go where the reader cannot follow: they are read, and may be called."""
        effects = self.effects
        for value in values:
            self.look(value)
            if value.member is not None:
                self.use(value.member[0])
            if (thing := value.thing) is not UNKNOWN and not is_plain(thing):
                effects.escaped[id(thing)] = both(effects.escaped.get(id(thing)), effects.fresh)
                self._handed.setdefault(-id(thing), thing)  # Held, so that the id stays its own.
                self._hand_on(thing)

    def _hand_on(self, thing: Any) -> None:
        """Whatever code is inside may be called, or may not."""
        pending, fresh = [thing], self.effects.fresh
        while pending and len(self._handed) < _MOST_HANDED:
            if is_plain(thing := pending.pop()) or id(thing) in self._handed:
                continue
            self._handed[id(thing)] = thing
            self.enter(thing, [], {})
            self.effects.fresh = fresh
            if isinstance(thing, dict | list | tuple):
                inner = thing.values() if isinstance(thing, dict) else thing
                pending += itertools.islice(inner, _MOST_ITEMS)
            elif is_users_module(type(thing).__module__) or type(thing) is SimpleNamespace:
                pending += held_by(thing).values()

    def finish(self) -> None:
        """Follow the methods that may have been called on objects which were handed on."""
        done: set[tuple[int, str]] = set()
        while pairs := [
            (thing, name)
            for thing in list(self._handed.values())
            if is_users_module(type(thing).__module__)
            for name in sorted(self._loose_names)
            if (id(thing), name) not in done and hasattr(type(thing), name)
        ]:
            for thing, name in pairs:
                done.add((id(thing), name))
                self.effects.fresh = frozenset()
                self.use(self.attribute(Value(thing), name))

    def look(self, value: Value) -> None:
        """The value is read from its place."""
        for place in filter(None, (value.place, value.adds_to)):
            self.effects.note_read(place, searches=value.searches)

    def enter(self, thing: Any, args: list[Value], keywords: Mapping[str, Value]) -> bool:
        """Follow a call, if it is one of the user's code."""
        kind = type(thing)
        if kind is MethodType:
            return self.enter(thing.__func__, [Value(thing.__self__), *args], keywords)
        if issubclass(kind, functools.partial):
            bound = {name: Value(value) for name, value in thing.keywords.items()}
            return self.enter(thing.func, [*map(Value, thing.args), *args], {**bound, **keywords})
        if is_users_function(thing):
            self._follow(thing, args, keywords)
            return True
        if issubclass(kind, type):
            for name in ("__init__", "__call__") if is_users_module(thing.__module__) else ():
                self.enter(inspect.getattr_static(thing, name, None), [NOTHING], {})
            return False
        if kind is dict and thing and all(map(callable, thing.values())):  # By experiment.
            return False not in [self.enter(part, args, keywords) for part in thing.values()]
        if is_ours(thing):
            stated = thing.fingerprint()
            return self.enter(stated[0] if type(stated) is list and stated else stated, args, {})
        if (inner := wrapped(thing)) is not None:
            return self.enter(inner, args, keywords)
        call = inspect.getattr_static(kind, "__call__", None)
        return is_users_function(call) and self.enter(call, [Value(thing), *args], keywords)

    def _follow(self, function: FunctionType, args: list[Value], more: Mapping[str, Value]) -> None:
        code = function.__code__
        names = code.co_varnames[: code.co_argcount]
        defaults = dict(zip(names[::-1], (function.__defaults__ or ())[::-1], strict=False))
        given = {n: Value(v) for n, v in (defaults | (function.__kwdefaults__ or {})).items()}
        given |= dict(zip(names, args, strict=False)) | dict(more)
        self.use(*args[len(names) :], *(v for n, v in more.items() if n not in code.co_varnames))
        known = [(n, id(v.thing), v.place) for n, v in given.items() if not is_plain(v.thing)]
        for value in given.values():
            if is_plain(value.thing) or value.thing is UNKNOWN:
                self.use(value)
        key = (id(function), self.effects.fresh, *known)
        if key in self._followed:
            self.effects.fresh = self._followed[key][0]
        elif self._depth < _DEEPEST:
            if len(self._followed) > _MOST_CALLS:
                raise RecursionError("Too much code to read.")
            self._followed[key] = self.effects.fresh, (function, given)
            self._depth += 1
            self._run(function, code, given)
            self._depth -= 1
            self._followed[key] = self.effects.fresh, (function, given)

    def attribute(self, owner: Value, name: str) -> Value:
        thing = owner.thing
        if owner.member and (owner.member[1], name) == ("__dict__", "update"):
            return Value(member=(owner.member[0], "__dict__.update"))
        if thing is UNKNOWN and owner.searches and name == "append":
            return Value(member=(owner, name))
        if thing is UNKNOWN or owner.each:
            self._loose_names.add(name)
            self.use(owner)
            return NOTHING
        self.look(owner)
        if name == "__dict__":
            return Value(member=(owner, name))
        if isinstance(thing, np.ndarray) and name in _FORM:
            return Value(getattr(thing, name))
        if name == "__class__":
            return Value(type(thing))
        place, found = attribute_place(thing, name), inspect.getattr_static(thing, name, UNKNOWN)
        on_class = found is inspect.getattr_static(type(thing), name, None)
        if found is UNKNOWN and hasattr(type(thing), "__getattr__"):
            self._loose_names.add("__getattr__")
            self.use(owner)
        if isinstance(found, staticmethod):
            return Value(found.__func__)
        if isinstance(found, classmethod):
            return Value(MethodType(found.__func__, thing if type(thing) is type else type(thing)))
        if not on_class or not hasattr(type(found), "__get__"):
            if on_class:
                self.effects.note_read((id(type(thing)), name))
            return Value(found, place)
        if isinstance(found, MemberDescriptorType):
            return Value(getattr(thing, name, UNKNOWN), place)
        if is_users_function(found) or is_users_function(wrapped(found)):
            return Value(MethodType(found, thing))
        if isinstance(found, property) and self.enter(found.fget, [owner], {}):
            return NOTHING
        return Value(member=(owner, name))

    def set_attribute(self, owner: Value, name: str, value: Value) -> None:
        known = owner.thing is not UNKNOWN and not owner.each
        self.look(owner)
        self.store(attribute_place(owner.thing, name) if known else None, value)

    def store(self, place: Place | None, value: Value, *, surely: bool = True) -> None:
        if value.place == place and isinstance(value.thing, list | dict | set | np.ndarray):
            return  # It was changed in place, as by `log += [entry]`.
        adds = place is not None and value.adds_to == place
        if not adds:
            self.use(value)
        if place is not None:
            self.effects.note_write(
                place, surely=surely and not adds, counts=adds and value.literal
            )

    def item(self, owner: Value, key: Value) -> Value:
        thing, index = owner.thing, _index(owner, key)
        self.use(key)
        if owner.each or not isinstance(thing, dict | list | tuple | np.ndarray):
            self.use(owner)
            return NOTHING
        self.look(owner)
        if isinstance(thing, defaultdict) and thing.default_factory is list:
            index = UNKNOWN  # Whether it has the key is no setting.
        if index is UNKNOWN or key.each or isinstance(thing, np.ndarray) or type(index) is slice:
            self._hand_on(thing)
            return Value(place=(id(thing), item(index)), searches=True)
        found = UNKNOWN
        with contextlib.suppress(LookupError, TypeError):
            # Not by subscript, which would add the key to a defaultdict.
            found = dict.get(thing, index, UNKNOWN) if isinstance(thing, dict) else thing[index]
        return Value(found, (id(thing), item(index)), searches=index is not key.thing)

    def set_item(self, owner: Value, key: Value, value: Value, *, surely: bool = True) -> None:
        thing, index = owner.thing, _index(owner, key)
        self.use(key)
        self.look(owner)
        if isinstance(thing, np.ndarray):
            self.effects.growing.add(id(thing))
        if thing is UNKNOWN or owner.each:
            self.use(owner, value)
        elif index is UNKNOWN or (key.each and isinstance(thing, Mapping)):
            self.store((id(thing), item(index)), value, surely=False)
            if isinstance(thing, Mapping):
                self.effects.growing.add(id(thing))
        else:
            self.store((id(thing), item(index)), value, surely=surely)
            self.effects.indices[id(thing)][item(index)] = index


def attribute_place(thing: Any, name: str) -> Place:
    return id(vars(thing) if isinstance(thing, ModuleType) else thing), name


def _index(owner: Value, key: Value) -> Any:
    """The key or index that a value stands for, with a loop over a range as a slice."""
    thing = key.thing
    if key.each:
        forward = type(thing) is range and thing.start >= 0 and thing.step > 0
        return slice(thing.start, thing.stop, thing.step) if forward else UNKNOWN
    if type(thing) is int and thing < 0 and type(owner.thing) is list:
        return thing + len(owner.thing)
    # A key that is looked up may be another at the next call, but a list of indices stays.
    fixed = key.place is None or not isinstance(owner.thing, Mapping) or type(thing) is str
    return thing if fixed and (is_plain(thing) or _is_index(thing)) else UNKNOWN


def _is_index(thing: Any) -> bool:
    return thing is ... or type(thing) in (slice, tuple, list, np.ndarray)
