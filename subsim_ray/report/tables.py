"""A result as tables of named columns, and those as CSV or for pandas."""

import csv
import io
import re
from collections.abc import Callable, Collection
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subsim_ray.findings.level import Level
from subsim_ray.findings.record import Findings
from subsim_ray.model.data.derived import Derived
from subsim_ray.model.errors import InputError
from subsim_ray.model.layout import Parameter
from subsim_ray.model.spelling import did_you_mean
from subsim_ray.model.types import Floats, Ints
from subsim_ray.report.files import Where, creating, target
from subsim_ray.stats.weights import kish_ess, resample

Columns = dict[str, NDArray[Any]]

_DRAWS_PER_SAMPLE = 10
_MOST_VALUES = 20_000_000
_CELLS_AT_ONCE = 100_000
# In many countries a spreadsheet starts a new cell at a semicolon, even inside quotes.
_FORMULA = re.compile(r"""(?:^|(?<=[;\t\r\n]))(?=[ "]*[-=+@])""")


def equal_places(result: Findings) -> Ints:
    """The places of samples that stand for the result with equal weights.

    Unequal weights become repeats, by systematic resampling, with so many draws that it adds next
    to no error. Related samples stay together, so that an autocorrelation shows their kinship.
    """
    order = np.argsort(result.sampled.groups, kind="stable")
    weights = result.weights[order]
    if is_even(weights):
        return order
    effective = kish_ess(weights / weights.sum())
    count = min(_DRAWS_PER_SAMPLE * effective, _MOST_VALUES / result.layout.dimension)
    return order[resample(weights, int(max(count, effective, 1000)), np.random.default_rng(0))]


def is_even(weights: Floats) -> bool:
    return not len(weights) or bool(np.ptp(weights) <= 1e-12 * weights.max())


def unused(name: str, taken: Collection[str]) -> str:
    """`name`, with as many underscores after it as set it apart."""
    while name in taken:
        name += "_"
    return name


def _beside_parameters(result: Findings, values: Floats, own: Columns) -> Columns:
    """A column for each component, and then the table's own. Parameters keep their names."""
    columns: Columns = {}
    for parameter in result.layout:
        part = values[:, parameter.columns].astype(int if parameter.integer else float)
        for label, column in zip(parameter.labels, part.T, strict=True):
            columns[unused(label, columns)] = column
    for name, array in own.items():
        labels = Parameter(name, array.shape[1:], False, 0).labels
        for label, column in zip(labels, array.reshape(len(array), len(labels)).T, strict=True):
            columns[unused(label, columns)] = column
    return columns


def sample_outcomes(result: Findings, places: Ints | slice = slice(None)) -> Columns:
    """The outcomes of the samples at `places`, which may have any shape."""
    if result.sampled.distances is None and len(result.weights):
        return {}
    found = result.view.outcomes(result.own_summaries, result.distances)
    return {name: column[places] for name, column in found.items()}


def with_derived(own: Columns, derived: Derived | None, places: Any = slice(None)) -> Columns:
    """Some arrays, and after them the derived quantities of the rows at `places`."""
    found = dict(own)
    for name, array in derived.arrays().items() if derived else ():
        found[unused(name, found)] = array[places]
    return found


def _samples(result: Findings) -> Columns:
    own = with_derived({"weight": result.weights, **sample_outcomes(result)}, result.sample_derived)
    return _beside_parameters(result, result.values, own)


def _draws(result: Findings) -> Columns:
    places = np.random.default_rng(0).permutation(equal_places(result))
    own = with_derived(sample_outcomes(result, places), result.sample_derived, places)
    return _beside_parameters(result, result.values[places], own)


def simulation_columns(result: Findings) -> Columns:
    """What the table of all simulations holds beside parameters and summaries."""
    table, found = result.run.history.table, result.simulations
    failure = np.full(len(table), "", dtype=object)
    failure[table.failed] = [message.partition("\n")[0] for message in result.run.failures]
    names = ("stage", "chain", "step", "started", "seconds", "worker")
    own = result.view.outcomes(table.summary, table.distance)
    own = {**own, "failed": table.failed, "failure": failure} | {n: found[n] for n in names}
    return with_derived(own, table.derived)


def _simulations(result: Findings) -> Columns:
    table, problem = result.run.history.table, result.run.manifest.problem
    if not result.is_posterior:  # The others use the summaries for their own ends.
        return _beside_parameters(result, table.values, simulation_columns(result))
    places = np.delete(np.arange(len(problem.observed) + len(problem.missing)), problem.missing)
    summaries = {
        f"summary[{p}]": column for p, column in zip(places, table.summary[:].T, strict=True)
    }
    return _beside_parameters(result, table.values, simulation_columns(result) | summaries)


def _summary(result: Findings) -> Columns:
    rows = result.summary().rows
    names = next(iter(rows.values()), {})
    figures = {name: np.array([row[name] for row in rows.values()]) for name in names}
    return {"parameter": np.array(list(rows), dtype=object), **figures}


def _levels(result: Findings) -> Columns:
    names = [field.name for field in fields(Level) if field.repr]
    found = {name: np.array([getattr(level, name) for level in result.levels]) for name in names}
    found["tolerance"] = np.array(result.view.level_bounds)
    return {
        result.view.bound if name == "tolerance" else name: column for name, column in found.items()
    }


_TABLES: dict[str, Callable[[Findings], Columns]] = {
    "samples": _samples,
    "draws": _draws,
    "simulations": _simulations,
    "summary": _summary,
    "levels": _levels,
}


def columns_of(result: Findings, table: str) -> Columns:
    if table not in _TABLES:
        raise InputError(
            f"There is no table {table!r}. {did_you_mean(str(table), _TABLES)}"
            f"The tables are {', '.join(_TABLES)}."
        )
    return _TABLES[table](result)


def write_csv(columns: Columns, path: Where) -> Path:
    path = target(path, "CSV", ".csv")
    texts = [*columns, *(t for c in columns.values() if c.dtype.kind in "OU" for t in c)]
    # Excel reads UTF-8 only after a byte-order mark, which other programs are better without.
    encoding = "utf-8" if all(text.isascii() for text in texts) else "utf-8-sig"
    batch = max(_CELLS_AT_ONCE // len(columns), 1)
    with creating(path) as file:
        text = io.TextIOWrapper(file, encoding, errors="replace", newline="")
        writer = csv.writer(text)
        writer.writerow(map(_inert, columns))
        for start in range(0, n_rows(columns), batch):
            cells = (_cells(column[start : start + batch]) for column in columns.values())
            writer.writerows(zip(*cells, strict=True))
        text.detach()
    return path


def n_rows(columns: Columns) -> int:
    return len(next(iter(columns.values())))


def _cells(column: NDArray[Any]) -> list[Any]:
    cells: list[Any] = column.tolist()
    return list(map(_inert, cells)) if column.dtype.kind in "OU" else cells


def _inert(text: str) -> str:
    """Text that no spreadsheet takes for a formula."""
    return _FORMULA.sub("'", text)
