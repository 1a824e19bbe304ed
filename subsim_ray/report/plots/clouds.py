"""Pairs of parameters: the levels closing in, and where simulations failed."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.lines import Line2D

from subsim_ray.findings.record import Findings
from subsim_ray.method.subsim.levels import LevelStage, level_stages
from subsim_ray.model.types import Floats
from subsim_ray.report.learned import CORRELATIONS, strongest_pairs
from subsim_ray.report.plots.canvas import BLUE, FAINT, ORANGE, RED, Panel, Plot, legend
from subsim_ray.report.plots.posterior import NO_SAMPLES
from subsim_ray.report.plots.scales import (
    Names,
    Scale,
    choose,
    evenly,
    per_cent,
    prior_draws,
    scale_of,
    selection_note,
    typical,
)

_MOST_POINTS = 1000
_MOST_LEVELS = 8
_MOST_PAIRS = 3
_RATE_BINS = 14
_SHADES = LinearSegmentedColormap.from_list("levels", ["#9fd8cb", "#3f9fc4", "#1f5f9e", "#0b1f4b"])


@dataclass(frozen=True)
class Cloud:
    """Points of one colour."""

    label: str
    values: Floats
    colour: Any


def levels_plot(result: Findings, names: Names = None) -> Plot:
    columns = choose(result, names, 4)
    title = "The levels closing in" if result.chain_levels else "Samples within the prior"
    if not len(result.values):
        return Plot(title, NO_SAMPLES)
    clouds = _level_clouds(result)
    # The prior's draws set the scale, unless the samples have left them behind.
    first, last = clouds[0].values, clouds[-1].values
    extent = np.concatenate([first, _thinned(last, max(len(first) // 5, 20))])
    scales = {column: scale_of(result, column, extent[:, column]) for column in columns}
    caption = "Grey points are draws from the prior." if len(clouds) > 1 else ""
    if result.chain_levels:
        caption += " Each level is darker than the one before, and lies within it."
    caption += selection_note(result, columns, names)
    if len(columns) == 1:
        draw = partial(_strips, clouds, columns[0], scales[columns[0]])
        return Plot(title, caption, [Panel("The samples of each level", draw, wide=True)])
    across = len(columns) - 1
    cells = [(row, cell) for row in range(across) for cell in range(row + 1)]
    panels = [_pair(clouds, scales, columns[c], columns[r + 1], key=not r) for r, c in cells]
    return Plot(title, caption, panels, across, [row * across + cell for row, cell in cells])


def pairs_plot(result: Findings, names: Names = None) -> Plot:
    """The samples alone: for every pair of `names`, or else the most correlated pairs."""
    columns = choose(result, names, 4)
    if not len(result.values) or len(columns) < 2:
        return Plot(CORRELATIONS, "It takes samples of two parameters or more.", part="pairs")
    pairs = list(combinations(columns, 2))
    caption = "Each point is a sample."
    if names is None and len(columns) > 3:
        pairs = [(x, y) for x, y, _ in strongest_pairs(result, _MOST_PAIRS)]
        caption = f"{caption} These are the most correlated pairs."
    values = result.values[np.unique(typical(result.weights, _MOST_POINTS))]
    scales = {c: scale_of(result, c, values[:, c]) for pair in pairs for c in pair}
    clouds = [Cloud(result.view.legend, values, BLUE)]
    panels = [_pair(clouds, scales, x, y, key=False) for x, y in pairs]
    return Plot(CORRELATIONS, caption, panels, part="pairs")


def _level_clouds(result: Findings) -> list[Cloud]:
    history, clouds = result.run.history, []
    if len(drawn := prior_draws(result)):
        clouds.append(Cloud("prior", _thinned(drawn), FAINT))
    levels = history.of(LevelStage)
    shown = evenly(len(levels), _MOST_LEVELS)
    for index, shade in zip(shown, np.linspace(1, 0, len(shown))[::-1], strict=True):
        values = history.table.values[np.unique(levels[index].population.rows)]
        clouds.append(Cloud(f"level {index + 1}", _thinned(values), _SHADES(float(shade))))
    last = level_stages(history)[-1:]
    rows = result.sampled.population.rows
    if result.adjustment or not (last and np.array_equal(last[0].population.rows, rows)):
        values = result.values[np.unique(typical(result.weights, _MOST_POINTS // 3))]
        clouds.append(Cloud(result.view.legend, values, ORANGE))
    return clouds


def _thinned(values: Floats, most: int = _MOST_POINTS) -> Floats:
    return values[evenly(len(values), most)]


def _spread(values: Floats, scale: Scale, rng: np.random.Generator) -> Floats:
    """Whole numbers are shaken a little, or their points would hide each other."""
    return values + rng.uniform(-0.3, 0.3, len(values)) if scale.integer else values


def _dots(axes: Axes, x: Floats, y: Floats, colour: Any) -> None:
    alpha = 0.5 if colour == BLUE else 0.85
    size = 2.6 if colour == ORANGE else float(np.clip(40 / np.sqrt(len(x) + 1), 2.6, 3.6))
    axes.plot(x, y, "o", color=colour, ms=size, markeredgewidth=0, alpha=alpha, rasterized=True)


def _pair(clouds: Sequence[Cloud], scales: dict[int, Scale], x: int, y: int, *, key: bool) -> Panel:
    def draw(axes: Axes) -> None:
        rng = np.random.default_rng(0)
        for cloud in clouds:
            across, up = (_spread(cloud.values[:, c], scales[c], rng) for c in (x, y))
            _dots(axes, across, up, cloud.colour)
        scales[x].apply(axes, "x")
        scales[y].apply(axes, "y")
        if key:
            named = clouds if len(clouds) <= 3 else [clouds[0], clouds[1], clouds[-1]]
            marks = [Line2D([], [], marker="o", linestyle="", color=c.colour) for c in named]
            legend(axes, marks, [cloud.label for cloud in named])

    return Panel(f"{scales[y].label} against {scales[x].label}", draw)


def _strips(clouds: Sequence[Cloud], column: int, scale: Scale, axes: Axes) -> None:
    rng = np.random.default_rng(0)
    for row, cloud in enumerate(clouds):
        values = _spread(cloud.values[:, column], scale, rng)
        _dots(axes, values, row + rng.uniform(-0.32, 0.32, len(values)), cloud.colour)
    scale.apply(axes, "x")
    axes.set_yticks(range(len(clouds)), [cloud.label for cloud in clouds])
    axes.set_ylim(len(clouds) - 0.4, -0.6)


def failures_plot(result: Findings, names: Names = None) -> Plot:
    table, title = result.run.history.table, "Where simulations failed"
    failed = table.failed
    merit = _separation(result) if failed.any() else np.zeros(result.layout.dimension)
    columns = choose(result, names, 2 if result.layout.dimension > 5 else 5, merit)
    if not failed.any():
        return Plot(title, "No simulation failed.")
    extent = np.concatenate([_thinned(prior_draws(result)), _thinned(table.values[failed])])
    scales = {column: scale_of(result, column, extent[:, column]) for column in columns}
    rates = {column: _failure_rates(result, column, scales[column]) for column in columns}
    top = max(np.nan_to_num(shares).max() for shares in rates.values())
    panels = [
        Panel(f"Failures against {scales[c].label}", partial(_rates, rates[c], scales[c], top))
        for c in columns
    ]
    if len(columns) > 1:
        clouds = [
            Cloud("ran", _thinned(table.values[~failed], 2000), FAINT),
            Cloud("failed", _thinned(table.values[failed]), RED),
        ]
        x, y = sorted(sorted(columns, key=lambda column: -merit[column])[:2])
        panels.insert(0, _pair(clouds, scales, x, y, key=True))
    caption = (
        "Failures that gather in one region bias the answer; scattered ones mostly waste time."
    )
    if names is None and len(columns) < result.layout.dimension:
        caption += " These are the parameters that the failures depend on most."
    return Plot(title, caption, panels, 2 if len(panels) == 4 else 3, part="failures")


def _separation(result: Findings) -> Floats:
    """How much the share of failures varies along each column."""
    table = result.run.history.table
    order = np.argsort(table.u[:5000], axis=0)
    parts = np.array_split(table.failed[order], min(8, len(order)))
    return np.asarray(np.var([part.mean(axis=0) for part in parts], axis=0))


def _failure_rates(result: Findings, column: int, scale: Scale) -> Floats:
    table, edges = result.run.history.table, scale.edges(_RATE_BINS)
    tried = np.histogram(table.values[:, column], edges)[0]
    failed = np.histogram(table.values[table.failed, column], edges)[0]
    # A share of two or three simulations would tower over the real ones.
    return np.where(tried > min(4, len(table) / 100), failed / np.maximum(tried, 1), np.nan)


def _rates(shares: Floats, scale: Scale, top: float, axes: Axes) -> None:
    axes.stairs(shares, scale.edges(_RATE_BINS), fill=True, color=RED, alpha=0.3)
    axes.stairs(shares, scale.edges(_RATE_BINS), color=RED)
    scale.apply(axes, "x")
    axes.set(ylabel="simulations that failed", ylim=(0, 1.05 * top or 1))
    per_cent(axes)
