"""Digests of a function's code, which leave out its name, comments, layout and docstring."""

import __future__

import ast
import copy
import functools
import hashlib
import linecache
import warnings
from collections.abc import Iterator
from types import CodeType, FunctionType
from typing import Any

from subsim_ray.identity.bytecode import translated

_Definition = ast.FunctionDef | ast.Lambda
_IGNORED_FIELDS = frozenset({"ctx", "kind", "type_comment", "annotation", "returns"})
_TAKES_MORE = 0x0C  # The flags of *args and **kwargs.


def short(text: str) -> str:
    """The first 16 hexadecimal digits of a text's SHA-256."""
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:16]


def code_digests(function: FunctionType) -> list[str]:
    """Two functions have the same code if they share one of these digests.

    The digest of the source holds on every Python, and that of the bytecode needs no source.
    """
    compiled = _bytecode_digest(function.__code__)
    definition = definition_of(function)
    return [compiled] if definition is None else [_source_digest(definition), compiled]


def definition_of(function: FunctionType) -> _Definition | None:
    """The syntax tree of a function, if its file still holds the source that it was made from."""
    code = function.__code__
    # The file may have been edited since it was imported, or since it was last read.
    for _ in range(2):
        source = "".join(linecache.getlines(code.co_filename, function.__globals__))
        if definition := _definition_in(source, code):
            return definition
        linecache.checkcache(code.co_filename)
    return None


@functools.lru_cache(maxsize=1024)
def _source_digest(definition: _Definition) -> str:
    names = [argument.arg for argument in ast.walk(definition.args) if type(argument) is ast.arg]
    return short(repr((names, _as_lists(definition.body))))


def _bytecode_digest(code: CodeType) -> str:
    more = code.co_flags & _TAKES_MORE
    arguments = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount + more.bit_count()]
    steps, handlers = translated(code)
    listed = [(step.name, _constant(step.argument)) for step in steps]
    return short(repr((arguments, code.co_argcount, more, listed, handlers)))


def _constant(value: Any) -> Any:
    if isinstance(value, CodeType):
        return _bytecode_digest(value)
    if isinstance(value, frozenset):
        return sorted(map(repr, value))
    return repr(value)


@functools.lru_cache(maxsize=1024)
def _definition_in(source: str, code: CodeType) -> _Definition | None:
    """The definition in `source` that compiles to `code`, if there is one."""
    for node in _definitions(source).get(code.co_name, ()):
        if _bytecode_digest(code) in map(_bytecode_digest, _recompiled(node, code)):
            return node
    return None


@functools.lru_cache(maxsize=64)
def _definitions(source: str) -> dict[str, list[_Definition]]:
    found: dict[str, list[_Definition]] = {}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tree = ast.parse(source)
    except (SyntaxError, ValueError, RecursionError):
        return found
    for node in ast.walk(tree):
        if isinstance(node, _Definition):
            found.setdefault(getattr(node, "name", "<lambda>"), []).append(node)
    return found


def _recompiled(node: _Definition, code: CodeType) -> Iterator[CodeType]:
    """The definition compiled alone, inside a function that has the variables it closes over."""
    tree = ast.parse(f"def outer({', '.join(code.co_freevars)}): pass")
    outer: Any = tree.body[0]
    if isinstance(node, ast.Lambda):
        outer.body = [ast.copy_location(ast.Expr(node), node)]
    else:
        outer.body = [copy.copy(node)]
        outer.body[0].name = "<defined>"  # Or a recursive function would close over itself.
    flags = code.co_flags & __future__.annotations.compiler_flag
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            module = compile(tree, "", "exec", flags, dont_inherit=True)
    except (SyntaxError, ValueError, RecursionError):
        return
    for wrapper in _inside(module):
        yield from _inside(wrapper)[-1:]  # Any before it are default values.


def _inside(code: CodeType) -> list[CodeType]:
    return [constant for constant in code.co_consts if isinstance(constant, CodeType)]


def _as_lists(node: Any) -> Any:
    """A syntax tree as lists. Empty fields are left out, since each Python adds some."""
    if isinstance(node, list):
        return [_as_lists(item) for item in node if not _is_docstring(item)]
    if isinstance(node, ast.JoinedStr):
        return [
            "f",
            [_as_lists(part) for part in node.values if getattr(part, "value", None) != ""],
        ]
    if not isinstance(node, ast.AST):
        return repr(node)
    fields = [(name, value) for name, value in ast.iter_fields(node) if name not in _IGNORED_FIELDS]
    return [
        type(node).__name__,
        [(n, _as_lists(v)) for n, v in fields if v is not None and v != []],
    ]


def _is_docstring(node: Any) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
