"""ABC-SubSim: Algorithm 3 of Chiachío, Beck, Chiachío and Rus (2014)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from subsim_ray.method import steps
from subsim_ray.method.machine import Draw, Limits, Metric, Plan, Stop, draws
from subsim_ray.method.metrics import fitted_metric
from subsim_ray.method.metropolis import Chain, Kernel, acceptance_rate, chain_states
from subsim_ray.method.prior_draws import draw_prior, prior_population
from subsim_ray.method.records import History, Population, Stage
from subsim_ray.method.streams import stream
from subsim_ray.method.subsim import ancestry, stopping, tuning
from subsim_ray.method.subsim.levels import Survivors, choose_seeds, level_stages, next_tolerance
from subsim_ray.model.problem import Problem
from subsim_ray.model.types import Ints
from subsim_ray.stats.weights import equal_weights


@dataclass(frozen=True)
class SubSim:
    """Descend through nested tolerances, keeping the share `p0` of the samples each time."""

    name: ClassVar[str] = "subsim"
    problem: Problem
    seed: int
    n_samples: int
    p0: float
    step: steps.Step = "auto"
    stable: stopping.Quantity | None = None
    step_floor: float = steps.NOISY_FLOOR
    step_aim: float = steps.FILLING_RATE

    def settings(self) -> dict[str, Any]:
        return {"seed": self.seed, "n_samples": self.n_samples, "p0": self.p0, "step": self.step}

    @property
    def n_chains(self) -> int:
        return round(self.n_samples * self.p0)

    def plan(self, history: History, goal: Limits) -> Plan | Stop:
        rng = stream(self.seed, len(history.stages))
        levels = level_stages(history)
        if not levels:
            return LevelZero(draws(draw_prior(self.problem, self.n_samples, rng)))

        # Rank the distances of the last level, and fix the next tolerance.
        states = levels[-1].arrays["states"].ravel()
        distances = history.table.distance[states]
        if goal.tolerance is not None and distances.max() <= goal.tolerance:
            reached = history.stages[-1].population.tolerance
            if reached == goal.tolerance or (reached < goal.tolerance and len(history.stages) > 1):
                return Stop("tolerance")
            return AlreadyWithin(goal.tolerance)
        tolerance = next_tolerance(distances, self.n_chains, goal.tolerance)
        if tolerance is None:
            return Stop("stalled")
        if reason := self._reason_to_stop(history, goal, is_last=tolerance == goal.tolerance):
            return Stop(reason)

        # Select the seeds, and run a chain of 1/p0 states from each.
        survivors = np.flatnonzero(distances <= tolerance)
        parents = choose_seeds(survivors, self.n_chains, rng)
        moves = self.n_samples // self.n_chains - 1
        factor, untried = self._step_factor(history)
        if untried:
            parents, moves = rng.choice(survivors, tuning.TRIAL_CHAINS), tuning.TRIAL_MOVES
        kernels = self._kernels(history, survivors, parents, factor)
        seeds, address = states[parents], (self.seed, len(history.stages))
        chains = [
            Chain(index, history.table.u[row], moves, tolerance, kernel, address)
            for index, (row, kernel) in enumerate(zip(seeds, kernels, strict=True))
        ]
        if untried:
            return tuning.Trial(f"tuning level {len(levels)}", tolerance, chains, seeds, factor)
        return Level(f"level {len(levels)}", tolerance, chains, survivors, parents, factor)

    def metric(self, history: History) -> Metric | None:
        return fitted_metric(self.problem.distance, self.problem.observed_summary, history)

    def expected_simulations(self, history: History, goal: Limits) -> int | None:
        tolerances = [level.population.tolerance for level in level_stages(history)[1:]]
        left = math.inf if goal.max_levels is None else goal.max_levels - len(tolerances)
        if goal.tolerance and len(tolerances) > 1 and 0 < goal.tolerance < tolerances[-1]:
            pace = math.log(tolerances[-1] / tolerances[-2])
            left = min(left, math.ceil(math.log(goal.tolerance / tolerances[-1]) / pace))
        spent = max(len(history.table), self.n_samples)
        total = min(
            spent + left * (self.n_samples - self.n_chains), goal.max_simulations or math.inf
        )
        return None if math.isinf(total) else int(total)

    def _reason_to_stop(self, history: History, goal: Limits, *, is_last: bool) -> str | None:
        levels, layout = level_stages(history), self.problem.prior.layout
        if len(levels) > (stopping.MAX_LEVELS if goal.max_levels is None else goal.max_levels):
            return "levels"
        if not is_last and stopping.too_few_moves(levels[-1], goal):
            return "acceptance"
        if self.stable and stopping.is_stable(self.stable, levels, history, layout):
            return "stable"
        # Tuning is not begun for a level that the budget cannot pay for.
        needed = len(history.table) + self.n_samples - self.n_chains
        if goal.max_simulations is not None and needed > goal.max_simulations:
            return "simulations"
        return None

    def _step_factor(self, history: History) -> tuple[float, bool]:
        if self.step == "paper":
            return tuning.paper_factor(history)
        last = level_stages(history)[-1].info
        if "acceptance_rate" not in last:
            return last["factor"], False
        rate = last["acceptance_rate"]
        return steps.adapted_factor(last["factor"], rate, self.step_floor, self.step_aim), False

    def _kernels(
        self, history: History, survivors: Ints, parents: Ints, factor: float
    ) -> list[Kernel]:
        levels, table = level_stages(history), history.table
        rows = levels[-1].arrays["states"].ravel()[survivors]
        families = ancestry.oldest_families(ancestry.lineage(levels, survivors), enough=10)
        found = Survivors(table.u[rows], table.values[rows], families)
        if isinstance(self.step, str):
            return steps.spread_kernels(
                found, families[np.searchsorted(survivors, parents)], factor
            )
        kernel = steps.explicit_kernel(self.step, len(levels), self.problem.prior.layout, found)
        return [kernel] * len(parents)


@dataclass(frozen=True)
class LevelZero:
    """N independent draws from the prior."""

    jobs: Sequence[Draw]
    label: str = "level 0"
    tolerance: None = None

    def finish(self, history: History) -> Stage:
        states = history.latest_rows()[:, None]
        return Stage("prior", prior_population(history), {"factor": 1.0}, {"states": states})


@dataclass(frozen=True)
class Level:
    """N·P0 chains within one tolerance. `survivors` and `parents` are places in the last level."""

    label: str
    tolerance: float
    jobs: Sequence[Chain]
    survivors: Ints
    parents: Ints
    factor: float

    def finish(self, history: History) -> Stage:
        levels = level_stages(history)
        before = levels[-1].arrays["states"].ravel()
        states = chain_states(history, before[self.parents], self.jobs)
        line = ancestry.lineage(levels, self.parents)
        groups = ancestry.oldest_families([*line, np.arange(len(self.parents))])
        # The fraction is counted, since ties make it differ from p0.
        fraction = len(self.survivors) / len(before)
        log_before = levels[-1].population.log_evidence if len(levels) > 1 else 0.0
        population = Population(
            rows=states.ravel(),
            weights=equal_weights(states.size),
            groups=np.repeat(groups, states.shape[1]),
            tolerance=self.tolerance,
            log_evidence=log_before + math.log(fraction),
            log_evidence_se=math.sqrt(ancestry.log_evidence_variance(levels, self.survivors)),
        )
        info = {
            "acceptance_rate": acceptance_rate(states),
            "fraction": fraction,
            "factor": self.factor,
            "ancestors": ancestry.effective_families(line[0]),
        }
        return Stage("level", population, info, {"states": states, "parents": self.parents})


@dataclass(frozen=True)
class AlreadyWithin:
    """Every sample meets the tolerance asked for, so a further level would buy nothing."""

    tolerance: float
    label: str = "last level"
    jobs: Sequence[Draw] = ()

    def finish(self, history: History) -> Stage:
        population = level_stages(history)[-1].population
        return Stage("within", replace(population, tolerance=self.tolerance))
