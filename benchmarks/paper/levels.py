"""The paper's Figures 1 and 3: the levels closing in, and the oscillator's signal."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.paper.examples import MA2, MA2_SHORT, OSCILLATOR, Example, oscillator_as_printed
from benchmarks.tables import markdown
from examples.oscillator import model as oscillator
from subsim_ray import Result


def draw_levels(axes: Axes, example: Example, result: Result) -> None:
    model, levels = example.model, result.levels
    prior = model.draw(example.n_samples, np.random.default_rng(0))
    axes.scatter(*prior.T, s=7, facecolors="none", edgecolors="0.85", linewidths=0.5, label="prior")
    shades = [str(grey) for grey in np.linspace(0.72, 0.3, len(levels) - 1)] + ["tab:blue"]
    for level, shade in zip(levels, shades, strict=True):
        rows = model.rows(level.samples)
        axes.scatter(*rows.T, s=5, color=shade, linewidths=0, label=f"level {level.index}")
    axes.scatter(*example.truth, s=45, marker="^", color="lime", edgecolors="black", label="truth")
    across, up = model.prior
    axes.set(title=example.title, xlabel=across, ylabel=up)
    axes.legend(loc="lower right", fontsize="small", handletextpad=0, framealpha=0.9)


def draw_signal(axes: Axes, result: Result) -> None:
    rng = np.random.default_rng(0)
    rows = OSCILLATOR.model.rows(result.samples)
    signals = 1e3 * np.array(
        [oscillator.simulate(dict(zip(oscillator.TRUTH, row, strict=True)), rng) for row in rows]
    )
    times = oscillator.TIME_STEP * np.arange(1, signals.shape[1] + 1)
    band = np.percentile(signals, [2.5, 97.5], axis=0)
    axes.fill_between(times, *band, color="tab:blue", alpha=0.25, linewidth=0, label="95% band")
    axes.plot(times, signals.mean(axis=0), color="tab:blue", label="mean")
    axes.plot(times, 1e3 * OSCILLATOR.model.observed, "k.", markersize=2, label="synthetic data")
    axes.set(title="Simulated from the last level", xlabel="time (s)", ylabel="displacement (mm)")
    axes.legend(fontsize="small")


def describe(example: Example, result: Result) -> list[str]:
    rows = example.model.rows(result.samples)
    intervals = np.percentile(rows, [2.5, 97.5], axis=0).T
    return [
        example.title,
        f"{result.n_simulations:,}",
        ", ".join(f"{level.tolerance:.3g}" for level in result.levels),
        *(
            f"{column.mean():.3f} ± {column.std():.3f} ({low:.2f} to {high:.2f})"
            for column, (low, high) in zip(rows.T, intervals, strict=True)
        ),
    ]


def redo(folder: Path) -> str:
    examples = [MA2_SHORT, MA2, OSCILLATOR, oscillator_as_printed()]
    results = [example.run(seed=0) for example in examples]

    figure = Figure(figsize=(10, 7.4), layout="constrained")
    *panels, last = figure.subplots(2, 2).flat
    for axes, example, result in zip(panels, examples, results, strict=False):
        draw_levels(axes, example, result)
    draw_signal(last, results[2])
    figure.savefig(folder / "levels.png", dpi=90)

    header = ["example", "calls", "tolerances", "θ1: mean ± sd (95%)", "θ2: mean ± sd (95%)"]
    return markdown(header, map(describe, examples, results))
