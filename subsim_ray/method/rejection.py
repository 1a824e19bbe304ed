"""Standard ABC, Algorithm 1 of the paper: draw from the prior, and keep what comes close."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from subsim_ray.method.forecast import Forecast, Settings, stages
from subsim_ray.method.machine import Draws, Limits, Method, Plan, Stop
from subsim_ray.method.prior_draws import DrawsStage, draw_prior
from subsim_ray.method.records import History, Population
from subsim_ray.method.streams import stream
from subsim_ray.model.distances import FITTED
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


@dataclass(frozen=True, eq=False)
class Rejection(Method):
    """Batches of draws until `n_draws` of them lie within the tolerance, or the budget is spent.

    Without a tolerance, the closest `n_draws` of the whole budget are kept.
    """

    name: ClassVar[str] = "rejection"
    function: ClassVar[str] = name

    @classmethod
    def forecast(cls, dimension: int, settings: Settings) -> Forecast:
        def duration(calls: float, workers: int) -> float:
            first = max(_FIRST_BATCH, min(settings.get("parallel") or 1, workers))
            doublings = 1 + math.log2(max(calls / first, 1))
            return stages(doublings, calls / doublings, workers)

        size, given = settings["n_samples"], settings["given"]
        if "max_simulations" in given and not {"tolerance", "n_samples"} <= given:
            return Forecast.whole_budget(duration)
        return Forecast(10 * size, 1000 * size, "if 10% to 0.1% of the draws hit", duration)

    def settings(self) -> dict[str, Any]:
        return {"seed": self.seed, "parallel": self.parallel}

    def plan(self, history: History, limits: Limits) -> Plan | Stop:
        distances, number = history.table.distance, len(history.stages)
        reason = _reason_to_stop(distances, limits)
        if reason is None:
            first = _PILOT if self.problem.distance in FITTED else _FIRST_BATCH
            size = _batch_size(distances, limits, first, self.parallel)
            u = draw_prior(self.problem, size, stream(self.seed, number))
            return Batch(f"batch {number + 1}", limits.tolerance, u, limits.n_draws)
        last = history.of(DrawsStage)[-1]
        if (last.asked, last.n_closest) != (limits.tolerance, limits.n_draws):
            return Batch("selection", limits.tolerance, history.table.u[:0], limits.n_draws)
        return Stop(reason)

    def expected_simulations(self, history: History, limits: Limits) -> int | None:
        distances = history.table.distance
        if limits.tolerance is None or limits.n_draws is None:
            return limits.max_simulations
        if not (hits := int(np.sum(distances <= limits.tolerance))):
            return limits.max_simulations
        return int(min(limits.n_draws * len(distances) / hits, limits.max_simulations or math.inf))


@dataclass(frozen=True, eq=False)
class Batch(Draws):
    """Independent draws, whose hits join those of all earlier batches."""

    kind: ClassVar[str] = "batch"
    n_closest: int | None

    def finish(self, history: History) -> DrawsStage:
        distances, tolerance = history.table.distance, self.tolerance
        if tolerance is None:
            closest = np.sort(distances[distances < np.inf])[: self.n_closest]
            tolerance = float(closest[-1]) if len(closest) else 0.0
        return DrawsStage(accepted(distances, tolerance), self.tolerance, self.n_closest)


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


def _reason_to_stop(distances: Floats, limits: Limits) -> str | None:
    if limits.tolerance is not None and limits.n_draws is not None:
        hits = np.sum(distances <= limits.tolerance)
        if hits >= limits.n_draws:
            return "samples"
        if not hits and limits.max_simulations is None and len(distances) >= _PATIENCE:
            return "stalled"
    return "simulations" if len(distances) >= (limits.max_simulations or math.inf) else None


def _batch_size(distances: Floats, limits: Limits, first: int, parallel: int) -> int:
    spent = len(distances)
    # At most doubling, so that the result of a run cut short holds most of its simulations.
    size = min(
        max(min(spent, _LARGEST_BATCH), first, parallel),
        (limits.max_simulations or math.inf) - spent,
    )
    if spent and limits.tolerance is not None and limits.n_draws is not None:
        hits = int(np.sum(distances <= limits.tolerance))
        missing = limits.n_draws - hits
        # Aim a little short: one more batch is cheaper than simulations that nobody asked for.
        likely = max(missing - math.sqrt(missing), missing / 2) * (spent + 1) / (hits + 1)
        size = min(size, max(likely, missing, _SMALLEST_BATCH, parallel))
    return int(size)
