"""The `along` of a problem: the time or position of each row of its data."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from subsim_ray.model.data.containers import size
from subsim_ray.model.errors import InputError


def check_along(data: Any, along: Any, owner: str = "the data") -> None:
    """Raise `InputError` unless `along` has a position for each row."""
    if along is None:
        return
    if isinstance(data, Mapping):
        if isinstance(along, Mapping) and (stray := [key for key in along if key not in data]):
            raise InputError(
                f"`along` has {stray[0]!r}, and {owner} have only "
                f"{', '.join(map(repr, data))}. Use their names."
            )
        for key, part in data.items():
            if isinstance(along, Mapping) or isinstance(part, Mapping) or size(part) > 1:
                check_along(part, along_of(along, key), f"the data of {key!r}")
        return
    if isinstance(along, str | Mapping) or np.ndim(along) != 1:
        raise InputError(
            "`along` must be a list with the time or position of each row of the data: numbers, "
            "dates or names. For data in a dict, it may be a dict of such lists."
        )
    try:
        shape = np.shape(data) or (1,)
    except ValueError:  # Ragged, so only a summary reads them.
        return
    if len(along) not in shape[:2]:
        raise InputError(
            f"`along` has {len(along):,} values, and {owner} have {shape[0]:,} rows. Give one for "
            "each row, missing ones included."
        )


def along_of(along: Any, key: Any) -> Any:
    """The positions for one key of data in a dict: its own, or those that all keys share."""
    return along.get(key) if isinstance(along, Mapping) else along
