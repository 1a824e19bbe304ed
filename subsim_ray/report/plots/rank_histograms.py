"""The ranks of a calibration check, against what chance allows."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from scipy import stats

from subsim_ray.findings.record import Findings
from subsim_ray.model.types import Floats
from subsim_ray.report.plots.canvas import BLUE, FAINT, GREY, LITERAL, Panel, Plot, legend, shorten
from subsim_ray.report.plots.scales import Names, choose, whole_ticks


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
