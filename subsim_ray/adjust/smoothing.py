"""New draws from weighted samples, by a kernel that takes its shape from the samples near it.

A Gaussian mixture is fitted to the samples. A draw starts at one of them, is pulled towards the
centre of that sample's component, and gets as much of the component's own noise as the pull took
away. So modes keep their weights, means and covariances, however thin they are. Within a component
this is the shrinkage kernel of Liu and West (2001).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from subsim_ray.model.layout import Layout
from subsim_ray.model.types import Bools, Floats, Ints
from subsim_ray.stats.mixture import Mixture, choose_mixture, fit_mixture
from subsim_ray.stats.weights import log_sum_exp, pick, resample

Allowed = Callable[[Floats], Bools]
"""Tells which rows of normal scores meet the constraint."""

# These are judgements: no measurement of other values is on record.
MAX_DIMENSION = 200  # Each component has a full covariance matrix.
_BANDWIDTHS = (1.0, 0.7, 0.5, 0.35, 0.25, 0.15, 0.08, 0.04)  # Cross-validation picks one.
_MAX_COMPONENTS = 24
_MAX_TESTED, _MAX_KERNELS, _MAX_FITTED = 1000, 4000, 10_000  # points; these bound the cost
_CONSTRAINED_STEPS = 4  # Shorter moves are refused less often.


@dataclass(frozen=True, eq=False)
class Smoother:
    """A smooth density for some distinct weighted points."""

    points: Floats
    weights: Floats
    mixture: Mixture
    bandwidth: float
    """The kernel's sd as a share of its component's: 0 repeats the points, 1 is the mixture."""
    tested: Ints
    """Some or all of the points, by their places."""
    scores: Floats
    """The log density at each tested point, had it and half of the others been left out."""

    def draw(
        self, n: int, rng: np.random.Generator, fixed: Bools, allowed: Allowed | None = None
    ) -> Floats:
        """`n` draws, whose `fixed` columns are those of the points that they began at."""
        # With the fixed columns first, the last standardised ones move none but the others.
        order, start = np.argsort(~fixed, kind="stable"), int(fixed.sum())
        means, covariances = self._moments()
        factors = np.linalg.cholesky(covariances[:, order][:, :, order])
        draws: Floats = self.points[rng.permutation(resample(self.weights, n, rng))]
        components = pick(self.mixture.log_terms(draws), rng.random(n))
        # A refused move stays where it was: drawing again would thin out the constraint's edge.
        steps = 1 if allowed is None else _CONSTRAINED_STEPS
        kept = (1 - self.bandwidth**2) ** (0.5 / steps)
        for _ in range(steps):
            moved = draws.copy()
            for k, factor in enumerate(factors):
                rows = np.flatnonzero(components == k)
                centred = (draws[rows] - means[k])[:, order]
                standard = centred @ np.linalg.inv(factor).T[:, start:]
                noise = rng.standard_normal(standard.shape)
                change = (kept - 1) * standard + math.sqrt(1 - kept**2) * noise
                moved[np.ix_(rows, order[start:])] += change @ factor[start:, start:].T
            draws = moved if allowed is None else np.where(allowed(moved)[:, None], moved, draws)
        return draws

    def _moments(self) -> tuple[Floats, Floats]:
        """Each component's points' own mean and covariance, where the mixture's are shrunk."""
        terms = self.mixture.log_terms(self.points)
        mass = np.exp(terms - log_sum_exp(terms)) * self.weights + 1e-300
        mass /= mass.sum(axis=1, keepdims=True)
        means, covariances = mass @ self.points, 1e-6 * self.mixture.covariances
        for k, mean in enumerate(means):
            covariances[k] += ((self.points - mean).T * mass[k]) @ (self.points - mean)
        return means, covariances


def fit_smoother(points: Floats, weights: Floats, rng: np.random.Generator) -> Smoother:
    """Choose the bandwidth by cross-validation. Points must be distinct, weights positive."""
    order = rng.permutation(len(points))
    fitted = order[:_MAX_FITTED]
    mixture = choose_mixture(points[fitted], weights[fitted], rng, _MAX_COMPONENTS)
    if len(points) < 4:
        return Smoother(points, weights, mixture, 0.0, order[:0], np.empty(0))
    halves = order[::2], order[1::2]
    tests = [half[: _MAX_TESTED // 2] for half in halves]
    tables = []
    for test, other in zip(tests, halves[::-1], strict=True):
        train = other[:_MAX_KERNELS]
        shape = fit_mixture(points[train], weights[train], rng, len(mixture.weights))
        tables.append(_log_densities(shape, points[train], weights[train], points[test], rng))
    tested, scores = np.concatenate(tests), np.hstack(tables)
    best = int(np.argmax(scores @ weights[tested]))
    return Smoother(points, weights, mixture, _BANDWIDTHS[best], tested, scores[best])


def integer_columns(layout: Layout) -> Bools:
    """Which columns hold integers, whose neighbouring values need not be alike."""
    return np.repeat([p.integer for p in layout], [math.prod(p.shape) for p in layout])


def _log_densities(
    mixture: Mixture, points: Floats, weights: Floats, test: Floats, rng: np.random.Generator
) -> Floats:
    """The smoothed density of `points` at `test`: a row for each bandwidth."""
    components = pick(mixture.log_terms(points), rng.random(len(points)))
    log_weights, d = np.log(weights / weights.sum()), points.shape[1]
    total = np.full((len(_BANDWIDTHS), len(test)), -np.inf)
    for k in np.unique(components):
        inverse, own = np.linalg.inv(mixture.factors[k]), components == k
        at, kernels = ((rows - mixture.means[k]) @ inverse.T for rows in (test, points[own]))
        products = kernels @ at.T
        log_scale = np.log(np.diag(inverse)).sum() - d / 2 * math.log(2 * math.pi)
        for row, width in enumerate(_BANDWIDTHS):
            kept = math.sqrt(1 - width**2)
            halved = kept**2 * (kernels**2).sum(axis=1)[:, None] / 2 - kept * products
            terms = log_sum_exp(log_weights[own, None] - halved / width**2)
            terms += log_scale - d * math.log(width) - (at**2).sum(axis=1) / (2 * width**2)
            total[row] = np.logaddexp(total[row], terms)
    return total
