"""Subset Simulation itself (Au and Beck, 2001): the probability of a rare event.

It is ABC-SubSim with the performance function as the distance, negated if failure lies above the
threshold, and the threshold as the tolerance.
"""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any, ClassVar

import numpy as np
from scipy import special

from subsim_ray.method.chains import ChainPlan, Kernel
from subsim_ray.method.machine import Limits, Plan, Stop
from subsim_ray.method.records import History
from subsim_ray.method.reliability import elsewhere
from subsim_ray.method.reliability.criterion import SIGNS, Criterion, ScaledSystem
from subsim_ray.method.steps import EXPLORING_RATE, FOLDS
from subsim_ray.method.subsim.algorithm import LevelZero, next_tolerance
from subsim_ray.method.subsim.levels import LevelStage, PriorStage, last_distances, level_stages
from subsim_ray.method.subsim.method import SubSim
from subsim_ray.method.tail_moves import step_scale, tail_kernel
from subsim_ray.model.types import Ints
from subsim_ray.stats import genealogy

_NARROW = 0.05
"""A level that accepts less than this is no tail but a narrow region, as in ABC."""


def tolerance_of(threshold: float, direction: str) -> float:
    """A tolerance includes its bound, and a threshold has to be passed."""
    return math.nextafter(SIGNS[direction] * threshold, -math.inf)


def threshold_of(tolerance: float, direction: str) -> float:
    return SIGNS[direction] * math.nextafter(tolerance, math.inf) + 0.0


def scaled(history: History, system: Criterion) -> ScaledSystem:
    """A system on the scale of level 0."""
    return ScaledSystem.of(system, system.performances(history.table)[history.table.stage == 0])


def as_counted(history: History, no_answer: str, system: Criterion | None = None) -> History:
    """The history with the distances that the levels go by.

    A system's margins are brought to one scale, so that their units do not decide which the levels
    follow. Failed simulations lie beyond every threshold if they count as failures.
    """
    table, distances = history.table, history.table.distance
    if system is not None:
        distances = scaled(history, system)(system.performances(table))
    if no_answer == "failure":
        distances = np.where(table.failed, -np.inf, distances)
    return History(history.stages, replace(table, distance=distances))


@dataclass(frozen=True, eq=False)
class RareEvent(SubSim):
    """Descend until the share `p0` of a level fails. Counting those finishes the estimate."""

    name: ClassVar[str] = "failure_probability"
    function: ClassVar[str] = name
    usual_probabilities: ClassVar[tuple[float, float]] = 1e-3, 1e-6
    step_aim: float = EXPLORING_RATE
    direction: str = "above"
    no_answer: str = "safe"
    last_level: bool = False
    """Also run the level at the threshold, which adds failing samples but no precision."""
    system: Criterion | None = None
    looks_elsewhere: bool = True
    """False only for a run that an earlier release began, so that a finished one stays so."""

    def settings(self) -> dict[str, Any]:
        found = super().settings() | {"direction": self.direction, "no_answer": self.no_answer}
        found["looks_elsewhere"] = self.looks_elsewhere
        return found | ({} if self.system is None else {"system": asdict(self.system)})

    def plan(self, history: History, limits: Limits) -> Plan | Stop:
        history = as_counted(history, self.no_answer, self.system)
        plan = self._descent(elsewhere.without_looks(history), limits)
        if plan != Stop("threshold") or not self.looks_elsewhere:
            return plan
        assert limits.tolerance is not None
        own = limits.tolerance, self.n_samples, self.seed, self.no_answer == "failure"
        look = elsewhere.next_look(self.problem, history, *own)
        left = (limits.max_simulations or math.inf) - len(history.table)
        return look if look is not None and look.outline().cost <= left else plan

    def _descent(self, history: History, limits: Limits) -> Plan | Stop:
        if history.stages and not self.last_level and self._has_arrived(history, limits):
            return Stop("threshold")
        plan = super().plan(history, limits)
        if isinstance(plan, Stop):
            return Stop("threshold") if self._has_arrived(history, limits) else plan
        inside = self.no_answer == "failure"
        if isinstance(plan, LevelZero):
            return _FailingLevelZero(**vars(plan)) if inside else plan
        if isinstance(plan, ChainPlan):
            system = scaled(history, self.system) if self.system else None
            plan = replace(plan, chains=replace(plan.chains, failures_inside=inside, system=system))
        assert plan.tolerance is not None
        threshold = f"{self.direction} {threshold_of(plan.tolerance, self.direction):.4g}"
        return replace(plan, label=f"{plan.label}, {threshold}", tolerance=None)

    def expected_simulations(self, history: History, limits: Limits) -> int | None:
        """On the guess that the reliability index goes on rising in step with the threshold."""
        last = [level.population for level in history.of(LevelStage)][-2:]
        if len(last) < 2 or limits.tolerance is None:
            return None
        before, now = (float(special.ndtri_exp(level.log_evidence)) for level in last)
        ahead = (limits.tolerance - last[1].tolerance) / (last[1].tolerance - last[0].tolerance)
        fall = special.log_ndtr(now + (now - before) * ahead) - last[1].log_evidence
        levels = min(fall / math.log(self.p0) + self.last_level, limits.max_levels or math.inf)
        total = len(history.table) + max(levels // 1, 0) * (self.n_samples - self.n_chains)
        return int(min(total, limits.max_simulations or total)) if math.isfinite(total) else None

    def _has_arrived(self, history: History, limits: Limits) -> bool:
        assert limits.tolerance is not None
        distances = last_distances(history)
        all_fail = distances.max() <= limits.tolerance
        return (
            all_fail
            or next_tolerance(distances, self.n_chains, limits.tolerance) == limits.tolerance
        )

    def _kernels(
        self, history: History, factor: float, survivors: Ints, parents: Ints
    ) -> list[Kernel]:
        levels, table = level_stages(history), history.table
        rates = [level.acceptance_rate for level in history.of(LevelStage)]
        if self.step != "auto" or min(rates, default=1) < _NARROW:
            return super()._kernels(history, factor, survivors, parents)
        states = levels[-1].states
        tolerance = float(table.distance[states.ravel()[survivors]].max())
        probability = math.exp(levels[-1].log_mass) * len(survivors) / states.size
        # A plane fitted to a chain's own relatives would bias it.
        chains = np.arange(len(states))
        families = genealogy.oldest_families(genealogy.lineage(levels, chains * states.shape[1]))
        folds = np.unique(families, return_inverse=True)[1] % FOLDS
        latest = np.flatnonzero(table.stage == table.stage[states.max()])
        others = [latest[folds[table.chain[latest]] != fold] for fold in range(FOLDS)]
        kernels = [
            tail_kernel(
                table.u[rows], table.distance[rows], tolerance, probability, step_scale(rates)
            )
            for rows in others
        ]
        return [kernels[fold] for fold in folds[parents // states.shape[1]]]


class _FailingLevelZero(LevelZero):
    """Level 0, with the failed simulations among its samples."""

    kind: ClassVar[str] = "level 0 with failures"

    def finish(self, history: History) -> PriorStage:
        return super().finish(as_counted(history, "failure"))
