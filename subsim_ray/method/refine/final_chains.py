"""The final chains: Markov chains on the posterior, for where importance weights degenerate."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from subsim_ray.method import steps
from subsim_ray.method.chains import ChainPlan, Chains, Kernel, TemperedPosterior, acceptance_rate
from subsim_ray.method.records import History
from subsim_ray.method.refine.answer import Reweighting
from subsim_ray.method.refine.pacing import MANY_DIMENSIONS
from subsim_ray.method.refine.proposal import POINTS_TO_FIT
from subsim_ray.method.refine.records import ChainsStage
from subsim_ray.method.refine.samples import EssTarget, chained_sample, current_chains
from subsim_ray.method.streams import stream
from subsim_ray.model.types import Floats, Ints
from subsim_ray.stats.weights import kish_ess, resample

# In many dimensions: the first step in prior sd, and how it is adapted. The aim is near the 0.234
# that suits a random walk (Roberts, Gelman and Gilks, 1997).
_COMMON_STEP, _ACCEPTANCE, _GAIN = 0.3, 0.2, 3.0


@dataclass(frozen=True, eq=False)
class ChainExtension(ChainPlan, Reweighting):
    """A plan of further moves for every final chain."""

    kind: ClassVar[str] = "chains"
    families: Ints
    factor: float

    def record(self, history: History) -> ChainsStage:
        states, before = self.chains.states(history), history.stages[-1].population
        rate, target = acceptance_rate(states), self.chains.target
        return ChainsStage(before, rate, target, states, self.families, self.factor)


def extend_chains(
    history: History,
    target: TemperedPosterior,
    shape: tuple[int, int],
    floor: float,
    seed: int,
    asked: float | None,
) -> ChainExtension:
    """Go on with the chains on `target`, or start them. `shape` is (chains, moves of each)."""
    rng, table = stream(seed, history.next_number), history.table
    sample, stages = chained_sample(history, target), current_chains(history)
    weights, factor = sample.weights(target), 1.0
    many = table.u.shape[1] > MANY_DIMENSIONS
    if stages and (last := stages[-1]).target == target:
        starts, families = last.states[:, -1], last.families
        rule = (floor / 2, _ACCEPTANCE, _GAIN) if many else (floor,)
        factor = steps.adapted_factor(last.factor, last.acceptance_rate, *rule)
    else:
        places = _resample(weights, shape[0], rng)
        starts, families = sample.rows[places], sample.groups[places]
    if many:
        # The few families of a descent show no spread in most directions, so all steps are alike.
        kernels = [Kernel(np.full(table.u.shape[1], factor * _COMMON_STEP))] * len(starts)
    else:
        places = _resample(weights, min(POINTS_TO_FIT, round(kish_ess(weights))), rng)
        rows = np.append(sample.rows[places], starts)
        groups = np.append(sample.groups[places], families)
        found = steps.Survivors(table.u[rows], table.values[rows], groups)
        kernels = steps.spread_kernels(found, families, factor)
    chains = Chains.at(history, seed, starts, shape[1], target, kernels)
    chains = replace(chains, slack=rng.standard_exponential(shape))
    aim = EssTarget(target, 0.0)
    return ChainExtension("longer chains", target.tolerance, aim, asked, chains, families, factor)


def _resample(weights: Floats, count: int, rng: np.random.Generator) -> Ints:
    places = np.flatnonzero(weights)
    return places[resample(weights[places], count, rng)]
