"""Digesting large containers and arrays quickly, and without a copy of an array."""

import hashlib
import marshal
from collections import defaultdict
from collections.abc import Iterator
from itertools import chain
from pathlib import PurePath
from typing import Any

import numpy as np

_BLOCK = 1 << 20  # Values at a time, which is 8 MB of floats.
_MARSHAL_VERSION = 2  # The last whose bytes depend on values alone, and not on their identity.


def digest_in_bulk(container: Any) -> tuple[str, list[str], list[Any]]:
    """Digest nested lists, tuples and dicts one depth at a time, with all values of a type at once.

    Returns the digest of their structure and numbers, then their texts and paths, and then all
    other objects. The caller digests those two lists.
    """
    state, level = hashlib.sha256(), [container]
    numbers: dict[int, int] = {}  # Of lists and dicts by id, so that each is opened only once.
    texts: list[str] = []
    others: list[Any] = []

    def add(plain: Any) -> None:
        state.update(marshal.dumps(plain, _MARSHAL_VERSION))

    while level:
        groups: dict[type, list[Any]] = defaultdict(list)
        for thing in level:
            groups[type(thing)].append(thing)
        index = {kind: number for number, kind in enumerate(groups)}
        add(list(map(index.__getitem__, map(type, level))))
        level = []
        for kind, group in groups.items():
            if kind in (list, dict):
                fresh = {id(each): each for each in group if id(each) not in numbers}
                numbers.update(
                    zip(fresh, range(len(numbers), len(numbers) + len(fresh)), strict=True)
                )
                add(list(map(numbers.__getitem__, map(id, group))))
                group = list(fresh.values())
            if kind in (list, tuple, dict):
                add([kind.__name__, list(map(len, group))])
                level += chain.from_iterable(group)
                level += chain.from_iterable(map(dict.values, group)) if kind is dict else ()
            elif kind in (type(None), bool, int, bytes):
                add(group)
            elif kind in (float, complex) or (
                kind in np.ScalarType and np.dtype(kind).kind in "biufc"
            ):
                add(np.dtype(kind).str[1:])
                for block in array_bytes(np.array(group, dtype=kind)):
                    state.update(block)
            elif kind is str or issubclass(kind, PurePath):
                add("text")
                texts += map(str, group)
            else:
                add("other")
                others += group
    return state.hexdigest(), texts, others


def array_bytes(array: np.ndarray[Any, Any], as_type: Any = None) -> Iterator[bytes]:
    """An array's values in C order, a block at a time, however they lie in memory."""
    kind = array.dtype.newbyteorder("<") if as_type is None else as_type
    flags: Any = ["external_loop", "buffered", "zerosize_ok"]
    size = min(array.size, _BLOCK) or 1
    block: Any
    for block in np.nditer(
        array, flags, op_dtypes=[kind], order="C", casting="unsafe", buffersize=size
    ):
        if kind.kind in "fc" and (gaps := np.isnan(block)).any():
            block = np.where(gaps, kind.type(np.nan), block)  # NaNs differ in sign and payload.
        if kind.char in "gG":  # Long doubles are padded with whatever was in memory.
            high = block.astype(complex)
            block = np.stack([high, (block - high).astype(complex)], axis=1)
        yield block.tobytes()
