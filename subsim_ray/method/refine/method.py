"""Refinement: levels find the region, and importance sampling or longer chains fill it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from subsim_ray.method.machine import Job, Limits, Plan, Stop
from subsim_ray.method.records import History, Stage
from subsim_ray.method.refine import pacing
from subsim_ray.method.refine.answer import answered
from subsim_ray.method.refine.final_chains import Lengthening, chained_pool, plan_chains
from subsim_ray.method.refine.importance import Round, plan_round
from subsim_ray.method.refine.samples import EXACT, Aim, Target, level_pool
from subsim_ray.method.refine.subspace import informed_directions
from subsim_ray.method.refine.training import fitting_target
from subsim_ray.method.steps import EXPLORING_RATE
from subsim_ray.method.streams import stream
from subsim_ray.method.subsim.levels import level_stages
from subsim_ray.method.subsim.method import AlreadyWithin, SubSim
from subsim_ray.model.types import Floats

KINDS = ("round", "chains", "reweighting")

_MOST_LEVELS = 200
_DESCENT_SHARE = 0.4  # of the budget, at most
_DESCENT_SHARE_FOR_CHAINS = 0.7  # which cannot go on descending, as rounds do
_FEWEST_HITS = 5.0
_PATIENCE = 20_000  # simulations without a budget, in which 10 effective samples must turn up


@dataclass(frozen=True)
class Refinement:
    """One stage of the refinement. Without `work`, it only weighs the simulations anew."""

    label: str
    tolerance: float | None
    work: Round | Lengthening | None
    aim: Aim
    asked: float | None

    @property
    def jobs(self) -> Sequence[Job]:
        return self.work.jobs if self.work else ()

    def finish(self, history: History) -> Stage:
        last = history.stages[-1].population
        stage = self.work.record(history) if self.work else Stage("reweighting", last)
        return answered(history, replace(stage, info=stage.info | {"asked": self.asked}), self.aim)


@dataclass(frozen=True)
class RefinedSubSim(SubSim):
    """ABC-SubSim that is refined if the goal says so. A plain run can thus be refined later."""

    def plan(self, history: History, goal: Limits) -> Plan | Stop:
        begun = history.of_kind(*KINDS)
        if not goal.refine and begun:
            return Stop("refined")  # A further level would replace the answer by a poorer one.
        if not goal.refine or not history.stages:
            return super().plan(history, goal)
        if history.table.distance.min() == np.inf:
            return Stop("stalled")
        last = history.stages[-1]
        if last.kind in KINDS and last.info["asked"] != goal.tolerance:
            return self._stage("reweighting", None, history, goal)
        if last.kind in KINDS and (reason := _reason_to_end(history, goal)):
            return Stop(reason)

        dimension, basis = self.problem.prior.dimension, None
        if pacing.MANY_DIMENSIONS < dimension <= pacing.MOST_DIMENSIONS:
            basis = informed_directions(history.table)
        by_rounds = pacing.rounds_pay(history, goal, dimension if basis is None else basis.shape[1])
        if not (by_rounds and begun) and (level := self._descend(history, goal, by_rounds)):
            return level
        if pacing.left(history, goal) < (1 if by_rounds else pacing.final_chains(self.n_chains)):
            if last.kind in KINDS or self.problem.noise is None:
                return Stop("simulations")
            return self._stage("reweighting", None, history, goal)
        if by_rounds:
            label = f"round {len(history.of_kind('round')) + 1}"
            return self._stage(label, self._round(history, goal, basis), history, goal)
        return self._stage("longer chains", self._chains(history, goal), history, goal)

    def expected_simulations(self, history: History, goal: Limits) -> int | None:
        if not goal.refine:
            return super().expected_simulations(history, goal)
        more = min(pacing.still_needed(history, goal), pacing.left(history, goal))
        return None if math.isinf(more) else len(history.table) + int(more)

    def _descend(self, history: History, goal: Limits, by_rounds: bool) -> Plan | None:
        """The next level, while that pays."""
        levels, exact = level_stages(history), self.problem.noise is not None
        distances = history.table.distance[levels[-1].arrays["states"].ravel()]
        share = _DESCENT_SHARE if by_rounds else _DESCENT_SHARE_FOR_CHAINS
        most: int | None = _MOST_LEVELS
        if exact:
            bulk = level_pool(history, EXACT).median_distance(EXACT)
            enough = np.mean(distances < bulk) >= (0.03 if by_rounds else 0.5)
        elif goal.tolerance is not None:
            # Rounds make the last of the way more cheaply, and their hits are samples.
            within = np.mean(distances <= goal.tolerance)
            enough = by_rounds and within >= (0.004 if len(levels) > 2 else self.p0)
        else:
            enough, share, most = bool(history.of_kind("chains")), _DESCENT_SHARE, None
        if enough:
            return None
        least = 0.01 if exact else 0.15 if by_rounds else None
        descent = Limits(
            tolerance=goal.tolerance,
            max_levels=most if goal.max_levels is None else goal.max_levels,
            max_simulations=goal.max_simulations and int(share * goal.max_simulations),
            min_acceptance=least if goal.min_acceptance is None else goal.min_acceptance,
        )
        plan = SubSim.plan(replace(self, step_aim=EXPLORING_RATE), history, descent)
        return None if isinstance(plan, Stop | AlreadyWithin) else plan

    def _aim(self, history: History, goal: Limits, total: int) -> Aim:
        """What to report after `total` simulations."""
        if self.problem.noise is not None:
            return Aim(EXACT, 0.0)
        if goal.tolerance is not None:
            return Aim(Target(goal.tolerance), _FEWEST_HITS)
        if goal.target_ess is not None or history.of_kind("chains"):
            return Aim(Target(level_stages(history)[-1].population.tolerance), _FEWEST_HITS)
        # A larger budget buys both a lower tolerance and more samples.
        return Aim(Target(-math.inf), 2.5 * math.sqrt(total))

    def _round(self, history: History, goal: Limits, basis: Floats | None) -> Round:
        dimension = self.problem.prior.dimension if basis is None else basis.shape[1]
        spent, left = pacing.spent(history, "round"), pacing.left(history, goal)
        aim = self._aim(history, goal, goal.max_simulations or 0)
        to_fit = pacing.samples_to_fit(goal, dimension)
        chained = chained_pool(history, aim.target)
        least = max(to_fit, aim.least * spent / (spent + left))
        target, arrived = fitting_target(history, chained, Aim(aim.target, least))
        size = pacing.round_size(history, goal, to_fit, target, arrived or least > to_fit)
        to_come = min(left, max(pacing.still_needed(history, goal), size), 5 * (spent + size))
        rng = stream(self.seed, len(history.stages))
        return plan_round(self.problem, history, chained, target, basis, (size, int(to_come)), rng)

    def _chains(self, history: History, goal: Limits) -> Lengthening:
        target = self._aim(history, goal, len(history.table)).target
        if not level_pool(history, target).weights(target).any() or (
            goal.tolerance is None and not target.power
        ):
            target = Target(level_stages(history)[-1].population.tolerance)
        wanted = max(self.n_samples, 0.7 * pacing.spent(history, "chains"))
        chains = pacing.final_chains(self.n_chains)
        moves = max(pacing.stage_size(history, goal, wanted) // chains, 1)
        return plan_chains(history, target, (chains, moves), self.step_floor, self.seed)

    def _stage(
        self, label: str, work: Round | Lengthening | None, history: History, goal: Limits
    ) -> Refinement:
        cost = sum(job.cost for job in work.jobs) if work else 0
        aim = self._aim(history, goal, len(history.table) + cost)
        if isinstance(work, Lengthening):
            aim = Aim(work.target, 0.0)
        shown = work.target.tolerance if work else math.inf
        if goal.tolerance is not None and history.stages[-1].population.tolerance <= goal.tolerance:
            shown = goal.tolerance
        return Refinement(label, None if math.isinf(shown) else shown, work, aim, goal.tolerance)


def _reason_to_end(history: History, goal: Limits) -> str | None:
    last, spent = history.stages[-1], pacing.spent(history, *KINDS)
    reached = goal.tolerance is None or last.population.tolerance <= goal.tolerance
    ess = last.info["ess"] if reached else 0.0
    if goal.target_ess is not None and ess >= goal.target_ess:
        return "ess"
    if goal.max_simulations is None and spent >= _PATIENCE and ess < 10 * spent / _PATIENCE:
        return "stalled"
    return None
