"""Samples and the integral of a density that is cheap in batches, from a mixture that is like it.

Importance sampling where that does; otherwise tempered sequential Monte Carlo (Del Moral, Doucet
and Jasra, 2006) from the mixture to the density, with moves that leave the mixture invariant.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from subsim_ray.model.types import Floats, Ints
from subsim_ray.stats.mixture import Mixture
from subsim_ray.stats.weights import equal_weights, kish_ess, log_sum_exp, pick, resample

_ENOUGH_FOR_IMPORTANCE = 0.08  # effective share of the draws; moves cost about as much
_CHAINS = 250  # Fewer make a batch too small to be quick. The constants below are judgements.
# How far the chains move, in relaxation times: at each temperature, before their states count,
# and between two states.
_WARMING, _BURN_IN, _SPACING = 0.3, 1.0, 0.25
_MOST_MOVES = 150  # for one relaxation time
_ACCEPTANCE = 0.3
_MOST_TEMPERATURES = 25


@dataclass(frozen=True)
class Sample:
    """Weighted points. Those of different `groups` are as good as independent."""

    points: Floats
    weights: Floats
    groups: Ints
    log_integral: float
    log_integral_se: float
    tempered: bool = False


def sample(
    log_density: Callable[[Floats], Floats], like: Mixture, size: int, rng: np.random.Generator
) -> Sample:
    """At most `size` points. The integral's log is -inf if none was found where the density is."""
    points = like.sample(size, rng)
    ratios = log_density(points) - like.log_density(points)
    if ratios.max() > -np.inf:
        weights, log_mean, variance = _weighed(ratios)
        if kish_ess(weights) >= _ENOUGH_FOR_IMPORTANCE * size:
            return Sample(points, weights, np.arange(size), log_mean, math.sqrt(variance))
    return _annealed(_Chains(log_density, like, points, ratios), rng)


def tempered(
    log_density: Callable[[Floats], Floats], like: Mixture, size: int, rng: np.random.Generator
) -> Sample:
    """The same, always by chains."""
    points = like.sample(size, rng)
    ratios = log_density(points) - like.log_density(points)
    return _annealed(_Chains(log_density, like, points, ratios), rng)


def _annealed(chains: "_Chains", rng: np.random.Generator) -> Sample:
    size = len(chains.points)
    if chains.ratios.max() == -np.inf:
        return Sample(chains.points, equal_weights(size), np.arange(size), -math.inf, 0.0)
    power = log_integral = variance = 0.0
    for left in range(_MOST_TEMPERATURES, 0, -1):
        rise = _rise(chains.ratios, 1 - power) if left > 1 else 1 - power
        weights, log_mean, more = _weighed(rise * chains.ratios)
        power, log_integral, variance = power + rise, log_integral + log_mean, variance + more
        chains.keep(resample(weights, _CHAINS, rng))
        chains.move(power, _WARMING, rng)
        if power > 1 - 1e-12:
            break
    states = []
    chains.move(1.0, _BURN_IN, rng)
    families = chains.families()
    for _ in range(max(size // _CHAINS, 1)):
        chains.move(1.0, _SPACING, rng)
        states.append(chains.points.copy())
    groups = np.tile(families, len(states))
    error = math.sqrt(2 * variance)  # A few moves do not make the particles independent.
    return Sample(np.vstack(states), equal_weights(len(groups)), groups, log_integral, error, True)


def _weighed(logs: Floats) -> tuple[Floats, float, float]:
    """Weights that sum to 1, the log of their mean before that, and its variance."""
    total = float(log_sum_exp(logs))
    weights = np.exp(logs - total)
    return weights, total - math.log(len(logs)), max(float(weights @ weights) - 1 / len(logs), 0.0)


def _rise(ratios: Floats, most: float) -> float:
    """The rise of the power that leaves half of the particles effective."""
    finite, rise = ratios[np.isfinite(ratios)], most
    while rise > 1e-12 and kish_ess(_weighed(rise * finite)[0]) < len(finite) / 2:
        rise *= 0.8
    return rise


@dataclass
class _Chains:
    """Particles, with the log of the density over the mixture's at each."""

    log_density: Callable[[Floats], Floats]
    like: Mixture
    points: Floats
    ratios: Floats
    angle: float = 0.5
    way: float = 0.0
    """How many relaxation times they have moved."""
    parents: list[tuple[float, Ints]] = field(default_factory=list)
    """The way at each resampling, and the places that it kept."""

    def keep(self, places: Ints) -> None:
        self.points, self.ratios = self.points[places], self.ratios[places]
        self.parents.append((self.way, places))

    def families(self) -> Ints:
        """Each particle's ancestor, as far back as the moves since have not made it forget."""
        found = np.arange(len(self.points))
        for way, places in reversed(self.parents):
            if self.way - way >= _BURN_IN:
                break
            found = places[found]
        return found

    def move(self, power: float, way: float, rng: np.random.Generator) -> None:
        """Preconditioned Crank-Nicolson steps, each within a component that the point may be of."""
        like, count = self.like, len(self.points)
        terms, end = like.log_terms(self.points), self.way + way
        for _ in range(round(_MOST_MOVES * way)):
            own = pick(terms, rng.random(count))
            angles = np.minimum(self.angle * np.exp(0.5 * rng.standard_normal(count)), np.pi / 2)
            # Some are drawn afresh, which takes them from one component to another.
            fresh = rng.random(count) < 0.1 * min(self.angle, 1) + 0.01
            own[fresh] = pick(np.log(like.weights)[:, None], rng.random(int(fresh.sum())))
            angles[fresh] = np.pi / 2
            noise = rng.standard_normal(self.points.shape)
            for index, factor in enumerate(like.factors):
                noise[own == index] = noise[own == index] @ factor.T
            kept = np.cos(angles)[:, None] * (self.points - like.means[own])
            trials = like.means[own] + kept + np.sin(angles)[:, None] * noise
            there = like.log_terms(trials)
            ratios = self.log_density(trials) - log_sum_exp(there)
            taken = -rng.exponential(size=count) < power * (ratios - self.ratios)
            self.points[taken], self.ratios[taken] = trials[taken], ratios[taken]
            terms[:, taken] = there[:, taken]
            self.angle = min(self.angle * math.exp(taken[~fresh].mean() - _ACCEPTANCE), 1.5)
            self.way += float(np.mean(taken * (1 - np.cos(angles))))
            if self.way >= end:
                break
