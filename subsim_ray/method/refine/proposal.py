"""The proposals of importance sampling, in standard normal space."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subsim_ray.model.types import Bools, Floats, Ints
from subsim_ray.stats.mixture import Mixture, fit_mixture
from subsim_ray.stats.weights import log_sum_exp

FOLDS = 4
"""A draw is weighted only against proposals that were fitted to the other folds.

A proposal is too high at the points that it was fitted to, which would bias the evidence down.
"""
_COMPONENTS = (2, 4, 8, 16)
_POWERS = (1.0, 0.85, 0.7, 0.58, 0.48, 0.4, 0.33, 0.27)
_HEAVY_SHARES = (0.05, 0.2, 0.5)
_HEAVY_DEGREES = 4.0
_POINTS_TO_JUDGE = 1500
_POINTS_TO_FIT = 3000
_CAUTION = 0.1  # The samples seldom show the tails, where a narrow proposal would do harm.
_LEAST_STAKE, _MOST_STAKE = 0.08, 9.0


def log_prior(u: Floats) -> Floats:
    """The standard normal log density of each row."""
    found: Floats = -(np.einsum("nd,nd->n", u, u) + u.shape[1] * math.log(2 * math.pi)) / 2
    return found


@dataclass(frozen=True)
class Stakes:
    """How much a sample matters: for the means, by its squared distance from them."""

    centre: Floats
    spread: Floats

    def __call__(self, u: Floats) -> Floats:
        """From a little, which stands for the evidence and the median, up to 1."""
        squares = np.mean(((u - self.centre) / self.spread) ** 2, axis=1)
        found: Floats = np.minimum(_LEAST_STAKE + squares, _MOST_STAKE) / _MOST_STAKE
        return found


@dataclass(frozen=True)
class Proposal:
    """A Gaussian mixture, with the share `heavy` of its draws given Student-t tails.

    A draw is worth simulating in proportion to the root of its stake, and is dropped otherwise.
    """

    core: Mixture
    heavy: float
    stakes: Stakes
    basis: Floats | None = None
    """Orthonormal columns that the rest is stated in. Across them, draws follow the prior."""

    def log_density(self, u: Floats) -> Floats:
        """Of the draws that are kept, for each attempt: it integrates to less than 1."""
        z = u if self.basis is None else u @ self.basis
        found = _blend(self.core.log_density(z), _tails(self.core).log_density(z), self.heavy)
        found += np.log(self.stakes(z)) / 2
        return found if self.basis is None else found + log_prior(u) - log_prior(z)

    def attempt(self, count: int, rng: np.random.Generator) -> tuple[Floats, Bools]:
        """`count` draws, and which of them to keep."""
        z, heavy = self.core.sample(count, rng), rng.random(count) < self.heavy
        z[heavy] = _tails(self.core).sample(int(heavy.sum()), rng)
        kept = rng.random(count) ** 2 < self.stakes(z)
        if self.basis is None:
            return z, kept
        u = rng.standard_normal((count, len(self.basis)))
        return u + (z - u @ self.basis) @ self.basis.T, kept

    def arrays(self, prefix: str) -> dict[str, NDArray[Any]]:
        """As a stage stores it."""
        parts = {name: getattr(self.core, name) for name in ("weights", "means", "factors")}
        parts["rest"] = np.concatenate([[self.heavy], self.stakes.centre, self.stakes.spread])
        if self.basis is not None:
            parts["basis"] = self.basis
        return {f"{prefix}.{name}": array for name, array in parts.items()}

    @classmethod
    def stored(cls, arrays: Mapping[str, NDArray[Any]], prefix: str) -> "Proposal":
        names = ("weights", "means", "factors", "rest")
        weights, means, factors, rest = (arrays[f"{prefix}.{name}"] for name in names)
        core, stakes = Mixture(weights, means, factors), Stakes(*np.split(rest[1:], 2))
        return cls(core, float(rest[0]), stakes, arrays.get(f"{prefix}.basis"))


@dataclass(frozen=True)
class Guide:
    """Weighted samples of a posterior, to which proposals are fitted."""

    rows: Ints
    u: Floats
    weights: Floats
    folds: Ints

    def thinned(self, count: int, rng: np.random.Generator) -> "Guide":
        """About `count` of the samples at most. Light ones are kept by chance, and gain weight."""
        chances = np.minimum(self.weights * count, 1.0)
        kept = np.flatnonzero(rng.random(len(chances)) < chances)
        weights = self.weights[kept] / chances[kept]
        return Guide(self.rows[kept], self.u[kept], weights / weights.sum(), self.folds[kept])


def fit_proposals(
    guide: Guide,
    judge: Callable[[Ints], tuple[Floats, Floats]],
    to_come: int,
    rng: np.random.Generator,
) -> list[Proposal]:
    """A proposal for each fold, the best for a run that has `to_come` more draws to make.

    `judge` gives the log-likelihood at some rows, and the log density there of the draws so far,
    as a multiple of the prior's.
    """
    few, guide = guide.thinned(_POINTS_TO_JUDGE, rng), guide.thinned(_POINTS_TO_FIT, rng)
    fits = _cross_fitted(guide, rng)
    power, heavy = _best_shape(fits, few, *judge(few.rows), to_come, rng)
    return [Proposal(tempered(fit, power), heavy, _stakes(fit)) for fit in fits]


def tempered(mixture: Mixture, power: float) -> Mixture:
    """Each component to the given power, times the prior to the rest.

    That widens the directions that the data pin down by 1/power, and leaves the others alone.
    Faint components gain weight, so that a mode is not lost by chance.
    """
    axes, spreads, _ = np.linalg.svd(mixture.factors)
    gain = 1 / (power + (1 - power) * np.minimum(spreads**2, 1.0))
    along = np.einsum("kd,kde->ke", mixture.means, axes)
    means = np.einsum("kde,ke->kd", axes, along * power * gain)
    # Not by the covariances, in which a very thin direction would be lost to rounding.
    roots = (axes * (spreads * np.sqrt(gain))[:, None, :]).transpose(0, 2, 1)
    factors = np.asarray(np.linalg.qr(roots, mode="r")).transpose(0, 2, 1)
    factors = factors * np.sign(np.diagonal(factors, axis1=1, axis2=2))[:, None, :]
    weights = mixture.weights ** min(power, 0.8)
    return Mixture(weights / weights.sum(), means, factors)


def _cross_fitted(guide: Guide, rng: np.random.Generator) -> list[Mixture]:
    """For each fold, a mixture fitted to the others, of the size that predicts the fold best."""

    def fitted(size: int) -> tuple[list[Mixture], float]:
        fits, score = [], 0.0
        for fold in range(FOLDS):
            own = guide.folds == fold
            others = ~own if np.count_nonzero(~own) >= 3 else np.ones_like(own)
            fits.append(fit_mixture(guide.u[others], guide.weights[others], rng, size))
            # With heavier tails, as they will be used: a stray point must not settle the choice.
            score += guide.weights[own] @ fits[-1].widened(1.0, 10).log_density(guide.u[own])
        return fits, score

    best, top = fitted(1)
    most = 1 / (guide.weights @ guide.weights) / (3 * guide.u.shape[1] + 3)
    for size in (size for size in _COMPONENTS if size <= most):
        fits, score = fitted(size)
        if score > top:
            best, top = fits, score
        elif size > 2:  # Two components may do no better than one on a ring, or on four modes.
            break
    return best


def _best_shape(
    fits: Sequence[Mixture],
    guide: Guide,
    log_likelihood: Floats,
    log_covered: Floats,
    to_come: int,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """The power and heavy share that promise the least variance, judged on held-out samples.

    That variance is the posterior mean of stake × likelihood × prior / the density of all draws.
    A noisy simulator hits least often in the tails, so it comes out best with a proposal about
    three times as wide as the posterior; an exact likelihood does not.
    """
    stakes, seed = _stakes(fits[0]), rng.integers(2**32)
    log_stakes = np.log(stakes(guide.u))
    scale = math.log(to_come) - log_prior(guide.u) + log_stakes / 2
    numerators = np.log(guide.weights) + log_stakes + log_likelihood
    variances: dict[tuple[float, float], float] = {}
    for power in _POWERS:
        densities, wide = np.empty((2, len(scale))), [tempered(fit, power) for fit in fits]
        for fold, core in enumerate(wide):
            own = guide.folds == fold
            densities[:, own] = [part.log_density(guide.u[own]) for part in (core, _tails(core))]
        kept = [
            np.sqrt(stakes(part.sample(500, np.random.default_rng(seed)))).mean()
            for part in (wide[0], _tails(wide[0]))
        ]
        for heavy in _HEAVY_SHARES:
            share = math.log((1 - heavy) * kept[0] + heavy * kept[1])
            added = _blend(densities[0], densities[1], heavy) + scale - share
            total = log_sum_exp(numerators - np.logaddexp(log_covered, added))
            variances[power, heavy] = float(total)
    return min(variances, key=lambda shape: variances[shape] + _CAUTION * math.log(shape[0]))


def _stakes(fit: Mixture) -> Stakes:
    centre = fit.weights @ fit.means
    variances = np.sum(fit.factors**2, axis=2) + (fit.means - centre) ** 2
    return Stakes(centre, np.sqrt(fit.weights @ variances))


def _tails(core: Mixture) -> Mixture:
    return core.widened(1.0, _HEAVY_DEGREES)


def _blend(core: Floats, tails: Floats, heavy: float) -> Floats:
    found: Floats = np.logaddexp(core + math.log1p(-heavy), tails + math.log(heavy))
    return found
