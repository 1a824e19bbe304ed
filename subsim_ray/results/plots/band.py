"""Simulations against the data."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from subsim_ray.method.estimates import quantiles
from subsim_ray.model.description import Description
from subsim_ray.model.types import Floats
from subsim_ray.results.plots.canvas import BLUE, INK, PALE, Panel, Plot, legend
from subsim_ray.results.plots.scales import whole_ticks

_MOST_POINTS = 600
_MOST_SERIES = 6
_FEWEST_FOR_A_LINE = 8
_PROBABILITIES = [0.025, 0.25, 0.5, 0.75, 0.975]


@dataclass(frozen=True)
class Series:
    """Observed values in order, with NaN where one is missing, and quantiles of simulated ones."""

    name: str
    places: Floats
    observed: Floats
    bounds: Floats


def band_plot(
    title: str, caption: str, problem: Description, simulated: Floats, weights: Floats
) -> Plot:
    """`simulated` has a row for each simulation, laid out as the observed summary is."""
    found = _series(problem, simulated, weights)
    along = "place in the summary" if problem.identity.get("summary") else "place in the data"
    panels = [
        Panel(f"Simulated and observed {s.name}", partial(_band, s, along), wide=len(found) == 1)
        for s in found
    ]
    if len(found) == 1 and len(found[0].places) > 1:
        draw = partial(_band, _standardised(found[0]), along)
        panels.append(Panel("The same, in units of the band's width", draw, wide=True))
        caption += " The second panel puts every value on one scale, by the band's own width."
    observed = np.concatenate([series.observed for series in found])
    low, *_, high = np.hstack([series.bounds for series in found])
    outside, shown = np.sum((observed < low) | (observed > high)), np.isfinite(observed).sum()
    caption += f" Observed values outside the 95% band: {outside:,} of the {shown:,} shown."
    return Plot(title, caption, panels, 1 if len(found) == 1 else min(len(found), 3))


def _series(problem: Description, simulated: Floats, weights: Floats) -> list[Series]:
    """The data as one series, or as one for each column (or row) of a narrow table."""
    shape = [size for size in problem.observed_shape if size > 1]
    present = np.ones(np.prod(shape, dtype=int), dtype=bool)
    present[problem.missing] = False
    source = np.where(present, np.cumsum(present) - 1, -1)
    what = "summary" if problem.identity.get("summary") else "value"
    parts = {what: source}
    if len(shape) == 2 and min(shape) <= _MOST_SERIES:
        table, line = source.reshape(shape), "column" if shape[1] <= shape[0] else "row"
        lines = table.T if line == "column" else table
        parts = {f"{line} {number}": part for number, part in enumerate(lines, 1)}
    found = []
    for name, part in parts.items():
        places = np.arange(0, len(part), -(-len(part) // _MOST_POINTS))
        columns = part[places]
        blank = np.where(columns < 0, np.nan, 0)
        bounds = quantiles(simulated[:, columns], weights, _PROBABILITIES) + blank
        found.append(Series(name, places + 1.0, problem.observed_summary[columns] + blank, bounds))
    return found


def _standardised(series: Series) -> Series:
    """Centred on the median, with the 95% band about ±2 wide."""
    low, _, median, _, high = series.bounds
    unit = np.where(high > low, (high - low) / 3.92, np.abs(series.observed - median) / 4)
    unit[unit == 0] = 1
    observed, bounds = (series.observed - median) / unit, (series.bounds - median) / unit
    return Series("off the median, in sd", series.places, observed, bounds)


def _band(series: Series, along: str, axes: Axes) -> None:
    present = np.isfinite(series.observed)
    x, (low, lower, median, upper, high) = series.places[present], series.bounds[:, present]
    wide: Any
    inner: Any
    if len(series.places) >= _FEWEST_FOR_A_LINE:
        wide = axes.fill_between(x, low, high, color=PALE, alpha=0.7, linewidth=0)
        inner = axes.fill_between(x, lower, upper, color=BLUE, alpha=0.35, linewidth=0)
        axes.plot(x, median, color=BLUE, linewidth=1.2)
    else:
        wide = axes.bar(x, high - low, 0.4, low, color=PALE, alpha=0.7)
        inner = axes.bar(x, upper - lower, 0.4, lower, color=BLUE, alpha=0.35)
        axes.hlines(median, x - 0.2, x + 0.2, color=BLUE, linewidth=1.2)
        axes.use_sticky_edges = False
        axes.set_xlim(0.4, series.places[-1] + 0.6)
    size = 4.5 if len(x) <= 50 else 2
    (data,) = axes.plot(x, series.observed[present], "o", color=INK, ms=size, markeredgewidth=0)
    whole_ticks(axes)
    axes.set(xlabel=along, ylabel=series.name)
    legend(axes, [data, inner, wide], ["data", "50%", "95%"])
