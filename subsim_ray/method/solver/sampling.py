"""Samples of a region's emulated posterior. They cost no solver run, so they are many."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from subsim_ray.method.solver.regions import TAIL_POWER, PosteriorMixtures, Region, RegionPosterior
from subsim_ray.method.solver.shear import Shear
from subsim_ray.model.types import Floats
from subsim_ray.stats import smc
from subsim_ray.stats.mixture import Mixture, fit_mixture
from subsim_ray.stats.weights import kish_ess, resample

_MOST_DIMENSIONS_UNSHEARED = 16  # In more, no mixture follows a bent ridge, so `Shear` is used.
_MOST_COMPONENTS = 10
_PASSES = 3
_GROWN = 1.25  # Tails that have widened by this factor may not have reached their end yet.


@dataclass(frozen=True)
class RegionSample:
    """Samples of a region's posterior, as scores. With a `shear`, `mixtures` are straightened."""

    posterior: RegionPosterior
    sample: smc.Sample
    mixtures: PosteriorMixtures
    shear: Shear | None = None

    def region(self, rng: np.random.Generator) -> Region:
        """The region, with the mass and the mixtures that these samples give."""
        old = replace(self.posterior.region, log_mass=self.sample.log_integral)
        if self.sample.log_integral == -np.inf:
            return old
        if self.shear is None:
            return replace(old, mixtures=self.mixtures)
        bulk = fit_wide_mixture(self.sample.points, self.sample.weights, rng)
        return replace(old, mixtures=PosteriorMixtures.about(bulk))

    def draw(self, mixture: Mixture, count: int, rng: np.random.Generator) -> Floats:
        """Draw from a proposal that was made of `mixtures`, and return normal scores."""
        points = mixture.sample(count, rng)
        return points if self.shear is None else self.shear.scores(points)

    def log_draw_density(self, mixture: Mixture, u: Floats) -> Floats:
        """The log density at the scores `u` of what `draw` returns."""
        if self.shear is None:
            return mixture.log_density(u)
        return mixture.log_density(self.shear.straightened(u)) - self.shear.log_jacobian(u)


def sample_region(posterior: RegionPosterior, size: int, rng: np.random.Generator) -> RegionSample:
    """Sample by adaptive importance sampling or SMC, refitting the mixtures between passes."""
    mixtures, shear = posterior.region.mixtures, None
    if posterior.problem.prior.dimension > _MOST_DIMENSIONS_UNSHEARED:
        shear = Shear.of(posterior, mixtures.bulk.means[0])
        mixtures = PosteriorMixtures.about(shear.laplace())
    else:
        mixtures = _with_fitted_tails(posterior, mixtures, size, rng)
    for attempt in range(_PASSES):
        sample = _sample(posterior, mixtures, shear, size, rng)
        good = not sample.tempered and (attempt or kish_ess(sample.weights) > size / 5)
        if sample.log_integral == -np.inf or (shear and good):
            break
        bulk = fit_wide_mixture(sample.points, sample.weights, rng)
        mixtures = PosteriorMixtures.about(bulk) if shear else replace(mixtures, bulk=bulk)
        if good or shear:
            break
    return _in_scores(RegionSample(posterior, sample, mixtures, shear))


def final_samples(
    parts: Sequence[RegionSample], size: int, rng: np.random.Generator
) -> list[RegionSample]:
    """Sample again, with `size` in the heaviest region, or a quarter of that if by chains."""
    top, found = max(part.sample.log_integral for part in parts), []
    for part in parts:
        own = size * np.exp(part.sample.log_integral - top) / (4 if part.sample.tempered else 1)
        if own > len(part.sample.weights):
            sample = _sample(part.posterior, part.mixtures, part.shear, int(own), rng)
            part = _in_scores(replace(part, sample=sample))
        found.append(part)
    return found


def influence(points: Floats, weights: Floats, at: Floats) -> Floats:
    """How much each row of `at` counts for the means and variances of weighted `points`.

    It is 1 + the mean of z² over the columns, for z in sd from the mean, and so 2 on average.
    """
    centre = weights @ points
    found: Floats = 1 + np.mean((at - centre) ** 2 / (weights @ (points - centre) ** 2 + 1e-300), 1)
    return found


def _sample(
    posterior: RegionPosterior,
    mixtures: PosteriorMixtures,
    shear: Shear | None,
    size: int,
    rng: np.random.Generator,
) -> smc.Sample:
    def log_density(points: Floats) -> Floats:
        if shear is None:
            return posterior.log_density(points)
        u = shear.scores(points)
        return posterior.log_density(u) + shear.log_jacobian(u)

    return smc.sample(log_density, mixtures.proposal(), size, rng)


def _in_scores(part: RegionSample) -> RegionSample:
    if part.shear is None:
        return part
    return replace(part, sample=replace(part.sample, points=part.shear.scores(part.sample.points)))


def _with_fitted_tails(
    posterior: RegionPosterior, mixtures: PosteriorMixtures, size: int, rng: np.random.Generator
) -> PosteriorMixtures:
    """Refit the tails to SMC samples, whose chains follow a bent ridge beyond any draw."""
    for _ in range(_PASSES):
        mixture = mixtures.proposal((0.1, 0.7, 0.2))
        wide = smc.tempered(partial(posterior.log_density, power=TAIL_POWER), mixture, size, rng)
        if wide.log_integral == -np.inf:
            break
        before = mixtures.tails
        mixtures = replace(mixtures, tails=fit_wide_mixture(wide.points, wide.weights, rng))
        if (mixtures.tails.spread < _GROWN * before.spread).all():
            break
    return mixtures


def fit_wide_mixture(points: Floats, weights: Floats, rng: np.random.Generator) -> Mixture:
    """Fit a Gaussian mixture with extra weight on the tails, which a plain fit would lose."""
    dimension, weights = points.shape[1], weights * influence(points, weights, points)
    weights /= weights.sum()
    if dimension > _MOST_DIMENSIONS_UNSHEARED:
        return _with_prior_variance(fit_mixture(points, weights, rng, 1), len(weights) // 8)
    rows, counts = np.unique(resample(weights, 1500, rng), return_counts=True)
    components = int(np.clip(kish_ess(weights) // (4 * dimension + 20), 1, _MOST_COMPONENTS))
    return fit_mixture(points[rows], counts / counts.sum(), rng, components)


def _with_prior_variance(mixture: Mixture, count: int) -> Mixture:
    """The normal with variance 1 along axes where `count` samples cannot tell it from that."""
    variances, axes = np.linalg.eigh(mixture.covariances[0])
    chance = np.sqrt(len(variances) / count)
    variances[np.abs(np.sqrt(variances) - 1) < min(chance, 0.4)] = 1.0
    return Mixture.of(mixture.weights, mixture.means, ((axes * variances) @ axes.T)[None])
