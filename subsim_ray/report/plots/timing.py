"""Where the workers' time went."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap

from subsim_ray.findings.record import Findings
from subsim_ray.method.records import SimulationTable
from subsim_ray.model.types import Floats, Ints
from subsim_ray.report.plots.canvas import BLUE, PALE, RED, Panel, Plot, legend
from subsim_ray.report.plots.scales import logarithmic, whole_ticks

_SLICES = 300
_UNITS = {"days": 86400.0, "h": 3600.0, "min": 60.0, "s": 1.0, "ms": 1e-3, "µs": 1e-6}
_BUSY = LinearSegmentedColormap.from_list("busy", ["#f1f3f5", BLUE])


def workers_plot(result: Findings) -> Plot:
    table, title = result.run.history.table, "Workers' time"
    if not len(table):
        return Plot(title, "No simulation has finished yet.")
    starts, pauses = without_pauses(table.started, table.seconds)
    _, first, worker = np.unique(table.worker, return_index=True, return_inverse=True)
    lanes = np.argsort(np.argsort(starts[first]))[worker]
    total, span = table.seconds.sum(), max(np.max(starts + table.seconds), 1e-9)
    caption = (
        f"Each row is a worker process, dark while it was in the simulator. On average "
        f"{total / span:,.2f} simulations ran at once, and the median one took "
        f"{_spoken(float(np.median(table.seconds)))}.{result.view.simulation_note}"
    )
    if len(pauses):
        caption += " A dashed line stands for a pause in which nothing ran."
    busy = busy_shares(starts, table.seconds, lanes, span)
    panels = [
        Panel("When each worker was busy", partial(_lanes, busy, span, pauses)),
        Panel("How long simulations took", partial(_durations, table)),
    ]
    return Plot(title, caption, panels)


def without_pauses(started: Floats, seconds: Floats) -> tuple[Floats, Floats]:
    """Start times from 0 with long pauses cut out, such as before a resume, and the cuts."""
    order = np.argsort(started)
    starts = started[order] - started.min()
    gaps = np.append(0, starts[1:] - np.maximum.accumulate(starts + seconds[order])[:-1])
    covered = np.max(starts + seconds[order]) - gaps[gaps > 0].sum()
    cut = gaps > max(5, covered / 4)
    starts -= np.cumsum(gaps * cut)
    return starts[np.argsort(order)], starts[cut]


def busy_shares(starts: Floats, seconds: Floats, lanes: Ints, span: float) -> Floats:
    """For each lane, the share of each slice of time that it spent in simulations."""
    edges, rows = np.linspace(0, span, _SLICES + 1), []
    for lane in range(lanes.max() + 1):
        own = np.flatnonzero(lanes == lane)
        own = own[np.argsort(starts[own])]
        done = np.cumsum(seconds[own])
        times = np.column_stack([starts[own], starts[own] + seconds[own]]).ravel()
        worked = np.column_stack([done - seconds[own], done]).ravel()
        rows.append(np.diff(np.interp(edges, np.maximum.accumulate(times), worked)))
    return np.asarray(np.array(rows) * _SLICES / span)


def _unit(seconds: float) -> str:
    return next((name for name, size in _UNITS.items() if seconds >= 2 * size), "µs")


def _spoken(seconds: float) -> str:
    unit = _unit(seconds)
    return f"{float(f'{seconds / _UNITS[unit]:.2g}'):g} {unit}"


def _lanes(busy: Floats, span: float, pauses: Floats, axes: Axes) -> None:
    unit = _unit(span)
    extent = (0, span / _UNITS[unit], len(busy) + 0.5, 0.5)
    smoothing = "nearest" if len(busy) <= 100 else "antialiased"
    axes.imshow(busy, _BUSY, vmin=0, vmax=1, aspect="auto", extent=extent, interpolation=smoothing)
    if len(busy) <= 24:
        axes.hlines(np.arange(len(busy) + 1) + 0.5, *extent[:2], color="white", linewidth=2)
    axes.vlines(pauses / _UNITS[unit], *extent[2:], color=RED, linestyle="--", linewidth=1)
    whole_ticks(axes, "y")
    spare = 0.45 * (len(busy) == 1)
    axes.set(xlabel=f"time ({unit})", ylabel="worker", ylim=(len(busy) + 0.5 + spare, 0.5 - spare))


def _durations(table: SimulationTable, axes: Axes) -> None:
    unit = _unit(float(np.median(table.seconds)))
    times = np.maximum(table.seconds, 1e-7) / _UNITS[unit]
    edges = np.geomspace(times.min() / 1.1, times.max() * 1.1, 36)
    counts = np.histogram(times, edges)[0]
    every = axes.stairs(counts, edges, fill=True, color=PALE)
    axes.stairs(counts, edges, color=BLUE, linewidth=1.1)
    if table.failed.any():
        failed = axes.stairs(np.histogram(times[table.failed], edges)[0], edges, color=RED)
        legend(axes, [every, failed], ["all", "failed"])
    logarithmic(axes, "x")
    whole_ticks(axes, "y")
    axes.set(xlabel=f"time of one simulation ({unit})", ylabel="simulations")
