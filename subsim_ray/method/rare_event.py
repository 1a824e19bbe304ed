"""Subset Simulation itself (Au and Beck, 2001): the probability of a rare event.

It is ABC-SubSim with the performance function as the distance, negated if failure lies above the
threshold, and the threshold as the tolerance.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from scipy import special

from subsim_ray.method.machine import Evaluate, Job, Limits, Plan, Stop
from subsim_ray.method.metropolis import Kernel
from subsim_ray.method.records import History, Stage
from subsim_ray.method.steps import EXPLORING_RATE
from subsim_ray.method.subsim import ancestry
from subsim_ray.method.subsim.levels import level_stages, next_tolerance
from subsim_ray.method.subsim.method import SubSim
from subsim_ray.method.tail_moves import step_scale, tail_kernel
from subsim_ray.model.types import Floats, Ints

SIGNS = {"above": -1.0, "below": 1.0}
"""What turns a performance into a distance."""

_FOLDS = 5
_NARROW = 0.05
"""A level that accepts less than this is no tail but a narrow region, as in ABC."""


def tolerance_of(threshold: float, direction: str) -> float:
    """A tolerance includes its bound, and a threshold has to be passed."""
    return math.nextafter(SIGNS[direction] * threshold, -math.inf)


def threshold_of(tolerance: float, direction: str) -> float:
    return SIGNS[direction] * math.nextafter(tolerance, math.inf) + 0.0


def as_counted(history: History, no_answer: str) -> History:
    """The history, with failed simulations beyond every threshold if they count as failures."""
    if no_answer == "safe":
        return history
    distances = np.where(history.table.failed, -np.inf, history.table.distance)
    return History(history.stages, replace(history.table, distance=distances))


@dataclass(frozen=True)
class RareEvent(SubSim):
    """Descend until the share `p0` of a level fails. Counting those finishes the estimate."""

    name: ClassVar[str] = "failure_probability"
    step_aim: float = EXPLORING_RATE
    direction: str = "above"
    no_answer: str = "safe"
    last_level: bool = False
    """Also run the level at the threshold, which adds failing samples but no precision."""

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"direction": self.direction, "no_answer": self.no_answer}

    def plan(self, history: History, goal: Limits) -> Plan | Stop:
        history = as_counted(history, self.no_answer)
        if history.stages and not self.last_level and self._has_arrived(history, goal):
            return Stop("threshold")
        plan = super().plan(history, goal)
        if isinstance(plan, Stop):
            return Stop("threshold") if self._has_arrived(history, goal) else plan
        if plan.tolerance is None:
            return _Restated(plan.label, plan.jobs, plan, self.no_answer)
        label = f"{plan.label}, {self.direction} {threshold_of(plan.tolerance, self.direction):.4g}"
        jobs = plan.jobs if self.no_answer == "safe" else [_WaryChain(job) for job in plan.jobs]
        return _Restated(label, jobs, plan, self.no_answer)

    def expected_simulations(self, history: History, goal: Limits) -> int | None:
        """On the guess that the reliability index goes on rising in step with the threshold."""
        last = [level.population for level in level_stages(history)[1:]][-2:]
        if len(last) < 2 or goal.tolerance is None:
            return None
        before, now = (float(special.ndtri_exp(level.log_evidence)) for level in last)
        ahead = (goal.tolerance - last[1].tolerance) / (last[1].tolerance - last[0].tolerance)
        fall = special.log_ndtr(now + (now - before) * ahead) - last[1].log_evidence
        levels = min(fall / math.log(self.p0) + self.last_level, goal.max_levels or math.inf)
        total = len(history.table) + max(levels // 1, 0) * (self.n_samples - self.n_chains)
        return int(min(total, goal.max_simulations or total)) if math.isfinite(total) else None

    def _has_arrived(self, history: History, goal: Limits) -> bool:
        assert goal.tolerance is not None
        distances = history.table.distance[level_stages(history)[-1].arrays["states"].ravel()]
        all_fail = distances.max() <= goal.tolerance
        return (
            all_fail or next_tolerance(distances, self.n_chains, goal.tolerance) == goal.tolerance
        )

    def _kernels(
        self, history: History, survivors: Ints, parents: Ints, factor: float
    ) -> list[Kernel]:
        levels, table = level_stages(history), history.table
        rates = [level.info["acceptance_rate"] for level in levels[1:]]
        if self.step != "auto" or min(rates, default=1) < _NARROW:
            return super()._kernels(history, survivors, parents, factor)
        states = levels[-1].arrays["states"]
        tolerance = float(table.distance[states.ravel()[survivors]].max())
        before = math.exp(levels[-1].population.log_evidence) if rates else 1.0
        probability = before * len(survivors) / states.size
        # A plane fitted to a chain's own relatives would bias it.
        chains = np.arange(len(states))
        families = ancestry.oldest_families(ancestry.lineage(levels, chains * states.shape[1]))
        folds = np.unique(families, return_inverse=True)[1] % _FOLDS
        latest = np.flatnonzero(table.stage == table.stage[states.max()])
        others = [latest[folds[table.chain[latest]] != fold] for fold in range(_FOLDS)]
        kernels = [
            tail_kernel(
                table.u[rows], table.distance[rows], tolerance, probability, step_scale(rates)
            )
            for rows in others
        ]
        return [kernels[fold] for fold in folds[parents // states.shape[1]]]


@dataclass(frozen=True)
class _WaryChain:
    """A chain to which a failed simulation is a failure."""

    job: Job

    @property
    def chain(self) -> int:
        return self.job.chain

    @property
    def cost(self) -> int:
        return self.job.cost

    def run(self, evaluate: Evaluate) -> None:
        def warily(chain: int, step: int, u: Floats) -> float | None:
            distance = evaluate(chain, step, u)
            return -math.inf if distance == math.inf else distance

        self.job.run(warily)


@dataclass(frozen=True)
class _Restated:
    """A plan of ABC-SubSim in the terms of a rare event."""

    label: str
    jobs: Sequence[Job]
    plan: Plan
    no_answer: str
    tolerance: None = None
    """The label has the threshold instead."""

    def finish(self, history: History) -> Stage:
        return self.plan.finish(as_counted(history, self.no_answer))
