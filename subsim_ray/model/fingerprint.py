"""Short digests that change when the user's code or data change, and not otherwise."""

import ast
import contextlib
import hashlib
import inspect
import textwrap
import types
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from subsim_ray.model.types import Fingerprinted
from subsim_ray.model.user_code import instructions, is_users_module, references


def digest(thing: Any) -> str:
    """Digest data, or code with the helpers and constants that it uses.

    Comments, layout and file names do not count. Neither does what the code itself changes, such
    as a counter or a buffer, nor the inside of installed packages.
    """
    found = hashlib.sha256()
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
