"""How a refinement shares out its simulations. Nothing here depends on the number of workers."""

import math

import numpy as np

from subsim_ray.method.machine import Limits
from subsim_ray.method.records import History, Stage
from subsim_ray.method.refine.samples import Target

DEFAULT_ESS = 400.0
"""Means are then good to a twentieth of the posterior's standard deviation."""
MANY_DIMENSIONS = 20
MOST_DIMENSIONS = 1000
"""Beyond it, not even the directions that matter are looked for."""

_SMALLEST_ROUND = 200


def level_size(goal: Limits, dimension: int, chain_length: int) -> int:
    """N for a run that is to be refined: small, since the levels only have to find the region."""
    budget = goal.max_simulations or 25 * (goal.target_ess or DEFAULT_ESS)
    size = min(budget / (40 if dimension <= MANY_DIMENSIONS else 20), 5000)
    size = max(size, min(max(100, 20 * min(dimension, 25)), budget / 10))
    return max(round(size / chain_length), 2) * chain_length


def final_chains(n_chains: int) -> int:
    """Fewer than a level has, so that they grow long enough to forget their common ancestors."""
    return max(min(n_chains, 32), n_chains // 4)


def spent(history: History, *kinds: str) -> int:
    counts = np.bincount(history.table.stage, minlength=len(history.stages))
    return int(sum(counts[i] for i, stage in enumerate(history.stages) if stage.kind in kinds))


def left(history: History, goal: Limits) -> float:
    return (goal.max_simulations or math.inf) - len(history.table)


def still_needed(history: History, goal: Limits) -> float:
    """How many more simulations should reach `target_ess`, at the pace so far."""
    so_far = spent(history, "round", "chains")
    if goal.target_ess is None or not so_far:
        return math.inf
    ess = float(history.stages[-1].info.get("ess", math.inf))
    return so_far * (goal.target_ess / ess - 1) if ess < goal.target_ess else math.inf


def rounds_pay(history: History, goal: Limits, dimension: int) -> bool:
    """Whether to go on by importance sampling in `dimension` dimensions, rather than by chains."""
    # A covariance takes simulations in proportion to its number of entries.
    if dimension > MANY_DIMENSIONS and 10 * dimension**2 > (goal.max_simulations or 25_000):
        return False
    in_rounds, latest = spent(history, "round"), history.of_kind("round")[-3:]
    if in_rounds < 150 * dimension or not all(map(_is_degenerate, latest)):
        return True
    # Rounds are tried again once the chains have given them more to be fitted to.
    return spent(history, "chains") > 4 * in_rounds


def samples_to_fit(goal: Limits, dimension: int) -> float:
    """The effective samples that a proposal is fitted to. A small budget must move on from few."""
    affordable = (goal.max_simulations or math.inf) / 100
    return min(max(affordable, 3.0 + 3 * dimension), 20.0 + 6 * dimension)


def round_size(history: History, goal: Limits, to_fit: float, target: Target, arrived: bool) -> int:
    """Rounds stay small while the proposal is on its way, and then grow, to spare the workers."""
    smallest = max(min(_SMALLEST_ROUND, (goal.max_simulations or math.inf) / 30), 3 * to_fit)
    # The way to a likelihood's peak is long, while that to a tolerance only waits for hits.
    growth = 0.7 if arrived else 0.12 if target.power else 0.35
    return stage_size(history, goal, max(smallest, growth * spent(history, "round")))


def stage_size(history: History, goal: Limits, wanted: float) -> int:
    """`wanted`, but no more than the goal needs, and with a small remainder taken in."""
    size = min(wanted, max(still_needed(history, goal), _SMALLEST_ROUND / 2))
    rest = left(history, goal)
    return max(int(rest if rest < 1.5 * size else size), 1)


def _is_degenerate(stage: Stage) -> bool:
    hits = stage.info["hits"]
    return bool(not hits or stage.info["worth"] < min(0.05 * hits, 10 + 0.01 * hits))
