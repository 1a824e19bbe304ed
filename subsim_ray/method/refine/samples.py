"""Simulations as weighted stand-ins for the prior, from which any posterior can be read."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from subsim_ray.method.records import History, Stage
from subsim_ray.method.subsim import ancestry
from subsim_ray.method.subsim.levels import level_stages
from subsim_ray.model.types import Floats, Ints
from subsim_ray.stats.weights import kish_ess, log_sum_exp, summed


@dataclass(frozen=True)
class Target:
    """A posterior: the prior within `tolerance`, times exp(-distance) to the given `power`."""

    tolerance: float = math.inf
    power: float = 0.0

    def log_likelihood(self, distances: Floats) -> Floats:
        inside = (distances <= self.tolerance) & (distances < np.inf)
        return np.where(inside, -self.power * np.where(inside, distances, 0.0), -np.inf)

    def relaxed(self, distances: Floats) -> Iterator["Target"]:
        """This target, and then ever wider ones, which more of the `distances` meet."""
        yield self
        ranked = np.sort(distances[distances < np.inf])
        if self.power:
            power = self.power
            while len(ranked) and power * (ranked[-1] - ranked[0]) > 1:
                power *= 0.8 if power > 1e-12 else 1e-3
                yield Target(self.tolerance, power)
        elif len(ranked):
            steps = 2 + int(math.log(len(ranked)) / math.log(1.05))
            ranks = np.geomspace(1, len(ranked), steps).round().astype(int) - 1
            yield from (Target(t) for t in np.unique(ranked[ranks]).tolist() if t > self.tolerance)


EXACT = Target(power=1.0)
"""With a noise model, the distance is the negative log-likelihood."""


@dataclass(frozen=True)
class Aim:
    """A target, and how many effective samples of it are needed."""

    target: Target
    least: float

    def nearest(self, distances: Floats, size_of: Callable[[Target], float]) -> Target:
        """The first of the ever wider targets that has samples enough, or else the best."""
        best, most = self.target, -1.0
        for target in self.target.relaxed(distances):
            size = size_of(target)
            if size >= self.least:
                # With counts, the next tolerance may be a long step, and the last nearly enough.
                return best if self.least / 2 <= most < size / 2 else target
            if size > 1.5 * most:
                best, most = target, size
        return best


@dataclass(frozen=True)
class Pool:
    """Rows of the table, each of which stands for exp(`log_mass`) of the prior.

    Error bars take rows of different `groups` as independent.
    """

    rows: Ints
    distances: Floats
    log_mass: Floats
    groups: Ints

    def log_evidence(self, target: Target) -> float:
        return float(log_sum_exp(self.log_mass + target.log_likelihood(self.distances)))

    def weights(self, target: Target) -> Floats:
        """They sum to 1, or are all 0 if no row meets the target."""
        logs = self.log_mass + target.log_likelihood(self.distances)
        if logs.max() == -np.inf:
            return np.zeros(len(logs))
        weights: Floats = np.exp(logs - logs.max())
        return weights / float(weights.sum())

    def median_distance(self, target: Target) -> float:
        order = np.argsort(self.distances, kind="stable")
        middle = np.searchsorted(np.cumsum(self.weights(target)[order]), 0.5)
        return float(self.distances[order[min(int(middle), len(order) - 1)]])

    @classmethod
    def joined(cls, pools: Sequence["Pool"]) -> "Pool":
        columns = zip(*(vars(pool).values() for pool in pools), strict=True)
        return cls(*(np.concatenate(column) for column in columns))


def credit(chained: Pool, drawn: Pool, target: Target) -> float:
    """From 1 down to 0, as the draws find more of the posterior than the chains know of."""
    known, found = chained.log_evidence(target), drawn.log_evidence(target)
    return 1.0 if found <= known + 1 else math.exp(known + 1 - found)


def drawn_pool(history: History) -> Pool:
    """The independent draws: level 0, and every round of importance sampling."""
    if rounds := history.of_kind("round"):
        rows, log_mass = rounds[-1].arrays["rows"], rounds[-1].arrays["log_mass"]
    else:
        rows = np.flatnonzero(history.table.stage == 0)
        log_mass = np.full(len(rows), -math.log(len(rows)))
    return Pool(rows, history.table.distance[rows], log_mass, rows)


def level_pool(history: History, target: Target) -> Pool:
    """Each level's states outside the next level, grouped in families that suit `target`."""
    levels, distances = level_stages(history), history.table.distance
    size = levels[0].arrays["states"].size
    shells, lines = [], []
    for index, level in enumerate(levels):
        states, places = level.arrays["states"].ravel(), np.arange(size)
        if index + 1 < len(levels):
            places = places[distances[states] > levels[index + 1].population.tolerance]
        log_mass = (level.population.log_evidence if index else 0.0) - math.log(size)
        rows = states[places]
        shells.append(Pool(rows, distances[rows], np.full(len(rows), log_mass), rows))
        lines.append(ancestry.lineage(levels[: index + 1], places))
    pool = Pool.joined(shells)
    weights = pool.weights(target)
    for depth in range(len(levels)):
        depths = [min(depth, len(line) - 1) for line in lines]
        groups = np.concatenate([line[d] + d * size for line, d in zip(lines, depths, strict=True)])
        if kish_ess(summed(groups, weights)) >= ancestry.ENOUGH_FAMILIES:
            break
    return Pool(pool.rows, pool.distances, pool.log_mass, groups)


def level_evidence_error(history: History, pool: Pool, target: Target) -> float:
    """The standard error of the log evidence that the levels give for `target`."""
    # With a likelihood, the error is that of the levels down to the posterior's bulk.
    bound = pool.median_distance(target) if target.power else target.tolerance
    first, *others = level_stages(history)
    levels: list[Stage] = [first, *(s for s in others if s.population.tolerance > bound)]
    distances = history.table.distance[levels[-1].arrays["states"].ravel()]
    survivors = np.flatnonzero(distances <= max(bound, distances.min()))
    return math.sqrt(ancestry.log_evidence_variance(levels, survivors))
