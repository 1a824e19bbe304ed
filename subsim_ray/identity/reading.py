"""Finding the effects of the user's code by reading its bytecode, without running any of it.

The reader keeps a stack, as Python does, of the real objects where it can tell them, so it follows
aliases, methods and helpers. A write that it misses leaves a value checked, which is the safe side.
"""

import builtins
import contextlib
from collections import Counter
from collections.abc import Sequence
from types import CodeType, FunctionType, MethodType
from typing import Any

from subsim_ray.identity.bytecode import Step, steps
from subsim_ray.identity.calls import call, operate
from subsim_ray.identity.effects import Effects, Exposure, Place, both
from subsim_ray.identity.operations import NOTHING, UNKNOWN, Reader, Value
from subsim_ray.identity.parts import is_plain
from subsim_ray.identity.scope import imported

_ENDS = ("JUMP", "RETURN_VALUE", "RAISE_VARARGS", "RERAISE")
_ONLY_POP = ("POP_", "JUMP", "STORE_", "DELETE_", "END_", "RETURN_", "RAISE_", "RERAISE")
_FILL = ("LIST_APPEND", "LIST_EXTEND", "SET_ADD", "MAP_ADD", "DICT_")


def effects_of(thing: Any, parameters: Sequence[str]) -> Effects:
    """What a call of `thing` does. Any `parameters` are the keys of its first argument."""

    def run(function: FunctionType, code: CodeType, variables: dict[str, Value]) -> None:
        _Frame(reader, function, code, variables).run()

    reader = Reader(parameters, run)
    try:
        reader.enter(thing, [reader.params] if parameters else [], {})
        reader.finish()
    except Exception:  # Too much code, or an object that resists. Then every value counts.
        return Effects(known=False)
    return reader.effects


class _Frame:
    """One pass through a function's steps, in the order in which they are written."""

    def __init__(
        self, reader: Reader, function: FunctionType, code: CodeType, variables: dict[str, Value]
    ) -> None:
        self._reader, self._function, self._code = reader, function, code
        self._variables = variables
        self._cells = dict(
            zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
        )
        self._stack: list[Value] = []
        self._stacks: dict[int, list[Value]] = {}
        self._arrivals: dict[int, Exposure] = {}
        """By step, the stack and the fresh places with which jumps will arrive there."""
        self._loop_ends: dict[int, int] = {}
        self._turns: dict[int, Exposure] = {}
        """By the start of a loop, what every turn of it has written."""
        stores = ("STORE_FAST", "STORE_DEREF")
        self._assigned = Counter(step.argument for step in steps(code) if step.name in stores)

    def run(self) -> None:
        effects = self._reader.effects
        returned: Exposure = None
        ended = False
        for index, step in enumerate(steps(self._code)):
            self._arrive(index, only_by_jump=ended)
            if step.effect_of_jump is not None and step.argument > index:
                self._leave(step, step.effect_of_jump)
            elif step.effect_of_jump is not None:
                self._turns[step.argument] = both(self._turns.get(step.argument), effects.fresh)
            if step.name == "FOR_ITER":
                self._loop_ends[step.argument] = index
            getattr(self, f"_on_{step.name.lower()}", self._other)(step)
            if step.name == "RETURN_VALUE":
                returned = both(returned, effects.fresh)
            ended = step.name in _ENDS
        if returned is not None:
            effects.fresh = returned

    def _leave(self, step: Step, effect: int) -> None:
        target = step.argument
        self._stacks[target] = (self._stack + [NOTHING] * effect)[
            : max(len(self._stack) + effect, 0)
        ]
        if not step.name.startswith("SETUP_"):  # Later Pythons reach a handler without a jump.
            self._arrivals[target] = both(self._arrivals.get(target), self._reader.effects.fresh)

    def _arrive(self, index: int, *, only_by_jump: bool) -> None:
        effects, other = self._reader.effects, self._stacks.get(index, [])
        if only_by_jump:
            self._stack = other
        elif other and self._stack and other[-1] != self._stack[-1]:
            self._reader.use(other[-1], self._stack[-1])  # As in `a if test else b`.
            self._stack[-1] = NOTHING
        if (arrived := self._arrivals.pop(index, None)) is not None:
            if index in self._loop_ends:  # A loop over indices has written all that it ran over.
                written = self._turns.get(self._loop_ends[index]) or ()
                arrived |= {place for place in written if "slice(" in place[1]}
            effects.fresh = arrived if only_by_jump else arrived & effects.fresh

    def _pop(self, count: int) -> list[Value]:
        return [self._stack.pop() if self._stack else NOTHING for _ in range(count)][::-1]

    def _other(self, step: Step) -> None:
        """Any step that is not known uses what it takes, and leaves nothing known."""
        keeps = step.name.startswith(_ONLY_POP + _FILL)
        only_pushes = step.name.startswith(("LOAD_", "BUILD_")) and step.effect > 0
        taken = max(-step.effect, 0) + (not keeps and not only_pushes)
        self._reader.use(*self._pop(taken))
        self._stack += [NOTHING] * (taken + step.effect)

    def _on_load_const(self, step: Step) -> None:
        if isinstance(step.argument, CodeType):  # A function inside this one sees its variables.
            shared = {n: v for n, v in self._variables.items() if n in step.argument.co_freevars}
            fresh = self._reader.effects.fresh
            _Frame(self._reader, self._function, step.argument, shared).run()
            self._reader.effects.fresh = fresh  # It may never be called.
            self._stack.append(NOTHING)
        else:
            self._stack.append(Value(step.argument, literal=True))

    def _on_load_global(self, step: Step) -> None:
        namespace, name = self._function.__globals__, step.argument
        found = namespace.get(name, vars(builtins).get(name, UNKNOWN))
        self._stack.append(Value(found, (id(namespace), name)))

    def _on_store_global(self, step: Step) -> None:
        self._reader.store((id(self._function.__globals__), step.argument), *self._pop(1))

    def _on_import_name(self, step: Step) -> None:
        level, members = (value.thing for value in self._pop(2))
        found = imported("." * level + step.argument, members or (), self._function)
        self._stack.append(Value(found[0].value) if found else NOTHING)

    def _on_import_from(self, step: Step) -> None:
        self._stack.append(self._reader.attribute(self._stack[-1], step.argument))

    def _on_pop_top(self, step: Step) -> None:
        self._reader.look(*self._pop(1))

    def _on_load_fast(self, step: Step) -> None:
        self._stack.append(self._variables.get(step.argument, NOTHING))

    def _on_store_fast(self, step: Step) -> None:
        [value] = self._pop(1)
        if is_plain(value.thing) or value.thing is UNKNOWN:
            self._reader.use(value)
            # One that is assigned again may be a loop's counter, whose first value says little.
            value = Value(value.thing) if self._assigned[step.argument] == 1 else NOTHING
        branching = self._arrivals.keys() - self._loop_ends.keys()
        if branching and (before := self._variables.get(step.argument)) and not value.each:
            self._reader.use(before, value)  # It is one or the other from here on.
            value = NOTHING
        self._reader.look(value)
        self._variables[step.argument] = value

    def _cell(self, name: str) -> Place | None:
        outer = name in self._cells and name in self._code.co_freevars
        return (id(self._cells[name]), name) if outer and name not in self._variables else None

    def _on_load_deref(self, step: Step) -> None:
        if (place := self._cell(step.argument)) is None:
            return self._on_load_fast(step)
        found = UNKNOWN
        with contextlib.suppress(ValueError):  # Not assigned yet.
            found = self._cells[step.argument].cell_contents
        return self._stack.append(Value(found, place))

    def _on_store_deref(self, step: Step) -> None:
        if (place := self._cell(step.argument)) is None:
            self._on_store_fast(step)
        else:
            self._reader.store(place, *self._pop(1))

    def _on_load_attr(self, step: Step) -> None:
        [owner] = self._pop(1)
        if owner.thing is super:
            self._stack.append(self._inherited(step.argument))
        else:
            self._stack.append(self._reader.attribute(owner, step.argument))

    def _on_load_super_attr(self, step: Step) -> None:
        self._pop(3)
        self._stack.append(self._inherited(step.argument))

    def _inherited(self, name: str) -> Value:
        """What `super().name` is."""
        instance = self._variables.get(next(iter(self._code.co_varnames), ""), NOTHING)
        if instance.thing is not UNKNOWN and "__class__" in self._cells:
            order = type(instance.thing).__mro__
            own = self._cells["__class__"].cell_contents
            later = order[order.index(own) + 1 :] if own in order else ()
            found = [vars(base)[name] for base in later if name in vars(base)]
            if found and isinstance(found[0], FunctionType):
                return Value(MethodType(found[0], instance.thing))
        self._reader.use(instance)
        return NOTHING

    def _on_store_attr(self, step: Step) -> None:
        value, owner = self._pop(2)
        self._reader.set_attribute(owner, step.argument, value)

    def _on_binary_subscr(self, step: Step) -> None:
        self._stack.append(self._reader.item(*self._pop(2)))

    def _on_store_subscr(self, step: Step) -> None:
        value, owner, key = self._pop(3)
        self._reader.set_item(owner, key, value)

    def _on_delete_subscr(self, step: Step) -> None:
        self._reader.effects.growing.add(id(self._pop(2)[0].thing))

    def _on_binary_op(self, step: Step) -> None:
        self._stack.append(operate(self._reader, step.argument, *self._pop(2)))

    def _on_contains_op(self, step: Step) -> None:
        key, owner = self._pop(2)
        self._reader.use(self._reader.item(owner, key) if type(owner.thing) is dict else owner, key)
        self._stack.append(NOTHING)

    def _on_copy(self, step: Step) -> None:
        values = self._pop(step.argument)
        self._stack += [*values, values[0]]

    def _on_swap(self, step: Step) -> None:
        values = self._pop(step.argument)
        values[0], values[-1] = values[-1], values[0]
        self._stack += values

    def _on_build_slice(self, step: Step) -> None:
        ends = self._pop(step.argument or 2)
        self._reader.use(*ends)
        known = all(end.thing is None or type(end.thing) is int for end in ends)
        self._stack.append(Value(slice(*(end.thing for end in ends))) if known else NOTHING)

    def _on_build_tuple(self, step: Step) -> None:
        parts = self._pop(step.argument)
        self._reader.use(*parts)
        index = tuple(_axis(part) for part in parts)
        # One variable on two axes runs along a diagonal, which no slices describe.
        known = all(axis is not UNKNOWN for axis in index) and len(set(parts)) == len(parts)
        self._stack.append(Value(index) if known else NOTHING)

    def _on_build_map(self, step: Step) -> None:
        parts = self._pop(2 * step.argument)
        self._push_dict([key.thing for key in parts[::2]], parts)

    def _on_build_const_key_map(self, step: Step) -> None:
        parts = self._pop(step.argument + 1)
        self._push_dict(parts[-1].thing, parts)

    def _push_dict(self, keys: Sequence[Any], parts: list[Value]) -> None:
        self._reader.use(*parts)
        known = type(keys) in (list, tuple) and keys and all(type(key) is str for key in keys)
        self._stack.append(Value(dict.fromkeys(keys, UNKNOWN)) if known else NOTHING)

    def _on_get_iter(self, step: Step) -> None:
        [value] = self._pop(1)
        self._reader.use(value)
        self._stack.append(value)

    def _on_for_iter(self, step: Step) -> None:
        over = self._stack[-1] if self._stack else NOTHING
        if type(over.thing) is range and not over.each:
            self._stack.append(Value(over.thing, each=True))
        else:
            self._stack.append(over if over.thing is enumerate else NOTHING)

    def _on_unpack_sequence(self, step: Step) -> None:
        [value] = self._pop(1)
        self._reader.use(value)
        first = value.member[0] if value.thing is enumerate and value.member else NOTHING
        self._stack += [*[NOTHING] * (step.argument - 1), first]

    def _on_call(self, step: Step, names: Sequence[str] = ()) -> None:
        callee, *args = self._pop(step.argument + 1)
        count = len(args) - len(names)
        keywords = dict(zip(names, args[count:], strict=False))
        if callee.thing is super:
            self._stack.append(callee)
        elif callee.thing is globals:
            self._stack.append(Value(member=(Value(self._function.__globals__), "__dict__")))
        else:
            self._stack.append(call(self._reader, callee, args[:count], keywords))

    def _on_call_kw(self, step: Step) -> None:
        self._on_call(step, self._pop(1)[0].thing)

    def _on_call_function_ex(self, step: Step) -> None:
        callee, *packed = self._pop(3 if step.argument is None else 2 + (step.argument & 1))
        self._reader.use(*packed)
        # Any keywords are not known by name, so a container may have gained any key.
        self._stack.append(call(self._reader, callee, [], {}))


def _axis(value: Value) -> Any:
    """What a value selects along one axis of an array."""
    thing = value.thing
    if value.each:
        forward = thing.start >= 0 and thing.step > 0
        return slice(thing.start, thing.stop, thing.step) if forward else UNKNOWN
    return thing if type(thing) in (int, str, slice) or thing is ... else UNKNOWN
