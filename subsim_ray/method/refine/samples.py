"""Simulations as importance samples of the prior, from which any posterior can be estimated.

A target is a posterior at some tolerance, or with its likelihood tempered by a power. A row's
weight under it is the row's prior mass times the target's likelihood at the row's distance.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from subsim_ray.method.chains import TemperedPosterior
from subsim_ray.method.records import History
from subsim_ray.method.refine.records import ChainsStage, RoundStage
from subsim_ray.method.subsim.levels import LevelStage, level_stages
from subsim_ray.model.types import Floats, Ints
from subsim_ray.stats import genealogy
from subsim_ray.stats.weights import kish_ess, log_sum_exp, summed

EXACT = TemperedPosterior(power=1.0)
"""The exact posterior under a noise model, where the distance is minus the log-likelihood."""

_POWER_STEP, _RANK_STEP = 0.8, 1.05  # From one wider target to the next: small beside their errors.
_CLEAR_GAIN = 1.5  # in effective samples, for which a wider target is preferred
_WORTH_STAYING = 0.2  # With this share of the ESS needed, a target is not given up for a poorer.
_FEWEST_MOVES_TO_MIX = 20  # A shorter chain's mean is too rough to test.
_MOST_F_RATIO = 1.2  # on average over the parameters; chains that have mixed give 1


@dataclass(frozen=True)
class EssTarget:
    """A target, and how many effective samples of it are needed."""

    target: TemperedPosterior
    least: float

    def nearest(
        self, distances: Floats, size_of: Callable[[TemperedPosterior], float]
    ) -> TemperedPosterior:
        """The narrowest target, from this one on, whose ESS by `size_of` is enough, or the best."""
        best, most = self.target, -1.0
        for target in self._wider(distances):
            size = size_of(target)
            if size >= self.least:
                # With counts, the next tolerance may be a long step, and the last nearly enough.
                return best if self.least / 2 <= most < size / 2 else target
            # Draws that close in on a small region leave a gap between it and the prior's own.
            if most >= self.least * _WORTH_STAYING and size < most / 2:
                return best
            if size > _CLEAR_GAIN * most:
                best, most = target, size
        return best

    def _wider(self, distances: Floats) -> Iterator[TemperedPosterior]:
        """This target, then ever wider ones: with lower powers, or larger tolerances."""
        yield self.target
        ranked = np.sort(distances[distances < np.inf])
        tolerance, power = self.target.tolerance, self.target.power
        if power:
            while len(ranked) and power * (ranked[-1] - ranked[0]) > 1:
                power *= _POWER_STEP if power > 1e-12 else 1e-3
                yield TemperedPosterior(tolerance, power)
        elif len(ranked):
            steps = 2 + int(math.log(len(ranked)) / math.log(_RANK_STEP))
            ranks = np.geomspace(1, len(ranked), steps).round().astype(int) - 1
            wider = np.unique(ranked[ranks]).tolist()
            yield from (TemperedPosterior(bound) for bound in wider if bound > tolerance)


@dataclass(frozen=True)
class WeightedSample:
    """Rows of the table, each of which stands for exp(`log_mass`) of the prior.

    Error bars take rows of different `groups` as independent.
    """

    rows: Ints
    distances: Floats
    log_mass: Floats
    groups: Ints

    def log_evidence(self, target: TemperedPosterior) -> float:
        return float(log_sum_exp(self.log_mass + target.log_likelihood(self.distances)))

    def weights(self, target: TemperedPosterior) -> Floats:
        """The normalised weights under `target`; all 0 if no row meets it."""
        logs = self.log_mass + target.log_likelihood(self.distances)
        if logs.max() == -np.inf:
            return np.zeros(len(logs))
        weights: Floats = np.exp(logs - logs.max())
        return weights / float(weights.sum())

    def median_distance(self, target: TemperedPosterior) -> float:
        order = np.argsort(self.distances, kind="stable")
        middle = np.searchsorted(np.cumsum(self.weights(target)[order]), 0.5)
        return float(self.distances[order[min(int(middle), len(order) - 1)]])

    @classmethod
    def joined(cls, samples: Sequence["WeightedSample"]) -> "WeightedSample":
        columns = zip(*(vars(sample).values() for sample in samples), strict=True)
        return cls(*(np.concatenate(column) for column in columns))


def chain_discount(
    chained: WeightedSample, drawn: WeightedSample, target: TemperedPosterior
) -> float:
    """A factor on the chains' ESS: min(1, e × their evidence / that of the independent draws).

    It falls below 1 where the draws have found posterior mass that the chains have missed.
    """
    known, found = chained.log_evidence(target), drawn.log_evidence(target)
    return 1.0 if found <= known + 1 else math.exp(known + 1 - found)


def drawn_sample(history: History) -> WeightedSample:
    """The independent draws: level 0, and every round of importance sampling."""
    if rounds := history.of(RoundStage):
        rows, log_mass = rounds[-1].rows, rounds[-1].log_mass
    else:
        rows = np.flatnonzero(history.table.stage == 0)
        log_mass = np.full(len(rows), -math.log(len(rows)))
    return WeightedSample(rows, history.table.distance[rows], log_mass, rows)


def level_sample(history: History, target: TemperedPosterior) -> WeightedSample:
    """The levels as a stratified sample: of each, the states that lie outside the next level.

    States are grouped by ancestor, at the earliest level that leaves `target` enough families.
    """
    levels, distances = level_stages(history), history.table.distance
    size = levels[0].states.size
    shells, lines = [], []
    for index, level in enumerate(levels):
        states, places = level.states.ravel(), np.arange(size)
        if index + 1 < len(levels):
            places = places[distances[states] > levels[index + 1].population.tolerance]
        log_mass = level.log_mass - math.log(size)
        rows = states[places]
        shells.append(WeightedSample(rows, distances[rows], np.full(len(rows), log_mass), rows))
        lines.append(genealogy.lineage(levels[: index + 1], places))
    sample = WeightedSample.joined(shells)
    weights = sample.weights(target)
    for depth in range(len(levels)):
        depths = [min(depth, len(line) - 1) for line in lines]
        groups = np.concatenate([line[d] + d * size for line, d in zip(lines, depths, strict=True)])
        if kish_ess(summed(groups, weights)) >= genealogy.ENOUGH_FAMILIES:
            break
    return WeightedSample(sample.rows, sample.distances, sample.log_mass, groups)


def chained_sample(history: History, target: TemperedPosterior) -> WeightedSample:
    """The states of the levels, and of the final chains that start from them."""
    stages = current_chains(history)
    if not stages:
        return level_sample(history, target)
    own = stages[-1].target
    levels = level_sample(history, own)
    states = np.hstack([stage.states[:, 1:] for stage in stages])
    families, rows = stages[-1].families, states.ravel()
    weights = levels.weights(own)
    if _chains_have_mixed(history.table.u, states, families):
        groups, share = levels.groups.max() + 1 + np.arange(len(states)), 1.0
    else:
        groups, share = families, rows.size / (rows.size + kish_ess(weights))
    distances = history.table.distance[rows]
    log_mass = (
        levels.log_evidence(own) + math.log(share / rows.size) - own.log_likelihood(distances)
    )
    chains = WeightedSample(rows, distances, log_mass, np.repeat(groups, states.shape[1]))
    rest = math.log1p(-share) if share < 1 else -np.inf
    inside = levels.distances <= own.tolerance
    return WeightedSample.joined(
        [replace(levels, log_mass=levels.log_mass + np.where(inside, rest, 0)), chains]
    )


def current_chains(history: History) -> list[ChainsStage]:
    """The latest stages of the final chains: those since the last level that share one target."""
    found: list[ChainsStage] = []
    for stage in history.stages:
        if isinstance(stage, ChainsStage):
            found = [*found, stage] if found and found[-1].target == stage.target else [stage]
        elif isinstance(stage, LevelStage):
            found = []
    return found


def _chains_have_mixed(u: Floats, states: Ints, families: Ints) -> bool:
    """An F test of whether chains of one family are by now no more alike than any others."""
    _, index, sizes = np.unique(families, return_inverse=True, return_counts=True)
    between, within = len(sizes) - 1, len(families) - len(sizes)
    if states.shape[1] < _FEWEST_MOVES_TO_MIX or min(between, within) < 2:
        return False
    means = np.array([u[chain].mean(axis=0) for chain in states])
    centres = np.array([means[index == family].mean(axis=0) for family in range(len(sizes))])
    scatter = np.maximum(np.sum((means - centres[index]) ** 2, axis=0) / within, 1e-300)
    ratios = sizes @ (centres - means.mean(axis=0)) ** 2 / between / scatter
    bound = special.fdtri(between, within, 1 - 0.05 / len(ratios))
    return bool(ratios.max() < bound and ratios.mean() < _MOST_F_RATIO)


def drawn_evidence_error(history: History, weights: Floats) -> float:
    """The standard error of the log evidence, given the weights of the drawn sample."""
    rounds, stages = history.of(RoundStage), history.table.stage[drawn_sample(history).rows]
    numbers = [index for index, stage in enumerate(history.stages) if isinstance(stage, RoundStage)]
    counts = [np.count_nonzero(stages == 0), *(sum(stage.attempts) for stage in rounds)]
    shares = np.bincount(stages, weights, len(history.stages))[[0, *numbers]]
    variance = weights @ weights - shares**2 @ (1 / np.array(counts))
    if rounds:
        met, tried = rounds[-1].constraint_trials
        variance += (1 - shares[0]) ** 2 * (1 / max(met, 1) - 1 / tried)
    return math.sqrt(max(variance, 0.0))
