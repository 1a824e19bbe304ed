"""ABC-MCMC, Algorithm 2 of the paper, as several independent chains.

Each chain starts from a draw that rejection accepted. That is already a draw from the posterior, so
no state is discarded, and the differences between chains give the error bars.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from subsim_ray.method import steps
from subsim_ray.method.chains import (
    ChainPlan,
    Chains,
    ChainStage,
    Kernel,
    TemperedPosterior,
    acceptance_rate,
)
from subsim_ray.method.forecast import Forecast, Settings, stages
from subsim_ray.method.machine import Limits, Method, Plan, Stop
from subsim_ray.method.prior_draws import DrawsStage
from subsim_ray.method.records import History
from subsim_ray.method.rejection import Rejection
from subsim_ray.model.types import Floats, Ints
from subsim_ray.stats.weights import equal_weights

_FIRST_MOVES = 50


class RandomWalk(Kernel):
    """Plain Metropolis: the prior accepts or refuses a whole move, before it is simulated."""

    kind: ClassVar[str] = "random walk"

    def propose(self, u: Floats, rng: np.random.Generator) -> Floats | None:
        move = self.steps * rng.standard_normal(len(u))
        there = u + (move if self.axes is None else self.axes @ move)
        return there if rng.standard_exponential() > (there @ there - u @ u) / 2 else None


@dataclass(frozen=True, eq=False)
class Mcmc(Method):
    """`n_chains` chains at one tolerance, until they hold `n_draws` states in all."""

    name: ClassVar[str] = "mcmc"
    function: ClassVar[str] = name
    tolerance: float
    n_chains: int
    step: steps.Step = "auto"

    @classmethod
    def forecast(cls, dimension: int, settings: Settings) -> Forecast:
        def duration(calls: float, workers: int) -> float:
            return stages(1, calls, workers, calls / chains)

        size, chains = settings["n_samples"], settings["n_chains"]
        return Forecast(size, 2 * size, "the chains and their start", duration, chains)

    def settings(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("seed", "tolerance", "n_chains", "step")}

    def plan(self, history: History, limits: Limits) -> Plan | Stop:
        if not history.stages or len(history.stages[-1].population.rows) < self.n_chains:
            return Rejection(self.problem, self.seed).plan(
                history, replace(limits, n_draws=self.n_chains)
            )
        so_far = _states_so_far(history, self.n_chains)
        length = so_far.shape[1]
        missing = math.ceil((limits.n_draws or 0) / self.n_chains) - length
        if missing < 1:
            return Stop("samples")
        room = ((limits.max_simulations or math.inf) - len(history.table)) / self.n_chains
        if room < 1:
            return Stop("simulations")
        moves = int(min(missing, room, max(length, _FIRST_MOVES)))
        target, kernels = TemperedPosterior(self.tolerance), self._kernels(history)
        chains = Chains.at(history, self.seed, so_far[:, -1], moves, target, kernels)
        return Stretch(f"moves {length} to {length + moves - 1}", self.tolerance, chains)

    def expected_simulations(self, history: History, limits: Limits) -> int | None:
        if not history.stages or len(history.stages[-1].population.rows) < self.n_chains:
            return limits.max_simulations
        made = sum(stage.states.size for stage in history.of(MovesStage))
        total = len(history.table) + (limits.n_draws or 0) - made
        return min(total, limits.max_simulations or total)

    def _kernels(self, history: History) -> list[RandomWalk]:
        """Fixed for the whole run, which keeps the chains independent of each other."""
        table, layout = history.table, self.problem.prior.layout
        starts = history.of(DrawsStage)[-1].population.rows
        found = steps.Survivors(table.u[starts], table.values[starts], np.arange(len(starts)))
        if not isinstance(self.step, str):
            kernel = steps.explicit_kernel(self.step, 1, layout, found)
            return [RandomWalk(kernel.steps, kernel.axes)] * self.n_chains
        walks = []
        for kernel in steps.spread_kernels(found, np.arange(self.n_chains), 1.0):
            # Longer steps than this are refused by the prior alone (Roberts, Gelman and Gilks).
            shorter = min(2.38 / float(np.linalg.norm(kernel.steps)), 1.0)
            walks.append(RandomWalk(shorter * kernel.steps, kernel.axes))
        return walks


@dataclass(frozen=True, eq=False)
class MovesStage(ChainStage):
    """The population is the whole of every chain, and the evidence stays that of the start."""

    kind: ClassVar[str] = "moves"
    states: Ints
    """The new ones, as rows of the table: one line a chain."""


@dataclass(frozen=True, eq=False)
class Stretch(ChainPlan):
    """Some more moves of every chain."""

    kind: ClassVar[str] = "moves"

    def finish(self, history: History) -> MovesStage:
        new = self.chains.states(history)
        states = np.hstack([_states_so_far(history, len(new)), new[:, 1:]])
        population = replace(
            history.stages[-1].population,
            rows=states.ravel(),
            weights=equal_weights(states.size),
            groups=np.repeat(np.arange(len(states)), states.shape[1]),
        )
        return MovesStage(population, acceptance_rate(new), new[:, 1:])


def _states_so_far(history: History, n_chains: int) -> Ints:
    """Rows of the table: one line a chain."""
    starts = history.of(DrawsStage)[-1].population.rows[:n_chains]
    return np.hstack([starts[:, None], *(stage.states for stage in history.of(MovesStage))])
