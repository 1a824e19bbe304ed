"""An emulator against the runs that tested it, and the search before them."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes

from subsim_ray.findings.record import Findings
from subsim_ray.method.records import History
from subsim_ray.method.solver.answer import CONFIRMED
from subsim_ray.method.solver.records import BatchStage
from subsim_ray.report.plots.canvas import BLUE, FAINT, GREY, ORANGE, RED, Panel, Plot, legend
from subsim_ray.report.plots.scales import logarithmic

_DEPTH = 10.0  # log units shown below the best run, and one more for each parameter


def emulator_plot(result: Findings) -> Plot:
    history, title = result.run.history, "The emulator against real runs"
    if not np.isfinite(history.table.distance).any():
        return Plot(title, "No simulation has a likelihood yet.")
    search = Panel("Each simulation's log likelihood, below the best", partial(_search, history))
    course = "The search climbs to the best fit from several starts"
    if not (batches := history.of(BatchStage)):
        return Plot("The search", f"{course}. No run has tested an emulator yet.", [search])
    caption = (
        "Each point of the first plot is a run that the emulator had not seen: on the line, it was "
        "predicted exactly. Those far below the best matter little. The second plot shows how much "
        "each batch put the answer off: the worst of the means (in sd), the spreads and the log "
        f"evidence. {course}, and the tests then spread over the posterior and its tails."
    )
    depth = _DEPTH + result.layout.dimension
    panels = [
        Panel("Emulated against real log likelihoods", partial(_against, batches, depth)),
        Panel("The answer's error, by each batch", partial(_errors, history)),
    ]
    return Plot(title, caption, [*panels, search])


def _against(batches: list[BatchStage], depth: float, axes: Axes) -> None:
    pairs = [np.array([batch.real, batch.predictions.log_likelihoods]) for batch in batches]
    every = np.hstack(pairs)
    known = every[np.isfinite(every)]
    top = float(known.max()) if len(known) else 0.0
    low = max(float(known.min(initial=top)) - 0.5, top - depth)
    high = top + 0.05 * (top - low)
    keys = {}
    parts = {"earlier": (every[:, : -pairs[-1].shape[1]], GREY), "last batch": (pairs[-1], BLUE)}
    for label, (points, colour) in parts.items():
        # One that is shown on either axis stays in sight, at the edge: it is a large miss.
        x, y = np.maximum(points[:, (points.max(axis=0) > low) & np.isfinite(points[0])], low)
        if len(x):
            keys[label] = axes.plot(x, y, "o", color=colour, ms=4, mew=0, clip_on=False)[0]
    if len(missed := every[1, ~np.isfinite(every[0]) & (every[1] > low)]):
        keys["failed"] = axes.plot(0 * missed + low, missed, "x", color=RED, clip_on=False)[0]
    axes.plot([low, high], [low, high], color=FAINT, zorder=1)
    axes.set(xlim=(low, high), ylim=(low, high), xlabel="real log likelihood", ylabel="emulated")
    legend(axes, list(keys.values()), list(keys))


def _errors(history: History, axes: Axes) -> None:
    stages = enumerate(history.stages)
    errors = {number: s.errors.worst for number, s in stages if isinstance(s, BatchStage)}
    spent = np.searchsorted(history.table.stage, list(errors), "right")
    axes.plot(spent, np.clip(list(errors.values()), 1e-4, 100), "o-", color=BLUE, markersize=5)
    legend(axes, [axes.axhline(CONFIRMED, color=GREY, linestyle="--")], ["confirmed below"])
    axes.set_ymargin(0.15)
    logarithmic(axes, "y")
    axes.set(xlabel="simulations", ylabel="error", xlim=(0, 1.05 * spent[-1]))


def _search(history: History, axes: Axes) -> None:
    distances, keys = history.table.distance, {}
    gaps = np.minimum(1 + distances - distances.min(), 1e12)
    tested = np.isin(np.arange(len(gaps)), history.rows_of(BatchStage))
    for label, part, colour in (("search", ~tested, ORANGE), ("tests", tested, BLUE)):
        if len(rows := np.flatnonzero(part & np.isfinite(distances))):
            style = {"color": colour, "ms": 3, "mew": 0, "rasterized": True}
            keys[label] = axes.plot(rows + 1, gaps[rows], "o", **style)[0]  # type: ignore[arg-type]
    logarithmic(axes, "y")
    axes.invert_yaxis()
    axes.set(xlabel="simulation", ylabel="1 + log units below the best")
    legend(axes, list(keys.values()), list(keys))
