"""The user's functions, distributions and values, as they would write them."""

import ast
import functools
import inspect
import linecache
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from subsim_ray.identity.ownership import is_users_module
from subsim_ray.model.account import Account, Accountable, UsedFile

_MOST_ITEMS, _MOST_LETTERS = 6, 300


def spelt(value: Any, *, quotes: bool = False) -> str:
    """A value on one line. Of an object, only its type is told: its text may hold anything."""
    if isinstance(value, np.ndarray | np.generic):
        value = np.asarray(value)[: _MOST_ITEMS + 1].tolist() if value.ndim else value.item()
    if isinstance(value, Mapping):
        return ", ".join(f"{key} = {spelt(item, quotes=quotes)}" for key, item in value.items())
    if isinstance(value, list | tuple):
        items = [spelt(item, quotes=quotes) for item in value[:_MOST_ITEMS]]
        return f"[{', '.join(items)}{', …' * (len(value) > _MOST_ITEMS)}]"
    if isinstance(value, float):
        text = f"{value:.12g}"
        return f"{value:.6g}" if float(f"{value:.6g}") == value and len(text) > 8 else text
    if isinstance(value, str | Path):
        return _cut(f'"{value}"' if quotes else str(value))
    return str(value) if value is None or isinstance(value, int) else f"<{type(value).__name__}>"


def call(name: str, args: Any = (), keywords: Mapping[str, Any] | None = None) -> str:
    parts = [spelt(arg, quotes=True) for arg in args]
    parts += [f"{key}={spelt(value, quotes=True)}" for key, value in (keywords or {}).items()]
    return f"{name}({', '.join(parts)})"


def account_of(role: str, code: Any, args: Any = (), keywords: Any = None) -> Account:
    """One fact, headed `role`, on a function, a class or an instance, and the file that has it."""
    if type(code).__module__.startswith("subsim_ray") and isinstance(code, Accountable):
        return code.account()
    if isinstance(code, functools.partial):
        return account_of(role, code.func, (*code.args, *args), code.keywords | (keywords or {}))
    named = code
    while "__wrapped__" in getattr(named, "__dict__", ()):  # Not getattr, which a proxy answers.
        named = named.__wrapped__
    is_instance = not (inspect.isroutine(named) or isinstance(named, type | np.ufunc))
    named = type(named) if is_instance else named
    name = str(getattr(named, "__qualname__", None) or getattr(named, "__name__", "a function"))
    name, module = name.rpartition("<locals>.")[2], getattr(named, "__module__", None)
    path = _file_of(named) if module and is_users_module(module) else None
    file, lambdas = _code_in(path) if path else (None, {})
    if name == "<lambda>":
        own = named.__code__
        takes = ", ".join(own.co_varnames[: own.co_argcount])
        found = lambdas.get(own.co_firstlineno, [])
        found = [text for text in found if len(found) == 1 or text.startswith(f"lambda {takes}:")]
        text = found[0] if len(found) == 1 else f"a lambda in line {own.co_firstlineno}"
        text += f", in {file.name}" if file else ""
    else:
        place = file.name if file else module if module != "__main__" else None
        place = place and place.partition("._")[0]  # A library's public name.
        text = "an instance of " * is_instance + (f"{place}:{name}" if place else name)
    text = call(text, args, keywords) if args or keywords else text
    return Account({role: text}, (file,) if file else ())


def _file_of(named: Any) -> Path | None:
    function = getattr(named, "__call__", None) if isinstance(named, type) else named  # noqa: B004
    if (code := getattr(function, "__code__", None)) is not None:
        return Path(code.co_filename)
    name = getattr(sys.modules.get(getattr(named, "__module__", "")), "__file__", None)
    return Path(name) if isinstance(name, str) else None


def _code_in(path: Path) -> tuple[UsedFile | None, dict[int, list[str]]]:
    """A file of code, and its lambdas by their line."""
    try:
        return _parsed(path.name, path.read_bytes())
    except OSError:  # A notebook's cell has a name, and no file.
        cell = "".join(linecache.getlines(str(path)))
        return _parsed("notebook cell", cell.encode(errors="replace")) if cell else (None, {})


@functools.lru_cache(maxsize=32)
def _parsed(name: str, content: bytes) -> tuple[UsedFile, dict[int, list[str]]]:
    lambdas: dict[int, list[str]] = {}
    try:
        nodes = ast.walk(ast.parse(content)) if b"lambda" in content else ()
        for node in nodes:
            if isinstance(node, ast.Lambda):
                lambdas.setdefault(node.lineno, []).append(_cut(ast.unparse(node)))
    except (SyntaxError, ValueError, RecursionError):  # It may have been edited since it was run.
        lambdas = {}
    return UsedFile.of("code", name, content), lambdas


def _cut(text: str) -> str:
    return text if len(text) <= _MOST_LETTERS else f"{text[:_MOST_LETTERS]}…"
