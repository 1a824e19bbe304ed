"""One regression of the scores u on the summaries z, and the posterior that it implies.

A Gaussian mixture f(z, u) is fitted to the simulations inside a window of distance. Given z, it is
a mixture of linear regressions f(u | z): the posterior, had the prior been the density q(u) that
the simulations were drawn from. So the posterior is proportional to f(u | z) × prior(u) / q(u).
This is Gaussian mixture regression, with the proposal correction of Papamakarios and Murray (2016).

q is the mixture's own marginal plus a mixture for the simulations outside the window, failed ones
included. Errors in f and q then cancel, no importance weights enter the fit, and it does not matter
which method chose the parameters.

Near the bounds of a uniform prior, scores bend a relation that is straight in the parameter itself.
So `flat` columns are fitted as x = √12 (Φ(u) - 1/2), which is uniform with unit variance.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from subsim_ray.method.refine.proposal import log_prior
from subsim_ray.model.types import Bools, Floats
from subsim_ray.stats.mixture import Mixture, fit_mixture
from subsim_ray.stats.weights import log_sum_exp, pick

_SPAN = math.sqrt(12)  # the width of a uniform distribution with unit variance

# These are judgements: no measurement of other values is on record.
_MAX_ROWS = 10_000  # bounds the cost of a fit
_MIN_OUTSIDE = 4  # components for the simulations outside the window, which surround a hole
_PRIOR_SHARE = 1e-3  # Every run starts from the prior, so q is nowhere far below it.


@dataclass(frozen=True, eq=False)
class Regression:
    """`joint` is f, with the columns of z first. `share` of the simulations are in its window."""

    joint: Mixture
    width: int
    outside: Mixture | None
    share: float
    flat: Bools

    @classmethod
    def fit(
        cls,
        z: Floats,
        u: Floats,
        others: Floats,
        components: int,
        flat: Bools,
        rng: np.random.Generator,
    ) -> "Regression":
        """Fit to the rows `z` and `u` in the window, given the scores of the `others`."""

        def mixture(points: Floats, size: int) -> Mixture:
            return fit_mixture(rng.permutation(points)[:_MAX_ROWS], None, rng, size)

        joint = mixture(np.hstack([z, _flattened(u, flat)]), components)
        outside = (
            mixture(_flattened(others, flat), max(components // 2, _MIN_OUTSIDE))
            if len(others)
            else None
        )
        return cls(joint, z.shape[1], outside, len(u) / (len(u) + len(others)), flat)

    def log_posterior(self, z: Floats, u: Floats) -> Floats:
        """The log posterior density at each row of `u` given that of `z`, less a constant in u."""
        given = self.joint.marginal(self.width).log_density(z)
        x = _flattened(u, self.flat)
        stretch = log_prior(u[:, self.flat]) + self.flat.sum() * math.log(_SPAN)
        conditional = self.joint.log_density(np.hstack([z, x])) - given
        found: Floats = conditional + self._log_ratio(x) + stretch
        return found

    def propose(self, z: Floats, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Importance samples of the posterior for each of n rows of `z`.

        Returns draws, shape (n, count, d), and log weights, shape (n, count). The mean weight
        estimates the constant that `log_posterior` leaves out.
        """
        m, k = self.width, len(self.joint.weights)
        log_gates = self.joint.marginal(m).log_terms(z)
        log_gates -= log_sum_exp(log_gates)
        centres, factors = self._proposals(z)
        d = centres.shape[2]
        tilted = log_gates + self._log_ratio(centres[:k].reshape(-1, d)).reshape(k, len(z))
        log_shares = np.tile(tilted - log_sum_exp(tilted) - math.log(2), (2, 1))
        strata = (np.arange(count) + rng.random((len(z), count))) / count
        chosen = pick(log_shares[:, :, None], strata)
        draws = rng.standard_normal((len(z), count, d))
        for index, factor in enumerate(factors):
            own = chosen == index
            draws[own] = centres[index, np.nonzero(own)[0]] + draws[own] @ factor.T
        kernels = np.empty((2 * k, len(z), count))
        for index, inverse in enumerate(np.linalg.inv(factors)):
            standard = (draws - centres[index, :, None]).reshape(-1, d) @ inverse.T
            squares = np.einsum("nd,nd->n", standard, standard).reshape(len(z), count)
            kernels[index] = np.linalg.slogdet(inverse)[1] - squares / 2
        log_weights = log_sum_exp(kernels[:k] + log_gates[:, :, None])
        log_weights -= log_sum_exp(kernels + log_shares[:, :, None])
        log_weights += self._log_ratio(draws.reshape(-1, d)).reshape(len(z), count)
        shares = draws[..., self.flat] / _SPAN + 0.5
        log_weights[((shares <= 0) | (shares >= 1)).any(axis=2)] = -np.inf
        draws[..., self.flat] = special.ndtri(np.clip(shares, 1e-15, 1 - 1e-15))
        return draws, log_weights

    def _proposals(self, z: Floats) -> tuple[Floats, Floats]:
        """Centres (2k, n, d) and factors (2k, d, d) of two normals for each component.

        The first k are the regressions. The others are the posteriors if each component were all
        there is: exact for one component, and otherwise a cover for the tails.
        """
        m, factors, means = self.width, self.joint.factors, self.joint.means
        slopes = factors[:, m:, :m] @ np.linalg.inv(factors[:, :m, :m])
        centres = means[:, None, m:] + (z - means[:, None, :m]) @ slopes.transpose(0, 2, 1)
        inverse = np.linalg.inv(factors[:, m:, m:])
        given, marginal = inverse.transpose(0, 2, 1) @ inverse, self._marginal.covariances
        removed = np.linalg.inv(marginal)
        precisions, axes = np.linalg.eigh(given - removed)
        roots = axes / np.sqrt(1 + np.maximum(precisions, 0))[:, None, :]
        alone = (centres @ given - means[:, None, m:] @ removed) @ roots @ roots.transpose(0, 2, 1)
        return np.concatenate([centres, alone]), np.concatenate([factors[:, m:, m:], roots])

    @cached_property
    def _marginal(self) -> Mixture:
        joint, m = self.joint, self.width
        return Mixture.of(joint.weights, joint.means[:, m:], joint.covariances[:, m:, m:])

    def _log_ratio(self, x: Floats) -> Floats:
        """log(prior / q) at each row, as if the flat columns had no bounds."""
        prior = log_prior(x[:, ~self.flat]) - self.flat.sum() * math.log(_SPAN)
        terms = [
            math.log(_PRIOR_SHARE) + prior,
            math.log(self.share) + self._marginal.log_density(x),
        ]
        if self.outside is not None:
            terms.append(math.log1p(-self.share) + self.outside.log_density(x))
        ratio: Floats = prior - log_sum_exp(np.array(terms))
        return ratio


def _flattened(u: Floats, flat: Bools) -> Floats:
    return np.where(flat, _SPAN * (special.ndtr(u) - 0.5), u)
