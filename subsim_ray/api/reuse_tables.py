"""A user's table of parameters and outputs: its columns by name, and the outputs among them."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subsim_ray.model.data.arranging import within
from subsim_ray.model.data.containers import axes, is_table, like, unlabelled
from subsim_ray.model.errors import InputError, SimulationFailed
from subsim_ray.model.layout import Parameter
from subsim_ray.model.problem import Problem
from subsim_ray.model.spelling import listed
from subsim_ray.model.types import Floats
from subsim_ray.readers.observed import read_columns

Columns = Mapping[str, NDArray[Any]]
"""A value for each run, by a label such as `x[0]`."""


def columns_of(table: Any) -> Columns:
    """Those of a file, a data frame or a dict. A dict may hold dicts of columns."""
    if isinstance(table, Path):
        return read_columns(table)
    columns = flattened(dict(_pairs(table)))
    if len(lengths := {len(column) for column in columns.values()}) > 1:
        raise InputError(
            f"Its columns have from {min(lengths)} to {max(lengths)} rows. Give each a row for "
            "every run."
        )
    return columns


def _pairs(table: Any) -> Iterator[tuple[str, Any]]:
    for name, column in table.items():
        yield from _pairs(column) if isinstance(column, Mapping) else [(str(name), column)]


def flattened(arrays: Mapping[str, Any]) -> dict[str, NDArray[Any]]:
    """Arrays with a row for each run, as a column for each component."""
    columns: dict[str, NDArray[Any]] = {}
    for name, stated in arrays.items():
        try:
            array = np.array(list(stated))
        except (TypeError, ValueError):
            raise InputError(f"{name} must hold a row for each run, all of one shape.") from None
        labels = _labels(name, array.shape[1:])
        columns |= zip(labels, array.reshape(len(array), len(labels)).T, strict=True)
    return columns


def numbers(columns: Columns, label: str) -> Floats:
    try:
        return np.asarray(columns[label], dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"The column {label} must hold numbers ({error}).") from None


def outputs_in(columns: Columns, problem: Problem, values: Floats) -> Floats:
    """Rows as in `Score.summary`, with NaN for a run that failed."""
    present = problem.present
    flat = [f"summary[{place}]" for place in np.flatnonzero(present)]
    if any(label.startswith("summary[") for label in columns):
        if f"summary[{present.size}]" in columns:
            raise InputError(f"Its summaries have more values than the {present.size} of the data.")
        return _stacked(columns, flat)
    names = getattr(problem.simulator, "output_names", None)
    if names and all(name in columns for name in names):  # As the simulator would return them.
        return summarised(problem, list(_stacked(columns, list(names))), values)
    found = _stacked(columns, _output_labels(columns, problem))
    return summarised(problem, [like(problem.observed, row) for row in found], values)


def summarised(problem: Problem, outputs: Sequence[Any], values: Floats) -> Floats:
    """Raw outputs as rows of `Score.summary`. None stands for a run that failed."""
    found = np.full((len(outputs), problem.observed_summary.size), np.nan)
    values = np.where(np.isnan(values), problem.prior.values(np.zeros(values.shape[1])), values)
    for index, (output, row) in enumerate(zip(outputs, values, strict=True)):
        if output is not None:
            try:
                with np.errstate(all="ignore"):
                    found[index] = problem.score(output, row).summary
            except SimulationFailed:
                continue
    return found


def _output_labels(columns: Columns, problem: Problem) -> list[str]:
    """Those of a raw output's values, in the order of the data."""
    observed = problem.observed
    if isinstance(observed, Mapping):
        return _part_labels(observed)
    size = int(np.size(observed))
    for name in ("output", "outputs"):
        if own := [label for label in columns if label.partition("[")[0] == name]:
            forms = [_labels(name, shape) for shape in (np.shape(observed), (size,))]
            if fitting := [labels for labels in forms if set(labels) == set(own)]:
                return fitting[0]
            if len(own) == 1 == size:
                return own
            raise InputError(
                f"Its {name} are {listed(own)}, and the data call for {listed(forms[0])}."
            )
    rows = axes(observed)[0] if is_table(observed) and size == len(unlabelled(observed)) else None
    if rows is not None and rows.are_text and (not rows.loose or set(rows.labels) & set(columns)):
        return list(rows.labels)
    if (names := getattr(problem.simulator, "output_names", None)) and len(names) == size:
        return list(names)
    # Where the data have no names, their order is all that there is to go by.
    others = [label for label in columns if label.partition("[")[0] not in problem.prior]
    if len(others) != size:
        raise InputError(
            f"The data have {size:,} values, and it has {len(others):,} columns besides the "
            f"parameters ({listed(others)}). Keep only the outputs, in the order of the data, or "
            "name them output[0], output[1] and so on."
        )
    return others


def _part_labels(data: Any, name: str = "") -> list[str]:
    if not isinstance(data, Mapping):
        return _labels(name, np.shape(data))
    return [label for key, part in data.items() for label in _part_labels(part, within(name, key))]


def _labels(name: object, shape: tuple[int, ...]) -> list[str]:
    return Parameter(str(name), shape, False, 0).labels


def _stacked(columns: Columns, labels: list[str]) -> Floats:
    if absent := [label for label in labels if label not in columns]:
        raise InputError(f"The data call for the outputs {listed(absent)}, which it lacks.")
    return np.column_stack([numbers(columns, label) for label in labels])
