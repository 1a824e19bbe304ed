"""Simulations against the data."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from subsim_ray.findings.record import Findings
from subsim_ray.method.columns import Summaries
from subsim_ray.model.errors import InputError
from subsim_ray.model.types import Floats, Ints
from subsim_ray.report.plots.canvas import BLUE, INK, PALE, Panel, Plot, legend
from subsim_ray.report.plots.posterior import NO_SAMPLES
from subsim_ray.report.plots.scales import whole_ticks
from subsim_ray.stats.moments import quantiles
from subsim_ray.stats.weights import equal_weights

_MOST_POINTS = 600
_MOST_SERIES = 6
_FEWEST_FOR_A_LINE = 8
_PROBABILITIES = [0.025, 0.25, 0.5, 0.75, 0.975]


@dataclass(frozen=True)
class Series:
    """Observed values in order, and quantiles of simulated ones. NaN marks a gap in either."""

    name: str
    along: str
    places: Ints
    observed: Floats
    bounds: Floats


def fit_plot(result: Findings) -> Plot:
    title, problem = "Fit to the data", result.run.manifest.problem
    if not len(result.weights):
        return Plot(title, NO_SAMPLES)
    if not result.is_posterior:
        raise InputError(f"A run of {result.run.manifest.method} has no data to fit.")
    present = np.ones(problem.observed_shape, dtype=bool)
    present.flat[problem.missing] = False
    source = np.where(present, np.cumsum(present).reshape(present.shape) - 1, -1)
    observed = np.where(present, problem.observed_summary[source], np.nan)
    what = "summary" if problem.identity.get("summary") else "output"
    found = _series(what, observed, source, *result.fitted)
    if result.has_noise:
        caption = (
            "The band holds the simulator's output at the posterior's samples, without the "
            "measurement noise, so the data should scatter about it, with no pattern."
        )
        return _plot(title, caption, found, _centred(found[0]))
    caption = (
        "The band holds the accepted simulations. They were chosen for being close to the data, so "
        "new ones at the same parameters would scatter more."
    )
    return _plot(title, caption + _outside(found), found, _standardised(found[0]))


def prediction_plot(draws: Floats, shape: tuple[int, ...], observed: Floats | None) -> Plot:
    """New simulations, each a flat row of `draws`, against the data if there are any."""
    title = "Predictive band"
    if not len(draws):
        return Plot(title, NO_SAMPLES)
    draws = draws[~np.isnan(draws).all(axis=1)]
    if not len(draws):
        return Plot(title, "No output is shaped like the data.")
    observed = np.full(shape, np.nan) if observed is None else observed
    source = np.where(np.isnan(draws).any(axis=0), -1, np.arange(observed.size))
    found = _series("output", observed, source, draws, equal_weights(len(draws)))
    caption = "The band holds new simulations at parameters drawn from the posterior."
    return _plot(title, caption + _outside(found), found, _standardised(found[0]))


def _plot(title: str, caption: str, found: list[Series], residuals: Series) -> Plot:
    if len(found) > 1:
        panels = [Panel(f"The band and data of {s.name}", partial(_band, s)) for s in found]
        return Plot(title, caption, panels)
    panels = [Panel("The band and the data", partial(_band, found[0]), wide=True)]
    if np.isfinite(residuals.observed).sum() > 1:
        panels.append(Panel("The same, less the median", partial(_band, residuals), wide=True))
    return Plot(title, caption, panels, columns=1)


def _outside(found: list[Series]) -> str:
    observed = np.concatenate([series.observed for series in found])
    low, *_, high = np.hstack([series.bounds for series in found])
    outside, shown = np.sum((observed < low) | (observed > high)), np.isfinite(observed).sum()
    return f" Outside the 95% band: {outside:,} of the {shown:,} values shown." if shown else ""


def _series(
    what: str, observed: Floats, source: Ints, simulated: Summaries, weights: Floats
) -> list[Series]:
    """The data as one series, or as one for each column (or row) of a narrow table.

    `source` gives each place's column of `simulated`, or -1.
    """
    every = np.arange(observed.size).reshape(observed.shape).squeeze()
    parts, along = {what: every.ravel()}, f"place in the {what}"
    if every.ndim == 2 and min(every.shape) <= _MOST_SERIES:
        tall = every.shape[1] <= every.shape[0]
        line, along = ("column", "row") if tall else ("row", "column")
        parts = {f"{line} {n}": part for n, part in enumerate(every.T if tall else every, 1)}
    found = []
    for name, part in parts.items():
        places = np.arange(0, len(part), -(-len(part) // _MOST_POINTS))
        columns = source.ravel()[part[places]]
        bounds = quantiles(simulated[:, columns], weights, _PROBABILITIES)
        bounds[:, columns < 0] = np.nan
        found.append(Series(name, along, places + 1, observed.ravel()[part[places]], bounds))
    return found


def _centred(series: Series, unit: Floats | float = 1.0, name: str = "off the median") -> Series:
    median = series.bounds[2]
    observed, bounds = (series.observed - median) / unit, (series.bounds - median) / unit
    return Series(name, series.along, series.places, observed, bounds)


def _standardised(series: Series) -> Series:
    """Every place on one scale, on which the 95% band is about ±2 wide."""
    low, _, median, _, high = series.bounds
    unit = np.where(high > low, (high - low) / 3.92, np.abs(series.observed - median) / 4)
    return _centred(series, np.where(unit > 0, unit, 1), "off the median, in sd")


def _band(series: Series, axes: Axes) -> None:
    present = np.isfinite(series.bounds[2])
    x, (low, lower, median, upper, high) = series.places[present], series.bounds[:, present]
    keys: dict[str, Any] = {}
    if np.isfinite(series.observed).any():
        size = 4.5 if len(x) <= 50 else 2
        dots = axes.plot(series.places, series.observed, "o", color=INK, ms=size, mew=0, zorder=3)
        keys["data"] = dots[0]
    if len(series.places) >= _FEWEST_FOR_A_LINE:
        wide: Any = axes.fill_between(x, low, high, color=PALE, alpha=0.7, linewidth=0)
        keys["50%"] = axes.fill_between(x, lower, upper, color=BLUE, alpha=0.35, linewidth=0)
        axes.plot(x, median, color=BLUE, linewidth=1.2)
    else:
        wide = axes.bar(x, high - low, 0.4, low, color=PALE, alpha=0.7)
        keys["50%"] = axes.bar(x, upper - lower, 0.4, lower, color=BLUE, alpha=0.35)
        axes.hlines(median, x - 0.2, x + 0.2, color=BLUE, linewidth=1.2)
        axes.use_sticky_edges = False
        axes.set_xlim(0.4, series.places[-1] + 0.6)
    whole_ticks(axes)
    axes.set(xlabel=series.along, ylabel=series.name)
    legend(axes, [*keys.values(), wide], [*keys, "95%"])
