"""Probabilities as curves: of passing a threshold, and of models against the tolerance."""

from functools import partial
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes

from subsim_ray.findings.curves import ExceedanceCurve, ModelCurve
from subsim_ray.model.labels import PERFORMANCE, Labels
from subsim_ray.model.types import Floats
from subsim_ray.report.plots.canvas import (
    BLUE,
    INK,
    LITERAL,
    ORANGE,
    PALE,
    SERIES,
    Panel,
    Plot,
    legend,
    name_axis,
    shorten,
)
from subsim_ray.report.plots.scales import logarithmic, per_cent

_MOST_BARS = 10
_Intervals = dict[str, tuple[float, float]]


def exceedance_plot(
    curve: ExceedanceCurve, direction: str, threshold: float, probability: float, labels: Labels
) -> Plot:
    title, (name, unit) = "Exceedance curve", labels.axis(PERFORMANCE)
    if not len(curve.thresholds):
        return Plot(title, "There is no estimate yet.")
    caption = (
        f"The probability of a value {direction} each threshold, from the same simulations, with a "
        "95% band for each point. The dot is the answer."
    )

    tested = np.ones(len(curve.thresholds), dtype=bool)
    if curve.tested is not None:
        tested = (curve.tested[0] <= curve.thresholds) & (curve.thresholds <= curve.tested[1])
    if not tested.all():
        caption += (
            " Fresh runs tested the shaded thresholds. The dotted rest is the emulator's alone."
        )

    def draw(axes: Axes) -> None:
        band = axes.fill_between(curve.thresholds, curve.low, curve.high, color=PALE, linewidth=0)
        axes.plot(curve.thresholds, curve.probabilities, color=BLUE, linestyle=":", linewidth=1)
        (line,) = axes.plot(curve.thresholds[tested], curve.probabilities[tested], color=BLUE)
        if curve.tested is not None and not tested.all():
            axes.axvspan(*curve.tested, color=ORANGE, alpha=0.15, linewidth=0)
        failure = axes.axvline(threshold, color=ORANGE, linestyle="--", linewidth=1)
        axes.plot(threshold, probability, "o", color=ORANGE)
        logarithmic(axes, "y")
        name_axis(axes, "x", name, unit)
        axes.set_ylabel(f"probability {direction} it")
        solid = "estimate" if tested.all() else "tested"
        legend(axes, [line, band, failure], [solid, "95%", "failure"])

    return Plot(title, caption, [Panel(caption, draw, wide=True)], part="fit")


def importance_plot(names: list[str], importance: Floats, labels: Labels) -> Plot:
    title = "Which inputs drive failure"
    if len(names) < 2 or not importance.any():
        return Plot(title, "There is nothing to compare.")
    order = np.argsort(-importance, kind="stable")[:_MOST_BARS]
    caption = (
        "Each input's importance factor: its share of the squared distance from the medians to a "
        "design point, in standard deviations, averaged over the regions of failure."
    )

    def draw(axes: Axes) -> None:
        places, called = np.arange(len(order)), [labels.axis(names[i])[0] for i in order]
        axes.barh(places, importance[order], 0.55, color=BLUE, alpha=0.75)
        axes.set_yticks(places, [shorten(name, 16) for name in called], **LITERAL)
        axes.set(xlabel="importance", ylim=(len(order) - 0.4, -0.6))
        per_cent(axes, "x")

    return Plot(title, caption, [Panel(caption, draw, wide=True)], part="fit")


def models_plot(found: dict[str, float], intervals: _Intervals, curve: ModelCurve | None) -> Plot:
    caption = "Each model's probability, with its 95% interval."
    panels = [Panel(caption, partial(_bars, found, intervals), wide=True)]
    if curve is not None and len(curve.tolerances) > 1:
        panels.append(Panel("The same against the tolerance", partial(_course, curve), wide=True))
        caption += (
            " At a wide tolerance the models look alike. Curves that level off towards the left "
            "suggest that a lower tolerance would change little."
        )
    return Plot("Model probabilities", caption, panels, columns=1)


def _bars(found: dict[str, float], intervals: _Intervals, axes: Axes) -> None:
    places, (low, high) = np.arange(len(found)), np.array(list(intervals.values())).T
    axes.barh(places, list(found.values()), 0.55, color=SERIES[: len(found)], alpha=0.75)
    axes.hlines(places, low, high, color=INK, clip_on=False)
    axes.set_yticks(places, [shorten(name, 16) for name in found], **LITERAL)
    axes.set(xlabel="probability", xlim=(0, 1), ylim=(len(found) - 0.4, -0.6))
    per_cent(axes, "x")


def _course(curve: ModelCurve, axes: Axes) -> None:
    x, lines = curve.tolerances, []
    for (name, values), colour in zip(curve.probabilities.items(), cycle(SERIES)):
        axes.fill_between(x, curve.low[name], curve.high[name], color=colour, alpha=0.2, lw=0)
        lines += axes.plot(x, values, color=colour)
    if x[0] > 0:
        logarithmic(axes, "x")
    axes.set(xlabel="tolerance", ylabel="probability", ylim=(-0.02, 1.02))
    per_cent(axes)
    if len(lines) <= len(SERIES):
        legend(axes, lines, [shorten(name, 16) for name in curve.probabilities], columns=2)
