"""Regression adjustment of a result, and smoothed draws from one."""

import contextlib
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from subsim_ray._version import __version__
from subsim_ray.adjust.choice import REMOTE, Adjustment, adjust
from subsim_ray.adjust.smoothing import (
    MAX_DIMENSION,
    Allowed,
    Smoother,
    fit_smoother,
    integer_columns,
)
from subsim_ray.findings.record import Findings
from subsim_ray.method.prior_draws import allowed
from subsim_ray.method.streams import ADJUSTING, NO_STAGE, SMOOTHING, stream
from subsim_ray.model.checks import whole
from subsim_ray.model.errors import InputError, ResultWarning, RunFolderError
from subsim_ray.model.types import Floats, Ints
from subsim_ray.stats.weights import resample
from subsim_ray.store.archive import read_arrays, record_of, write_record
from subsim_ray.store.manifest import MANIFEST

_F = TypeVar("_F", bound=Findings)
_KEPT = "adjusted.npz"
_MAX_DRAWS = 10_000_000
_SMOOTHERS: WeakKeyDictionary[Findings, Smoother] = WeakKeyDictionary()
_NEEDS_PROBLEM = (
    "This result has a constraint, or a prior defined by your code, and was loaded without it. "
    "Load it with load(run_dir, problem)"
)
_MISFIT = (
    f"No adjustment was made: {REMOTE.reason}. The model may be unable to produce these data. "
    "If the simulator is deterministic, state the measurement error with `noise`."
)


@dataclass(frozen=True)
class Kept:
    """An adjustment in a run folder, and the state of the run that it is for."""

    state: str
    choice: Adjustment | None
    """None where release 0.2.0 gave up on it."""


def read_kept(result: Findings) -> Adjustment | None:
    if result.run_dir is None:
        return None
    with contextlib.suppress(RunFolderError):
        kept = record_of(read_arrays(result.run_dir / _KEPT), Kept)
        return kept.choice if kept is not None and kept.state == _state(result) else None
    return None


def keep(result: Findings, choice: Adjustment) -> None:
    """It only saves time, and the need for the user's code, so a failure to write is none."""
    if result.run_dir is not None and (result.run_dir / MANIFEST).exists():
        with contextlib.suppress(RunFolderError, OSError):
            write_record(result.run_dir / _KEPT, Kept(_state(result), choice), durable=False)


def _state(result: Findings) -> str:
    run = result.run
    return f"{__version__} {run.digest} {len(run.history.table)} {len(run.manifest.changes)}"


def adjusted(result: _F) -> _F:
    """Correct `result` for the gap that its tolerance leaves, if held-out fit favours that."""
    if result.adjustment is not None:
        return result
    choice = chosen(result)
    if choice.reason == REMOTE.reason:
        warnings.warn(_MISFIT, ResultWarning, stacklevel=3)
    return applied(result, choice)


def chosen(result: Findings) -> Adjustment:
    """The adjustment that suits `result`, from its run folder if that has it."""
    description, table = result.run.manifest.problem, result.run.history.table
    if result.has_noise:
        return Adjustment("none", "a noise model leaves no gap")
    if not result.is_abc:
        return Adjustment("none", "there is no tolerance to correct for")
    if (kept := read_kept(result)) is not None:
        return kept
    if result.prior is None or _lacks_constraint(result):
        raise InputError(f"{_NEEDS_PROBLEM} to adjust it.")
    places, weights = distinct(result)
    rows, constraint = result.sampled.population.rows[places], _constraint(result)
    rng, observed = stream(result.seed, NO_STAGE, ADJUSTING), description.observed_summary
    return adjust(table, observed, rows, weights, result.prior, constraint, rng)


def applied(result: _F, choice: Adjustment) -> _F:
    same = replace(result, adjustment=str(choice), form=choice.form)
    if (draws := choice.draws) is None:
        return same
    table, rows = result.run.history.table, result.sampled.population.rows[distinct(result)[0]]
    kept = draws.weights > 0
    u, values = draws.u[kept], draws.values[kept]
    rows = rows[_nearest(table.u[rows], u)]
    sampled = replace(
        result.sampled,
        u=u,
        values=values,
        weights=draws.weights[kept],
        groups=draws.fits[kept],
        distances=table.distance[rows],
        rows=rows,
        errors=draws.errors,
    )
    return replace(same, sampled=sampled)


def doubts(result: Findings) -> Iterator[str]:
    """What adjusting has shown to be wrong."""
    if result.adjustment == str(REMOTE):
        yield _MISFIT


def draw(result: Findings, n: int, seed: int | None = None) -> dict[str, NDArray[Any]]:
    """`n` smoothed, equally weighted draws from the posterior of `result`."""
    n, seed = whole("n", n, most=_MAX_DRAWS), None if seed is None else whole("seed", seed, 0)
    if not len(result.weights):
        raise InputError("This result has no samples to draw from yet. Run it further.")
    rng, layout = np.random.default_rng(seed), result.layout
    places, weights = distinct(result)
    if result.prior is None or _lacks_constraint(result):
        _say_repeated(f"{_NEEDS_PROBLEM} for smoothed draws.")
    elif layout.dimension > MAX_DIMENSION:
        _say_repeated(f"Smoothing is limited to {MAX_DIMENSION} dimensions.")
    elif not (integers := integer_columns(layout)).all():
        if result not in _SMOOTHERS:
            fitting = stream(result.seed, NO_STAGE, SMOOTHING)
            _SMOOTHERS[result] = fit_smoother(result.u[places], weights, fitting)
        u = _SMOOTHERS[result].draw(n, rng, integers, _constraint(result))
        return layout.arrays(result.prior.values(u))
    return layout.arrays(result.values[places[rng.permutation(resample(weights, n, rng))]])


def distinct(result: Findings) -> tuple[Ints, Floats]:
    """The places of the distinct samples that have weight, and their total weights."""
    _, places, copies = np.unique(result.u, axis=0, return_index=True, return_inverse=True)
    weights = np.bincount(copies.ravel(), result.weights).astype(float)
    kept = weights > 1e-15
    return places[kept], weights[kept]


def _lacks_constraint(result: Findings) -> bool:
    return result.problem is None and result.run.manifest.problem.constrained


def _constraint(result: Findings) -> Allowed | None:
    problem = result.problem
    return partial(allowed, problem) if problem and problem.constraint is not None else None


def _nearest(points: Floats, targets: Floats) -> Ints:
    """For each target, the place of the nearest point, in units of the points' spread."""
    centre, spread = points.mean(axis=0), points.std(axis=0) + 1e-12
    points, targets = (points - centre) / spread, (targets - centre) / spread
    halved = (points**2).sum(axis=1) / 2
    blocks = np.array_split(targets, len(targets) // 100 + 1)
    return np.concatenate([np.argmin(halved - block @ points.T, axis=1) for block in blocks])


def _say_repeated(reason: str) -> None:
    warnings.warn(
        f"The draws repeat the samples, unsmoothed. {reason}", ResultWarning, stacklevel=4
    )
