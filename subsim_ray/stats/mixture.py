"""Gaussian mixtures, and their fit to weighted points."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from subsim_ray.model.types import Floats
from subsim_ray.stats.shrinkage import least_eigenvalue, shrinkage
from subsim_ray.stats.weights import kish_ess, log_sum_exp

_SIZES = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
_MAX_ITERATIONS = 60
_CONVERGED = 1e-3  # gain in mean log density, per iteration
_MIN_VARIANCE = 1e-12  # as a share of the variance of all the points


@dataclass(frozen=True, eq=False)
class Mixture:
    """A mixture of k normal, or Student-t, distributions in d dimensions.

    Attributes
    ----------
    weights
        Shape (k,), summing to 1.
    means
        Shape (k, d).
    factors
        Lower Cholesky factors of the covariances, shape (k, d, d).
    degrees
        Student-t degrees of freedom of every component. Infinite for normal ones.
    """

    weights: Floats
    means: Floats
    factors: Floats
    degrees: float = math.inf

    @classmethod
    def of(cls, weights: Floats, means: Floats, covariances: Floats) -> "Mixture":
        """Normal components with the given covariances, shape (k, d, d)."""
        return cls(weights, means, np.asarray(np.linalg.cholesky(covariances), dtype=float))

    @classmethod
    def of_roots(cls, weights: Floats, means: Floats, roots: Floats) -> "Mixture":
        """Normal components with covariances R Rᵀ. Not forming those keeps very thin directions."""
        factors = np.asarray(np.linalg.qr(roots.transpose(0, 2, 1), mode="r")).transpose(0, 2, 1)
        signs = np.sign(np.diagonal(factors, axis1=1, axis2=2))[:, None, :]
        return cls(weights, means, factors * signs)

    @classmethod
    def standard(cls, dimension: int) -> "Mixture":
        """The standard normal distribution, which is every prior in normal scores."""
        return cls(np.ones(1), np.zeros((1, dimension)), np.eye(dimension)[None])

    @classmethod
    def joined(cls, parts: Sequence["Mixture"], shares: Sequence[float] | Floats) -> "Mixture":
        """One mixture of the components of several normal mixtures, which get the given shares."""
        return cls(
            np.concatenate([part.weights * s for part, s in zip(parts, shares, strict=True)]),
            np.concatenate([part.means for part in parts]),
            np.concatenate([part.factors for part in parts]),
        )

    @property
    def covariances(self) -> Floats:
        """The components' covariances, or for Student-t ones their scales, in shape (k, d, d)."""
        return self.factors @ self.factors.transpose(0, 2, 1)

    @property
    def spread(self) -> Floats:
        """Each coordinate's standard deviation, for normal components."""
        variances = np.sum(self.factors**2, axis=2) + (self.means - self.weights @ self.means) ** 2
        return np.asarray(np.sqrt(self.weights @ variances))

    def widened(self, factor: float, degrees: float = math.inf) -> "Mixture":
        """The mixture with variances `factor` times as large, and with the given tails."""
        return replace(self, factors=self.factors * math.sqrt(factor), degrees=degrees)

    def log_terms(self, points: Floats) -> Floats:
        """Each component's log(weight × density) at the n rows of `points`, shape (k, n)."""
        d = self.means.shape[1]
        squares = np.empty((len(self.weights), len(points)))
        for k, inverse in enumerate(np.linalg.inv(self.factors)):
            standard = (points - self.means[k]) @ inverse.T
            squares[k] = np.einsum("nd,nd->n", standard, standard)
        if math.isinf(self.degrees):
            kernel = -0.5 * (squares + d * math.log(2 * math.pi))
        else:
            nu = self.degrees
            constant = math.lgamma((nu + d) / 2) - math.lgamma(nu / 2)
            constant -= d / 2 * math.log(nu * math.pi)
            kernel = constant - (nu + d) / 2 * np.log1p(squares / nu)
        log_scales = np.log(np.diagonal(self.factors, axis1=1, axis2=2)).sum(axis=1)
        with np.errstate(divide="ignore"):
            terms: Floats = kernel + (np.log(self.weights) - log_scales)[:, None]
        return terms

    def log_density(self, points: Floats) -> Floats:
        """The log density at each row of `points`."""
        return log_sum_exp(self.log_terms(points))

    def sample(self, n: int, rng: np.random.Generator) -> Floats:
        """`n` independent draws, as rows."""
        chosen = rng.choice(len(self.weights), size=n, p=self.weights)
        draws = rng.standard_normal((n, self.means.shape[1]))
        if not math.isinf(self.degrees):
            draws /= np.sqrt(rng.chisquare(self.degrees, (n, 1)) / self.degrees)
        for k, factor in enumerate(self.factors):
            draws[chosen == k] = self.means[k] + draws[chosen == k] @ factor.T
        return draws

    def marginal(self, leading: int) -> "Mixture":
        """The distribution of the first `leading` coordinates."""
        factors = self.factors[:, :leading, :leading]
        return replace(self, means=self.means[:, :leading], factors=factors)


def fit_mixture(
    points: Floats, weights: Floats | None, rng: np.random.Generator, components: int
) -> Mixture:
    """Fit at most `components` normal components to weighted rows, by EM.

    Any number of points will do, repeated ones too: components that hold too few are dropped, and
    covariances are never singular.
    """
    points, weights = _with_weight(points, weights)
    centre = weights @ points
    spread = np.sqrt(weights @ (points - centre) ** 2)
    spread = np.where(spread > 1e-13 * np.abs(centre), spread, 1.0)
    standard = (points - centre) / spread
    mixture = _maximise(standard, weights, _initial_shares(standard, weights, rng, components))
    score = -math.inf
    for _ in range(_MAX_ITERATIONS):
        if len(mixture.weights) == 1:
            break
        terms = mixture.log_terms(standard)
        log_density = log_sum_exp(terms)
        previous, score = score, float(weights @ log_density)
        if abs(score - previous) < _CONVERGED:
            break
        mixture = _maximise(standard, weights, np.exp(terms - log_density))
    means, factors = centre + mixture.means * spread, mixture.factors * spread[:, None]
    return Mixture(mixture.weights, means, factors)


def choose_mixture(
    points: Floats, weights: Floats | None, rng: np.random.Generator, max_components: int = 8
) -> Mixture:
    """Fit mixtures of growing size, and return the best by the Bayesian information criterion."""
    points, weights = _with_weight(points, weights)
    n, d = kish_ess(weights), points.shape[1]
    penalty = (1 + d + d * (d + 1) / 2) * math.log(max(n, 2.0)) / 2

    def penalised(mixture: Mixture) -> float:
        return float(n * weights @ mixture.log_density(points) - penalty * len(mixture.weights))

    best, misses = fit_mixture(points, weights, rng, 1), 0
    for size in _SIZES[1:]:
        if misses == 2 or size > min(max_components, n / (d + 2)):
            break
        candidate = fit_mixture(points, weights, rng, size)
        better = penalised(candidate) > penalised(best)
        best, misses = (candidate, 0) if better else (best, misses + 1)
    return best


def _with_weight(points: Floats, weights: Floats | None) -> tuple[Floats, Floats]:
    """The rows whose weight is positive, and those weights scaled to sum to 1."""
    if weights is None:
        weights = np.ones(len(points))
    kept = weights > 0
    return points[kept], weights[kept] / weights[kept].sum()


def _initial_shares(
    points: Floats, weights: Floats, rng: np.random.Generator, components: int
) -> Floats:
    """Responsibilities of 0 or 1 in shape (k, n), by k-means++ (Arthur and Vassilvitskii, 2007)."""
    squares: list[Floats] = []
    chances = weights
    while len(squares) < components and chances.sum() > 0:
        centre = points[rng.choice(len(points), p=chances / chances.sum())]
        squares.append(((points - centre) ** 2).sum(axis=1))
        chances = weights * np.min(squares, axis=0)
    shares: Floats = np.eye(len(squares))[:, np.argmin(squares, axis=0)]
    return shares


def _maximise(points: Floats, weights: Floats, shares: Floats) -> Mixture:
    """The M step of EM. `shares` are the components' responsibilities, in shape (k, n)."""
    d = points.shape[1]
    mass = shares * weights
    totals = mass.sum(axis=1)
    # A light point counts for less than a whole one, or a faint mode would seem well sampled.
    counts = totals**2 / np.maximum((mass * weights).sum(axis=1), 1e-300)
    kept = counts >= min(d + 1.0, counts.max())
    if not kept.all() and kept.sum() == 1:
        return _maximise(points, weights, np.ones((1, len(points))))
    mass, totals, counts = mass[kept] / totals[kept, None], totals[kept], counts[kept]
    means = mass @ points
    scatters = np.empty((len(means), d, d))
    for k, mean in enumerate(means):
        centred = points - mean
        scatters[k] = (centred.T * mass[k]) @ centred
    return Mixture.of(totals / totals.sum(), means, _shrunk(scatters, counts))


def _shrunk(scatters: Floats, counts: Floats) -> Floats:
    """Covariances from scatter matrices of `counts` points, with their log eigenvalues shrunk."""
    d, n = scatters.shape[1], counts[:, None]
    values, vectors = np.linalg.eigh(scatters)
    values = np.maximum(values, 0.0)
    values += values.mean(axis=1, keepdims=True) * least_eigenvalue(n, d, 4) + _MIN_VARIANCE
    logs = np.log(values)
    middle = logs.mean(axis=1, keepdims=True)
    chance = (d + 1) / n
    trust = 1 - shrinkage(logs, chance)
    # The mean log eigenvalue of a scatter matrix is low by about half of `chance`.
    values = np.exp(middle + trust * (logs - middle) + np.minimum(chance, 2.0) / 2)
    covariances: Floats = (vectors * values[:, None, :]) @ vectors.transpose(0, 2, 1)
    return covariances
