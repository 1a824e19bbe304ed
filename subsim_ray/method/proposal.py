"""The proposals of importance sampling, in standard normal space."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subsim_ray.method.mixture import Mixture, choose_mixture, fit_mixture, log_sum_exp
from subsim_ray.model.types import Floats, Ints

FOLDS = 4
"""A draw is weighted only against proposals that were fitted to the other folds.

A proposal is too high at the points that it was fitted to, which would bias the evidence down.
"""
_POWERS = (1.0, 0.9, 0.8, 0.7, 0.6, 0.5, 0.42, 0.35, 0.3)
_HEAVY_SHARES = (0.05, 0.15, 0.4)
_HEAVY_DEGREES = 4.0
_POINTS_TO_CHOOSE = 1500
_POINTS_TO_FIT = 4000


def log_prior(u: Floats) -> Floats:
    """The standard normal log density of each row."""
    found: Floats = -(np.einsum("nd,nd->n", u, u) + u.shape[1] * math.log(2 * math.pi)) / 2
    return found


@dataclass(frozen=True)
class Proposal:
    """A Gaussian mixture, with the share `heavy` of its draws given Student-t tails."""

    core: Mixture
    heavy: float

    def log_density(self, u: Floats) -> Floats:
        return _blend(self.core.log_density(u), _tails(self.core).log_density(u), self.heavy)

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        u, heavy = self.core.sample(count, rng), rng.random(count) < self.heavy
        u[heavy] = _tails(self.core).sample(int(heavy.sum()), rng)
        return u

    def arrays(self, prefix: str) -> dict[str, NDArray[Any]]:
        """As a stage stores it."""
        parts = {name: getattr(self.core, name) for name in ("weights", "means", "factors")}
        parts["heavy"] = np.array(self.heavy)
        return {f"{prefix}.{name}": array for name, array in parts.items()}

    @classmethod
    def stored(cls, arrays: Mapping[str, NDArray[Any]], prefix: str) -> "Proposal":
        weights, means, factors = (arrays[f"{prefix}.{n}"] for n in ("weights", "means", "factors"))
        return cls(Mixture(weights, means, factors), float(arrays[f"{prefix}.heavy"]))


@dataclass(frozen=True)
class Guide:
    """Weighted samples of a posterior, to which proposals are fitted."""

    u: Floats
    weights: Floats
    folds: Ints
    log_likelihood: Floats
    log_covered: Floats
    """How densely the draws so far lie at each sample, as a multiple of the prior's density."""

    def thinned(self, count: int, rng: np.random.Generator) -> "Guide":
        """About `count` of the samples at most. Light ones are kept by chance, and gain weight."""
        chances = np.minimum(self.weights * count, 1.0)
        if np.count_nonzero(self.weights > 1e-9) <= count:
            chances = (self.weights > 1e-9).astype(float)
        kept = np.flatnonzero(rng.random(len(chances)) < chances)
        weights = self.weights[kept] / chances[kept]
        return Guide(
            self.u[kept],
            weights / weights.sum(),
            self.folds[kept],
            self.log_likelihood[kept],
            self.log_covered[kept],
        )


def fit_proposals(guide: Guide, to_come: int, rng: np.random.Generator) -> list[Proposal]:
    """A proposal for each fold, the best for a run that has `to_come` more draws to make."""
    few, guide = guide.thinned(_POINTS_TO_CHOOSE, rng), guide.thinned(_POINTS_TO_FIT, rng)
    components = len(choose_mixture(few.u, few.weights, rng).weights)
    fits = []
    for fold in range(FOLDS):
        others = guide.folds != fold
        if others.sum() < 3:
            others[:] = True
        fits.append(fit_mixture(guide.u[others], guide.weights[others], rng, components))
    power, heavy = _best_shape(fits, few, to_come)
    return [Proposal(tempered(fit, power), heavy) for fit in fits]


def tempered(mixture: Mixture, power: float) -> Mixture:
    """Each component to the given power, times the prior to the rest.

    That widens the directions that the data pin down by 1/power, and leaves the others alone.
    Faint components gain weight, so that a mode is not lost by chance.
    """
    variances, axes = np.linalg.eigh(mixture.covariances)
    variances = np.maximum(variances, 1e-14 * variances[:, -1:])
    gain = 1 / (power + (1 - power) * np.minimum(variances, 1.0))
    along = np.einsum("kd,kde->ke", mixture.means, axes)
    means = np.einsum("kde,ke->kd", axes, along * power * gain)
    covariances = (axes * (variances * gain)[:, None, :]) @ axes.transpose(0, 2, 1)
    weights = mixture.weights ** min(power, 0.8)
    return Mixture(weights / weights.sum(), means, np.linalg.cholesky(covariances))


def _best_shape(fits: Sequence[Mixture], guide: Guide, to_come: int) -> tuple[float, float]:
    """The power and heavy share that promise the least variance, judged on held-out samples.

    The variance of the mean of h is the posterior mean of (h - mean)² × likelihood × prior / the
    density of all draws. A noisy simulator hits least often in the tails, so it comes out best
    with a proposal up to three times as wide as the posterior; an exact likelihood does not.
    """
    centred = guide.u - guide.weights @ guide.u
    squares = centred**2 / np.maximum(guide.weights @ centred**2, 1e-300)
    # The constant stands for the evidence.
    stakes = np.log(guide.weights * (0.2 + squares.mean(axis=1))) + guide.log_likelihood
    scale = math.log(to_come) - log_prior(guide.u)
    variances = {}
    for power in _POWERS:
        core, tails = np.empty((2, len(stakes)))
        for fold, fit in enumerate(fits):
            own, wide = guide.folds == fold, tempered(fit, power)
            core[own] = wide.log_density(guide.u[own])
            tails[own] = _tails(wide).log_density(guide.u[own])
        for heavy in _HEAVY_SHARES:
            covered = np.logaddexp(guide.log_covered, _blend(core, tails, heavy) + scale)
            variances[power, heavy] = float(log_sum_exp(stakes - covered))
    return min(variances, key=variances.__getitem__)


def _tails(core: Mixture) -> Mixture:
    return core.widened(1.0, _HEAVY_DEGREES)


def _blend(core: Floats, tails: Floats, heavy: float) -> Floats:
    found: Floats = np.logaddexp(core + math.log1p(-heavy), tails + math.log(heavy))
    return found
