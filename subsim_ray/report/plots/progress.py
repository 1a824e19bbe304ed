"""How a run went: its tolerances and evidence, its acceptance and ESS, and its chains."""

import math
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from subsim_ray.findings.record import Findings
from subsim_ray.method.refine.records import RoundStage
from subsim_ray.method.subsim.levels import LevelStage, PriorStage
from subsim_ray.method.subsim.method import WithinStage
from subsim_ray.method.subsim.tuning import TrialStage
from subsim_ray.model.labels import PERFORMANCE
from subsim_ray.model.types import Floats
from subsim_ray.report.plots.canvas import (
    BLUE,
    GREY,
    ORANGE,
    SERIES,
    Panel,
    Plot,
    legend,
    name_axis,
)
from subsim_ray.report.plots.scales import (
    Names,
    choose,
    evenly,
    logarithmic,
    per_cent,
    scale_of,
    selection_note,
    whole_ticks,
)
from subsim_ray.stats.moments import moments

_MOST_STAGES = 25


def tolerances_plot(result: Findings) -> Plot:
    title = "Tolerance and evidence"
    if not _rounds(result) and len(result.chain_levels) < 1 + result.has_noise:
        return Plot(title, "There are too few levels to plot.")
    if result.has_noise:
        caption = (
            "With a noise model, the levels only find the region: each asks for a higher "
            "likelihood, which a smaller share of the prior has. Refinement then gives the answer."
        )
    else:
        caption = (
            "As the tolerance narrows, so does the chance that a draw from the prior comes so "
            "close, which is the evidence; its bars or band span 95%. A tolerance that stops "
            "falling too early has met the simulator's noise, or the model's misfit."
        )
        caption += " A round is a batch of fresh draws that refines the answer." * bool(
            _rounds(result)
        )
    panels = [
        Panel(
            "The tolerance of each stage",
            partial(_tolerances, result, result.run.status.goal.tolerance),
        ),
        Panel("The evidence at each tolerance", partial(_evidence, result)),
    ]
    return Plot(title, caption, panels)


def thresholds_plot(result: Findings, threshold: float) -> Plot:
    caption = "Each level moves the threshold closer to failure."
    return Plot("Thresholds", caption, [Panel(caption, partial(_tolerances, result, threshold))])


def _rounds(result: Findings) -> list[float]:
    """The tolerance after each round of refinement that has one."""
    found = [stage.population.tolerance for stage in result.run.history.of(RoundStage)]
    return [] if result.has_noise else [value for value in found if math.isfinite(value)]


def _spans_decades(values: Floats) -> bool:
    return bool(values.min() > 0 and values.max() > 20 * values.min())


def _tolerances(result: Findings, asked: float | None, axes: Axes) -> None:
    # With `parallel`, rounds also come between the levels.
    bounds, refined, found = iter(result.view.level_bounds), _rounds(result), []
    for stage in result.run.history.stages:
        if isinstance(stage, LevelStage):
            found.append((next(bounds), True))
        elif isinstance(stage, RoundStage) and stage.population.tolerance in refined:
            found.append((stage.population.tolerance, False))
    values, is_level = np.array([v for v, _ in found]), np.array([own for _, own in found], bool)
    places, keys = np.arange(len(values)) + 1, {}
    axes.plot(places, values, color=BLUE if is_level.all() else GREY)
    levels = axes.plot(places[is_level], values[is_level], "o", color=BLUE, markersize=5)
    if not is_level.all():
        rounds = axes.plot(places[~is_level], values[~is_level], "o", color=ORANGE, ms=4)
        keys = {"level": levels[0], "round": rounds[0]}
    if asked is not None:
        keys["asked for"] = axes.axhline(asked, color=GREY, linestyle="--", zorder=1)
        values = np.append(values, asked)
    if keys:
        legend(axes, list(keys.values()), list(keys))
    if _spans_decades(values):
        logarithmic(axes, "y")
    whole_ticks(axes)
    axes.set_xlabel("level" if is_level.all() else "levels and rounds, in order")
    name_axis(axes, "y", result.view.bound_label, result.labels.unit(PERFORMANCE))


def _evidence(result: Findings, axes: Axes) -> None:
    x = [level.tolerance for level in result.chain_levels]
    if x:
        value, low, high = _bounds(
            [(lv.log_evidence, lv.log_evidence_se) for lv in result.chain_levels]
        )
        axes.vlines(x, low, high, color=BLUE, linewidth=1.2)
        axes.plot(x, value, "o" if _rounds(result) else "o-", color=BLUE, markersize=4, zorder=3)
    if _rounds(result) and math.isfinite(result.tolerance):
        # A refined run knows the evidence at every tolerance between its own and the prior's.
        table = result.run.history.table
        first = table.distance[(table.stage == 0) & np.isfinite(table.distance)]
        widest = max(result.tolerance, *(x or [float(np.median(first))]))
        grid = result.tolerance + (widest - result.tolerance) * np.linspace(0, 1, 9) ** 2
        value, low, high = _bounds([result.evidence_at(point) for point in grid.tolist()])
        axes.fill_between(grid, low, high, color=ORANGE, alpha=0.25, linewidth=0)
        legend(axes, axes.plot(grid, value, "o-", color=ORANGE, ms=4, markevery=[0]), ["refined"])
        x += grid.tolist()
    if x and _spans_decades(np.array(x)):
        logarithmic(axes, "x")
    logarithmic(axes, "y")
    axes.set(
        xlabel=result.view.bound_label,
        ylabel="share of the prior" if result.has_noise else "evidence",
    )


def _bounds(estimates: list[tuple[float, float]]) -> tuple[Floats, Floats, Floats]:
    """Values and their 95% intervals, from logarithms and their standard errors."""
    log, error = np.array(estimates).T
    value = np.where(np.isfinite(log), np.exp(np.maximum(log, -690)), np.nan)
    factor = np.exp(1.96 * np.nan_to_num(error))
    return value, value / factor, value * factor


def hit_rate_plot(distances: Floats, tolerance: float) -> Plot:
    """The evidence at each tolerance, from the distances of draws from the prior."""
    caption = "The share of the draws from the prior that came within each tolerance."
    panel = Panel(caption, partial(_hit_rate, distances, tolerance))
    return Plot("Tolerance and evidence", caption, [panel])


def _hit_rate(drawn: Floats, tolerance: float, axes: Axes) -> None:
    distances = np.sort(drawn[np.isfinite(drawn)])
    counts = np.unique(np.geomspace(1, max(0.95 * len(distances), 1), 200).astype(int))
    x = distances[counts - 1]
    shares = np.searchsorted(distances, x, "right") / len(drawn)
    axes.plot(x, shares, color=BLUE, drawstyle="steps-post")
    legend(axes, [axes.axvline(tolerance, color=GREY, linestyle="--")], ["the run's"])
    if _spans_decades(np.append(x, tolerance)):
        logarithmic(axes, "x")
    logarithmic(axes, "y")
    axes.set(xlabel="tolerance", ylabel="evidence")


def efficiency_plot(result: Findings) -> Plot:
    title, stages = "Acceptance and effective sample size", result.run.history.stages
    # Draws from the prior, trials of a step and a search's best run are no answer yet.
    numbers = [
        number
        for number, stage in enumerate(stages)
        if not isinstance(stage, PriorStage | TrialStage) and len(stage.population.rows) > 1
    ]
    if not numbers:
        return Plot(title, "No stage with samples has been finished.")
    caption = (
        "The effective sample size (ESS) is the number of independent samples that would give a "
        "mean as precisely; the line follows the parameter for which it is least."
    )
    panels = [Panel("The ESS against the simulations spent", partial(_ess, result, numbers))]
    if len(result.chain_levels) > 1:
        panels.insert(0, Panel("The moves accepted in each level", partial(_acceptance, result)))
        caption = f"A level that accepts few moves mostly repeats its first samples. {caption}"
    return Plot(title if len(panels) > 1 else "Effective sample size", caption, panels)


def _acceptance(result: Findings, axes: Axes) -> None:
    rates = [level.acceptance_rate for level in result.chain_levels]
    axes.plot(np.arange(len(rates)) + 1, rates, "o-", color=BLUE, markersize=5, clip_on=False)
    whole_ticks(axes)
    axes.set(xlabel="level", ylabel="moves accepted", ylim=(0, 1.1 * max(rates) or 1))
    per_cent(axes)


def _ess(result: Findings, numbers: list[int], axes: Axes) -> None:
    stages, table = result.run.history.stages, result.run.history.table
    chosen = np.array(numbers)[evenly(len(numbers), _MOST_STAGES)]
    spent = np.searchsorted(table.stage, chosen, "right")
    populations = [stages[number].population for number in chosen]
    least = np.array(
        [moments(table.values[p.rows], p.weights, p.groups).ess.min() for p in populations]
    )
    in_level = np.array([isinstance(stages[n], LevelStage | WithinStage) for n in chosen])
    axes.plot(spent, least, color=GREY, linewidth=1)
    both = in_level.any() and not in_level.all()
    marks = [
        axes.plot(spent[part], least[part], "o", color=colour, markersize=5, clip_on=False)[0]
        for part, colour in ((in_level, BLUE), (~in_level, ORANGE if both else BLUE))
        if part.any()
    ]
    if both:
        legend(axes, marks, ["levels", "refinement"])
    axes.set(xlabel="simulations", ylabel="least ESS")
    axes.set(xlim=(0, 1.05 * spent[-1]), ylim=(0, 1.1 * least.max()))


def traces_plot(result: Findings, names: Names = None) -> Plot:
    columns, title = choose(result, names, 6), "The chains"
    if not result.view.long_chains:
        return Plot(title, "Only a run of mcmc has long chains, once they have begun.")
    labels, count = result.layout.labels, result.view.long_chains
    panels = [Panel(f"The trace of {labels[c]}", partial(_trace, result, c)) for c in columns]
    caption = (
        f"{min(count, 4)} of the {count:,} chains. Chains that mix wander over the same range; a "
        "flat stretch is a run of refused moves."
    )
    return Plot(title, caption + selection_note(result, columns, names), panels)


def _trace(result: Findings, column: int, axes: Axes) -> None:
    chains = result.values[:, column].reshape(result.view.long_chains, -1)
    steps = np.arange(0, chains.shape[1], -(-chains.shape[1] // 1000))
    for chain, colour in zip(chains[:4], SERIES, strict=False):
        axes.plot(steps, chain[steps], color=colour, linewidth=0.8, drawstyle="steps-post")
    scale_of(result, column, chains.ravel()).apply(axes, "y")
    whole_ticks(axes)
    axes.set_xlabel("move")
