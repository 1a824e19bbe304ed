"""The column of summaries, which for long outputs stays in the run folder until it is asked for."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np

from subsim_ray.model.types import Floats, Ints

LONG = 2000
"""Values in a summary from which it is not held: 10,000 such simulations would take 160 MB."""
_MOST_VALUES = 2_000_000  # that one calculation fetches at a time: 16 MB, and a few copies

Row = Callable[[], Floats]
"""Fetches one simulation's summary."""


class StoredRows:
    """A matrix whose rows are fetched when it is indexed. A pickled one becomes an array."""

    def __init__(self, rows: Sequence[Row], width: int) -> None:
        self.rows, self.shape = list(rows), (len(rows), width)
        self.size = len(rows) * width

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: Any) -> Floats:
        rows, columns = index if isinstance(index, tuple) else (index, slice(None))
        chosen = np.arange(len(self))[rows]
        found = np.empty((*chosen.shape, *np.empty(self.shape[1])[columns].shape))
        for place, row in np.ndenumerate(chosen):
            found[place] = self.rows[row]()[columns]
        return found

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return np.asarray(self[:], dtype=dtype)

    def __reduce__(self) -> Any:
        return np.asarray, (self[:],)


Summaries: TypeAlias = Floats | StoredRows


def taken(column: Any, rows: Any) -> Any:
    """Some rows of any column, without fetching them."""
    if isinstance(column, StoredRows) and (chosen := np.arange(len(column))[rows]).ndim:
        return StoredRows([column.rows[row] for row in chosen], column.shape[1])
    return column[rows]


def joined(columns: Sequence[Any]) -> Any:
    """Columns end to end, without fetching them."""
    if not any(isinstance(column, StoredRows) for column in columns):
        return np.concatenate(columns)
    parts = [c.rows if isinstance(c, StoredRows) else [row.copy for row in c] for c in columns]
    return StoredRows([row for part in parts for row in part], columns[0].shape[1])


def blocks(summaries: Summaries, rows: Ints | None = None) -> Iterator[Floats]:
    """All rows, or some, in pieces that fit the memory."""
    rows = np.arange(len(summaries)) if rows is None else rows
    size = _MOST_VALUES // summaries.shape[1] + 1 if is_long(summaries) else max(len(rows), 1)
    for start in range(0, len(rows), size):
        yield summaries[rows[start : start + size]]


def stride(summaries: Summaries, count: int) -> int:
    """At every how-manieth column to look, to hold `count` rows at once. Short ones are whole."""
    return count * summaries.shape[1] // _MOST_VALUES + 1 if is_long(summaries) else 1


def thinned(summaries: Summaries, rows: Ints) -> Floats:
    """Some rows, with evenly spaced columns of those that are too long."""
    return summaries[rows, :: stride(summaries, len(rows))]


def is_long(summaries: Summaries) -> bool:
    return bool(summaries.shape[1] >= LONG)
