"""Refinement: levels find the region, and importance sampling or longer chains fill it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from subsim_ray.method.answer import Aim, answered, chain_worth
from subsim_ray.method.final_chains import Lengthening, chained_pool, plan_chains
from subsim_ray.method.importance import Round, guiding_weights, plan_round
from subsim_ray.method.levels import level_stages
from subsim_ray.method.machine import Goal, Job, Plan, Stop
from subsim_ray.method.pools import EXACT, Pool, Target, drawn_pool, level_pool
from subsim_ray.method.records import History, Stage
from subsim_ray.method.streams import stream
from subsim_ray.method.subsim import AlreadyWithin, SubSim

KINDS = ("round", "chains", "reweighting")
DEFAULT_ESS = 400.0
"""Means are then good to a twentieth of the posterior's standard deviation."""

_MANY_DIMENSIONS = 20
_MOST_LEVELS = 200
_DESCENT_SHARE = 0.4  # of the budget, at most
_DESCENT_SHARE_FOR_CHAINS = 0.7
_NEAR_ENOUGH = 0.004  # the share of a level within the tolerance at which rounds take over
_SMALLEST_ROUND = 200
_FEWEST_HITS = 5.0
_PATIENCE = 20_000  # simulations without a budget, before a hopeless refinement is given up


def level_size(goal: Goal, dimension: int, chain_length: int) -> int:
    """N for a run that is to be refined: small, since the levels only have to find the region."""
    budget = goal.max_simulations or 25 * (goal.target_ess or DEFAULT_ESS)
    size = min(budget / (40 if dimension <= _MANY_DIMENSIONS else 20), 5000)
    size = max(size, min(max(100, 20 * min(dimension, 25)), budget / 8))
    return max(round(size / chain_length), 2, math.ceil(4 / chain_length)) * chain_length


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

    def plan(self, history: History, goal: Goal) -> Plan | Stop:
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
        if last.kind in KINDS and (reason := self._reason_to_end(history, goal)):
            return Stop(reason)

        by_rounds = self._rounds_pay(history, goal)
        if not (by_rounds and begun) and (level := self._descend(history, goal, by_rounds)):
            return level
        left = (goal.max_simulations or math.inf) - len(history.table)
        if left < (1 if by_rounds else self.n_chains):
            if last.kind in KINDS or (self.problem.noise is None and len(history.stages) > 1):
                return Stop("simulations")
            return self._stage("reweighting", None, history, goal)
        if by_rounds:
            number = len(history.of_kind("round")) + 1
            return self._stage(f"round {number}", self._round(history, goal), history, goal)
        return self._stage("longer chains", self._chains(history, goal), history, goal)

    def expected_simulations(self, history: History, goal: Goal) -> int | None:
        if not goal.refine:
            return super().expected_simulations(history, goal)
        needed = len(history.table) + _still_needed(history, goal)
        total = min(needed, goal.max_simulations or math.inf)
        return None if math.isinf(total) else int(total)

    def _reason_to_end(self, history: History, goal: Goal) -> str | None:
        last, spent = history.stages[-1], _spent(history, *KINDS)
        reached = goal.tolerance is None or last.population.tolerance <= goal.tolerance
        ess = last.info["ess"] if reached else 0.0
        if goal.target_ess is not None and ess >= goal.target_ess:
            return "ess"
        if goal.max_simulations is None and spent >= _PATIENCE and ess < spent / _PATIENCE * 10:
            return "stalled"
        return None

    def _rounds_pay(self, history: History, goal: Goal) -> bool:
        """Whether to go on by importance sampling, rather than by chains."""
        dimension, rounds = self.problem.prior.dimension, history.of_kind("round")
        many = dimension > _MANY_DIMENSIONS
        if many and not rounds:
            if not history.of_kind("chains"):
                return False
            target = self._aim(history, goal, len(history.table)).target
            return chain_worth(history, chained_pool(history, target), target) > 4 * dimension
        chances = 1 if many else 3
        if len(rounds) < chances or not all(map(_is_degenerate, rounds[-chances:])):
            return True
        # Rounds are tried again once the chains have more to fit them to.
        return _spent(history, "chains") > 4 * _spent(history, "round")

    def _descend(self, history: History, goal: Goal, by_rounds: bool) -> Plan | None:
        """The next level, while that pays."""
        distances = history.table.distance[level_stages(history)[-1].arrays["states"].ravel()]
        if self.problem.noise is not None:
            bulk = level_pool(history, EXACT).median_distance(EXACT)
            if np.mean(distances < bulk) >= (_NEAR_ENOUGH if by_rounds else 0.5):
                return None
        elif goal.tolerance is None:
            if history.of_kind("chains"):
                return None
        elif by_rounds and np.mean(distances <= goal.tolerance) >= _NEAR_ENOUGH:
            return None
        share = _DESCENT_SHARE if by_rounds else _DESCENT_SHARE_FOR_CHAINS
        if self.problem.noise is None and goal.tolerance is None:
            share, most = _DESCENT_SHARE, goal.max_levels
        else:
            most = _MOST_LEVELS if goal.max_levels is None else goal.max_levels
        least = goal.min_acceptance
        if least is None and self.problem.noise is not None:
            least = 0.01
        elif least is None and by_rounds:
            least = 0.15
        budget = goal.max_simulations and int(share * goal.max_simulations)
        plan = super().plan(history, Goal(goal.tolerance, most, budget, least))
        return None if isinstance(plan, Stop | AlreadyWithin) else plan

    def _aim(self, history: History, goal: Goal, total: int) -> Aim:
        """What to report after `total` simulations."""
        if self.problem.noise is not None:
            return Aim(EXACT, 0.0)
        if goal.tolerance is not None:
            return Aim(Target(goal.tolerance), _FEWEST_HITS)
        if goal.target_ess is not None or history.of_kind("chains"):
            return Aim(Target(level_stages(history)[-1].population.tolerance), _FEWEST_HITS)
        # A larger budget buys both a lower tolerance and more samples.
        return Aim(Target(-math.inf), 2.5 * math.sqrt(total))

    def _round(self, history: History, goal: Goal) -> Round:
        spent, dimension = _spent(history, "round"), self.problem.prior.dimension
        left = (goal.max_simulations or math.inf) - len(history.table)
        aim = self._aim(history, goal, goal.max_simulations or 0)
        needed = max(20.0 + 6 * dimension, aim.least * spent / (spent + left))
        chained = chained_pool(history, aim.target)
        target = _fittable(drawn_pool(history), chained, Aim(aim.target, needed))
        # Rounds stay small while the proposal is still on its way.
        smallest = min(max(_SMALLEST_ROUND, 4 * needed), (goal.max_simulations or math.inf) / 10)
        growth = 0.7 if target == aim.target else 0.35
        size = _stage_size(history, goal, max(smallest, growth * spent))
        to_come = int(min(left, max(_still_needed(history, goal), size), 5 * (spent + size)))
        if not target.power:
            target = _with_near_misses(history, target, aim)
        rng = stream(self.seed, len(history.stages))
        return plan_round(self.problem, history, chained, target, (size, to_come), rng)

    def _chains(self, history: History, goal: Goal) -> Lengthening:
        target = self._aim(history, goal, len(history.table)).target
        if not target.power:
            reached = level_stages(history)[-1].population.tolerance
            if (
                goal.tolerance is None
                or np.sum(history.table.distance <= goal.tolerance) < 1
                or not level_pool(history, target).weights(target).any()
            ):
                target = Target(reached)
        size = _stage_size(history, goal, max(2 * self.n_samples, 0.7 * _spent(history, "chains")))
        shape = self.n_chains, max(size // self.n_chains, 1)
        return plan_chains(history, target, shape, self.step_floor, self.seed)

    def _stage(
        self, label: str, work: Round | Lengthening | None, history: History, goal: Goal
    ) -> Refinement:
        cost = sum(job.cost for job in work.jobs) if work else 0
        aim = self._aim(history, goal, len(history.table) + cost)
        shown = work.target.tolerance if work and not work.target.power else None
        if isinstance(work, Lengthening):
            aim = Aim(work.target, 0.0)
        return Refinement(label, shown, work, aim, goal.tolerance)


def _fittable(drawn: Pool, chained: Pool, aim: Aim) -> Target:
    """The first of the aim's ever wider targets with enough samples for a fit, or else the best."""
    best, most = aim.target, -1.0
    for target in aim.target.relaxed(np.append(drawn.distances, chained.distances)):
        size = float(guiding_weights(drawn, chained, target)[1].sum())
        if size >= aim.least:
            return target
        if size > 1.5 * most:
            best, most = target, size
    return best


def _with_near_misses(history: History, target: Target, aim: Aim) -> Target:
    """Where hits are rare, near misses show the posterior's tails long before hits do."""
    drawn, latest = drawn_pool(history), history.table.stage[-1]
    if not history.of_kind("round"):
        return target
    rate = np.mean(history.table.distance[history.table.stage == latest] <= target.tolerance)
    order = np.argsort(drawn.distances, kind="stable")
    masses = np.logaddexp.accumulate(drawn.log_mass[order])
    base = aim.target if aim.target.tolerance > -math.inf else target
    bound = drawn.log_evidence(base) + math.log(min(_RHO, max(_RATE / max(rate, 1e-3), 1)))
    beyond = drawn.distances[order[min(np.searchsorted(masses, bound), len(order) - 1)]]
    return Target(drawn.distances.max(where=drawn.distances < beyond, initial=target.tolerance))


_RHO, _RATE = 2.5, 0.35


def _is_degenerate(stage: Stage) -> bool:
    hits = stage.info["hits"]
    return bool(stage.info["worth"] < min(0.05 * hits, 10 + 0.01 * hits) or not hits)


def _spent(history: History, *kinds: str) -> int:
    counts = np.bincount(history.table.stage, minlength=len(history.stages))
    return int(sum(counts[i] for i, stage in enumerate(history.stages) if stage.kind in kinds))


def _still_needed(history: History, goal: Goal) -> float:
    """How many more simulations should reach `target_ess`, at the pace so far."""
    if goal.target_ess is None or not history.stages or "ess" not in history.stages[-1].info:
        return math.inf
    spent, ess = _spent(history, *KINDS), history.stages[-1].info["ess"]
    return (
        float(spent * (goal.target_ess / ess - 1)) if spent and ess < goal.target_ess else math.inf
    )


def _stage_size(history: History, goal: Goal, wanted: float) -> int:
    """`wanted`, but no more than the goal needs, and with a small remainder taken in."""
    size = min(wanted, max(_still_needed(history, goal), _SMALLEST_ROUND / 2))
    left = (goal.max_simulations or math.inf) - len(history.table)
    return max(int(left if left < 1.5 * size else size), 1)
