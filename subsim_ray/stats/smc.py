"""Weighted samples and the integral of an unnormalised density that is cheap to take in batches.

It is sampled by importance from a Gaussian mixture, if enough draws are effective. Otherwise
tempered sequential Monte Carlo (Del Moral, Doucet and Jasra, 2006) leads from one to the other.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from subsim_ray.model.types import Floats, Ints
from subsim_ray.stats.mixture import Mixture
from subsim_ray.stats.weights import equal_weights, kish_ess, log_sum_exp, pick, resample

_ENOUGH_FOR_IMPORTANCE = 0.08  # With a smaller effective share of the draws, chains cost less.
_CHAINS = 250  # Fewer make a batch too small to be quick. The constants below are judgements.
# The chains move for this many relaxation times at each temperature, before their states count,
# and between two states.
_WARMING, _BURN_IN, _SPACING = 0.3, 1.0, 0.25
_MOST_MOVES = 150  # One relaxation time is cut off after this many moves.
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
    log_density: Callable[[Floats], Floats], proposal: Mixture, size: int, rng: np.random.Generator
) -> Sample:
    """Sample by importance or else by SMC. `log_integral` is -inf if every draw has density 0."""
    points = proposal.sample(size, rng)
    ratios = log_density(points) - proposal.log_density(points)
    if ratios.max() > -np.inf:
        weights, log_mean, variance = _normalised(ratios)
        if kish_ess(weights) >= _ENOUGH_FOR_IMPORTANCE * size:
            return Sample(points, weights, np.arange(size), log_mean, math.sqrt(variance))
    return _annealed(_Chains(log_density, proposal, points, ratios), rng)


def tempered(
    log_density: Callable[[Floats], Floats], proposal: Mixture, size: int, rng: np.random.Generator
) -> Sample:
    """Sample by tempered SMC, even where importance sampling would do."""
    points = proposal.sample(size, rng)
    ratios = log_density(points) - proposal.log_density(points)
    return _annealed(_Chains(log_density, proposal, points, ratios), rng)


def _annealed(chains: "_Chains", rng: np.random.Generator) -> Sample:
    """Move through proposal^(1 - power) * density^power as the power rises from 0 to 1."""
    size = len(chains.points)
    if chains.ratios.max() == -np.inf:
        return Sample(chains.points, equal_weights(size), np.arange(size), -math.inf, 0.0)
    power = log_integral = variance = 0.0
    for left in range(_MOST_TEMPERATURES, 0, -1):
        increment = _next_increment(chains.ratios, 1 - power) if left > 1 else 1 - power
        weights, log_mean, more = _normalised(increment * chains.ratios)
        power, log_integral, variance = power + increment, log_integral + log_mean, variance + more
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


def _normalised(logs: Floats) -> tuple[Floats, float, float]:
    """The normalised weights, the log of their mean before that, and the variance of this log."""
    total = float(log_sum_exp(logs))
    weights = np.exp(logs - total)
    return weights, total - math.log(len(logs)), max(float(weights @ weights) - 1 / len(logs), 0.0)


def _next_increment(ratios: Floats, most: float) -> float:
    """The rise of the power, up to `most`, that leaves half of the particles effective."""
    finite, increment = ratios[np.isfinite(ratios)], most
    while increment > 1e-12 and kish_ess(_normalised(increment * finite)[0]) < len(finite) / 2:
        increment *= 0.8
    return increment


@dataclass
class _Chains:
    """The particles of SMC, with `ratios` = log(density / proposal) at each."""

    log_density: Callable[[Floats], Floats]
    proposal: Mixture
    points: Floats
    ratios: Floats
    angle: float = 0.5
    elapsed: float = 0.0
    """How many relaxation times they have moved."""
    parents: list[tuple[float, Ints]] = field(default_factory=list)
    """For each resampling, the time `elapsed` until then and the particles that it kept."""

    def keep(self, places: Ints) -> None:
        self.points, self.ratios = self.points[places], self.ratios[places]
        self.parents.append((self.elapsed, places))

    def families(self) -> Ints:
        """Each particle's ancestor, back through the resamplings of the last relaxation time."""
        found = np.arange(len(self.points))
        for then, places in reversed(self.parents):
            if self.elapsed - then >= _BURN_IN:
                break
            found = places[found]
        return found

    def move(self, power: float, duration: float, rng: np.random.Generator) -> None:
        """Make preconditioned Crank-Nicolson moves (Cotter and others, 2013) for `duration`.

        Each is about a component of the proposal, drawn by its responsibility for the point.
        """
        proposal, count = self.proposal, len(self.points)
        terms, end = proposal.log_terms(self.points), self.elapsed + duration
        for _ in range(round(_MOST_MOVES * duration)):
            own = pick(terms, rng.random(count))
            angles = np.minimum(self.angle * np.exp(0.5 * rng.standard_normal(count)), np.pi / 2)
            # Some are drawn afresh, which takes them from one component to another.
            fresh = rng.random(count) < 0.1 * min(self.angle, 1) + 0.01
            own[fresh] = pick(np.log(proposal.weights)[:, None], rng.random(int(fresh.sum())))
            angles[fresh] = np.pi / 2
            noise = rng.standard_normal(self.points.shape)
            for index, factor in enumerate(proposal.factors):
                noise[own == index] = noise[own == index] @ factor.T
            kept = np.cos(angles)[:, None] * (self.points - proposal.means[own])
            trials = proposal.means[own] + kept + np.sin(angles)[:, None] * noise
            there = proposal.log_terms(trials)
            ratios = self.log_density(trials) - log_sum_exp(there)
            taken = -rng.exponential(size=count) < power * (ratios - self.ratios)
            self.points[taken], self.ratios[taken] = trials[taken], ratios[taken]
            terms[:, taken] = there[:, taken]
            self.angle = min(self.angle * math.exp(taken[~fresh].mean() - _ACCEPTANCE), 1.5)
            self.elapsed += float(np.mean(taken * (1 - np.cos(angles))))
            if self.elapsed >= end:
                break
