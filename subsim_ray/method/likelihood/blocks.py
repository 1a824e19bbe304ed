"""The data as tables whose structure can be learned: one for each experiment, or part of one."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from subsim_ray.model.data.containers import axes, is_table, size
from subsim_ray.model.data.experiments import Experiments
from subsim_ray.model.data.origins import Origin, origin_of
from subsim_ray.model.problem import Problem
from subsim_ray.model.types import Floats, Ints

MOST_COLUMNS = 8
"""Of a series or of a replicate. A wider table is taken as one vector."""
FEWEST_ROWS = 4
"""In a part of the data that is worth a table of its own."""
_MOST_BLOCKS = 4  # Each costs its own fits. The smaller ones are joined into one vector.


@dataclass(frozen=True)
class Block:
    """A table of the data. The likelihood is the product of those of the blocks.

    Attributes
    ----------
    name
        The experiment and the keys that it has in the data; empty if it is all of them.
    places
        For each row and column, the value's place in `Score.summary`, or -1 if it is missing.
    times
        The rows' positions, if they are numbers or dates that rise.
    """

    name: str
    places: Ints
    times: Floats | None = None

    @property
    def has_rows(self) -> bool:
        """Whether it has the shape of a series, or of replicates."""
        return len(self.places) > 1 and self.places.shape[1] <= MOST_COLUMNS


def blocks_of(problem: Problem) -> tuple[Block, ...]:
    """The tables of a problem's data, or of their summary.

    The entries of a dict that are equally long are the columns of one table.
    """
    present = problem.present.ravel()
    places, start = np.where(present, np.cumsum(present) - 1, -1), 0
    data, found = problem.data, []
    for name, part in (data.parts if isinstance(data, Experiments) else {"": data}).items():
        along = problem.along
        along = along.get(name) if name and isinstance(along, Mapping) else along
        own = places[start : (start := start + part.whole.size)]
        origin = origin_of(part.observed, problem.origins.get(name))
        by_length: dict[int, list[Block]] = {}
        for leaf in _leaves(part.form, str(name), own, along, origin):
            by_length.setdefault(len(leaf.places), []).append(leaf)
        for same in by_length.values():
            times = next((leaf.times for leaf in same if leaf.times is not None), None)
            label = str(name) if len(by_length) == 1 else ", ".join(leaf.name for leaf in same)
            found.append(Block(label, np.hstack([leaf.places for leaf in same]), times))
    found = [block for block in found if (block.places >= 0).any()]
    if len(found) == 1:
        return (found[0],)
    long = sorted((b for b in found if len(b.places) >= FEWEST_ROWS), key=lambda b: -b.places.size)
    long = long[: _MOST_BLOCKS - (len(found) > _MOST_BLOCKS)]
    rest = [block.places.ravel() for block in found if not any(block is own for own in long)]
    joined = [Block("the other data" * bool(long), np.concatenate(rest)[None])] if rest else []
    return (*long, *joined)


def _leaves(
    data: Any, name: str, places: Ints, along: Any, origin: Origin | None
) -> Iterator[Block]:
    """Each array within any dicts, as a table whose rows are its longer side or follow `along`."""
    if isinstance(data, Mapping):
        start = 0
        for key, part in data.items():
            own = places[start : (start := start + size(part))]
            times = along.get(key) if isinstance(along, Mapping) else along
            within = None if isinstance(part, Mapping) else origin_of(part)
            yield from _leaves(part, f"{name} {key}".strip(), own, times, within)
        return
    if along is None and origin is not None and origin.along:
        along = origin.along[1]
    elif along is None and is_table(data) and (rows := axes(data)[0]) is not None:
        along = rows.labels
    table = places.reshape((np.shape(data) or (1,))[0], -1)
    times = _times(along)
    length = len(times) if times is not None and len(times) in table.shape else max(table.shape)
    table = table if len(table) == length else table.T
    yield Block(name, table, times if times is not None and len(times) == length else None)


def _times(along: Any) -> Floats | None:
    """Positions as numbers, unless they are names or do not rise."""
    if along is None or isinstance(along, Mapping):
        return None
    for kind in (float, "M8[us]", "m8[us]"):
        try:
            times = np.asarray(along, dtype=kind).astype(float)
        except (TypeError, ValueError):
            continue
        return times if times.ndim == 1 and np.all(np.diff(times) > 0) else None
    return None
