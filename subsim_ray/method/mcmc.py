"""ABC-MCMC, Algorithm 2 of the paper, as several independent chains.

Each chain starts from a draw that rejection accepted. That is already a draw from the posterior, so
no state is discarded, and the differences between chains give the error bars.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from subsim_ray.method import steps
from subsim_ray.method.machine import Limits, Metric, Plan, Stop
from subsim_ray.method.metropolis import Chain, Kernel, acceptance_rate, chain_states
from subsim_ray.method.records import History, Stage
from subsim_ray.method.rejection import Rejection
from subsim_ray.method.subsim.levels import Survivors
from subsim_ray.model.problem import Problem
from subsim_ray.model.types import Floats, Ints
from subsim_ray.stats.weights import equal_weights

_FIRST_MOVES = 50


class RandomWalk(Kernel):
    """Plain Metropolis: the prior accepts or refuses a whole move, before it is simulated."""

    def propose(self, u: Floats, rng: np.random.Generator) -> Floats | None:
        move = self.steps * rng.standard_normal(len(u))
        there = u + (move if self.axes is None else self.axes @ move)
        return there if rng.standard_exponential() > (there @ there - u @ u) / 2 else None


@dataclass(frozen=True)
class Mcmc:
    """`n_chains` chains at one tolerance, until they hold `n_draws` states in all."""

    name: ClassVar[str] = "mcmc"
    problem: Problem
    seed: int
    tolerance: float
    n_chains: int
    step: steps.Step = "auto"

    def settings(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("seed", "tolerance", "n_chains", "step")}

    def plan(self, history: History, goal: Limits) -> Plan | Stop:
        if not history.stages or len(history.stages[-1].population.rows) < self.n_chains:
            return self._start.plan(history, replace(goal, n_draws=self.n_chains))
        starts = history.of_kind("draws")[-1].population.rows
        so_far = states_so_far(history, starts[: self.n_chains])
        length = so_far.shape[1]
        missing = math.ceil((goal.n_draws or 0) / self.n_chains) - length
        if missing < 1:
            return Stop("samples")
        room = ((goal.max_simulations or math.inf) - len(history.table)) / self.n_chains
        if room < 1:
            return Stop("simulations")
        moves = int(min(missing, room, max(length, _FIRST_MOVES)))
        address, kernels = (self.seed, len(history.stages)), self._kernels(history, starts)
        chains = [
            Chain(index, history.table.u[row], moves, self.tolerance, kernel, address)
            for index, (row, kernel) in enumerate(zip(so_far[:, -1], kernels, strict=True))
        ]
        return Stretch(f"moves {length} to {length + moves - 1}", self.tolerance, chains, so_far)

    def metric(self, history: History) -> Metric | None:
        return self._start.metric(history)

    def expected_simulations(self, history: History, goal: Limits) -> int | None:
        if not history.stages or len(history.stages[-1].population.rows) < self.n_chains:
            return goal.max_simulations
        made = sum(stage.arrays["states"].size for stage in history.of_kind("moves"))
        total = len(history.table) + (goal.n_draws or 0) - made
        return min(total, goal.max_simulations or total)

    @property
    def _start(self) -> Rejection:
        return Rejection(self.problem, self.seed)

    def _kernels(self, history: History, starts: Ints) -> list[RandomWalk]:
        """Fixed for the whole run, which keeps the chains independent of each other."""
        table, layout = history.table, self.problem.prior.layout
        found = Survivors(table.u[starts], table.values[starts], np.arange(len(starts)))
        if not isinstance(self.step, str):
            kernel = steps.explicit_kernel(self.step, 1, layout, found)
            return [RandomWalk(kernel.steps, kernel.axes)] * self.n_chains
        walks = []
        for kernel in steps.spread_kernels(found, np.arange(self.n_chains), 1.0):
            # Longer steps than this are refused by the prior alone (Roberts, Gelman and Gilks).
            shorter = min(2.38 / float(np.linalg.norm(kernel.steps)), 1.0)
            walks.append(RandomWalk(shorter * kernel.steps, kernel.axes))
        return walks


@dataclass(frozen=True)
class Stretch:
    """Some more moves of every chain."""

    label: str
    tolerance: float
    jobs: Sequence[Chain]
    so_far: Ints

    def finish(self, history: History) -> Stage:
        new = chain_states(history, self.so_far[:, -1], self.jobs)
        states = np.hstack([self.so_far, new[:, 1:]])
        population = replace(
            history.stages[-1].population,  # The evidence stays that of the start.
            rows=states.ravel(),
            weights=equal_weights(states.size),
            groups=np.repeat(np.arange(len(states)), states.shape[1]),
        )
        info = {"acceptance_rate": acceptance_rate(new)}
        return Stage("moves", population, info, {"states": new[:, 1:]})


def states_so_far(history: History, starts: Ints) -> Ints:
    """Rows of the table: one line a chain."""
    stretches = [stage.arrays["states"] for stage in history.of_kind("moves")]
    return np.hstack([starts[:, None], *stretches])
