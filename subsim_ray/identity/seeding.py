"""Telling from its code that a simulator ignores `rng` and makes a generator of its own."""

import dis
import functools
import inspect
from collections.abc import Sequence
from types import CodeType, FunctionType
from typing import Any

from subsim_ray.identity.bytecode import with_nested

_GENERATOR_MAKERS = {"default_rng", "RandomState", "Random", "PCG64", "manual_seed", "PRNGKey"}


def own_seed(simulator: Any, functions: Sequence[FunctionType]) -> str | None:
    """The name of the first function that seeds a generator, among those a simulator reaches.

    None if the simulator reads its `rng`, since the seed may then come from there.
    """
    if not _ignores_rng(simulator):
        return None
    seeding = (f for f in functions if any(map(_seeds, with_nested(f.__code__))))
    return next(
        (f.__qualname__.rpartition("<locals>.")[2] for f in seeding if f.__name__ != "__init__"),
        None,
    )


def _ignores_rng(simulator: Any) -> bool:
    place = 1
    while isinstance(simulator, functools.partial):
        place, simulator = place + len(simulator.args), simulator.func
    if inspect.ismethod(simulator):
        place, simulator = place + 1, simulator.__func__
    elif not inspect.isfunction(simulator):
        kind = simulator if isinstance(simulator, type) else type(simulator)
        place, simulator = place + 1, inspect.getattr_static(kind, "__call__", None)
    if not inspect.isfunction(simulator) or (code := simulator.__code__).co_argcount <= place:
        return False
    name = code.co_varnames[place]
    for step in dis.get_instructions(code):
        names = step.argval if isinstance(step.argval, tuple) else (step.argval,)
        if step.opcode in dis.haslocal + dis.hasfree and name in names:
            # The usual slip is `rng = default_rng(0)`, after which the name is another thing's.
            if step.opname.startswith("STORE") and names[0] == name:
                return not _may_skip(code, step.offset)
            if step.opname != "MAKE_CELL":
                return False
    return True


def _may_skip(code: CodeType, offset: int) -> bool:
    """Whether a jump from before an instruction leads past it."""
    jumps = (s for s in dis.get_instructions(code) if s.opcode in dis.hasjrel + dis.hasjabs)
    return any(jump.offset < offset < jump.argval for jump in jumps)


def _seeds(code: CodeType) -> bool:
    """Whether the code names one of the usual ways to make or seed a generator."""
    names = set(code.co_names)
    keywords = {word for c in code.co_consts if isinstance(c, tuple) for word in c}
    return (
        bool(names & _GENERATOR_MAKERS) or {"random", "seed"} <= names or "random_state" in keywords
    )
