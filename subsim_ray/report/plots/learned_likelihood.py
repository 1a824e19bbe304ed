"""The test of a learned likelihood on runs that were held out."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from scipy import stats

from subsim_ray.method.likelihood.records import LikelihoodDiagnosis
from subsim_ray.report.plots.canvas import BLUE, FAINT, GREY, ORANGE, Panel, Plot, legend, shorten
from subsim_ray.report.plots.scales import per_cent
from subsim_ray.stats.ranks import coverage

_LEVELS = np.linspace(0, 1, 41)
_MOST_PARAMETERS = 5


def calibration_plot(found: LikelihoodDiagnosis | None, labels: list[str]) -> Plot:
    title = "Calibration on held-out runs"
    if found is None:
        return Plot(title, "The test is shown once the run has ended.", part="fit")
    worst = np.argsort(coverage(found.ranks, 0.8), kind="stable")[:_MOST_PARAMETERS]
    panels = [
        Panel(
            f"How often intervals held the true {labels[column]}",
            partial(_coverage, found, column),
            heading=shorten(labels[column], 30),
        )
        for column in sorted(worst)
    ]
    caption = (
        "Each held-out run is a data set whose true parameters are known. If the likelihood is "
        "right, an interval of its posterior holds the truth as often as it claims, and the curve "
        "stays in the grey band. Below the band, posteriors are too narrow. The last plot shows "
        "whether the data fit the model as well as those runs do."
    )
    if len(labels) > len(worst):
        caption += f" Of {len(labels):,} parameters, these {len(worst)} are covered least."
    fit = Panel("The data's fit among those of held-out runs", partial(_fit, found), heading="Fit")
    return Plot(title, caption, [*panels, fit], part="fit")


def _coverage(found: LikelihoodDiagnosis, column: int, axes: Axes) -> None:
    count = len(found.ranks)
    low, high = stats.binom.interval(0.99, count, _LEVELS)
    keys = {"chance, 99%": axes.fill_between(_LEVELS, low / count, high / count, color=FAINT, lw=0)}
    lines = {"as learned": (found.raw_ranks, GREY)} if found.power < 0.99 else {}
    for label, (ranks, colour) in (lines | {"as used": (found.ranks, BLUE)}).items():
        held = [coverage(ranks, level)[column] for level in _LEVELS]
        keys[label] = axes.plot(_LEVELS, held, color=colour)[0]  # type: ignore[assignment]
    axes.set(xlabel="the interval's probability", ylabel="held the truth", xlim=(0, 1), ylim=(0, 1))
    per_cent(axes, "x")
    per_cent(axes, "y")
    legend(axes, list(keys.values()), list(keys))


def _fit(found: LikelihoodDiagnosis, axes: Axes) -> None:
    low, high = np.quantile(found.held_out, [0.01, 1.0])
    # What lies far below is drawn at the edge, so that the bulk stays legible.
    shown = max(found.of_data, low - (high - low))
    counts, edges = np.histogram(np.maximum(found.held_out, low), 25)
    bars = axes.stairs(counts, edges, fill=True, color=BLUE, alpha=0.35)
    data = axes.axvline(shown, color=ORANGE)
    axes.set(xlabel="log likelihood", ylabel="runs")
    legend(
        axes, [bars, data], ["held out", "data" if shown == found.of_data else "data, far lower"]
    )
