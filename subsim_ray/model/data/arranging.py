"""An output, or a noise's setting, put in the order of the data by the rule in `names.py`."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from subsim_ray.model.data.containers import (
    axes,
    has_names,
    is_pandas,
    is_table,
    like,
    lines,
    ndim,
    numbers,
    size,
    taken,
    unlabelled,
)
from subsim_ray.model.data.names import Labelled, Names, find, others, places
from subsim_ray.model.errors import InputError


@dataclass
class Arranger:
    """Arranges one output. `extras` then lists what the data lack, each under a name.

    Attributes
    ----------
    stage
        "output" for one that is compared as it is. "raw" for one that goes to a summary, which may
        well take tables of any length. "summary" for what that returns, whose labels may be left
        over from sorting.
    """

    stage: Literal["output", "raw", "summary"] = "output"
    extras: list[tuple[str, Any]] = field(default_factory=list)

    def arranged(self, output: Any, data: Any, name: str = "") -> Any:
        if not has_names(output) or not has_names(data):
            return output
        if isinstance(data, Mapping):
            return self._as_dict(output, data, name)
        if isinstance(output, Mapping):
            return self._from_dict(output, data, name)
        return self._as_table(output, data, name)

    def _as_dict(self, output: Any, data: Mapping[Any, Any], name: str) -> Any:
        if isinstance(output, Counter) and self.stage == "raw":
            return output  # Its keys are part of the outcome.
        wanted = Names(list(data))
        if isinstance(output, Mapping):
            offered: Names | None = Names(list(output))
            parts = list(output.values())
        else:
            axis = ndim(output) - 1
            offered, parts = axes(output)[axis], lines(output, axis)
            # The keys of whole arrays need not be the names of single values.
            wanted = replace(wanted, loose=not axis and size(data) != len(data))
        found = self._parts(output, parts, offered, wanted, list(data.values()), name)
        return output if found is None else dict(zip(data, found, strict=True))

    def _from_dict(self, output: Mapping[Any, Any], data: Any, name: str) -> Any:
        offered, parts = Names(list(output)), list(output.values())
        axis = _axis_named(data, offered)
        if (wanted := axes(data)[axis]) is None:
            return output
        found = self._parts(output, parts, offered, wanted, lines(data, axis), name)
        if found is None:
            return output
        if self.stage == "raw" and is_pandas(data) and data.ndim == 2 and axis:
            return dict(zip(data.columns, found, strict=True))  # They need not be numbers.
        stacked = np.stack([numbers(part).ravel() for part in found], axis=axis)
        return like(data, stacked) if stacked.size == size(data) else stacked.squeeze()

    def _parts(
        self,
        output: Any,
        parts: list[Any],
        offered: Names | None,
        wanted: Names,
        data: list[Any],
        name: str,
    ) -> list[Any] | None:
        """The output's part for each part of the data, itself arranged."""
        if offered is None or (order := self._places(output, wanted, offered, name)) is None:
            return None
        for place in others(order, len(parts)):
            self.extras.append((within(name, offered.labels[place]), parts[place]))
        found = []
        for place, label, own in zip(order, wanted.labels, data, strict=True):
            part = self.arranged(parts[place], own, within(name, label))
            if self.stage != "raw" and size(part) != size(own):
                raise InputError(
                    f"{self._owner(within(name, label))} has {size(part):,} values, and the data "
                    f"have {size(own):,} there. Make them the same."
                )
            found.append(part)
        return found

    def _as_table(self, output: Any, data: Any, name: str) -> Any:
        (rows, columns), (own_rows, own_columns) = axes(data), axes(output)
        if ndim(output) == 1 and size(data) != len(unlabelled(data)):
            return output
        found = output
        if ndim(output) == 2 and (order := self._places(output, columns, own_columns, name)):
            if spare := others(order, unlabelled(output).shape[1]):
                self.extras.append((name, taken(output, 1, spare)))
            found = taken(output, 1, order)
            found = lines(found, 1)[0] if ndim(data) == 1 else found
        if (order := self._places(output, rows, own_rows, name)) is None:
            return found
        if spare := others(order, len(unlabelled(found))):
            self.extras.append((name, taken(found, 0, spare)))
        found = taken(found, 0, order)
        return like(data, found.values) if isinstance(found, Labelled) else found

    def _places(
        self, output: Any, wanted: Names | None, offered: Names | None, name: str
    ) -> list[int] | None:
        owner = self._owner(name)
        if wanted is None or offered is None:
            return None
        if self.stage == "summary" and is_table(output) and not wanted.are_text:
            return None
        if self.stage == "raw" and not isinstance(output, Labelled):
            if len(set(offered.labels)) < len(offered.labels):
                return None
            found = find(wanted, offered, owner) or []
            lacks, has_more = None in found, bool(others(found, len(offered.labels)))
            # Times of events, or whole numbers left by a filter or a count, differ by chance.
            if (lacks and not wanted.are_text) or (has_more and wanted.are_whole):
                return None
            # The summary may ignore some of the data, or tell them from an output by their names.
            if (lacks and not has_more) or set(found) == {None}:
                return None
        return places(wanted, offered, owner)

    def _owner(self, name: str) -> str:
        owner = "The summary of the output" if self.stage == "summary" else "The simulator's output"
        return f"{owner} {name!r}" if name else owner


def within(name: str, key: Any) -> str:
    """The name of a part of something that may itself have a name."""
    return f"{name}.{key}" if name else str(key)


def spread(setting: Any, data: Any, owner: str) -> NDArray[Any]:
    """A setting at each point of the data, as objects: numbers, or the names of parameters."""
    shape = (size(data),) if isinstance(data, Mapping) else np.shape(data)
    if has_names(setting) and has_names(data):
        if isinstance(setting, Mapping):
            offered, parts = Names(list(setting)), list(setting.values())
        else:
            first = ndim(setting) - 1
            offered, parts = axes(setting)[first] or Names(range(0)), lines(setting, first)
        if isinstance(data, Mapping):
            axis, wanted, own = 0, Names(list(data)), list(data.values())
        else:
            axis = 1 if is_table(setting) and ndim(setting) == 2 else _axis_named(data, offered)
            wanted, own = axes(data)[axis] or Names(range(0)), lines(data, axis)
        if (order := places(wanted, offered, owner)) is None and len(parts) == len(own):
            order = None if isinstance(setting, Mapping) else list(range(len(own)))
        if order is not None:
            found = [spread(parts[p], o, owner).ravel() for p, o in zip(order, own, strict=True)]
            joined = np.stack(found, axis=1) if axis else np.concatenate(found)
            return joined.reshape(shape)
    if isinstance(setting, Mapping):
        raise InputError(f"{owner} must be a number or a list: the data have none of its names.")
    try:
        return np.broadcast_to(np.array(unlabelled(setting), dtype=object), shape)
    except ValueError:
        raise InputError(
            f"{owner} has shape {np.shape(setting)} where the data have {shape}. Give one value, "
            "one for each column, or one for each point."
        ) from None


def square(matrix: Any, data: Any, owner: str) -> NDArray[Any]:
    """A matrix with a row and a column for each value of the data, in their order."""
    wanted = Names(list(data)) if isinstance(data, Mapping) else None
    wanted = axes(data)[0] if is_table(data) else wanted
    if is_table(matrix) and ndim(matrix) == 2 and wanted and len(wanted.labels) == size(data):
        rows, columns = axes(matrix)
        # Headings alone name the rows too.
        rows = columns if rows is None or isinstance(rows.labels, range) else rows
        for axis, offered in enumerate((rows, columns)):
            if (order := places(wanted, offered, owner)) is not None:
                if max(order) >= np.shape(matrix)[axis]:
                    break  # It is not square, which the noise will say.
                matrix = taken(matrix, axis, order)
    try:
        return numbers(unlabelled(matrix))
    except (TypeError, ValueError):
        raise InputError(f"{owner} must be a matrix of numbers.") from None


def _axis_named(table: Any, offered: Names) -> int:
    """The axis of the data that some names are meant for: the columns, unless the rows fit."""
    rows, columns = axes(table)
    for axis, names in ((1, columns), (0, rows)):
        if names is not None and find(replace(names, loose=True), offered, "A dict or series"):
            return axis
    return ndim(table) - 1
