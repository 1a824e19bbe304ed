"""Checking code against the digests in a run folder of format 2.

Release 0.2.0 walked as `Walk` does, but first worked out what calls write. It left out counters and
logs, and digested caches apart. The stored paths show which things it treated so. A path that is
not stored may also be a setting that has been added since, so it is passed over only if the source
plainly writes to it. Whatever stays unclear counts as a change. A folder that has been resumed
once holds today's digests.
"""

import ast
import re
import sys
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from types import FunctionType
from typing import Any

import numpy as np

from subsim_ray.identity import fingerprint
from subsim_ray.identity.code import definition_of, short
from subsim_ray.identity.walk import Digests, Route, Walk

_CACHED, _MEMBER = "?", "+"
"""The marks of format 2 on the digest of what calls may fill, and on a growing set's member."""
_GROWING_METHODS = ("append", "appendleft", "extend", "add", "update")

_Uses = dict[str, set[str]]
"""The ways in which source code uses each name, such as `calls` or `SETUP['gain']`."""


def differing(stored: Mapping[str, str], thing: Any, parameters: Collection[str]) -> list[str]:
    """The paths at which `thing` differs from its stored digests, worded for a message."""
    now = fingerprint.Fingerprint(thing)
    found = _OldWalk(stored, _uses_in(now.functions), parameters).digests(thing)
    # What runs in this process have filled in was absent or None, and so was not stored.
    filled = {path for path in now.drifted if now.digests.get(path) in (None, short("None\0"))}
    found = {path: digest for path, digest in found.items() if path not in filled}
    # Today's digests count too, since they alone know the values from before those runs.
    for path in stored.keys() & now.digests.keys():
        found[path] = "|".join(filter(None, [found.get(path), now.digests[path]]))
    return fingerprint.differing(stored, found)


class _OldWalk(Walk):
    """The walk of format 2, which the stored digests guide."""

    bulk_size = sys.maxsize

    def __init__(self, stored: Mapping[str, str], uses: _Uses, parameters: Collection[str]) -> None:
        super().__init__()
        self._stored, self._source_uses, self._parameters = stored, uses, parameters
        self._cached: list[tuple[str, Any, Route]] = []

    def digests(self, thing: Any, folder: Path | None = None) -> Digests:
        found = super().digests(thing, folder)
        for path, value, at in self._cached:
            whole = self._apart(value, at, _OldWalk({}, self._source_uses, self._parameters))
            found[path] = "|".join(_CACHED + short(digest) for digest in whole)
        return found

    def _unwrapped(self, thing: Any) -> Any:
        return thing

    def _items(self, items: Any, at: Route) -> None:
        # Of a set or an array that calls write to, the digest may be that of its label alone.
        bare = self._stored.get(at.path) == self._hashes[at.path][0].hexdigest()[:16]
        if not bare or isinstance(items, dict | list):
            super()._items(items, at)
        elif isinstance(items, set) and "read" in self._source_uses[_spelling(at.path)]:
            digest = _MEMBER + short(short("None"))
            self._alternatives |= {at.path + self._key(member, at): digest for member in items}

    def _counts(self, path: str, name: str, value: Any, at: Route) -> bool:
        if path in self._stored:
            if cached := self._stored[path].startswith(_CACHED):
                self._cached.append((path, value, at))
            return not cached
        uses = self._source_uses
        own, owner = uses[_spelling(path)] | uses[name], uses[_spelling(at.path)]
        if name.startswith("[") and owner & {"grown", "counted"}:
            is_parameter = any(name == f"[{parameter!r}]" for parameter in self._parameters)
            if is_parameter or not (own | owner) & {"read", "tested"}:
                return False
        if name in self._parameters and any(uses[n] for n in ("setattr", "vars", "__dict__")):
            return False
        if not own & {"counted", "reset", "assigned"}:
            return True
        # A value that the code tests for may be a setting, which was None when the run began.
        scratch = own & {"counted", "reset"} or "read" not in own or _is_blank(value)
        return value is not None and ("tested" in own or not scratch)


def _spelling(path: str) -> str:
    """The last name in a path with the keys after it, which is how `_name_of` spells it."""
    found = re.search(r"\w+(\[[^\]]*\])*$", re.sub(r" \(\d+\)", "", path))
    return found[0] if found else ""


def _is_blank(value: Any) -> bool:
    if type(value) is np.ndarray and value.dtype.kind in "biufc":
        return not value.any()
    return type(value) in (bool, int, float, str, list, dict) and not value


def _uses_in(functions: Iterable[FunctionType]) -> _Uses:
    uses: _Uses = defaultdict(set)
    for function in functions:
        code, tree = function.__code__, definition_of(function)
        if tree is None or code.co_name in ("__init__", "__post_init__"):
            continue
        local = {*code.co_varnames, *code.co_cellvars}
        for parent in ast.walk(tree):
            for node in ast.iter_child_nodes(parent):
                if isinstance(node, ast.Constant) and not isinstance(parent, ast.Subscript):
                    for name in (str(node.value), f"[{node.value!r}]"):  # As in hasattr or get.
                        uses[name].add("tested")
                elif name := _name_of(node):
                    use = _use_of(node, parent, tree)
                    is_local = isinstance(node, ast.Name) and name in local
                    if use and not (is_local and use in ("counted", "reset", "assigned")):
                        uses[name].add(use)
    return uses


def _name_of(node: ast.AST) -> str:
    """The name of a variable or attribute, or that of an item with a constant key. Else empty."""
    if isinstance(node, ast.Subscript) and isinstance(node.slice, ast.Constant):
        return f"{_name_of(node.value)}[{node.slice.value!r}]"
    return node.attr if isinstance(node, ast.Attribute) else getattr(node, "id", "")


def _use_of(node: Any, parent: ast.AST, function: ast.AST) -> str | None:
    """What `parent` does with `node`. None if it only picks an item by a constant key."""
    if isinstance(node.ctx, ast.Store):
        value = getattr(parent, "value", None)
        again = value is not None and _name_of(node) in map(_name_of, ast.walk(value))
        if isinstance(parent, ast.AugAssign) or (again and isinstance(value, ast.BinOp)):
            return "counted"
        return "reset" if not again and parent in ast.iter_child_nodes(function) else "assigned"
    if isinstance(parent, ast.Subscript) and node is parent.value:
        computed = "grown" if isinstance(parent.ctx, ast.Store) else "read"
        return None if isinstance(parent.slice, ast.Constant) else computed
    if isinstance(parent, ast.Attribute) and parent.attr in _GROWING_METHODS:
        return "grown"
    with_none = isinstance(parent, ast.Compare) and "value=None" in ast.dump(parent)
    conditional = isinstance(parent, ast.If | ast.IfExp | ast.BoolOp | ast.UnaryOp)
    return "tested" if with_none or conditional else "read"
