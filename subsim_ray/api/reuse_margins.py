"""Earlier runs for the emulators of a failure probability, in the form of `KnownRuns.of`."""

import contextlib
import os
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from subsim_ray.api import reuse, reuse_tables
from subsim_ray.api.limit_state import LimitState
from subsim_ray.method.reliability.criterion import Criterion
from subsim_ray.method.reliability.records import OUTPUTS
from subsim_ray.method.surrogate.earlier import EarlierRuns
from subsim_ray.method.surrogate.records import reused_runs
from subsim_ray.model.data.containers import like
from subsim_ray.model.errors import InputError, SimulationFailed
from subsim_ray.model.labels import PERFORMANCE
from subsim_ray.model.problem import Problem
from subsim_ray.model.spelling import listed
from subsim_ray.model.types import Floats
from subsim_ray.results.loading import load
from subsim_ray.results.rare_event import FailureResult
from subsim_ray.results.result import Result
from subsim_ray.store.changes import changes
from subsim_ray.store.description import Description, describe


def read_margins(
    criterion: Criterion, source: Any, problem: Problem, new: Description, allowed: Collection[str]
) -> EarlierRuns:
    """From a run of `failure_probability`, a table, or a run of the given problem's simulator."""
    if isinstance(source, str | os.PathLike):
        if not (path := Path(source).expanduser()).exists():
            raise InputError("There is no such folder or file.")
        source = load(path) if path.is_dir() else path
    if isinstance(source, FailureResult):
        return _of_result(criterion, source, problem, new, allowed)
    if isinstance(problem, LimitState) and problem.given is not None:
        return _of_calibration(source, problem, problem.given, allowed)
    if isinstance(source, Result):
        raise InputError(
            "It is no run of failure_probability, so it holds no performances. A calibration's "
            "runs count only together with given."
        )
    columns = reuse_tables.columns_of(source)
    values, kept = reuse.values_in(problem, columns)
    names = list(criterion.names) or [name for name in columns if name.startswith("margin[")]
    names = names if criterion.system else [PERFORMANCE]
    if not names or not set(names) <= set(columns):
        raise InputError(
            f"It needs the columns {listed(names or ['margin[0]', 'margin[1]', '...'])}, and has "
            f"{listed(columns)}."
        )
    outputs = np.column_stack([reuse_tables.numbers(columns, name) for name in names])
    return EarlierRuns(values[kept], outputs[kept])


def _of_result(
    criterion: Criterion,
    result: FailureResult,
    problem: Problem,
    new: Description,
    allowed: Collection[str],
) -> EarlierRuns:
    old, table = result.run.manifest.problem, result.run.history.table
    found = changes(old, new, problem)
    of_calls = ("simulator", "summary")
    vouched = reuse.vouched_parts([c for c in found if c.part.endswith(of_calls)], allowed)
    before = result.criterion
    same_kind = (before.system is None, before.names) == (criterion.system is None, criterion.names)
    if not same_kind or len(old.observed) != len(new.observed):
        raise InputError("It kept other margins, or had other data given. Leave it out.")
    rows, outputs = table.values, np.hstack([before.performances(table), table.summary[:, OUTPUTS]])
    u, inherited = reused_runs(result.run.history)
    if len(u) and inherited.shape[1] == outputs.shape[1] and result.prior is not None:
        rows, outputs = np.vstack([result.prior.values(u), rows]), np.vstack([inherited, outputs])
    columns = dict(zip(old.layout.labels, rows.T, strict=True)) | reuse.known_in(old.layout, rows)
    values, kept = reuse.values_in(problem, columns)
    return EarlierRuns(values[kept], outputs[kept], vouched=vouched)


def _of_calibration(
    source: Any, problem: LimitState, given: Problem, allowed: Collection[str]
) -> EarlierRuns:
    """They teach the likelihood. If the simulator is the performance, they teach that too."""
    runs = reuse.read_source(source, given, describe(given), allowed)
    further = np.full((len(runs.values), problem.prior.dimension - given.prior.dimension), np.nan)
    runs = replace(runs, values=np.hstack([runs.values, further]))
    whole = given.summary is None and given.present.all() and isinstance(source, Result)
    if whole and problem.shares_simulator:
        # The performance may read a part of the output that the calibration did not keep.
        with contextlib.suppress(LookupError, InputError, SimulationFailed):
            known = _performances(source, problem, given, runs.outputs)
            return replace(runs, outputs=np.hstack([known, runs.outputs]))
    return runs


def _performances(result: Result, problem: LimitState, given: Problem, outputs: Floats) -> Floats:
    """From the outputs as the simulator gave them. Raises `LookupError` if those are not known."""
    table, found = result.run.history.table, {}
    extras = table.derived.arrays() if table.derived else {}
    if table.derived and (table.derived.left_out or not isinstance(given.observed, Mapping)):
        raise LookupError
    rows = {row.tobytes(): index for index, row in enumerate(table.summary[:])}
    for place in np.flatnonzero(np.isfinite(outputs).all(axis=1)):
        output = like(given.observed, outputs[place])
        if isinstance(output, Mapping):
            output = {**output, **{n: x[rows[outputs[place].tobytes()]] for n, x in extras.items()}}
        found[place] = problem.performances(output)[1]
    known = np.full((len(outputs), len(next(iter(found.values())))), np.nan)
    known[list(found)] = list(found.values())
    return known
