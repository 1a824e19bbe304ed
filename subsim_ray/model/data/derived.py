"""Derived quantities: the outputs that the data lack, such as forecasts."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from subsim_ray.model.data.arranging import within
from subsim_ray.model.data.containers import axes, is_table, lines, ndim, numbers
from subsim_ray.model.layout import Parameter
from subsim_ray.model.types import Floats

MOST_DERIVED = 1000
"""Values kept of one simulation. A judgement: with 10,000 samples they take 80 MB."""


@dataclass(frozen=True, eq=False)
class Derived:
    """Those of one simulation, or a row for each of several. NaN where one was not given."""

    labels: tuple[str, ...]
    values: Floats
    left_out: tuple[str, ...] = ()
    """The first few that were too large to keep."""

    @classmethod
    def of(cls, extras: Sequence[tuple[str, Any]]) -> "Derived | None":
        """The numbers among some named things, the smallest things first if not all fit."""
        arrays = sorted(
            (array for name, thing in extras for array in _arrays(name, thing)),
            key=lambda array: array[2].size,
        )
        found: dict[str, float] = {}
        left_out = []
        for name, rows, values in arrays:
            if len(found) + values.size > MOST_DERIVED:
                left_out.append(name or "further rows")
            elif rows is None:
                labels = Parameter(name, values.shape, False, 0).labels
                found.update(zip(labels, values.ravel(), strict=True))
            else:
                labels = [f"{name}[{row}]" if name else str(row) for row in rows]
                found.update(zip(labels, values, strict=True))
        if not found and not left_out:
            return None
        return cls(tuple(found), np.array(list(found.values()), dtype=float), tuple(left_out[:5]))

    @classmethod
    def joined(cls, parts: Sequence["Derived | None"], counts: Sequence[int]) -> "Derived | None":
        """One below the other, by their labels. `counts` says how many rows each stands for."""
        given = [part for part in parts if part is not None]
        if not given:
            return None
        kinds = dict.fromkeys(part.labels for part in given)
        labels = tuple(dict.fromkeys(label for kind in kinds for label in kind))[:MOST_DERIVED]
        column = {label: index for index, label in enumerate(labels)}
        # The spare column at the end takes what is beyond the limit.
        places = {kind: [column.get(label, -1) for label in kind] for kind in kinds}
        values = np.full((sum(counts), len(labels) + 1), np.nan)
        for part, count, end in zip(parts, counts, np.cumsum(counts), strict=True):
            if part is not None:
                values[end - count : end, places[part.labels]] = part.values
        left_out = dict.fromkeys(name for part in given for name in part.left_out)
        return cls(labels, values[:, :-1], tuple(left_out)[:5])

    def __getitem__(self, rows: Any) -> "Derived":
        return replace(self, values=self.values[rows])

    def arrays(self) -> dict[str, Floats]:
        """By name, with the components of an array together again."""
        groups: dict[str, list[int]] = {}
        for column, label in enumerate(self.labels):
            groups.setdefault(re.sub(r"\[[\d,]+\]$", "", label), []).append(column)
        found = {}
        for name, columns in groups.items():
            labels = [self.labels[column] for column in columns]
            shape = tuple(int(n) + 1 for n in re.findall(r"\d+", labels[-1][len(name) :]))
            if np.prod(shape) == len(labels) and labels == Parameter(name, shape, False, 0).labels:
                found[name] = self.values[:, columns].reshape(len(self.values), *shape)
            else:
                found.update(zip(labels, self.values.T[columns], strict=True))
        return found


def _arrays(name: str, thing: Any) -> Iterator[tuple[str, Sequence[Any] | None, Floats]]:
    """Each array of numbers in a thing, with its name and those of its rows."""
    rows, columns = axes(thing) if is_table(thing) else (None, None)
    if isinstance(thing, Mapping):
        for key, part in thing.items():
            yield from _arrays(within(name, key), part)
    elif columns is not None and ndim(thing) == 2:
        for key, part in zip(columns.labels, lines(thing, 1), strict=True):
            yield from _arrays(within(name, key), part)
    else:
        try:
            if is_table(thing) or np.asarray(thing).dtype.kind in "biuf":
                yield name, rows.labels if rows else None, numbers(thing).reshape(np.shape(thing))
        except (TypeError, ValueError):
            return  # Such as a solver's message.
