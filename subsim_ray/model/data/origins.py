"""Which file some data were read from.

`read_observed` returns a plain array, so a problem knows it again by its numbers. Data that have
been changed since are thus never credited to the file.
"""

import hashlib
from collections import OrderedDict
from dataclasses import dataclass
from typing import Any

import numpy as np

from subsim_ray.model.account import Account
from subsim_ray.model.data.containers import numbers

_MOST_REMEMBERED = 64
_remembered: OrderedDict[str, "Origin"] = OrderedDict()


@dataclass(frozen=True, eq=False)
class Origin:
    """Where the numbers whose `key_of` is `key` came from.

    Attributes
    ----------
    columns
        Their headings.
    along
        The heading and the cells of the column that says where each row lies.
    """

    key: str
    account: Account
    columns: tuple[str, ...] = ()
    along: tuple[str, Any] | None = None


def key_of(data: Any) -> str:
    """A digest of the numbers in some data; empty if they are not all numbers."""
    try:
        values = numbers(data)
    except Exception:  # With a summary, the data may be anything at all.
        return ""
    return hashlib.sha256(np.ascontiguousarray(values).tobytes()).hexdigest()


def remember(origin: Origin) -> None:
    _remembered[origin.key] = origin
    _remembered.move_to_end(origin.key)
    if len(_remembered) > _MOST_REMEMBERED:
        _remembered.popitem(last=False)


def origin_of(data: Any, stated: Origin | None = None) -> Origin | None:
    """The `stated` one if it is still that of `data`, or else the latest file that held them."""
    if stated is None and not _remembered:
        return None
    key = key_of(data)
    return stated if stated is not None and stated.key == key else _remembered.get(key)
