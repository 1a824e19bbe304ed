"""Samples of a region's emulated posterior. They cost no solver run, so they are many."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from subsim_ray.method.solver.regions import WIDE, Outline, Patch, Region
from subsim_ray.method.solver.shear import Shear
from subsim_ray.model.types import Floats
from subsim_ray.stats import smc
from subsim_ray.stats.mixture import Mixture, fit_mixture
from subsim_ray.stats.weights import kish_ess, resample

FEW_DIMENSIONS = 16
"""In which a mixture of several components can be fitted, and can follow a bent ridge."""
_MOST_COMPONENTS = 10
_PASSES = 3
_GROWN = 1.25  # An outline that has widened by as much may not have reached the end yet.


@dataclass(frozen=True)
class Sampled:
    """A patch with its samples. `outline` is of the points before any `shear`."""

    patch: Patch
    sample: smc.Sample
    outline: Outline
    shear: Shear | None = None

    def region(self, rng: np.random.Generator) -> Region:
        """The region, as these samples show it."""
        old = replace(self.patch.region, log_mass=self.sample.log_integral)
        if self.sample.log_integral == -np.inf:
            return old
        bent = self.outline if self.shear is None else Outline.about(_fitted(self.sample, rng))
        return replace(old, outline=bent)

    def drawn(self, like: Mixture, count: int, rng: np.random.Generator) -> Floats:
        """The scores of draws from a mixture of the outline's."""
        points = like.sample(count, rng)
        return points if self.shear is None else self.shear.scores(points)

    def log_drawn(self, like: Mixture, u: Floats) -> Floats:
        """The density of such draws."""
        if self.shear is None:
            return like.log_density(u)
        return like.log_density(self.shear.points(u)) - self.shear.log_volumes(u)


def sampled(patch: Patch, size: int, rng: np.random.Generator) -> Sampled:
    """Sample, and fit the outline to the samples, until that gains little."""
    outline, shear = patch.region.outline, None
    if patch.problem.prior.dimension > FEW_DIMENSIONS:
        shear = Shear.of(patch, outline.core.means[0])
        outline = Outline.about(shear.laplace())
    else:
        outline = _with_reach(patch, outline, size, rng)
    for attempt in range(_PASSES):
        sample = _sample(patch, outline, shear, size, rng)
        good = not sample.tempered and (attempt or kish_ess(sample.weights) > size / 5)
        if sample.log_integral == -np.inf or (shear and good):
            break
        core = _fitted(sample, rng)
        outline = Outline.about(core) if shear else replace(outline, core=core)
        if good or shear:
            break
    return _moved(Sampled(patch, sample, outline, shear))


def resampled(parts: Sequence[Sampled], size: int, rng: np.random.Generator) -> list[Sampled]:
    """With up to `size` samples in the greatest region. Chains cost far more, and give fewer."""
    top, found = max(part.sample.log_integral for part in parts), []
    for part in parts:
        own = size * np.exp(part.sample.log_integral - top) / (4 if part.sample.tempered else 1)
        if own > len(part.sample.weights):
            sample = _sample(part.patch, part.outline, part.shear, int(own), rng)
            part = _moved(replace(part, sample=sample))
        found.append(part)
    return found


def stakes(points: Floats, weights: Floats, at: Floats) -> Floats:
    """How much a point counts for the means and variances of some samples: 2 on average."""
    centre = weights @ points
    found: Floats = 1 + np.mean((at - centre) ** 2 / (weights @ (points - centre) ** 2 + 1e-300), 1)
    return found


def _sample(
    patch: Patch, outline: Outline, shear: Shear | None, size: int, rng: np.random.Generator
) -> smc.Sample:
    def log_density(points: Floats) -> Floats:
        if shear is None:
            return patch.log_density(points)
        u = shear.scores(points)
        return patch.log_density(u) + shear.log_volumes(u)

    return smc.sample(log_density, outline.proposal(), size, rng)


def _moved(part: Sampled) -> Sampled:
    if part.shear is None:
        return part
    return replace(part, sample=replace(part.sample, points=part.shear.scores(part.sample.points)))


def _with_reach(patch: Patch, outline: Outline, size: int, rng: np.random.Generator) -> Outline:
    """Chains follow a bent ridge beyond the last outline, where no draw from it would land."""
    for _ in range(_PASSES):
        like = outline.proposal((0.1, 0.7, 0.2))
        wide = smc.tempered(partial(patch.log_density, power=WIDE), like, size, rng)
        if wide.log_integral == -np.inf:
            break
        before, outline = outline.reach, replace(outline, reach=_fitted(wide, rng))
        if (outline.reach.spread < _GROWN * before.spread).all():
            break
    return outline


def _fitted(sample: smc.Sample, rng: np.random.Generator) -> Mixture:
    return fit_outline(sample.points, sample.weights, rng)


def fit_outline(points: Floats, weights: Floats, rng: np.random.Generator) -> Mixture:
    """A mixture of weighted points that favours their tails, which it would never grow into."""
    dimension, weights = points.shape[1], weights * stakes(points, weights, points)
    weights /= weights.sum()
    if dimension > FEW_DIMENSIONS:
        return _with_prior_across(fit_mixture(points, weights, rng, 1), len(weights) // 8)
    rows, counts = np.unique(resample(weights, 1500, rng), return_counts=True)
    components = int(np.clip(kish_ess(weights) // (4 * dimension + 20), 1, _MOST_COMPONENTS))
    return fit_mixture(points[rows], counts / counts.sum(), rng, components)


def _with_prior_across(outline: Mixture, count: int) -> Mixture:
    """With the prior's variance along axes where `count` samples cannot tell the two apart."""
    variances, axes = np.linalg.eigh(outline.covariances[0])
    chance = np.sqrt(len(variances) / count)
    variances[np.abs(np.sqrt(variances) - 1) < min(chance, 0.4)] = 1.0
    return Mixture.of(outline.weights, outline.means, ((axes * variances) @ axes.T)[None])
