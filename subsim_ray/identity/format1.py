"""The digest of release 0.1.0, by which folders of format 1 know their problem.

It is frozen, holes and all: any change here, or in what a `fingerprint()` method returns, refuses
those folders. It also names plain data. Code is checked by `fingerprint.py`.
"""

import ast
import contextlib
import dis
import functools
import hashlib
import inspect
import textwrap
import types
from collections.abc import Iterator, Mapping
from typing import Any, Protocol, runtime_checkable

import numpy as np

from subsim_ray.identity.ownership import is_users_module


@runtime_checkable
class Fingerprinted(Protocol):
    """A part of a problem that knows what would make it a different one."""

    def fingerprint(self) -> Any:
        """Plain values, bytes, arrays or functions, nested in lists and dicts.

        A run refuses to resume when they change, so they leave out where files lie. Folders
        store their digest, so what an existing class returns must stay as it is.
        """


def digest(thing: Any) -> str:
    """Digest data, or code with the helpers and constants that it uses.

    Comments, layout and file names do not count. Neither does what the code itself changes, such
    as a counter or a buffer, nor the inside of installed packages.
    """
    found = hashlib.sha256()
    # What defeats this digest stopped 0.1.0 before it wrote a folder, so there is none to match.
    with contextlib.suppress(Exception):
        for piece in _pieces(thing, {}):
            found.update(piece.encode() if isinstance(piece, str) else piece)
            found.update(b"\0")
    return found.hexdigest()[:16]


def _pieces(thing: Any, seen: dict[int, Any]) -> Iterator[str | bytes]:
    if isinstance(thing, np.generic):
        thing = thing.item()
    if thing is None or isinstance(thing, bool | int | float | complex | str):
        yield repr(thing)
    elif isinstance(thing, bytes):
        yield thing
    elif isinstance(thing, np.ndarray):
        yield str(thing.shape)
        if thing.dtype.kind in "biuf":
            yield np.where(np.isnan(thing), np.nan, thing).astype("<f8").tobytes()
    elif isinstance(thing, Mapping):
        for key, value in thing.items():
            yield from _pieces((key, value), seen)
    elif isinstance(thing, list | tuple):
        yield f"{len(thing)} items"
        for value in thing:
            yield from _pieces(value, seen)
    elif id(thing) not in seen:
        seen[id(thing)] = thing  # Held, so that the id stays its own.
        if isinstance(thing, Fingerprinted) and not isinstance(thing, type):
            yield from _pieces(thing.fingerprint(), seen)
        else:
            yield from _code_pieces(thing, seen)


def _code_pieces(thing: Any, seen: dict[int, Any]) -> Iterator[str | bytes]:
    changed: set[str] = set()
    if isinstance(thing, types.MethodType):
        yield thing.__name__
    elif isinstance(thing, types.FunctionType) and is_users_module(thing.__module__):
        yield _text(thing)
        changed = _changed_names(thing)
    elif not is_users_module(getattr(thing, "__module__", type(thing).__module__)):
        yield str(getattr(thing, "__name__", type(thing).__name__))
    else:
        for method in references(thing if isinstance(thing, type) else type(thing)).values():
            if isinstance(method, types.FunctionType) and method.__name__ != "__init__":
                changed |= _changed_names(method)
    for name, value in sorted(references(thing).items()):
        if name not in changed:
            yield from _pieces(value, seen)


def _tree(function: types.FunctionType) -> ast.AST | None:
    """None for a lambda, whose line holds more than itself, and where there is no source."""
    if function.__code__.co_name != "<lambda>":
        with contextlib.suppress(OSError, TypeError, SyntaxError, IndexError):
            return ast.parse(textwrap.dedent(inspect.getsource(function.__code__))).body[0]
    return None


def _text(function: types.FunctionType) -> str:
    tree = _tree(function)
    if isinstance(tree, ast.FunctionDef):
        body = tree.body[1:] if ast.get_docstring(tree) else tree.body
        return "\n".join(ast.unparse(statement) for statement in body)
    return " ".join(
        f"{step.opname} {sorted(map(repr, value)) if isinstance(value, frozenset) else value!r}"
        for step in instructions(function.__code__)
        if not isinstance(value := step.argval, types.CodeType)
    )


_MUTATORS = frozenset({"append", "extend", "add", "update", "setdefault", "fill", "pop", "clear"})


def _changed_names(function: types.FunctionType) -> set[str]:
    """The variables and attributes that a function assigns to or fills."""
    tree = _tree(function)
    if tree is None:
        steps = list(instructions(function.__code__))
        names = {step.argval for step in steps if step.opname.startswith("STORE_")}
        if any(isinstance(step.argval, str) and step.argval in _MUTATORS for step in steps):
            held = references(function).items()
            names |= {name for name, value in held if isinstance(value, list | dict)}
        return names
    targets: list[ast.AST] = []
    for node in ast.walk(tree):
        if isinstance(getattr(node, "ctx", None), ast.Store):
            targets.append(node)
        elif (isinstance(node, ast.Attribute) and node.attr in _MUTATORS) or (
            isinstance(node, ast.keyword) and node.arg == "out"
        ):
            targets.append(node.value)
    names = set()
    for target in targets:
        while isinstance(target, ast.Subscript | ast.Attribute):
            if isinstance(target, ast.Attribute):
                names.add(target.attr)
            target = target.value
        names.add(getattr(target, "id", ""))
    return names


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
