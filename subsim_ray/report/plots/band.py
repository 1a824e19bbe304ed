"""Observed values in a band of simulated ones, on one pair of axes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from numpy.typing import NDArray

from subsim_ray.model.types import Floats
from subsim_ray.report.plots.canvas import (
    BLUE,
    GREY,
    INK,
    LITERAL,
    PALE,
    legend,
    name_axis,
    shorten,
)
from subsim_ray.report.plots.scales import evenly, logarithmic, whole_ticks

PROBABILITIES = [0.025, 0.25, 0.5, 0.75, 0.975]
_FEWEST_FOR_A_LINE = 8
_MOST_TICKS = 14
# By the step between ticks, from years to seconds. A bare day would be read as of the wrong month.
_DATES = {
    "formats": ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%S.%f"],
    "zero_formats": ["", "%Y", "%d %b", "%d %b", "%H:%M", "%H:%M"],
    "offset_formats": ["", "", "%Y", "%Y", "%d %b %Y", "%d %b %Y %H:%M"],
}


@dataclass(frozen=True)
class Axis:
    """Where values lie. `kind` is that of a `Series`."""

    label: str
    unit: str
    kind: str
    x: NDArray[Any]

    @property
    def positions(self) -> Floats:
        if self.kind == "dates":
            return np.asarray(dates.date2num(self.x.astype("M8")))  # type: ignore[no-untyped-call]
        return np.asarray(np.arange(len(self.x)) + 1 if self.kind == "names" else self.x, float)

    def apply(self, axes: Axes) -> None:
        x = self.positions
        if self.kind == "dates":
            locator = dates.AutoDateLocator(minticks=2, maxticks=5)  # type: ignore[no-untyped-call]
            axes.xaxis.set_major_locator(locator)
            formatter = dates.ConciseDateFormatter(locator, **_DATES)  # type: ignore[no-untyped-call]
            axes.xaxis.set_major_formatter(formatter)
        elif self.kind == "names":
            shown = evenly(len(x), _MOST_TICKS)
            names = [shorten(name, 14) for name in self.x[shown]]
            crowded = len(names) * max(map(len, names)) > 30
            slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
            axes.set_xticks(x[shown], names, **(slant if crowded else {}), **LITERAL)
        elif _is_geometric(x):
            logarithmic(axes, "x")
        elif (x == np.round(x)).all() and np.ptp(x) < 20:
            whole_ticks(axes)
        if self.kind in ("names", "rows") and len(x) < _FEWEST_FOR_A_LINE:
            axes.set_xlim(x[0] - 0.6, x[-1] + 0.6)
        name_axis(axes, "x", self.label, self.unit)


@dataclass(frozen=True)
class Band:
    """Observed values, and the `PROBABILITIES` of simulated ones. NaN marks a gap in either.

    Attributes
    ----------
    errors
        The noise's sd at each value.
    sides
        -1 where a value is only an upper bound of the truth, 1 where a lower one, and else 0.
    """

    label: str
    unit: str
    along: Axis
    observed: Floats
    bounds: Floats | None = None
    errors: Floats | None = None
    sides: Floats | None = None
    is_residual: bool = False

    def residuals(self, *, noise_free: bool) -> "Band":
        """Less the median, on a scale on which chance leaves most within ±2, if there is one."""
        assert self.bounds is not None
        low, _, median, _, high = self.bounds
        gap = self.observed - median
        if self.errors is not None:
            label, unit, scale = "data − fit", "noise sd", self.errors
        elif noise_free:
            label, unit, scale = "data − fit", self.unit, np.ones(len(gap))
        else:
            scale = np.where(high > low, (high - low) / 3.92, np.abs(gap) / 4)
            label, unit = "data − median", "band's sd"
        scale = np.where(scale > 0, scale, 1)
        found = replace(self, observed=gap / scale, bounds=(self.bounds - median) / scale)
        if self.sides is not None:  # A fit that lies beyond a limit agrees with it.
            found.observed[self.sides * gap < 0] = np.nan
        return replace(found, label=label, unit=unit, is_residual=True)


def draw_band(band: Band, axes: Axes) -> None:
    x = band.along.positions
    keys = _data(band, x, axes)
    if band.bounds is not None:
        keys |= _simulated(band, band.bounds, x, axes)
    if band.is_residual and band.errors is not None:
        for side in (-2, 2):
            keys["±2 sd"] = axes.axhline(side, color=GREY, linestyle="--", linewidth=0.9)
    band.along.apply(axes)
    name_axis(axes, "y", band.label, band.unit)
    if band.is_residual:  # The panel before it explains the rest.
        keys = {key: mark for key, mark in keys.items() if key == "±2 sd"}
    if keys:
        legend(axes, list(keys.values()), list(keys))


def _data(band: Band, x: Floats, axes: Axes) -> dict[str, Any]:
    if not np.isfinite(band.observed).any():
        return {}
    sides = np.zeros(len(x)) if band.sides is None else band.sides
    exact, few = np.where(sides == 0, band.observed, np.nan), len(x) <= 60
    style: dict[str, Any] = {"color": INK, "ms": 4 if few else 2, "mew": 0, "zorder": 3}
    keys = {"data": axes.plot(x, exact, "o", **style)[0]}
    if band.errors is not None and not band.is_residual:
        ends = exact - band.errors, exact + band.errors
        axes.vlines(x, *ends, color=INK, lw=0.9 if few else 0.4, alpha=1 if few else 0.4, zorder=3)
    for side, marker in ((-1, "v"), (1, "^")):
        if (own := sides == side).any():
            style |= {"ms": 5.5, "mew": 1, "mfc": "white"}
            keys["limit"] = axes.plot(x[own], band.observed[own], marker, **style)[0]
    return keys


def _simulated(band: Band, bounds: Floats, x: Floats, axes: Axes) -> dict[str, Any]:
    order = np.argsort(x, kind="stable")
    order = order[np.isfinite(bounds[2] + x)[order]]
    # Names have no order, and a line through repeated positions would zigzag.
    joined = band.along.kind != "names" and len(x) >= _FEWEST_FOR_A_LINE
    x, (low, lower, median, upper, high) = x[order], bounds[:, order]
    steps = np.diff(x)
    if joined and steps.all():
        wide: Any = axes.fill_between(x, low, high, color=PALE, alpha=0.7, linewidth=0)
        inner: Any = axes.fill_between(x, lower, upper, color=BLUE, alpha=0.35, linewidth=0)
        axes.plot(x, median, color=BLUE, linewidth=1.2)
    else:
        width: Any = 0.4 * max(steps[steps > 0].min(), np.ptp(x) / 40) if steps.any() else 0.4
        width = 0.15 * x if _is_geometric(x) else width
        wide = axes.bar(x, high - low, width, low, color=PALE, alpha=0.7)
        inner = axes.bar(x, upper - lower, width, lower, color=BLUE, alpha=0.35)
        axes.hlines(median, x - width / 2, x + width / 2, color=BLUE, linewidth=1.2)
        axes.use_sticky_edges = False
    return {"50%": inner, "95%": wide}


def _is_geometric(x: Floats) -> bool:
    """Whether the positions are spaced far more evenly in their logarithm, as frequencies are."""
    x = np.unique(x[np.isfinite(x)])
    if len(x) < 4 or x[0] <= 0 or x[-1] < 10 * x[0]:
        return False
    plain, logs = (np.std(steps) / np.mean(steps) for steps in (np.diff(x), np.diff(np.log(x))))
    return bool(logs < plain / 2)
