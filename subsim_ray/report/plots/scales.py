"""Choosing what to show of a parameter, and on which scale."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from subsim_ray.findings.record import Findings
from subsim_ray.method.prior_draws import DrawsStage
from subsim_ray.method.subsim.levels import PriorStage
from subsim_ray.model.errors import InputError
from subsim_ray.model.spelling import did_you_mean
from subsim_ray.model.types import Floats, Ints
from subsim_ray.report.learned import most_learned
from subsim_ray.report.plots.canvas import Side, name_axis
from subsim_ray.stats.weights import resample

Names = str | Sequence[str] | None

_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


@dataclass(frozen=True)
class Scale:
    """The axis of one parameter."""

    label: str
    low: float
    high: float
    log: bool
    integer: bool
    unit: str = ""

    def apply(self, axes: Axes, side: Side) -> None:
        if self.log:
            logarithmic(axes, side)
        elif self.integer:
            whole_ticks(axes, side)
        getattr(axes, f"set_{side}lim")(self.low, self.high)
        name_axis(axes, side, self.label, self.unit)

    def edges(self, bins: int) -> Floats:
        """Bins of equal width on this scale. Each holds equally many whole numbers."""
        if self.log:
            edges = np.geomspace(self.low, self.high, bins + 1)
            return np.unique(np.round(edges + 0.5) - 0.5) if self.integer else edges
        if not self.integer:
            return np.unique(np.linspace(self.low, self.high, bins + 1))
        first, last = math.ceil(self.low), math.floor(self.high)
        width = 1 if last - first < 50 else math.ceil((last - first + 1) / bins)
        return first - 0.5 + width * np.arange((last - first) // width + 2.0)


def prior_draws(result: Findings, columns: int | slice = slice(None)) -> Floats:
    """The values that the run drew from the prior, failed ones too."""
    history = result.run.history
    rows = history.rows_of(PriorStage, DrawsStage)
    return history.table.values[rows if len(rows) else history.table.stage == 0, columns]


def _is_wild(values: Floats) -> bool:
    """Whether most of the values would be squeezed against zero on a linear axis."""
    if not len(values) or values.min() <= 0:
        return False
    lower, middle, upper = np.quantile(values, [0.02, 0.5, 0.98])
    return bool(upper > 100 * lower and upper > 12 * middle)


def scale_of(result: Findings, column: int, values: Floats, margin: float = 0.04) -> Scale:
    """An axis for these values of a parameter, which a few far ones cannot stretch."""
    integer = next(p.integer for p in result.layout if column < p.columns.stop)
    name = result.layout.labels[column]
    return scale_for(result, name, values, margin, prior_draws(result, column), integer=integer)


def scale_for(
    result: Findings, name: str, values: Floats, margin: float, drawn: Floats, *, integer: bool
) -> Scale:
    """The same for any quantity, of which the prior gave `drawn`."""
    values = values[np.isfinite(values)]
    least, lower, upper, most = np.quantile(values, [0, 0.02, 0.98, 1])
    wide = bool(least > 0 and upper > 5 * lower)
    log = wide and (_is_wild(values) or _is_wild(drawn))
    if log:
        least, lower, upper, most = np.log([least, lower, upper, most])
    reach = (upper - lower) or np.inf
    low, high = max(least, lower - reach / 2), min(most, upper + reach / 2)
    room = margin * (high - low) or 0.05 * abs(low) or 1.0
    if integer and not log:
        room = max(margin * (high - low), 0.7)
    low, high = low - room, high + room
    if log:
        low, high = np.exp([low, high])
    label, unit = result.labels.axis(name)
    label = (
        label
        if name.lower() in label.lower().split() or "[" in name or label == name
        else f"{label}, {name}"
    )
    return Scale(label, float(low), float(high), log, integer, unit)


def evenly(count: int, most: int) -> Ints:
    """At most `most` of `count` places, the first and the last among them."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.int64)


def typical(weights: Floats, count: int) -> Ints:
    """The places of equally weighted samples, the same each time."""
    return resample(weights, count, np.random.default_rng(0))


def logarithmic(axes: Axes, side: Side) -> None:
    """A log scale whose ticks are plain text, which is quicker to set than formulas."""
    getattr(axes, f"set_{side}scale")("log")
    axis = getattr(axes, f"{side}axis")
    axis.set_major_locator(_LogTicks(numticks=6))
    axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: _tick(value)))
    axis.set_minor_locator(ticker.NullLocator())


class _LogTicks(ticker.LogLocator):
    """Round numbers between the powers of ten too, where those are few."""

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        low, high = sorted((vmin, vmax))
        if not 0 < low < high or high > 300 * low:
            return super().tick_values(vmin, vmax)
        if high < 5 * low:
            return [tick for tick in ticker.MaxNLocator(4).tick_values(low, high) if tick > 0]
        powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
        steps = (1, 2, 5) if high < 40 * low else (1, 3)
        return [step * 10.0**power for power in powers for step in steps]


def _tick(value: float) -> str:
    if 1e-3 <= value < 1e5:
        return f"{value:g}"
    digits, power = f"{value:.4e}".split("e")
    factor = "" if float(digits) == 1 else f"{float(digits):g}×"
    return f"{factor}10{str(int(power)).translate(_RAISED)}"


def whole_ticks(axes: Axes, side: Side = "x") -> None:
    locator = ticker.MaxNLocator(6, integer=True, min_n_ticks=1, steps=[1, 2, 5, 10])
    getattr(axes, f"{side}axis").set_major_locator(locator)


def per_cent(axes: Axes, side: Side = "y") -> None:
    formatter = ticker.FuncFormatter(lambda value, _: f"{100 * value:.4g}%")
    getattr(axes, f"{side}axis").set_major_formatter(formatter)


def choose(result: Findings, names: Names, most: int, merit: Floats | None = None) -> list[int]:
    """The columns that the user named, or else the `most` of greatest merit."""
    labels = result.layout.labels
    if names is None:
        return list(map(int, most_learned(result, most, merit)))
    known = {label: [column] for column, label in enumerate(labels)}
    known |= {p.name: list(range(p.start, p.columns.stop)) for p in result.layout}
    columns: list[int] = []
    for name in [names] if isinstance(names, str) else names:
        if name not in known:
            raise InputError(
                f"There is no parameter {name!r}. {did_you_mean(str(name), known)}"
                f"This run has {', '.join(labels[:12])}{', ...' if len(labels) > 12 else '.'}"
            )
        columns += known[name]
    columns = list(dict.fromkeys(columns))
    if not 0 < len(columns) <= 3 * most:
        raise InputError(
            f"This plot takes 1 to {3 * most} parameters, and {len(columns):,} were named. Name "
            'single components, such as "x[0]"; plots.intervals shows all at once.'
        )
    return columns


def selection_note(result: Findings, columns: Sequence[int], names: Names) -> str:
    total = result.layout.dimension
    if names is not None or len(columns) == total:
        return ""
    chance = ", some perhaps by chance" if total > 50 else ""
    return f" Of {total:,} parameters, these {len(columns)} moved furthest from the prior{chance}."
