"""The proposal distributions of importance sampling, and their fit, in standard normal space."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from subsim_ray.model.types import Bools, Floats, Ints
from subsim_ray.stats.mixture import Mixture, fit_mixture
from subsim_ray.stats.weights import kish_ess, log_sum_exp

FOLDS = 4
"""Cross-fitting splits the draws into this many folds, and fits each one's proposal to the others.

A proposal is too high at the points that it was fitted to, which would bias the evidence down.
"""
POINTS_TO_FIT, _POINTS_TO_ASSESS, _DRAWS_TO_ASSESS = 3000, 1500, 500  # They bound a fit's time.
# The candidates, among which held-out samples choose. The powers widen up to fourfold.
_COMPONENTS = (2, 4, 8, 16)
_POWERS = (1.0, 0.85, 0.7, 0.58, 0.48, 0.4, 0.33, 0.27)
_HEAVY_SHARES = (0.05, 0.2, 0.5)
_HEAVY_DEGREES = 4.0  # Student-t tails that are heavy, and still have a variance.
_SCORING_DEGREES = 10  # Tails for scoring a fit, so that a stray point does not settle the choice.
_FLATTENING = 0.8  # Weights to this power or less lift faint components: no mode is lost by chance.
_CAUTION = 0.1  # The samples seldom show the tails, where a narrow proposal would do harm.
# The influence at the centre serves the evidence and the median. The largest is that at 3 sd.
_LEAST_INFLUENCE, _MOST_INFLUENCE = 0.08, 9.0


def log_prior(u: Floats) -> Floats:
    """The standard normal log density of each row."""
    found: Floats = -(np.einsum("nd,nd->n", u, u) + u.shape[1] * math.log(2 * math.pi)) / 2
    return found


@dataclass(frozen=True)
class Thinning:
    """Rejection of draws near the posterior's centre, which tell least about its means.

    The proposal that estimates a mean best is proportional to |u - mean| × posterior(u).
    """

    centre: Floats
    spread: Floats
    least: float
    most: float

    def influences(self, u: Floats) -> Floats:
        """min(least + z², most) / most, where z² is a row's mean squared score about `centre`."""
        squares = np.mean(((u - self.centre) / self.spread) ** 2, axis=1)
        found: Floats = np.minimum(self.least + squares, self.most) / self.most
        return found


@dataclass(frozen=True)
class Proposal:
    """A Gaussian mixture, with the share `heavy` of its draws given Student-t tails.

    A draw is simulated with probability √influence, as `thinning` gives it, and else dropped.
    """

    core: Mixture
    heavy: float
    degrees: float
    thinning: Thinning
    basis: Floats | None = None
    """Orthonormal columns that span the mixture's space. In other directions it is the prior."""
    reach: float = math.inf
    """No draw with a normal score beyond this is simulated: its weight would be negligible."""

    @property
    def tails(self) -> Mixture:
        return self.core.widened(1.0, self.degrees)

    def log_density(self, u: Floats) -> Floats:
        """The log density of making and keeping each row of `u`. It integrates to less than 1."""
        z = u if self.basis is None else u @ self.basis
        found = _blend(self.core.log_density(z), self.tails.log_density(z), self.heavy)
        found += np.log(self.thinning.influences(z)) / 2
        found[np.abs(u).max(axis=1) > self.reach] = -np.inf
        return found if self.basis is None else found + log_prior(u) - log_prior(z)

    def attempt(self, count: int, rng: np.random.Generator) -> tuple[Floats, Bools]:
        """`count` draws, and which of them to keep."""
        z, heavy = self.core.sample(count, rng), rng.random(count) < self.heavy
        z[heavy] = self.tails.sample(int(heavy.sum()), rng)
        kept = rng.random(count) ** 2 < self.thinning.influences(z)
        if self.basis is not None:
            u = rng.standard_normal((count, len(self.basis)))
            z = u + (z - u @ self.basis) @ self.basis.T
        return z, kept & (np.abs(z).max(axis=1) <= self.reach)

    def with_modes(self, modes: Mixture, share: float) -> "Proposal":
        """The proposal with the given `share` of its draws taken from the mixture `modes`."""
        core = Mixture.joined([self.core, modes], [1 - share, share])
        return replace(self, core=core, thinning=_thinning(core))


@dataclass(frozen=True)
class TrainingSample:
    """Weighted samples of a posterior, to which proposals are fitted."""

    rows: Ints
    u: Floats
    weights: Floats
    folds: Ints
    per_component: int
    """The effective samples that are needed for each component of the mixture."""

    def thinned(self, count: int, rng: np.random.Generator) -> "TrainingSample":
        """At most about `count` samples. Light ones are kept by chance, and then weigh more."""
        chances = np.minimum(self.weights * count, 1.0)
        kept = np.flatnonzero(rng.random(len(chances)) < chances)
        weights = self.weights[kept] / chances[kept]
        parts = self.rows[kept], self.u[kept], weights / weights.sum(), self.folds[kept]
        return TrainingSample(*parts, self.per_component)


def fit_proposals(
    training: TrainingSample,
    folds: int,
    assess: Callable[[Ints], tuple[Floats, Floats]],
    to_come: int,
    rng: np.random.Generator,
) -> list[Proposal]:
    """A proposal for each fold, the best for a run that has `to_come` more draws to make.

    `assess` gives the log-likelihood at some rows, and the log density there of the draws so far,
    as a multiple of the prior's.
    """
    few, training = training.thinned(_POINTS_TO_ASSESS, rng), training.thinned(POINTS_TO_FIT, rng)
    fits = _cross_fitted(training, folds, rng)
    power, heavy = _best_shape(fits, few, *assess(few.rows), to_come, rng)
    return [Proposal(tempered(fit, power), heavy, _HEAVY_DEGREES, _thinning(fit)) for fit in fits]


def tempered(mixture: Mixture, power: float) -> Mixture:
    """The mixture with each component q replaced by q^power × prior^(1 - power).

    That multiplies the variance by 1/power where the data pin it down, and leaves it elsewhere.
    """
    axes, spreads, _ = np.linalg.svd(mixture.factors)
    gain = 1 / (power + (1 - power) * np.minimum(spreads**2, 1.0))
    along = np.einsum("kd,kde->ke", mixture.means, axes)
    means = np.einsum("kde,ke->kd", axes, along * power * gain)
    roots = axes * (spreads * np.sqrt(gain))[:, None, :]
    weights = mixture.weights ** min(power, _FLATTENING)
    return Mixture.of_roots(weights / weights.sum(), means, roots)


def _cross_fitted(training: TrainingSample, folds: int, rng: np.random.Generator) -> list[Mixture]:
    """For each fold, a mixture fitted to the others, of the size that predicts the fold best."""

    def fitted(size: int) -> tuple[list[Mixture], float]:
        fits, score = [], 0.0
        for fold in range(folds):
            own = training.folds == fold
            others = ~own if np.count_nonzero(~own) >= 3 else np.ones_like(own)
            fits.append(fit_mixture(training.u[others], training.weights[others], rng, size))
            scored = fits[-1].widened(1.0, _SCORING_DEGREES)
            score += training.weights[own] @ scored.log_density(training.u[own])
        return fits, score

    best, top = fitted(1)
    most = kish_ess(training.weights) / training.per_component
    for size in (size for size in _COMPONENTS if size <= most):
        fits, score = fitted(size)
        if score > top:
            best, top = fits, score
        elif size > 2:  # Two components may do no better than one on a ring, or on four modes.
            break
    return best


def _best_shape(
    fits: Sequence[Mixture],
    training: TrainingSample,
    log_likelihood: Floats,
    log_covered: Floats,
    to_come: int,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """The power and heavy share that promise the least variance, judged on held-out samples.

    That variance is the posterior mean of influence × likelihood × prior / the density of all
    draws. A noisy simulator hits least often in the tails, so it comes out best with a proposal
    about three times as wide as the posterior; an exact likelihood does not.
    """
    influences, seed = _thinning(fits[0]).influences, rng.integers(2**32)
    log_influences = np.log(influences(training.u))
    scale = math.log(to_come) - log_prior(training.u) + log_influences / 2
    numerators = np.log(training.weights) + log_influences + log_likelihood
    variances: dict[tuple[float, float], float] = {}
    for power in _POWERS:
        densities, wide = np.empty((2, len(scale))), [tempered(fit, power) for fit in fits]
        for fold, core in enumerate(wide):
            own = training.folds == fold
            densities[:, own] = [part.log_density(training.u[own]) for part in (core, _tails(core))]
        kept = [
            np.sqrt(influences(part.sample(_DRAWS_TO_ASSESS, np.random.default_rng(seed)))).mean()
            for part in (wide[0], _tails(wide[0]))
        ]
        for heavy in _HEAVY_SHARES:
            share = math.log((1 - heavy) * kept[0] + heavy * kept[1])
            added = _blend(densities[0], densities[1], heavy) + scale - share
            total = log_sum_exp(numerators - np.logaddexp(log_covered, added))
            variances[power, heavy] = float(total)
    return min(variances, key=lambda shape: variances[shape] + _CAUTION * math.log(shape[0]))


def _thinning(fit: Mixture) -> Thinning:
    return Thinning(fit.weights @ fit.means, fit.spread, _LEAST_INFLUENCE, _MOST_INFLUENCE)


def _tails(core: Mixture) -> Mixture:
    return core.widened(1.0, _HEAVY_DEGREES)


def _blend(core: Floats, tails: Floats, heavy: float) -> Floats:
    """log((1 - heavy) exp(core) + heavy exp(tails)), the log density of the two parts together."""
    found: Floats = np.logaddexp(core + math.log1p(-heavy), tails + math.log(heavy))
    return found
