"""The gaps in the data, and the same gaps in an output, so that a summary meets both alike."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from subsim_ray.model.data.containers import is_pandas, unlabelled
from subsim_ray.model.data.names import Labelled


def gaps_of(data: Any) -> Any:
    """Where data are missing: a mask, or a dict of such for their parts. None if nowhere."""
    if is_pandas(data):
        return data.isna() if data.isna().to_numpy().any() else None
    if (parts := _parts(data)) is not None:
        within = {key: gaps_of(part) for key, part in parts.items()}
        return {key: gaps for key, gaps in within.items() if gaps is not None} or None
    try:
        found = np.asarray(np.isnan(np.ma.getdata(unlabelled(data))) | np.ma.getmask(data))
    except (TypeError, ValueError):
        return None
    if not found.any():
        return None
    return np.ma.array(found) if isinstance(data, np.ma.MaskedArray) else found


def count_gaps(gaps: Any) -> int:
    if isinstance(gaps, dict):
        return sum(map(count_gaps, gaps.values()))
    return int(np.asarray(gaps).sum())


def with_gaps(thing: Any, gaps: Any, filler: float = np.nan) -> Any:
    """A copy with `gaps`, marked as the data mark theirs. A part of another size is left alone."""
    if gaps is None:
        return thing
    if isinstance(gaps, dict) or (is_pandas(gaps) and np.shape(thing) != gaps.shape):
        return _in_parts(thing, _parts(gaps) or {}, filler)
    if np.shape(thing) != gaps.shape:
        return thing
    mask = np.asarray(gaps)
    if is_pandas(thing):
        return thing.mask(mask, filler)
    filled = np.where(mask, filler, thing)
    if isinstance(gaps, np.ma.MaskedArray) and np.isnan(filler):
        return np.ma.array(filled, mask=mask)
    return replace(thing, values=filled) if isinstance(thing, Labelled) else filled


def _in_parts(thing: Any, gaps: Mapping[Any, Any], filler: float) -> Any:
    if (parts := _parts(thing)) is not None and not isinstance(thing, list | tuple):
        changed: Any = thing.copy() if hasattr(thing, "copy") else copy.copy(thing)
        for key in parts.keys() & gaps.keys():
            changed[key] = with_gaps(parts[key], gaps[key], filler)
        return changed
    if not isinstance(thing, list | tuple | np.ndarray):
        return thing
    rows = [with_gaps(part, gaps.get(place), filler) for place, part in enumerate(thing)]
    if isinstance(thing, np.ndarray):
        return np.array(rows)
    return getattr(thing, "_make", type(thing))(rows)  # A named tuple is made differently.


def _parts(thing: Any) -> Mapping[Any, Any] | None:
    """Those of a dict, a data frame, a structured array, or a list or tuple that is no array."""
    if isinstance(thing, Mapping):
        return thing
    if is_pandas(thing):
        return dict(thing.items()) if thing.ndim == 2 else None
    if isinstance(thing, np.ndarray):
        return {name: thing[name] for name in thing.dtype.names or ()} or None
    if not isinstance(thing, list | tuple):
        return None
    try:
        np.asarray(thing, dtype=float)
    except (TypeError, ValueError):
        return dict(enumerate(thing))
    return None
