"""Earlier runs of a simulator, checked and brought into the form of another problem."""

import os
import warnings
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from subsim_ray.api import reuse_tables
from subsim_ray.api.options import RunOptions
from subsim_ray.api.reuse_tables import Columns
from subsim_ray.identity.fingerprint import differing
from subsim_ray.method.search.density import read_by_noise
from subsim_ray.method.solver.guided import Guided
from subsim_ray.method.solver.records import ignored_columns
from subsim_ray.method.surrogate.earlier import EarlierRuns
from subsim_ray.method.surrogate.records import ReuseStage
from subsim_ray.model.checks import changeable
from subsim_ray.model.errors import InputError, InputWarning
from subsim_ray.model.layout import Layout
from subsim_ray.model.problem import Problem
from subsim_ray.model.spelling import listed
from subsim_ray.model.types import Bools, Floats, Ints
from subsim_ray.results.loading import load
from subsim_ray.results.result import Result
from subsim_ray.store.changes import Change, changes, override_for
from subsim_ray.store.description import MATCHING, Description, describe
from subsim_ray.store.run import read_outputs, read_run
from subsim_ray.store.writer import holds_simulations

Source = str | os.PathLike[str] | Result | Mapping[str, Any]
"""A run folder, a result, or a table: a file, a dict or a data frame."""


def earlier_runs(
    reuse: Any,
    problem: Problem,
    options: RunOptions,
    read: Callable[..., EarlierRuns] | None = None,
) -> EarlierRuns | None:
    """The runs that `reuse` names. None if there are none, or the run folder has them already."""
    given = list(reuse) if isinstance(reuse, list | tuple) else [] if reuse is None else [reuse]
    names = tuple(map(_name, given))
    if not given or _has_begun(options.get("run_dir"), names):
        return None
    problem.refresh()
    allowed = changeable(
        options.get("allow_changed"), bool(options.get("allow_changed_simulator", False))
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)  # The run itself gives them.
        description = describe(problem)
    parts = []
    for source, name in zip(given, names, strict=True):
        try:
            parts.append((read or read_source)(source, problem, description, allowed))
        except InputError as error:
            where = source if isinstance(source, str | os.PathLike) else name
            raise InputError(f"Cannot reuse {where}. {error}") from None
    width = min(p.outputs.shape[1] for p in parts)  # Margins come first, and some may lack them.
    values = np.vstack([p.values for p in parts])
    outputs = np.vstack([p.outputs[:, -width:] for p in parts])
    # A run that was reused before comes twice, and its values have then been rounded. But two runs
    # of a random simulator may agree by chance, so within one source each counts.
    keys = np.nan_to_num(np.hstack([values.astype(np.float32), outputs]))
    keys = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    if problem.noise is None:
        own = np.split(keys, np.cumsum([len(part.values) for part in parts])[:-1])
        keys = keys + len(keys) * np.concatenate([_earlier_copies(each) for each in own])
    rows = np.sort(np.unique(keys, return_index=True)[1])
    vouched = tuple(dict.fromkeys(change for part in parts for change in part.vouched))
    return EarlierRuns(values[rows], outputs[rows], names, vouched)


def _earlier_copies(keys: Ints) -> Ints:
    """For each key, how often it has come before."""
    order = np.argsort(keys, kind="stable")
    found = np.empty_like(keys)
    found[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return found


def warn_if_unused(result: Result) -> None:
    """An exact run looks at earlier ones only if it turns to an emulator."""
    history = result.run.history
    if len(history.stages) > 1 and not history.of(ReuseStage):
        warnings.warn(
            "The runs in reuse were not used, since this run had begun without them, or made no "
            "emulator. With emulate=True, a new run always learns from them.",
            InputWarning,
            stacklevel=3,
        )


def _name(source: Any) -> str:
    """It stays the same when the folder is moved, or sent to a cluster."""
    if isinstance(source, str | os.PathLike):
        return Path(os.path.normpath(Path(source).expanduser().absolute())).name
    if isinstance(source, Result):
        return source.run_dir.name if source.run_dir else "a result"
    if isinstance(source, Mapping) or hasattr(source, "columns"):
        return "a table"
    raise InputError(
        "reuse takes run folders, results, or tables of parameters and outputs (a file, a dict or "
        f"a data frame), and was given a {type(source).__name__}."
    )


def _has_begun(run_dir: Any, names: tuple[str, ...]) -> bool:
    if run_dir is None or not holds_simulations(folder := Path(run_dir).expanduser().absolute()):
        return False
    run = read_run(folder)
    if not (stages := run.history.of(ReuseStage)) and run.manifest.method == Guided.name:
        return len(run.history.stages) > 1  # An exact run takes them in after its level 0.
    if (before := stages[0].sources if stages else ()) != names:
        raise InputError(
            f"reuse counts only when a run begins, and the one in {folder} began with "
            f"{', '.join(before) or 'none'}. Leave reuse as it was. Or choose a new run folder, "
            "and give this one to reuse as well."
        )
    return True


def read_source(
    source: Any, problem: Problem, new: Description, allowed: Collection[str]
) -> EarlierRuns:
    if isinstance(source, str | os.PathLike):
        if not (path := Path(source).expanduser()).exists():
            raise InputError("There is no such folder or file.")
        source = load(path) if path.is_dir() else path
    if isinstance(source, Result):
        return _from_result(source, problem, new, allowed)
    columns = reuse_tables.columns_of(source)
    values, kept = values_in(problem, columns)
    outputs = reuse_tables.outputs_in(columns, problem, values)
    return _checked(values[kept], outputs[kept])


def _from_result(
    result: Result, problem: Problem, new: Description, allowed: Collection[str]
) -> EarlierRuns:
    if not result.is_posterior:
        raise InputError(
            f"A run of {result.run.manifest.method} does not keep the simulator's outputs. Give "
            "one of sample, rejection or mcmc."
        )
    history, old = result.run.history, result.run.manifest.problem
    found = {change.part: change for change in changes(old, new, problem)}
    lacking = old.observed_shape != new.observed_shape or not set(old.missing) <= set(new.missing)
    raw = _raw_outputs(result) if lacking or "summary" in found else None
    if _names_moved(old.names, new.names, history.table.derived is not None):
        raise InputError(
            "Its data had other names, or another order, and it kept its outputs in theirs. Leave "
            "it out, or give the data as it had them."
        )
    parts = ["simulator", *["summary", MATCHING] * (raw is None), *_ties_by_code(old, problem)]
    vouched = vouched_parts([found[part] for part in parts if part in found], allowed)
    if lacking and raw is None:
        raise InputError(_why_lacking(old, new))

    rows, summaries = history.table.values, history.table.summary
    if raw is None and (prior := result.prior) is not None:
        for stage in history.of(ReuseStage):
            rows = np.vstack([prior.values(stage.u), rows])
            summaries = np.vstack([stage.outputs, summaries])
    columns = dict(zip(old.layout.labels, rows.T, strict=True)) | known_in(old.layout, rows)
    values, kept = values_in(problem, columns, _ignored(result, problem))
    if raw is None:
        places = np.delete(np.arange(problem.present.size), old.missing)
        outputs = summaries[:, problem.present.ravel()[places]]
    else:
        outputs = reuse_tables.summarised(problem, raw, values)
    # A failure may have been the noise model's, or lain in a place that is missing now.
    if "noise" in found or old.missing != new.missing:
        kept &= ~np.isnan(outputs).any(axis=1)
    return _checked(values[kept], outputs[kept], vouched)


def _names_moved(old: list[str] | None, new: list[str] | None, has_derived: bool) -> bool:
    """Whether the new names may pick other outputs. A new heading alone picks the same."""
    if not old or not new or old == new:
        return False
    before = set(old)
    return has_derived or any(n in before and old[i : i + 1] != [n] for i, n in enumerate(new))


def _checked(values: Floats, outputs: Floats, vouched: tuple[str, ...] = ()) -> EarlierRuns:
    if not np.isfinite(outputs).all(axis=1).any():
        raise InputError("It holds no simulation that succeeded.")
    return EarlierRuns(values, outputs, vouched=vouched)


def vouched_parts(found: list[Change], allowed: Collection[str]) -> tuple[str, ...]:
    if refused := [change for change in found if change.allowed_as not in allowed]:
        override = override_for(refused)
        raise InputError(
            f"It was made with another {' and another '.join(map(str, refused))}. Leave it out."
            + (f" If both give the same answers, add {override}." if override else "")
        )
    return tuple(change.part for change in found)


def _ties_by_code(old: Description, problem: Problem) -> list[str]:
    """A folder has no values of these, so they must be tied as they were."""
    names = old.prior.keys() - {entry.name for entry in old.layout.entries}
    return [
        part
        for part in [f"prior of {name!r}" for name in sorted(names) if name in problem.prior]
        if part not in problem.code()
        or differing((old.code or {}).get(part, {}), problem.fingerprint_of(part).digests)
    ]


def _raw_outputs(result: Result) -> list[Floats | None] | None:
    """None unless the run kept them."""
    folder = result.run_dir
    found = read_outputs(folder, result.run.history.table) if folder else []
    return found if any(output is not None for output in found) else None


def _why_lacking(old: Description, new: Description) -> str:
    if old.observed_shape != new.observed_shape:
        return (
            f"Its outputs have shape {tuple(old.observed_shape)}, and these data have "
            f"{tuple(new.observed_shape)}. Leave it out."
        )
    places = listed([str(place) for place in old.missing if place not in new.missing])
    return (
        f"Its data were missing at {places} (counting from 0), so it kept no outputs there. Leave "
        "it out, or mark those places as missing. A run with keep_outputs=True keeps every place."
    )


def known_in(layout: Layout, rows: Floats) -> dict[str, Any]:
    """The constants and ties of some runs."""
    params = [layout.params(row) for row in rows] if layout.known else []
    return reuse_tables.flattened(
        {entry.name: [each[entry.name] for each in params] for entry in layout.known}
    )


def _ignored(result: Result, problem: Problem) -> list[str]:
    """The parameters that the earlier run's search has shown the simulator to ignore."""
    ignored = [result.layout.labels[column] for column in ignored_columns(result.run.history)]
    dropped = [p.name for p in result.layout if p.name not in problem.prior]
    if dropped := [name for name in dropped if name not in ignored]:
        warnings.warn(
            f"The reused runs had {listed(dropped)}, which this prior lacks. They hold only if the "
            "simulator ignores that.",
            InputWarning,
            stacklevel=6,
        )
    return ignored


def values_in(
    problem: Problem, columns: Columns, ignored: Collection[str] = ()
) -> tuple[Floats, Bools]:
    """Rows of this problem's parameters, and which of them agree with its constants and ties."""
    prior, layout, centre = problem.prior, problem.prior.layout, np.zeros(problem.prior.dimension)
    spare = {*prior.conditions(), *ignored}
    if problem.noise is not None:
        read = read_by_noise(problem, centre, problem.observed_summary)
        spare |= {layout.labels[column] for column in read}
    needed = [label for p in layout if p.name not in spare for label in p.labels]
    given = [label for label in layout.labels if label in columns and label not in ignored]
    absent = [label for label in needed if label not in columns and label not in spare]
    if absent := absent if given else layout.labels:
        raise InputError(
            f"It has no values of {listed(absent)}, which the simulator needs. It has "
            f"{listed(columns) or 'no columns'}."
        )
    names, labels = {p.name for p in layout}, set(layout.labels)
    if extra := [c for c in columns if c.partition("[")[0] in names and c not in labels]:
        raise InputError(f"It has {listed(extra)}, for which this prior has no place.")
    count = len(columns[given[0]])
    values = np.full((count, prior.dimension), np.nan)
    for index, label in enumerate(layout.labels):
        if label in given:
            values[:, index] = reuse_tables.numbers(columns, label)
            if np.isnan(values[:, index]).any() and label not in spare:
                row = int(np.argmax(np.isnan(values[:, index]))) + 1
                raise InputError(f"Run {row} has no value of {label}. Remove that row.")

    of_noise = problem.noise_parameters()
    kept, filled = np.ones(count, dtype=bool), np.where(np.isnan(values), 0.0, values)
    for label, now in known_in(layout, filled).items():
        if label in columns and label not in {*ignored, *of_noise}:
            before = columns[label]
            if now.dtype.kind in "fi" and before.dtype.kind in "fi":
                kept &= np.isclose(before, now, rtol=1e-9, atol=0)
            else:
                kept &= before.astype(str) == now.astype(str)
            if count and not kept.any():
                raise InputError(f"None of its runs has {label} as this prior fixes or ties it.")
    return values, kept
