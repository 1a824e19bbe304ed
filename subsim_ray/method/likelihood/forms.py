"""The forms in which a block of outputs can be modelled, each as rows that share one density.

- "vector": all outputs are one row.
- "screened": the same, without the outputs that show no dependence on the parameters.
- "compressed": one row of the parameters' linear predictions from all outputs.
- "replicates": independent rows from one distribution.
- "series": each step is a row, whose context is the steps before it.

A run gives the last two many rows to learn from. Arrays here have a line for each run, and the
observed data come last: they are encoded with the runs, and nothing is fitted to them.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, signal

from subsim_ray.method.likelihood import dependence
from subsim_ray.method.likelihood.blocks import FEWEST_ROWS, MOST_COLUMNS, Block
from subsim_ray.method.likelihood.distribution import Singles
from subsim_ray.method.likelihood.intervals import (
    AS_IT_IS,
    Column,
    best_scale,
    column_of,
    is_whole,
    scales_for,
)
from subsim_ray.model.types import Floats, Ints
from subsim_ray.stats.ridge import Ridge, ridge

_WIDEST_VECTOR = 30  # outputs; with more, a vector's covariance takes too many runs to learn
_WIDEST_UNSCREENED = 12  # up to which leaving outputs out, or compressing them, is not tried
_LONG_SERIES, _LAGS = 20, 4  # From this many steps a series has this many lags, and averages.
_SLOW = 0.5  # A series is learned by its changes if their sd is below this share of its own.
_SPREAD = 1.7  # It gives the size of a normal score an sd of 1.
_MOST_REGRESSORS = 1200  # or runs, in a compression: it costs the cube of the fewer
_COSTLY_SERIES = 1000  # values. A longer series takes so long that it must win, and not just tie.
_MEMORIES = (4.0, 16.0)  # steps, of those exponential averages


@dataclass(frozen=True)
class Form:
    """A form's name, and for "replicates" and "series" the columns of a row."""

    name: str
    columns: int = 0


@dataclass(frozen=True)
class Rows:
    """A block of every run in one form, with the axes (run, row, value).

    Attributes
    ----------
    cells
        A row's values, then how far their intervals reach below, then above.
    context
        1, and what else is known of each row; a single row if that is the same for all.
    log_factors
        For each run, what turns the rows' log probability into the outputs' log-likelihood.
    measure
        That of `Column` if the rows hold all the block's outputs, and otherwise "partial".
    used
        How many of the block's outputs it looks at.
    """

    cells: Singles
    context: Singles
    log_factors: Floats
    measure: str
    used: int

    @property
    def is_whole(self) -> bool:
        """Whether its likelihood is that of the block itself, and so compares with another's."""
        return self.measure not in ("partial", "mixed")


def candidate_forms(
    block: Block, outputs: Floats, parameters: Floats, stated: str, rng: np.random.Generator
) -> list[Form]:
    """The forms that are worth a fit, in order of preference. `stated` is the user's, or "auto"."""
    (length, width), count = block.places.shape, int(np.sum(block.places >= 0))
    whole = [Form("vector")] * (count <= _WIDEST_VECTOR)
    partial = [Form("screened"), Form("compressed")] * (count > _WIDEST_UNSCREENED)
    if stated == "vector" or not block.has_rows:
        return whole + partial
    if stated != "auto":
        return [Form(stated, width)]
    # A flat array may hold replicates of several values, one after another.
    for columns in range(width, MOST_COLUMNS + 1 if width == 1 else width + 1):
        if block.places.size % columns == 0 and block.places.size > columns:
            table = _table(outputs, block.places.reshape(-1, columns))[:-1]
            if dependence.are_exchangeable(table, parameters, rng):
                whole.insert(0, Form("replicates", columns))
                break
    series = [Form("series", width)] * (length >= FEWEST_ROWS)
    return whole + (series + partial if count <= _COSTLY_SERIES else partial + series)


def rows_of(
    form: Form,
    block: Block,
    outputs: Floats,
    parameters: Floats,
    relevance: Callable[[], Floats],
    rng: np.random.Generator,
) -> Rows | None:
    """The block in a form; None if the form would hold nothing, or the same as a simpler one.

    `relevance` gives `dependence.p_values` of the block's outputs.
    """
    if form.name in ("replicates", "series"):
        places = block.places.reshape(-1, form.columns)
        steps = np.flatnonzero((places >= 0).any(axis=1))
        table = _table(outputs, places[steps])
        table = table[
            :,
            :,
            np.nanmax(table[:-1], (0, 1), initial=-np.inf)
            > np.nanmin(table[:-1], (0, 1), initial=np.inf),
        ]
        if not table.size:
            return None
        if form.name == "replicates":
            return _plain_rows(table, parameters, rng)
        times = np.arange(len(places), dtype=float) if block.times is None else block.times
        return _series_rows(table, times[steps], parameters, rng)

    flat = outputs[:, block.places[block.places >= 0]]
    if form.name == "vector":
        kept = _independent(flat)
        return _plain_rows(flat[:, None, kept], parameters, rng) if len(kept) else None
    significant = dependence.discoveries(relevance())
    chosen = np.flatnonzero(significant.any(axis=0))
    if form.name == "compressed":
        summaries = _compressed(flat, significant, parameters)
        used = len(chosen) or flat.shape[1]
        return _partial(
            _plain_rows(summaries[:, None, _independent(summaries)], parameters, rng), used
        )
    if not 0 < len(chosen) <= min(_WIDEST_VECTOR, 0.8 * flat.shape[1]):
        return None
    kept = chosen[_independent(flat[:, chosen])]
    return (
        _partial(_plain_rows(flat[:, None, kept], parameters, rng), len(chosen))
        if len(kept)
        else None
    )


def _table(outputs: Floats, places: Ints) -> Floats:
    return np.where(places >= 0, outputs[:, places], np.nan)


def _independent(flat: Floats) -> Ints:
    """The columns that vary among the runs, and are no linear function of those before them."""
    centred = flat[:-1] - flat[:-1].mean(axis=0)
    varied = np.flatnonzero(np.ptp(flat[:-1], axis=0) > 0)
    standard = centred[:, varied] / np.abs(centred[:, varied]).max(axis=0, initial=0)
    if len(standard) < 2 * len(varied):  # With so few runs, chance alone would give a dependence.
        return varied
    rest = np.abs(np.diag(linalg.qr(standard, mode="r")[0]))
    return np.asarray(varied[rest > 1e-9 * np.linalg.norm(standard, axis=0)])


def _compressed(flat: Floats, significant: np.ndarray, parameters: Floats) -> Floats:
    """Ridge predictions of the parameters (Fearnhead and Prangle, 2012), each run's without it.

    Predictions that had seen their own run would make the posterior too narrow.
    """
    scores = dependence.normal_scores(flat)
    by_level = significant[0] if significant.any() else ~significant[0]
    features = np.hstack([scores[:, by_level], _SPREAD * np.abs(scores[:, significant[1]])])
    fits: list[tuple[Ridge, Floats]] = []
    step = 1
    # Neighbouring outputs often tell the same, and their sums have far fewer slopes to learn.
    while not fits or features.shape[1] / step > 2 * parameters.shape[1]:
        sums = np.add.reduceat(features, np.arange(0, features.shape[1], step), axis=1)
        if min(sums.shape) <= _MOST_REGRESSORS:
            sums /= sums.std(axis=0) + 1e-9
            fits.append((ridge(sums[:-1], parameters), sums[-1:]))
        step *= 4
    fit, of_data = min(
        fits, key=lambda pair: np.log(np.mean(pair[0].residuals ** 2, 0) + 1e-12).sum()
    )
    return np.vstack([parameters - fit.residuals, fit.predict(of_data)])


def _partial(rows: Rows, used: int) -> Rows:
    return Rows(rows.cells, rows.context, rows.log_factors, "partial", used)


def _plain_rows(table: Floats, parameters: Floats, rng: np.random.Generator) -> Rows:
    regressors = np.hstack([parameters, parameters**2])
    lines = np.moveaxis(table, 2, 0)
    columns = [column_of(y, best_scale(y[:-1], regressors, rng, False)) for y in lines]
    return _joined(columns, table, np.ones((1, 1, 1)))


def _joined(columns: list[Column], table: Floats, context: Floats) -> Rows:
    cells = np.stack([column.cells for column in columns], axis=3, dtype=np.float32)
    log_factors = np.sum([column.log_factors.sum(axis=1) for column in columns], axis=0)
    measures = {column.measure for column in columns}
    measure = "mixed" if "mixed" in measures else " and ".join(sorted(measures))
    used = int(np.sum(~np.isnan(table[-1])))
    cells = cells.reshape(*cells.shape[:2], -1)
    return Rows(cells, context.astype(np.float32, copy=False), log_factors, measure, used)


def _series_rows(
    table: Floats, times: Floats, parameters: Floats, rng: np.random.Generator
) -> Rows:
    """Each step, given the time and, of each column, the last steps, their sum and averages."""
    runs, length, _ = table.shape
    columns, gaps = [], np.diff(times, prepend=2 * times[0] - times[1:2].sum())
    elapsed = (times - times[0]) / (np.ptp(times) or 1.0)
    features: list[Floats] = [
        elapsed,
        np.abs(elapsed - 0.5),
        np.log(np.abs(gaps) + 1e-300),
        1.0 * (elapsed == 0),
    ]
    for values in np.moveaxis(table, 2, 0):
        known = ~np.isnan(values[-1])
        scale = best_scale(values[:-1], parameters, rng, True)
        latest = np.maximum.accumulate(np.where(known, np.arange(length), -1))
        before = np.where(latest >= 0, values[:, latest], np.nan)
        before = np.pad(before, ((0, 0), (1, 0)), constant_values=np.nan)[:, :-1]
        changes = values - before
        start = _start(values[:-1, known][:, 0], changes[:-1])
        before = np.where(np.isnan(before), start, before)
        # An output that moves little from step to step has its structure in the changes.
        if not 0 < np.nanstd(np.append(changes[:-1], 0)) < np.nanstd(values[:-1]) * _SLOW:
            columns.append(column_of(values, scale))
        elif is_whole(values):
            columns.append(column_of(values - before, AS_IT_IS))
        else:
            columns.append(column_of(values, scale, before))
        level = _standardised(scale.forward(before))
        features += [level, _standardised(scales_for(before.ravel()[:20_000])[-1].forward(before))]
        features += [1.0 * (before == before[:-1].min()), np.cumsum(before, axis=1)]
        features += [
            np.pad(level, ((0, 0), (lag, 0)), "edge")[:, :-lag]
            for lag in range(1, _LAGS if length >= _LONG_SERIES else 2)
        ]
        if length >= _LONG_SERIES:
            jumps = np.abs(np.diff(level, axis=1, prepend=level[:, :1]))
            features += [
                _average(y, memory) for y in (level, np.sqrt(jumps)) for memory in _MEMORIES
            ]
        if not known.all():
            features.append(1.0 * np.append(True, known[:-1]))
    context = [np.ones((runs, length), dtype=np.float32)]
    for feature in features:
        if np.ptp(feature) > 1e-9 * np.abs(feature).max():
            context.append(
                np.broadcast_to(_standardised(feature), (runs, length)).astype(np.float32)
            )
    return _joined(columns, table, np.stack(context, axis=2))


def _start(first: Floats, changes: Floats) -> float:
    """What stands for the value before the first. A series that never rises then never does."""
    changes = changes[~np.isnan(changes)]
    if len(changes) and (changes.max() <= 0 or changes.min() >= 0):
        return float(first.max() if changes.max() <= 0 else first.min())
    return float(np.quantile(first, 0.5, method="lower"))


def _average(y: Floats, memory: float) -> Floats:
    """The exponential moving average along each line, from its first value."""
    rate = 1 / memory
    return np.asarray(signal.lfilter([rate], [1, rate - 1], y - y[:, :1], axis=1) + y[:, :1])


def _standardised(y: Floats) -> Floats:
    """About the mean and in the sd, with far outliers drawn in."""
    standard = (y - y.mean()) / (y.std() + 1e-300)
    return np.asarray(
        np.clip(standard, -5 - np.log1p(np.abs(standard)), 5 + np.log1p(np.abs(standard)))
    )
