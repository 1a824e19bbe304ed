"""Standard ABC, Algorithm 1 of the paper: draw from the prior, and keep what comes close."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from subsim_ray.method.machine import Draw, Limits, Metric, Plan, Stop, draws
from subsim_ray.method.metrics import fitted_metric
from subsim_ray.method.prior_draws import draw_prior
from subsim_ray.method.records import History, Population, Stage
from subsim_ray.method.streams import stream
from subsim_ray.model.distances import FITTED
from subsim_ray.model.problem import Problem
from subsim_ray.model.types import Floats
from subsim_ray.stats.weights import equal_weights

_FIRST_BATCH = 100
"""Enough to tell a simulator that fails often from one that never works."""
_PILOT = 500
"""The first batch, if a distance is fitted to it."""
_SMALLEST_BATCH = 20
_LARGEST_BATCH = 50_000
_PATIENCE = 1_000_000
"""A run without a budget gives up after this many draws, if none has hit."""


@dataclass(frozen=True)
class Rejection:
    """Batches of draws until `n_draws` of them lie within the tolerance, or the budget is spent.

    Without a tolerance, the closest `n_draws` of the whole budget are kept.
    """

    name: ClassVar[str] = "rejection"
    problem: Problem
    seed: int

    def settings(self) -> dict[str, Any]:
        return {"seed": self.seed}

    def plan(self, history: History, goal: Limits) -> Plan | Stop:
        distances, number = history.table.distance, len(history.stages)
        reason = _reason_to_stop(distances, goal)
        if reason is None:
            first = _PILOT if self.problem.distance in FITTED else _FIRST_BATCH
            size = _batch_size(distances, goal, first)
            u = draw_prior(self.problem, size, stream(self.seed, number))
            return Batch(f"batch {number + 1}", goal.tolerance, draws(u), goal.n_draws)
        if history.stages[-1].info["kept"] != [goal.tolerance, goal.n_draws]:
            return Batch("selection", goal.tolerance, [], goal.n_draws)
        return Stop(reason)

    def metric(self, history: History) -> Metric | None:
        return fitted_metric(self.problem.distance, self.problem.observed_summary, history)

    def expected_simulations(self, history: History, goal: Limits) -> int | None:
        distances = history.table.distance
        if goal.tolerance is None or goal.n_draws is None:
            return goal.max_simulations
        if not (hits := int(np.sum(distances <= goal.tolerance))):
            return goal.max_simulations
        return int(min(goal.n_draws * len(distances) / hits, goal.max_simulations or math.inf))


@dataclass(frozen=True)
class Batch:
    """Independent draws, whose hits join those of all earlier batches."""

    label: str
    tolerance: float | None
    jobs: Sequence[Draw]
    n_closest: int | None

    def finish(self, history: History) -> Stage:
        distances, tolerance = history.table.distance, self.tolerance
        if tolerance is None:
            closest = np.sort(distances[distances < np.inf])[: self.n_closest]
            tolerance = float(closest[-1]) if len(closest) else 0.0
        kept = [self.tolerance, self.n_closest]
        return Stage("draws", accepted(distances, tolerance), {"kept": kept})


def accepted(distances: Floats, tolerance: float) -> Population:
    """The answer that independent draws from the prior give at a tolerance."""
    rows = np.flatnonzero(distances <= tolerance)
    share = len(rows) / max(len(distances), 1)
    return Population(
        rows=rows,
        weights=equal_weights(len(rows)),
        groups=rows,
        tolerance=tolerance,
        log_evidence=math.log(share) if share else -math.inf,
        log_evidence_se=math.sqrt((1 - share) / len(rows)) if share else math.nan,
    )


def _reason_to_stop(distances: Floats, goal: Limits) -> str | None:
    if goal.tolerance is not None and goal.n_draws is not None:
        hits = np.sum(distances <= goal.tolerance)
        if hits >= goal.n_draws:
            return "samples"
        if not hits and goal.max_simulations is None and len(distances) >= _PATIENCE:
            return "stalled"
    return "simulations" if len(distances) >= (goal.max_simulations or math.inf) else None


def _batch_size(distances: Floats, goal: Limits, first: int) -> int:
    spent = len(distances)
    # At most doubling, so that the result of a run cut short holds most of its simulations.
    size = min(max(spent, first), _LARGEST_BATCH, (goal.max_simulations or math.inf) - spent)
    if spent and goal.tolerance is not None and goal.n_draws is not None:
        hits = int(np.sum(distances <= goal.tolerance))
        missing = goal.n_draws - hits
        # Aim a little short: one more batch is cheaper than simulations that nobody asked for.
        likely = max(missing - math.sqrt(missing), missing / 2) * (spent + 1) / (hits + 1)
        size = min(size, max(likely, missing, _SMALLEST_BATCH))
    return int(size)
