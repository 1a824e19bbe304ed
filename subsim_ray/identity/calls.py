"""What operators, built-in functions and the methods of containers do to their arguments."""

import contextlib
import operator
from collections import deque
from typing import Any

import numpy as np

from subsim_ray.identity.operations import NOTHING, UNKNOWN, Reader, Value, attribute_place
from subsim_ray.identity.parts import is_plain

_GROWS = frozenset(
    {"append", "appendleft", "extend", "insert", "add", "update"}
    | {"clear", "remove", "discard", "move_to_end"}
)
_TAKES = frozenset({"pop", "popleft", "popitem", "setdefault"})
_ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul, "//": operator.floordiv}


def operate(reader: Reader, symbol: str, left: Value, right: Value) -> Value:
    if symbol.endswith("=") and isinstance(left.thing, list | dict | set | np.ndarray):
        reader.look(left)
        if isinstance(left.thing, np.ndarray):
            reader.use(right)
            reader.set_item(left, Value(...), NOTHING, surely=False)
        else:
            _call_method(reader, left, "update", [right], {})
        return left
    reader.use(right)
    number = left.place is not None and (is_plain(left.thing) or left.thing is UNKNOWN)
    if number and (symbol in ("+=", "-=") or (symbol == "+" and right.literal)):
        counts = right.literal and is_plain(right.thing) and symbol != "-="
        return Value(adds_to=left.place, literal=counts, searches=left.searches)
    reader.use(left)
    if symbol in _ARITHMETIC and type(right.thing) is int and right.thing:
        apply = _ARITHMETIC[symbol]
        if type(left.thing) is int:
            return Value(apply(left.thing, right.thing))
        if left.each and type(span := left.thing) is range and symbol in "+-":
            start, stop = (apply(end, right.thing) for end in (span.start, span.stop))
            return Value(range(start, stop, span.step), each=True)
    return NOTHING


def call(reader: Reader, callee: Value, args: list[Value], keywords: dict[str, Value]) -> Value:
    reader.look(callee)
    thing = callee.thing
    if callee.member and (found := _call_method(reader, *callee.member, args, keywords)):
        return found
    if thing is not UNKNOWN and not callee.each and reader.enter(thing, args, keywords):
        return NOTHING
    if args and (found := _call_builtin(reader, thing, args)) is not None:
        return found
    out = args.pop(0) if thing is np.copyto and args else keywords.pop("out", None)
    reader.use(callee, *args, *keywords.values())
    if out is not None and "where" not in keywords:
        reader.set_item(out, Value(...), NOTHING)
    return NOTHING


def _call_builtin(reader: Reader, function: Any, args: list[Value]) -> Value | None:
    first = args[0].thing
    if function is range:
        reader.use(*args)
        if all(type(argument.thing) is int for argument in args):
            with contextlib.suppress(TypeError, ValueError):
                return Value(range(*(argument.thing for argument in args)))
        return NOTHING
    if function is enumerate and len(args) == 1:
        reader.use(*args)
        size = _length(first)
        return Value(enumerate, member=(Value(range(size), each=True), "")) if size else NOTHING
    if first is UNKNOWN or args[0].each:
        return None
    if function is len:
        reader.look(args[0])
        return Value(_length(first) or UNKNOWN)
    if function is vars:
        return reader.attribute(args[0], "__dict__")
    if function is type:
        return Value(type(first))
    if function is setattr and len(args) == 3:
        if type(args[1].thing) is str:
            reader.set_attribute(args[0], args[1].thing, args[2])
        else:
            reader.use(*args[1:])
            for name in reader.params.thing:
                reader.effects.note_parameter(attribute_place(first, name))
        return NOTHING
    return None


def _call_method(
    reader: Reader, owner: Value, name: str, args: list[Value], keywords: dict[str, Value]
) -> Value | None:
    """Note the effect of a method of a container. None if it is none that is known."""
    thing = owner.thing
    first = args[0] if args else Value({} if keywords else UNKNOWN)
    if isinstance(thing, np.ndarray) and name == "fill":
        reader.set_item(owner, Value(...), first)
    elif isinstance(thing, dict) and name in ("get", "setdefault") and args:
        reader.use(*args)
        found = reader.item(owner, first)
        if name == "setdefault":
            reader.look(found)
            reader.set_item(owner, first, NOTHING, surely=False)
        return found
    elif thing is reader.params.thing and name in ("keys", "values", "items"):
        return reader.params  # As far as its length goes.
    elif thing is UNKNOWN and owner.place is not None:  # As in `logs[name].append(value)`.
        reader.use(*args)
        reader.effects.growing.add(owner.place[0])
    elif name in ("update", "__dict__.update") and type(first.thing) is dict:
        reader.use(*args)
        for key, value in (dict.fromkeys(first.thing, NOTHING) | keywords).items():
            if name == "update":
                reader.set_item(owner, Value(key), value)
            else:
                reader.set_attribute(owner, key, value)
    elif name in _GROWS | _TAKES and isinstance(thing, dict | list | set | deque):
        reader.use(*args, *keywords.values())
        reader.effects.growing.add(id(thing))
        if name in _TAKES:
            reader.look(reader.item(owner, NOTHING))
    else:
        return None
    return NOTHING


def _length(thing: Any) -> int | None:
    sized = type(thing) in (list, tuple, dict, range) or (type(thing) is np.ndarray and thing.ndim)
    return len(thing) if sized else None
