"""The digest of release 0.1.0, by which folders of format 1 know their problem.

It misses some edits, but must stay as it is: another digest here, or another value from a
`fingerprint()` method, refuses those folders. Newer folders use it for plain data, and
`fingerprint.py` for code.
"""

import ast
import contextlib
import dis
import functools
import hashlib
import inspect
import textwrap
import types
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, Protocol, runtime_checkable

import numpy as np

from subsim_ray.identity.bulk import array_bytes
from subsim_ray.identity.bytecode import with_nested
from subsim_ray.identity.ownership import is_users_module

_LITERALS = (float, int, str, bool, complex, type(None))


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
    state = hashlib.sha256()
    # What defeats this digest stopped 0.1.0 before it wrote a folder, so there is none to match.
    with contextlib.suppress(Exception):
        _add(thing, state.update, {})
    return state.hexdigest()[:16]


def _add(thing: Any, update: Callable[[bytes], None], seen: dict[int, Any]) -> None:
    """Give a hash the pieces of a thing, each followed by a zero byte."""
    if isinstance(thing, np.generic):
        thing = thing.item()
    if isinstance(thing, _LITERALS):
        update(f"{thing!r}\0".encode())
    elif isinstance(thing, list | tuple):
        update(b"%d items\0" % len(thing))
        _add_each(thing, update, seen)
    elif isinstance(thing, bytes):
        update(thing + b"\0")
    elif isinstance(thing, np.ndarray):
        update(f"{thing.shape}\0".encode())
        if thing.dtype.kind in "biuf":
            for block in array_bytes(np.asarray(thing), np.dtype("<f8")):
                update(block)
            update(b"\0")
    elif isinstance(thing, Mapping):
        for pair in thing.items():
            update(b"2 items\0")
            _add_each(pair, update, seen)
    elif id(thing) not in seen:
        seen[id(thing)] = thing  # Held, so that the id stays its own.
        if isinstance(thing, Fingerprinted) and not isinstance(thing, type):
            _add(thing.fingerprint(), update, seen)
        else:
            name, parts = _code_parts(thing)
            update(b"" if name is None else f"{name}\0".encode())
            _add_each(parts, update, seen)


def _add_each(things: Iterable[Any], update: Callable[[bytes], None], seen: dict[int, Any]) -> None:
    for thing in things:
        if type(thing) in _LITERALS:  # The same as `_add` does, in half the time.
            update(f"{thing!r}\0".encode())
        else:
            _add(thing, update, seen)


def _code_parts(thing: Any) -> tuple[str | None, list[Any]]:
    """The name or source of some code, and what it refers to but does not assign to."""
    name, changed = None, set()
    if isinstance(thing, types.MethodType):
        name = thing.__name__
    elif isinstance(thing, types.FunctionType) and is_users_module(thing.__module__):
        name, changed = _text(thing), _changed_names(thing)
    elif not is_users_module(getattr(thing, "__module__", type(thing).__module__)):
        name = str(getattr(thing, "__name__", type(thing).__name__))
    else:
        for method in _references(thing if isinstance(thing, type) else type(thing)).values():
            if isinstance(method, types.FunctionType) and method.__name__ != "__init__":
                changed |= _changed_names(method)
    return name, [value for key, value in sorted(_references(thing).items()) if key not in changed]


def _tree(function: types.FunctionType) -> ast.AST | None:
    """A function's syntax tree. None without source, or for a lambda, whose line holds more."""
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
        for step in _instructions(function.__code__)
        if not isinstance(value := step.argval, types.CodeType)
    )


_MUTATORS = frozenset({"append", "extend", "add", "update", "setdefault", "fill", "pop", "clear"})


def _changed_names(function: types.FunctionType) -> set[str]:
    """The variables and attributes that a function assigns to or fills."""
    tree = _tree(function)
    if tree is None:
        steps = list(_instructions(function.__code__))
        names = {step.argval for step in steps if step.opname.startswith("STORE_")}
        if any(isinstance(step.argval, str) and step.argval in _MUTATORS for step in steps):
            held = _references(function).items()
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


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    """The bytecode of a function and of those nested in it."""
    return (step for each in with_nested(code) for step in dis.get_instructions(each))


def _references(thing: Any) -> dict[str, Any]:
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
    steps = list(_instructions(code))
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
