"""Longer chains on the posterior itself, for where importance weights degenerate."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from subsim_ray.method import steps
from subsim_ray.method.machine import Evaluate
from subsim_ray.method.metropolis import Kernel, acceptance_rate
from subsim_ray.method.records import History, Stage
from subsim_ray.method.refine.pacing import MANY_DIMENSIONS
from subsim_ray.method.refine.samples import Pool, Target, level_pool
from subsim_ray.method.streams import stream
from subsim_ray.method.subsim.levels import Survivors
from subsim_ray.model.types import Floats, Ints
from subsim_ray.stats.weights import kish_ess, resample

_POINTS_TO_FIT = 3000
_COMMON_STEP = 0.3
_ACCEPTANCE = 0.2


@dataclass(frozen=True)
class FinalChain:
    """Modified Metropolis moves, accepted by the ratio of the target's likelihoods."""

    chain: int
    start: Floats
    distance: float
    slack: Floats
    """For each move, by how much the log-likelihood may fall: standard exponential draws."""
    target: Target
    kernel: Kernel
    address: tuple[int, int]

    @property
    def cost(self) -> int:
        return len(self.slack)

    def accepts(self, step: int, here: float, there: float) -> bool:
        before, after = self.target.log_likelihood(np.array([here, there]))
        return bool(after >= before - self.slack[step - 1])

    def run(self, evaluate: Evaluate) -> None:
        rng = stream(*self.address, self.chain)
        u, here = self.start, self.distance
        for step in range(1, self.cost + 1):
            candidate = self.kernel.propose(u, rng)
            there = None if candidate is None else evaluate(self.chain, step, candidate)
            if candidate is not None and there is not None and self.accepts(step, here, there):
                u, here = candidate, there


@dataclass(frozen=True)
class Lengthening:
    """Some more moves of every final chain."""

    jobs: Sequence[FinalChain]
    target: Target
    starts: Ints
    families: Ints
    factor: float

    def record(self, history: History) -> Stage:
        """The stage, still with the population of the one before."""
        table = history.table
        states = np.zeros((len(self.jobs), self.jobs[0].cost + 1), dtype=np.int64)
        states[:, 0] = self.starts
        here = table.distance[self.starts]
        for row in history.latest_rows().tolist():
            chain, step, there = table.chain[row], table.step[row], table.distance[row]
            if self.jobs[chain].accepts(step, here[chain], there):
                states[chain, step], here[chain] = row, there
        states = np.maximum.accumulate(states, axis=1)
        bound = None if math.isinf(self.target.tolerance) else self.target.tolerance
        info = {
            "acceptance_rate": acceptance_rate(states),
            "factor": self.factor,
            "target": [bound, self.target.power],
        }
        arrays = {"states": states, "families": self.families}
        return Stage("chains", history.stages[-1].population, info, arrays)


def plan_chains(
    history: History,
    target: Target,
    shape: tuple[int, int],
    floor: float,
    seed: int,
) -> Lengthening:
    """Go on with the chains on `target`, or start them. `shape` is (chains, moves of each)."""
    address = seed, len(history.stages)
    rng, table, pool = stream(*address), history.table, chained_pool(history, target)
    weights, stages = pool.weights(target), _chain_stages(history)
    last = stages[-1] if stages and _target_of(stages[-1]) == target else None
    if last is None:
        places = _resample(weights, shape[0], rng)
        starts, families = pool.rows[places], pool.groups[places]
    else:
        starts, families = last.arrays["states"][:, -1], last.arrays["families"]
    factor = 1.0 if last is None else last.info["factor"]
    rate = None if last is None else last.info["acceptance_rate"]
    dimension = table.u.shape[1]
    if dimension > MANY_DIMENSIONS:
        # The few families of a descent show no spread in most directions, so all steps are alike.
        if rate is not None:
            factor = min(max(factor * math.exp(3 * (rate - _ACCEPTANCE)), floor / 2), 4.0)
        kernels = [Kernel(np.full(dimension, factor * _COMMON_STEP))] * len(starts)
    else:
        factor = factor if rate is None else steps.adapted_factor(factor, rate, floor)
        places = _resample(weights, min(_POINTS_TO_FIT, round(kish_ess(weights))), rng)
        rows, groups = (
            np.append(pool.rows[places], starts),
            np.append(pool.groups[places], families),
        )
        found = Survivors(table.u[rows], table.values[rows], groups)
        kernels = steps.spread_kernels(found, families, factor)
    slack = rng.standard_exponential(shape)
    jobs = [
        FinalChain(i, table.u[row], table.distance[row], slack[i], target, kernels[i], address)
        for i, row in enumerate(starts)
    ]
    return Lengthening(jobs, target, starts, families, factor)


def chained_pool(history: History, target: Target) -> Pool:
    """The states of the levels, and of the final chains that start from them."""
    stages = _chain_stages(history)
    if not stages:
        return level_pool(history, target)
    own = _target_of(stages[-1])
    levels = level_pool(history, own)
    states = np.hstack([stage.arrays["states"][:, 1:] for stage in stages])
    families, rows = stages[-1].arrays["families"], states.ravel()
    weights = levels.weights(own)
    if _have_forgotten(history.table.u, states, families):
        groups, share = levels.groups.max() + 1 + np.arange(len(states)), 1.0
    else:
        groups, share = families, rows.size / (rows.size + kish_ess(weights))
    distances = history.table.distance[rows]
    log_mass = (
        levels.log_evidence(own) + math.log(share / rows.size) - own.log_likelihood(distances)
    )
    chains = Pool(rows, distances, log_mass, np.repeat(groups, states.shape[1]))
    rest = math.log1p(-share) if share < 1 else -np.inf
    inside = levels.distances <= own.tolerance
    return Pool.joined(
        [replace(levels, log_mass=levels.log_mass + np.where(inside, rest, 0)), chains]
    )


def _chain_stages(history: History) -> list[Stage]:
    """The stages of the current chains: those since the last level that share one target."""
    found: list[Stage] = []
    for stage in history.of_kind("level", "chains"):
        if stage.kind == "level" or (found and _target_of(found[-1]) != _target_of(stage)):
            found = []
        if stage.kind == "chains":
            found.append(stage)
    return found


def _target_of(stage: Stage) -> Target:
    bound, power = stage.info["target"]
    return Target(math.inf if bound is None else bound, power)


def _have_forgotten(u: Floats, states: Ints, families: Ints) -> bool:
    """Whether chains of one family are by now no more alike than any others, in any direction."""
    _, index, sizes = np.unique(families, return_inverse=True, return_counts=True)
    between, within = len(sizes) - 1, len(families) - len(sizes)
    if states.shape[1] < 20 or min(between, within) < 2:
        return False
    means = np.array([u[chain].mean(axis=0) for chain in states])
    centres = np.array([means[index == family].mean(axis=0) for family in range(len(sizes))])
    scatter = np.maximum(np.sum((means - centres[index]) ** 2, axis=0) / within, 1e-300)
    ratios = sizes @ (centres - means.mean(axis=0)) ** 2 / between / scatter
    bound = special.fdtri(between, within, 1 - 0.05 / len(ratios))
    return bool(ratios.max() < bound and ratios.mean() < 1.2)


def _resample(weights: Floats, count: int, rng: np.random.Generator) -> Ints:
    places = np.flatnonzero(weights)
    return places[resample(weights[places], count, rng)]
