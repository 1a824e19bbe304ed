"""Looking into the user's functions: what they take, and what they refer to."""

import dis
import functools
import inspect
import os
import random
import site
import sys
import sysconfig
import types
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from subsim_ray.model.errors import InputError


def check_arguments(role: str, function: Any, arguments: Sequence[str]) -> None:
    """Refuse a function that cannot be called with these positional arguments."""
    wanted = f"({', '.join(arguments)})"
    if not callable(function):
        raise InputError(f"The {role} must be a function of {wanted}, and is {function!r}.")
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # Many compiled functions do not tell.
        return
    try:
        signature.bind(*arguments)
    except TypeError:
        raise InputError(
            f"The {role} is called as {role}{wanted}, but takes {signature}. Change its "
            "arguments, or bind the others with functools.partial."
        ) from None


@functools.cache
def _installed_folders() -> tuple[str, ...]:
    folders = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")]
    folders += [*site.getsitepackages(), site.getusersitepackages()]
    return tuple(os.path.realpath(folder) + os.sep for folder in folders)


def is_users_module(name: str | None) -> bool:
    """Whether a module is the user's own, which a worker may be unable to import."""
    if name is not None and name.partition(".")[0] == "subsim_ray":
        return False
    module = sys.modules.get(name or "")
    if module is None or name == "__main__":
        return True
    # Not getattr, which makes some lazy modules import things.
    file = getattr(module, "__dict__", {}).get("__file__")
    return isinstance(file, str) and is_users_file(file)


@functools.cache
def is_users_file(file: str) -> bool:
    installed = "site-packages" in file or os.path.realpath(file).startswith(_installed_folders())
    return file.endswith(".py") and not installed


def instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    """The bytecode of a function and of those nested in it."""
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from instructions(constant)


def references(thing: Any) -> dict[str, Any]:
    """What a function, class or object of the user's holds or refers to, by name."""
    if isinstance(thing, functools.partial):
        arguments = {f"args[{i}]": value for i, value in enumerate(thing.args)}
        return {"func": thing.func, **arguments, **thing.keywords}
    if isinstance(thing, types.MethodType):
        return {"self": thing.__self__}
    if isinstance(thing, staticmethod | classmethod):
        return {"func": thing.__func__}
    if isinstance(thing, types.FunctionType):
        return _function_references(thing) if is_users_module(thing.__module__) else {}
    if isinstance(thing, type):
        owners = [owner for owner in thing.__mro__[::-1] if is_users_module(owner.__module__)]
        return {
            name: value
            for owner in owners
            for name, value in vars(owner).items()
            if not name.startswith("__") or name in ("__init__", "__call__")
        }
    if isinstance(thing, types.ModuleType):
        return {}
    if is_users_module(type(thing).__module__):
        return {"class": type(thing), **getattr(thing, "__dict__", {})}
    wrapped = getattr(thing, "__dict__", {}).get("__wrapped__")  # A cache or a compiler's wrapper.
    return {} if wrapped is None else {"wrapped": wrapped}


def _function_references(function: types.FunctionType) -> dict[str, Any]:
    code = function.__code__
    steps = list(instructions(code))
    found = {
        step.argval: function.__globals__[step.argval]
        for step in steps
        if step.opname == "LOAD_GLOBAL" and step.argval in function.__globals__
    }
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        try:
            found[name] = cell.cell_contents
        except ValueError:  # Not assigned yet.
            continue
    attributes = [step.argval for step in steps if step.opname in ("LOAD_ATTR", "LOAD_METHOD")]
    for name, module in list(found.items()):
        if isinstance(module, types.ModuleType) and is_users_module(module.__name__):
            found |= {f"{name}.{a}": vars(module)[a] for a in attributes if a in vars(module)}
    positional = code.co_varnames[: code.co_argcount]
    found |= dict(zip(positional[::-1], (function.__defaults__ or ())[::-1], strict=False))
    return found | (function.__kwdefaults__ or {})


def held_generators(simulator: Any) -> list[str]:
    """The names of random generators that a simulator holds, where it should use its `rng`."""
    kinds = (np.random.Generator, np.random.RandomState, random.Random)
    found, seen, pending = [], set(), [simulator]
    while pending:
        for name, value in references(pending.pop()).items():
            if isinstance(value, kinds):
                found.append(name)
            elif id(value) not in seen:
                seen.add(id(value))
                pending.append(value)
    return sorted(set(found))
