"""ABC-SubSim: Algorithm 3 of Chiachío, Beck, Chiachío and Rus (2014).

    draw N samples from the prior, and simulate each              `level_zero`
    for each level:                                               `next_level`
        rank the samples by distance, and set the tolerance
        choose N·P0 seeds from those within it
        run a Modified Metropolis chain of 1/P0 states from each  `chains.Chain`
        renumber the chains' states as the level's N samples      `Level.finish`

When to stop is in `stopping.py`, and how far to step in `steps.py` and `tuning.py`.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from subsim_ray.method.chains import ChainPlan, Chains, Kernel, TemperedPosterior, acceptance_rate
from subsim_ray.method.machine import Draws
from subsim_ray.method.prior_draws import draw_prior, prior_population
from subsim_ray.method.records import History, Population
from subsim_ray.method.streams import stream
from subsim_ray.method.subsim.levels import LevelStage, PriorStage, last_distances, level_stages
from subsim_ray.model.problem import Problem
from subsim_ray.model.types import Floats, Ints
from subsim_ray.stats import genealogy
from subsim_ray.stats.weights import equal_weights


def level_zero(problem: Problem, seed: int, n_samples: int) -> "LevelZero":
    return LevelZero("level 0", None, draw_prior(problem, n_samples, stream(seed, 0)))


def next_level(
    history: History,
    seed: int,
    n_chains: int,
    wanted: float | None,
    kernels_for: Callable[[Ints, Ints], Sequence[Kernel]],
    factor: float,
) -> "Level":
    """The level after the last, on the way to the tolerance `wanted`.

    `kernels_for` gives each seed its kernel, from the places of the survivors and of the seeds.
    """
    levels = level_stages(history)
    samples, distances = levels[-1].states.ravel(), last_distances(history)

    tolerance = next_tolerance(distances, n_chains, wanted)
    assert tolerance is not None, "A stalled descent has no next level."

    survivors = np.flatnonzero(distances <= tolerance)
    parents = choose_seeds(survivors, n_chains, stream(seed, history.next_number))

    moves, target = len(samples) // n_chains - 1, TemperedPosterior(tolerance)
    kernels = kernels_for(survivors, parents)
    chains = Chains.at(history, seed, samples[parents], moves, target, kernels)
    return Level(f"level {len(levels)}", tolerance, chains, survivors, parents, factor)


def next_tolerance(distances: Floats, n_chains: int, wanted: float | None) -> float | None:
    """The distance that `n_chains` samples lie within; None if no lower one would keep any."""
    ranked = np.sort(distances)
    finite = ranked[ranked < np.inf]
    if not len(finite):
        return None
    if len(finite) <= n_chains:
        tolerance = finite[-1]  # Failures alone thin the level enough.
    else:
        low, high = finite[n_chains - 1 : n_chains + 1]
        tolerance = min(max(low / 2 + high / 2, low), high)
    if tolerance >= ranked[-1]:  # Ties: the quantile has not fallen.
        below = finite[finite < ranked[-1]]
        if not len(below):
            return None
        tolerance = below[-1]
    if wanted is not None and np.sum(finite <= wanted) >= np.sum(finite <= tolerance):
        return wanted
    return float(tolerance)


def choose_seeds(survivors: Ints, n_chains: int, rng: np.random.Generator) -> Ints:
    """Exactly `n_chains` of the survivors, each used as nearly equally often as can be."""
    rounds, rest = divmod(n_chains, len(survivors))
    extra = rng.choice(survivors, rest, replace=False)
    return np.sort(np.concatenate([np.tile(survivors, rounds), extra]))


@dataclass(frozen=True, eq=False)
class LevelZero(Draws):
    """N independent draws from the prior."""

    kind: ClassVar[str] = "level 0"

    def finish(self, history: History) -> PriorStage:
        return PriorStage(prior_population(history), history.latest_rows()[:, None])


@dataclass(frozen=True, eq=False)
class Level(ChainPlan):
    """N·P0 chains within one tolerance. `survivors` and `parents` are places in the last level."""

    kind: ClassVar[str] = "level"
    survivors: Ints
    parents: Ints
    factor: float

    def finish(self, history: History) -> LevelStage:
        levels, states = level_stages(history), self.chains.states(history)
        line = genealogy.lineage(levels, self.parents)
        groups = genealogy.oldest_families([*line, np.arange(len(self.parents))])
        # The fraction is counted, since ties make it differ from P0.
        fraction = len(self.survivors) / states.size
        population = Population(
            rows=states.ravel(),
            weights=equal_weights(states.size),
            groups=np.repeat(groups, states.shape[1]),
            tolerance=self.chains.target.tolerance,
            log_evidence=levels[-1].log_mass + math.log(fraction),
            log_evidence_se=genealogy.log_evidence_error(levels, self.survivors),
        )
        rate, ancestors = acceptance_rate(states), genealogy.effective_families(line[0])
        return LevelStage(population, rate, states, self.parents, fraction, self.factor, ancestors)
