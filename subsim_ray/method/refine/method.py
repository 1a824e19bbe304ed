"""The phases of a refined run: levels, a search for lost modes, then rounds or longer chains.

The levels (the descent) stop once they are near the posterior. Rounds of importance sampling then
sample it, or longer chains do where the importance weights degenerate.

With `parallel`, stages overlap. Each level and each step of the search has a side round for the
workers that it leaves idle, and a later round is planned while the one before runs.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from subsim_ray.method.chains import TemperedPosterior
from subsim_ray.method.forecast import Forecast, Settings, stages
from subsim_ray.method.machine import Limits, Method, Plan, Stop
from subsim_ray.method.records import History
from subsim_ray.method.refine import pacing
from subsim_ray.method.refine.answer import Reweighting
from subsim_ray.method.refine.final_chains import extend_chains
from subsim_ray.method.refine.importance import Round, SideRound, draw_round, fit_round
from subsim_ray.method.refine.records import (
    ChainsStage,
    RefinedStage,
    RoundStage,
    SideRoundStage,
    is_round,
    other_modes,
)
from subsim_ray.method.refine.samples import EXACT, EssTarget, chained_sample, level_sample
from subsim_ray.method.refine.scouts import next_scouting
from subsim_ray.method.refine.subspace import informed_directions
from subsim_ray.method.refine.training import fitting_target
from subsim_ray.method.schedule import overlapped
from subsim_ray.method.steps import EXPLORING_RATE
from subsim_ray.method.streams import stream
from subsim_ray.method.subsim.levels import LevelStage, last_distances, level_stages
from subsim_ray.method.subsim.method import SubSim
from subsim_ray.method.subsim.stopping import LEAST_ACCEPTANCE, WORTHWHILE_ACCEPTANCE, StopRule
from subsim_ray.model.problem import Problem
from subsim_ray.model.types import Floats

_MOST_LEVELS = 200  # Only a guard: the budget or the acceptance rate ends a descent first.
_DESCENT_SHARE = 0.4  # of the budget, at most: the rounds' hits are the better samples
_DESCENT_SHARE_FOR_CHAINS = 0.7  # which cannot go on descending, as rounds do
# The descent has arrived once this share of a level lies in the posterior's bulk, or within the
# tolerance. Rounds make the last of the way more cheaply, and chains have to start there.
_BULK_FOR_ROUNDS, _BULK_FOR_CHAINS, _WITHIN_FOR_ROUNDS = 0.03, 0.5, 0.004
_LEVELS_TO_LOSE_A_MODE = 2  # With fewer, the draws from the prior still show every mode.
_FEWEST_HITS = 5.0  # Fewer give no error bar.
_ESS_PER_ROOT_CALL = 2.5  # So a larger budget buys both a lower tolerance and more samples.
_HORIZON = 5  # A proposal is shaped for at most this many times the draws so far.
_PATIENCE, _LEAST_ESS = 20_000, 10  # Without a budget, a run that gains less than this is given up.
# A typical run of the benchmarks has this share of its simulations in each level, and then rounds.
_USUAL_LEVEL_SHARE, _USUAL_LEVELS, _USUAL_ROUNDS = 1 / 40, 3, 11


@dataclass(frozen=True, eq=False)
class Refinement(Method):
    """ABC-SubSim that is refined if the limits say so. A plain run can thus be refined later."""

    name: ClassVar[str] = SubSim.name
    levels: SubSim
    set_aside: int = 0
    """The simulations spent before the levels. The levels get their share of the rest."""

    @classmethod
    def suits(cls, problem: Problem | None, settings: Settings) -> bool:
        has_noise = problem is not None and problem.noise is not None
        return bool(has_noise or settings.get("refine") or settings.get("target_ess"))

    @classmethod
    def forecast(cls, dimension: int, settings: Settings) -> Forecast:
        def duration(calls: float, workers: int) -> float:
            first, p0 = _USUAL_LEVEL_SHARE * calls, settings["p0"]
            rest = calls - first * (1 + _USUAL_LEVELS * (1 - p0))
            alone = stages(1, first, workers) + stages(_USUAL_ROUNDS, rest / _USUAL_ROUNDS, workers)
            alone += stages(_USUAL_LEVELS, first * (1 - p0), workers, 1 / p0 - 1)
            parallel = min(settings.get("parallel") or 1, workers)
            return min(alone, overlapped(calls, _USUAL_ROUNDS, parallel))

        if settings.get("max_simulations") and not settings.get("target_ess"):
            return Forecast.whole_budget(duration)
        ess = settings.get("target_ess") or pacing.DEFAULT_ESS
        basis = f"at 5 to 50 for each of {ess:,g} effective samples"
        return Forecast(5 * ess, 50 * ess, basis, duration)

    @classmethod
    def of(cls, levels: SubSim) -> "Refinement":
        return cls(levels.problem, levels.seed, levels, parallel=levels.parallel)

    @property
    def lag(self) -> int:
        """A side round may be planned behind the one before and the step that it runs beside."""
        return 2 * (self.parallel > 1)

    def settings(self) -> dict[str, Any]:
        return self.levels.settings()

    def resumed(self, stored: Mapping[str, Any]) -> Method:
        return self.of(replace(self.levels, **stored))

    def plan(self, history: History, limits: Limits) -> Plan | Stop:
        if not limits.refine and history.of(RefinedStage):
            return Stop("refined")  # A further level would replace the answer by a poorer one.
        if not limits.refine or not history.stages:
            return self.levels.plan(history, limits)
        if history.table.distance.min() == np.inf:
            return Stop("stalled")
        last, begun = history.stages[-1], _is_sampling(history)
        if begun and (ending := self._ending(history, limits)):
            return ending

        basis, by_rounds = self._choose_sampler(history, limits)
        if not (by_rounds and begun) and (level := self._next_level(history, limits, by_rounds)):
            return level
        if (
            by_rounds
            and basis is None
            and not begun
            and (plan := self._mode_search(history, limits))
        ):
            return plan
        if not begun and not other_modes(history) and (ending := self._ending(history, limits)):
            return ending  # Side rounds have done all that was asked.
        smallest = 1 if by_rounds else pacing.final_chains(self.levels.n_chains, self.parallel)
        if pacing.left(history, limits) < smallest:
            unweighted = self.problem.noise is not None or history.of(SideRoundStage)
            if isinstance(last, RefinedStage) or not unweighted:
                return Stop("simulations")
            return self._reweighting(history, limits)
        if history.under_way and (not by_rounds or pacing.will_suffice(history, limits)):
            return Stop("waiting")
        plan = self._round(history, limits, basis) if by_rounds else self._chains(history, limits)
        return _for_display(plan or self._reweighting(history, limits), history, limits)

    def plan_ahead(self, history: History, limits: Limits) -> Plan | None:
        if not limits.refine or not history.stages or pacing.left(history, limits) < 1:
            return None
        if is_round(last := history.under_way[-1]):
            more = pacing.wants_more_rounds(history, limits, self.parallel)
            plan = self.plan(history, limits) if more and is_round(history.under_way[0]) else None
            return plan if isinstance(plan, Plan) and plan.jobs() else None
        if _is_sampling(history) or not last.jobs or pacing.will_suffice(history, limits):
            return None
        basis, by_rounds = self._choose_sampler(history, limits)
        side = self._round(history, limits, basis, beside=True) if by_rounds else None
        return side and _for_display(SideRound(**vars(side)), history, limits)

    def expected_simulations(self, history: History, limits: Limits) -> int | None:
        if not limits.refine:
            return self.levels.expected_simulations(history, limits)
        more = min(pacing.still_needed(history, limits), pacing.left(history, limits))
        return None if math.isinf(more) else history.n_planned + max(int(more), 0)

    def _ending(self, history: History, limits: Limits) -> Plan | Stop | None:
        """The stop or last reweighting that ends the run, or None if it has to go on."""
        if not isinstance(last := history.stages[-1], RefinedStage):
            return None
        if last.asked != limits.tolerance:
            return self._reweighting(history, limits)
        return Stop(reason) if (reason := _reason_to_end(history, last, limits)) else None

    def _choose_sampler(self, history: History, limits: Limits) -> tuple[Floats | None, bool]:
        """The subspace to fit proposals in (None for all), and whether rounds beat chains."""
        dimension, basis = self.problem.prior.dimension, None
        if pacing.MANY_DIMENSIONS < dimension <= pacing.MOST_DIMENSIONS:
            basis = informed_directions(history.table)
        dimension = dimension if basis is None else basis.shape[1]
        return basis, pacing.rounds_pay(history, limits, dimension)

    def _next_level(self, history: History, limits: Limits, by_rounds: bool) -> Plan | None:
        """The next level, or None once the levels are near the posterior or out of budget."""
        distances, exact = last_distances(history), self.problem.noise is not None
        share = _DESCENT_SHARE if by_rounds else _DESCENT_SHARE_FOR_CHAINS
        most: int | None = _MOST_LEVELS
        if exact:
            in_bulk = float(
                np.mean(distances < level_sample(history, EXACT).median_distance(EXACT))
            )
            arrived = in_bulk >= (_BULK_FOR_ROUNDS if by_rounds else _BULK_FOR_CHAINS)
        elif limits.tolerance is not None:
            enough = _WITHIN_FOR_ROUNDS if len(level_stages(history)) > 2 else self.levels.p0
            arrived = by_rounds and float(np.mean(distances <= limits.tolerance)) >= enough
        else:
            arrived, share, most = bool(history.of(ChainsStage)), _DESCENT_SHARE, None
        if arrived:
            return None
        least = LEAST_ACCEPTANCE if exact else WORTHWHILE_ACCEPTANCE if by_rounds else None
        if budget := limits.max_simulations:
            allowed = share * budget + (1 - share) * self.set_aside
            allowed += pacing.spent(history, SideRoundStage)
            budget = int(min(allowed, len(history.table) + pacing.left(history, limits)))
        rule = StopRule(
            limits.tolerance,
            most if limits.max_levels is None else limits.max_levels,
            least if limits.min_acceptance is None else limits.min_acceptance,
            budget,
            data_decide=limits.min_acceptance is None,
        )
        plan = replace(self.levels, step_aim=EXPLORING_RATE).descend(history, rule)
        return None if isinstance(plan, Stop) else plan

    def _mode_search(self, history: History, limits: Limits) -> Plan | None:
        """The next step of the search for lost modes, or None if it is over or out of budget."""
        levels = history.of(LevelStage)
        if len(levels) < _LEVELS_TO_LOSE_A_MODE:
            return None
        bulk = levels[-1].population.tolerance
        if self.problem.noise is not None:
            bulk = level_sample(history, EXACT).median_distance(EXACT)
        plan = next_scouting(self.problem, history, bulk, stream(self.seed, history.next_number))
        affordable = plan is not None and 0 < len(plan.u) <= pacing.left_to_scout(history, limits)
        return plan if affordable else None

    def _round(
        self, history: History, limits: Limits, basis: Floats | None, *, beside: bool = False
    ) -> Round | None:
        """The next round, or with `beside` a side round, which is None if it is too dear."""
        dimension = self.problem.prior.dimension if basis is None else basis.shape[1]
        spent, left = pacing.spent(history, RoundStage), pacing.left(history, limits)
        final = self._ess_target(history, limits, limits.max_simulations or 0)
        to_fit = pacing.samples_to_fit(limits, dimension)
        chained = chained_sample(history, final.target)
        unseen = left + history.n_planned - len(history.table)
        least = max(to_fit, final.least * spent / (spent + unseen))
        target, arrived = fitting_target(history, chained, EssTarget(final.target, least))
        arrived = arrived or least > to_fit
        if beside:
            size = pacing.side_round_size(history, limits, to_fit, arrived, self.parallel)
        else:
            size = pacing.round_size(history, limits, to_fit, target, arrived, self.parallel)
        if not size:
            return None
        needed = max(pacing.still_needed(history, limits), size)
        to_come = int(min(left, needed, _HORIZON * (spent + size)))
        rng = stream(self.seed, history.next_number)
        proposals = fit_round(history, chained, target, basis, to_come, rng)
        aim, asked = self._ess_target(history, limits, history.n_planned + size), limits.tolerance
        return draw_round(self.problem, history, target, proposals, size, aim, asked, rng)

    def _chains(self, history: History, limits: Limits) -> Plan:
        target = self._ess_target(history, limits, len(history.table)).target
        unsettled = limits.tolerance is None and not target.power
        if unsettled or not level_sample(history, target).weights(target).any():
            target = TemperedPosterior(level_stages(history)[-1].population.tolerance)
        wanted = max(self.levels.n_samples, pacing.GROWTH * pacing.spent(history, ChainsStage))
        chains = pacing.final_chains(self.levels.n_chains, self.parallel)
        shape = chains, max(pacing.stage_size(history, limits, wanted) // chains, 1)
        floor = self.levels.step_floor
        return extend_chains(history, target, shape, floor, self.seed, limits.tolerance)

    def _reweighting(self, history: History, limits: Limits) -> Plan:
        aim = self._ess_target(history, limits, len(history.table))
        return _for_display(
            Reweighting("reweighting", None, aim, limits.tolerance), history, limits
        )

    def _ess_target(self, history: History, limits: Limits, total: int) -> EssTarget:
        """The posterior to report after `total` simulations, and the least ESS that it needs."""
        if self.problem.noise is not None:
            return EssTarget(EXACT, 0.0)
        if limits.tolerance is not None:
            return EssTarget(TemperedPosterior(limits.tolerance), _FEWEST_HITS)
        if limits.target_ess is not None or history.of(ChainsStage):
            reached = level_stages(history)[-1].population.tolerance
            return EssTarget(TemperedPosterior(reached), _FEWEST_HITS)
        return EssTarget(TemperedPosterior(-math.inf), _ESS_PER_ROOT_CALL * math.sqrt(total))


def _is_sampling(history: History) -> bool:
    """Whether a main round, a reweighting or the final chains have been planned yet."""
    refined = len(history.of(RefinedStage)) > len(history.of(SideRoundStage))
    return refined or any(s.kind in (Round.kind, ChainsStage.kind) for s in history.under_way)


def _for_display(plan: Plan, history: History, limits: Limits) -> Plan:
    """The plan with the tolerance that the progress display should give."""
    if limits.tolerance is not None and history.stages[-1].population.tolerance <= limits.tolerance:
        return replace(plan, tolerance=limits.tolerance)
    return replace(plan, tolerance=None) if math.isinf(plan.tolerance or 0) else plan


def _reason_to_end(history: History, last: RefinedStage, limits: Limits) -> str | None:
    """The stop reason: "ess" at `target_ess`, or "stalled" if the ESS grows too slowly."""
    spent = pacing.spent(history, RefinedStage)
    reached = limits.tolerance is None or last.population.tolerance <= limits.tolerance
    ess = last.ess if reached else 0.0
    if limits.target_ess is not None and ess >= limits.target_ess:
        return "ess"
    slow = spent >= _PATIENCE and ess < _LEAST_ESS * spent / _PATIENCE
    return "stalled" if slow and limits.max_simulations is None else None
