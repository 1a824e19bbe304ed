"""Samples of the prior times a power of the learned likelihood, by adaptive importance sampling."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from subsim_ray.method.likelihood.learning import Likelihood
from subsim_ray.method.likelihood.region import Coordinates, Region
from subsim_ray.method.prior_draws import allowed
from subsim_ray.method.refine.proposal import log_prior
from subsim_ray.method.scores import FARTHEST
from subsim_ray.model.problem import Problem
from subsim_ray.model.types import Floats, Ints
from subsim_ray.stats import smc
from subsim_ray.stats.classifier import Classifier
from subsim_ray.stats.mixture import Mixture, fit_mixture
from subsim_ray.stats.weights import kish_ess, log_sum_exp, resample

_PASSES = 8  # of drawing and refitting, after which chains take over
_GOOD, _USABLE = 0.35, 0.1  # effective shares of the draws: enough at once, and enough to fit to
_MOST_COMPONENTS, _FITTED_POINTS = 12, 1200
_DEFENCE = 0.15  # the share of a proposal that is twice as wide, so that no tail goes unseen


@dataclass(frozen=True)
class Points:
    """Draws, with what gives their weights under any power of any member's likelihood."""

    u: Floats
    log_likelihoods: Floats
    """A line for each member."""
    log_shares: Floats
    """The log of the prior mass that each draw stands for, times the chance of no failure."""
    groups: Ints

    def log_masses(self, power: float, member: int | None = None) -> Floats:
        """By one member, or by the geometric mean of all."""
        logs = self.log_likelihoods
        own: Floats = logs.mean(axis=0) if member is None else logs[member]
        return self.log_shares + power * own

    def weights(self, power: float, member: int | None = None) -> Floats:
        return np.asarray(special.softmax(self.log_masses(power, member)))


@dataclass(frozen=True)
class Posterior:
    """A learned likelihood with all else that the posterior is made of.

    `success` gives the chance that a run does not fail, from the region's inputs.
    """

    problem: Problem
    coordinates: Coordinates
    region: Region
    likelihood: Likelihood
    success: Classifier | None

    def at(self, u: Floats, log_drawn: Callable[[Floats], Floats]) -> Points:
        """Points that were drawn with the density `log_drawn`."""
        inside = allowed(self.problem, np.clip(u, -FARTHEST, FARTHEST))
        inside &= np.abs(u).max(axis=1) < FARTHEST
        logs, shares = np.zeros((self.likelihood.members, len(u))), np.full(len(u), -np.inf)
        if inside.any():
            inputs, penalty = self.region.inputs(self.coordinates.of(u[inside]))
            logs[:, inside] = np.nan_to_num(self.likelihood.of_data(inputs), nan=-1e30)
            success = 0.0 if self.success is None else self.success.log_chance(inputs)
            shares[inside] = log_prior(u[inside]) + penalty + success
        return Points(u, logs, shares - log_drawn(u) - math.log(len(u)), np.arange(len(u)))

    def sample(
        self, power: float, start: Mixture, sizes: tuple[int, int], rng: np.random.Generator
    ) -> tuple[Points, Mixture] | None:
        """Draws that suit a power of the likelihood, and a mixture that is like them.

        Each pass draws `sizes[0]` points and fits the next mixture to them, with weights that are
        tempered as far as need be. The last draws `sizes[1]`. None if no draw has any weight.
        """
        mixture, size, share = start, sizes[0], 0.0
        for _ in range(_PASSES):
            proposal = _defensive(mixture)
            points = self.at(proposal.sample(size, rng), proposal.log_density)
            logs = points.log_masses(power)
            if logs.max() == -np.inf:
                continue
            before, share = share, kish_ess(special.softmax(logs)) / size
            mixture = _fitted(points.u, _tempered(logs, _USABLE * size), rng)
            if share > _GOOD or min(before, share) > _USABLE:
                break
        if not share:
            return None
        if share < _USABLE / 3:
            return self._by_chains(power, mixture, sizes[1], rng)
        if sizes[1] > size:
            proposal = _defensive(mixture)
            points = self.at(proposal.sample(sizes[1], rng), proposal.log_density)
        return points, mixture

    def _by_chains(
        self, power: float, start: Mixture, size: int, rng: np.random.Generator
    ) -> tuple[Points, Mixture]:
        """In many dimensions, no mixture that few draws can fit is close enough."""

        def log_density(u: Floats) -> Floats:
            return self.at(u, lambda _: np.zeros(len(u))).log_masses(power) + math.log(len(u))

        found = smc.tempered(log_density, _defensive(start), min(size, 5000), rng)
        points = self.at(found.points, lambda u: log_density(u) - found.log_integral)
        points = Points(points.u, points.log_likelihoods, points.log_shares, found.groups)
        return points, _fitted(found.points, found.weights, rng)


def _defensive(mixture: Mixture) -> Mixture:
    parts = [mixture.widened(1.15), mixture.widened(4.0), Mixture.standard(mixture.means.shape[1])]
    return Mixture.joined(parts, [1 - _DEFENCE - 0.03, _DEFENCE, 0.03])


def _tempered(logs: Floats, wanted: float) -> Floats:
    """Weights that are a power of the masses, up to 1, with about `wanted` effective ones."""
    wanted, power = min(wanted, np.isfinite(logs).sum() / 2), 1.0
    while kish_ess(weights := np.exp(power * logs - log_sum_exp(power * logs))) < wanted:
        power *= 0.7
    return np.asarray(weights)


def _fitted(u: Floats, weights: Floats, rng: np.random.Generator) -> Mixture:
    rows, counts = np.unique(resample(weights, _FITTED_POINTS, rng), return_counts=True)
    dimension, effective = u.shape[1], min(kish_ess(weights), len(rows))
    components = int(np.clip(effective // (dimension**2 + 12), 1, _MOST_COMPONENTS))
    return fit_mixture(u[rows], counts / counts.sum(), rng, components)
