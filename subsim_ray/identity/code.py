"""Digests of what a function says, which leave out its name, comments, layout and docstring."""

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

from subsim_ray.identity.bytecode import handlers, steps

_Definition = ast.FunctionDef | ast.Lambda
_UNSAID = frozenset({"ctx", "kind", "type_comment", "annotation", "returns"})
_TAKES_MORE = 0x0C  # The flags of *args and **kwargs.


def short(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:16]


def code_digests(function: FunctionType) -> list[str]:
    """Two functions say the same if they share one of these.

    That of the source holds on every Python. That of the bytecode needs no source.
    """
    code = function.__code__
    compiled = _compiled(code)
    # The file may have been edited since it was imported, or since it was last read.
    for _ in range(2):
        source = "".join(linecache.getlines(code.co_filename, function.__globals__))
        if written := _written(source, code):
            return [written, compiled]
        linecache.checkcache(code.co_filename)
    return [compiled]


def _compiled(code: CodeType) -> str:
    more = code.co_flags & _TAKES_MORE
    arguments = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount + more.bit_count()]
    said = [(step.name, _constant(step.argument)) for step in steps(code)]
    return short(repr((arguments, code.co_argcount, more, said, handlers(code))))


def _constant(value: Any) -> Any:
    if isinstance(value, CodeType):
        return _compiled(value)
    if isinstance(value, frozenset):
        return sorted(map(repr, value))
    return repr(value)


@functools.lru_cache(maxsize=1024)
def _written(source: str, code: CodeType) -> str | None:
    """The digest of the definition in `source` that compiles to `code`, if there is one."""
    for node in _definitions(source).get(code.co_name, ()):
        if _compiled(code) in map(_compiled, _recompiled(node, code)):
            names = [argument.arg for argument in ast.walk(node.args) if type(argument) is ast.arg]
            return short(repr((names, _said(node.body))))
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


def _said(node: Any) -> Any:
    """A syntax tree as lists. Empty fields are left out, since each Python adds some."""
    if isinstance(node, list):
        return [_said(item) for item in node if not _is_remark(item)]
    if isinstance(node, ast.JoinedStr):
        return ["f", [_said(part) for part in node.values if getattr(part, "value", None) != ""]]
    if not isinstance(node, ast.AST):
        return repr(node)
    fields = [(name, value) for name, value in ast.iter_fields(node) if name not in _UNSAID]
    return [type(node).__name__, [(n, _said(v)) for n, v in fields if v is not None and v != []]]


def _is_remark(node: Any) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
