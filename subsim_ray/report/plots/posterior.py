"""Each parameter by itself: its posterior against its prior, and its ranks in a calibration."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy import stats

from subsim_ray.findings.record import Findings
from subsim_ray.model.types import Floats
from subsim_ray.report.learned import DERIVED, prior_cdf
from subsim_ray.report.plots.band import PROBABILITIES, Axis, Band, draw_band
from subsim_ray.report.plots.canvas import (
    BLUE,
    FAINT,
    GREY,
    INK,
    LITERAL,
    ORANGE,
    PALE,
    Panel,
    Plot,
    legend,
    shorten,
)
from subsim_ray.report.plots.scales import (
    Names,
    Scale,
    choose,
    prior_draws,
    scale_for,
    scale_of,
    selection_note,
    typical,
    whole_ticks,
)
from subsim_ray.stats.moments import quantiles

NO_SAMPLES = "There are no samples yet."
_MOST_DERIVED = 6


def marginals_plot(result: Findings, names: Names = None) -> Plot:
    columns, title = choose(result, names, 12), "Each parameter against its prior"
    if not len(result.values):
        return Plot(title, NO_SAMPLES)
    labels = result.layout.labels
    panels = [
        Panel(f"Histogram of {labels[c]}, with its prior", partial(_marginal, result, c))
        for c in columns
    ]
    caption = (
        "The bar under each histogram spans its central 95%, and the dot is its median. Where the "
        "histogram follows the dashed prior, the run has learnt little of that parameter."
    )
    across = 2 if len(panels) == 4 else 3
    return Plot(title, caption + selection_note(result, columns, names), panels, across)


def _marginal(result: Findings, column: int, axes: Axes) -> None:
    values, weights = result.values[:, column], result.weights
    shown, drawn = values[typical(weights, 2000)], prior_draws(result, column)
    scale = scale_of(result, column, shown, margin=0.2)
    if len(drawn) and np.ptp(shown) > np.ptp(np.quantile(drawn, [0.02, 0.98])) / 2:
        scale = scale_of(result, column, np.concatenate([shown, drawn[:2000]]), margin=0.06)
    edges = _within_support(scale.edges(_bins(result.moments.ess[column])), result, column, scale)
    heights = _density(np.histogram(values, edges, weights=weights)[0], edges, scale)
    handles: list[Any] = [axes.stairs(heights, edges, fill=True, color=PALE)]
    axes.stairs(heights, edges, color=BLUE, linewidth=1.1)
    top = heights.max()
    if (prior := _prior_density(result, column, scale, drawn, edges)) is not None:
        handles += axes.plot(*prior, color=INK, linestyle=(0, (4, 2)), linewidth=1.1)
        top = max(top, min(prior[1].max(), 3 * top))
    _interval_below(axes, values, weights, top, scale)
    legend(axes, handles, [result.view.legend, "prior"][: len(handles)])


def _interval_below(axes: Axes, values: Floats, weights: Floats, top: float, scale: Scale) -> None:
    low, median, high = quantiles(values[:, None], weights, [0.025, 0.5, 0.975])[:, 0]
    axes.plot([low, high], [-0.05 * top] * 2, color=BLUE, linewidth=2.5, solid_capstyle="butt")
    axes.plot(median, -0.05 * top, "o", color=BLUE, markeredgecolor="white", markersize=7)
    scale.apply(axes, "x")
    axes.set(ylim=(-0.1 * top, 1.04 * top), yticks=[])
    axes.spines["left"].set_visible(False)


def derived_plot(result: Findings) -> Plot:
    """A histogram of each number, and a band along each array."""
    found = {
        name: values.reshape(len(values), -1)
        for name, values in result.derived.items()
        if len(values) and np.isfinite(values).all() and np.ptp(values)
    }
    if not found:
        return Plot(
            DERIVED, "The simulator gives nothing that varies beyond the data.", part="derived"
        )
    panels = [
        Panel(f"The spread of {name}", partial(_derived, result, name, found[name]))
        for name in list(found)[:_MOST_DERIVED]
    ]
    caption = "The bar under a histogram spans its central 95%, and the dot is its median."
    if len(found) > len(panels):
        caption += f" These are the first {len(panels)} of {len(found):,}."
    return Plot(DERIVED, caption, panels, part="derived")


def _derived(result: Findings, name: str, values: Floats, axes: Axes) -> None:
    weights = result.weights
    if (count := values.shape[1]) > 1:
        bounds = quantiles(values, weights, PROBABILITIES)
        label, unit = result.labels.axis(name)
        along = Axis(f"index in {name}", "", "rows", np.arange(count))
        draw_band(Band(label, unit, along, np.full(count, np.nan), bounds), axes)
        return
    values = values[:, 0]
    scale = scale_for(result, name, values[typical(weights, 2000)], 0.2, values[:0], integer=False)
    edges = scale.edges(_bins(result.moments.ess.min()))
    heights = _density(np.histogram(values, edges, weights=weights)[0], edges, scale)
    axes.stairs(heights, edges, fill=True, color=PALE)
    axes.stairs(heights, edges, color=BLUE, linewidth=1.1)
    _interval_below(axes, values, weights, heights.max(), scale)


def adjusted_plot(result: Findings, adjusted: Findings) -> Plot:
    columns, labels = choose(result, None, 12), result.layout.labels
    panels = [
        Panel(f"{labels[c]}, adjusted and not", partial(_both, result, adjusted, c))
        for c in columns
    ]
    caption = (
        "The outline is the adjusted posterior, and the filled histogram the run's own samples at "
        f"tolerance {result.tolerance:.4g}. All that follows shows the run's own samples."
    )
    caption += selection_note(result, columns, None)
    across = 2 if len(panels) == 4 else 3
    return Plot("Adjusted beside unadjusted", caption, panels, across, part="adjusted")


def _both(result: Findings, adjusted: Findings, column: int, axes: Axes) -> None:
    shown = [r.values[typical(r.weights, 2000), column] for r in (result, adjusted)]
    scale, handles = scale_of(result, column, np.concatenate(shown), margin=0.1), []
    styles: list[dict[str, Any]] = [{"fill": True, "color": PALE}, {"color": ORANGE, "lw": 1.6}]
    counts = _bins(result.moments.ess[column]), 50
    for found, style, count in zip((result, adjusted), styles, counts, strict=True):
        edges = _within_support(scale.edges(count), found, column, scale)
        mass = np.histogram(found.values[:, column], edges, weights=found.weights)[0]
        handles.append(axes.stairs(_density(mass, edges, scale), edges, **style))
    scale.apply(axes, "x")
    axes.set(yticks=[])
    axes.spines["left"].set_visible(False)
    legend(axes, handles, ["unadjusted", "adjusted"])


def _bins(ess: float) -> int:
    return int(np.clip(2.5 * np.sqrt(np.nan_to_num(ess)), 18, 45))


def _within_support(edges: Floats, result: Findings, column: int, scale: Scale) -> Floats:
    """The same number of bins, of which none reaches past a bound of the prior."""
    below = prior_cdf(result, column, edges)
    if scale.integer or below is None or not np.ptp(values := result.values[:, column]):
        return edges
    low = max(edges[0], values.min()) if below[0] == 0 else edges[0]
    high = min(edges[-1], values.max()) if below[-1] == 1 else edges[-1]
    return replace(scale, low=low, high=high).edges(len(edges) - 1)


def _density(mass: Floats, edges: Floats, scale: Scale) -> Floats:
    """Heights for the mass in some bins, as if the axis were of length 1."""
    places, ends = edges, np.array([scale.low, scale.high])
    if scale.log:
        places, ends = np.log(np.maximum(edges, scale.low / 2)), np.log(ends)
    return np.asarray(mass * (np.ptp(ends) / np.diff(places)))


def _prior_density(
    result: Findings, column: int, scale: Scale, drawn: Floats, edges: Floats
) -> tuple[Floats, Floats] | None:
    """A line for the prior: exact where it is known, and else from the run's draws of it."""
    fine = edges if scale.integer else scale.edges(200)
    if (below := prior_cdf(result, column, fine)) is not None:
        edges, mass = fine, np.diff(below)
        if not scale.integer:
            return (edges[1:] + edges[:-1]) / 2, _density(mass, edges, scale)
    elif len(drawn) >= 50:
        inside = np.sum((scale.low <= drawn) & (drawn <= scale.high))
        edges = edges if scale.integer else scale.edges(int(np.clip(inside // 60, 1, 12)))
        mass = np.histogram(drawn, edges)[0] / len(drawn)
    else:
        return None
    return np.repeat(edges, 2)[1:-1], np.repeat(_density(mass, edges, scale), 2)


def intervals_plot(result: Findings) -> Plot:
    title = "All parameters at once"
    if not len(result.values):
        return Plot(title, NO_SAMPLES)
    caption = (
        "Each parameter's median and central 95%, on a common scale: every prior is stretched into "
        "a bell curve with mean 0 and sd 1, whose central 95% is the grey band. A bar that fills "
        "the band is a parameter that matters little, or that the data do not pin down."
    )
    panel = Panel("The interval of every parameter", partial(_intervals, result), wide=True)
    return Plot(title, caption, [panel])


def _intervals(result: Findings, axes: Axes) -> None:
    low, median, high = quantiles(result.u, result.weights, [0.025, 0.5, 0.975])
    places, few = np.arange(len(median)), len(median) <= 60
    prior = axes.axhspan(-1.96, 1.96, color=FAINT, alpha=0.6, linewidth=0)
    bars = axes.vlines(places, low, high, color=BLUE, linewidth=1.6 if few else 0.6)
    bars.set(alpha=1 if few else 0.4, rasterized=not few)
    axes.plot(places, median, "o", color=BLUE, markersize=4 if few else 1.5, rasterized=not few)
    if len(places) <= 20:
        names = [shorten(label, 14) for label in result.layout.labels]
        axes.set_xticks(places, names, rotation=90 if len(places) > 3 else 0, **LITERAL)
        axes.set_xlim(-0.6, len(places) - 0.4)
    else:
        whole_ticks(axes)
        axes.set_xlabel("parameter, from 0 in the prior's order")
    axes.set_ylabel("place in the prior (sd)")
    legend(axes, [bars, prior], ["samples", "prior"])


def ranks_plot(check: Findings, by_label: dict[str, Floats], names: Names = None) -> Plot:
    title, rows = "Ranks of the true values", check.summary().rows
    if not rows:
        return Plot(title, "No trial has finished yet.")
    columns = choose(check, names, 12, merit=-np.array([row["p"] for row in rows.values()]))
    ranks = list(by_label.items())
    panels = [Panel(f"The ranks of {ranks[c][0]}", partial(_ranks, *ranks[c])) for c in columns]
    caption = (
        "Where the truth fell in each trial's posterior. If the inference is right, the histogram "
        "is flat, and each bar ends in the grey band 99 times in 100. A U means that the posterior "
        "is too narrow, a hump that it is too wide, and a slope that it is biased."
    )
    if names is None and len(columns) < len(ranks):
        caption += f" Of {len(ranks):,} parameters, these {len(columns)} are the least flat."
    return Plot(title, caption, panels)


def _ranks(label: str, ranks: Floats, axes: Axes) -> None:
    bins = int(np.clip(len(ranks) // 10, 3, 20))
    counts, edges = np.histogram(ranks, bins, (0, 1))
    low, high = stats.binom.interval(0.99, len(ranks), 1 / bins)
    band = axes.axhspan(low, high, color=FAINT, alpha=0.6, linewidth=0)
    axes.axhline(len(ranks) / bins, color=GREY, linestyle="--", linewidth=1)
    bars = axes.stairs(counts, edges, fill=True, color=BLUE, alpha=0.25)
    axes.stairs(counts, edges, color=BLUE, linewidth=1.4)
    axes.set_xlabel(f"rank of {shorten(label, 24)}", **LITERAL)
    axes.set(ylabel="trials", xlim=(0, 1), ylim=(0, 1.08 * max(high, counts.max())))
    whole_ticks(axes, "y")
    legend(axes, [bars, band], ["ranks", "chance, 99%"])
