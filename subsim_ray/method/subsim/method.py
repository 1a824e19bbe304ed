"""Algorithm 3 as a method: its settings, where it stops, and how a finished run goes on."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from subsim_ray.method import steps
from subsim_ray.method.chains import Kernel
from subsim_ray.method.forecast import Forecast, Settings, stages
from subsim_ray.method.machine import Limits, Method, Plan, Stop
from subsim_ray.method.records import History, Stage
from subsim_ray.method.subsim import algorithm, plateau, tuning
from subsim_ray.method.subsim.levels import LevelStage, last_distances, level_stages
from subsim_ray.method.subsim.stopping import LEAST_ACCEPTANCE, MAX_LEVELS, Quantity, StopRule
from subsim_ray.model.types import Ints
from subsim_ray.stats import genealogy

CHAINS_A_WORKER = 4
"""With `parallel`. A level then keeps its workers three quarters busy; one chain each, half."""
_FAMILIES_TO_FIT = 2 * steps.FOLDS


@dataclass(frozen=True, eq=False)
class SubSim(Method):
    """Descend through nested tolerances, keeping the share `p0` of the samples each time."""

    name: ClassVar[str] = "subsim"
    usual_probabilities: ClassVar[tuple[float, float]] = 1e-2, 1e-5
    """The range of the last level's probability in most runs, for the forecast."""
    n_samples: int
    p0: float
    step: steps.Step = "auto"
    stable: Quantity | None = None
    step_aim: float = steps.FILLING_RATE

    @classmethod
    def forecast(cls, dimension: int, settings: Settings) -> Forecast:
        def duration(calls: float, workers: int) -> float:
            first = min(size, calls)
            levels, each = (calls / first - 1) / (1 - p0), first * (1 - p0)
            return stages(1, first, workers) + stages(levels, each, workers, 1 / p0 - 1)

        size, p0, most = settings["n_samples"], settings["p0"], settings.get("max_levels")
        counts = [math.ceil(math.log(p, p0)) for p in cls.usual_probabilities]
        few, many = (min(count, most or MAX_LEVELS) for count in counts)
        low, high = (size * (1 + count * (1 - p0)) for count in (few, many))
        basis = f"if it takes {f'{few} to {many}' if few < many else few} levels of {size:,}"
        return Forecast(low, high, basis, duration, max(size * p0, 1))

    def settings(self) -> dict[str, Any]:
        shape = {"n_samples": self.n_samples, "p0": self.p0, "step": self.step}
        return {"seed": self.seed, **shape, "parallel": self.parallel}

    @property
    def n_chains(self) -> int:
        return round(self.n_samples * self.p0)

    @property
    def step_floor(self) -> float:
        return steps.NOISY_FLOOR if self.problem.noise is None else steps.DETERMINISTIC_FLOOR

    def plan(self, history: History, limits: Limits) -> Plan | Stop:
        wanted = limits.tolerance
        if history.stages and wanted is not None and last_distances(history).max() <= wanted:
            reached = history.stages[-1].population.tolerance
            if (reached < wanted and len(history.stages) == 1) or reached > wanted:
                return AlreadyWithin("last level", wanted, wanted)
        least, budget = limits.min_acceptance, limits.max_simulations
        rule = StopRule(wanted, limits.max_levels, least, budget, data_decide=least is None)
        return self.descend(history, rule)

    def descend(self, history: History, rule: StopRule) -> Plan | Stop:
        """The next level, or a trial of its step, unless the rule ends the descent."""
        if not level_stages(history):
            return algorithm.level_zero(self.problem, self.seed, self.n_samples)
        state = history, self.n_chains, self.stable, self.problem.prior.layout
        reason, patient = rule.reason(*state), replace(rule, min_acceptance=LEAST_ACCEPTANCE)
        if reason == "acceptance" and rule.data_decide and not patient.reason(*state):
            if (go_on := plateau.data_still_speak(history)) is None:
                return plateau.repeats(history, self.n_samples - self.n_chains)
            reason = None if go_on else reason
        if reason:
            return Stop(reason, final=reason != "stable")  # The folder does not record `stable`.
        factor, untried = self._step_factor(history)
        kernels_for = functools.partial(self._kernels, history, factor)
        level = algorithm.next_level(
            history, self.seed, self.n_chains, rule.tolerance, kernels_for, factor
        )
        return tuning.trial_of(level, history, kernels_for) if untried else level

    def expected_simulations(self, history: History, limits: Limits) -> int | None:
        tolerances = [level.population.tolerance for level in history.of(LevelStage)]
        left = math.inf if limits.max_levels is None else limits.max_levels - len(tolerances)
        if limits.tolerance and len(tolerances) > 1 and 0 < limits.tolerance < tolerances[-1]:
            pace = math.log(tolerances[-1] / tolerances[-2])
            left = min(left, math.ceil(math.log(limits.tolerance / tolerances[-1]) / pace))
        total = max(len(history.table), self.n_samples) + left * (self.n_samples - self.n_chains)
        total = min(total, limits.max_simulations or math.inf)
        return None if math.isinf(total) else int(total)

    def _step_factor(self, history: History) -> tuple[float, bool]:
        """The factor on the seeds' spread, and whether it has to be tried first."""
        if self.step == "paper":
            return tuning.paper_factor(history)
        if not (levels := history.of(LevelStage)):
            return 1.0, False
        factor, rate = levels[-1].factor, levels[-1].acceptance_rate
        return steps.adapted_factor(factor, rate, self.step_floor, self.step_aim), False

    def _kernels(
        self, history: History, factor: float, survivors: Ints, parents: Ints
    ) -> list[Kernel]:
        levels, table = level_stages(history), history.table
        rows = levels[-1].states.ravel()[survivors]
        families = genealogy.oldest_families(genealogy.lineage(levels, survivors), _FAMILIES_TO_FIT)
        found = steps.Survivors(table.u[rows], table.values[rows], families)
        if isinstance(self.step, str):
            own = families[np.searchsorted(survivors, parents)]
            return steps.spread_kernels(found, own, factor)
        kernel = steps.explicit_kernel(self.step, len(levels), self.problem.prior.layout, found)
        return [kernel] * len(parents)


@dataclass(frozen=True, eq=False)
class WithinStage(Stage):
    """The last level's samples, as those of the tolerance that was asked for."""

    kind: ClassVar[str] = "within"


@dataclass(frozen=True, eq=False)
class AlreadyWithin(Plan):
    """Every sample meets the tolerance asked for, so a further level would buy nothing."""

    kind: ClassVar[str] = "within"
    wanted: float

    def finish(self, history: History) -> Stage:
        return WithinStage(replace(level_stages(history)[-1].population, tolerance=self.wanted))
