"""Coordinates in which a thin, bent posterior of many dimensions is nearly straight.

A bounded parameter on the ridge counts by its quantile. A point is then moved across the ridge by
what makes up for the bend of the outputs along it, which keeps volumes as they are. On the
benchmark's flow100, importance sampling thus does with 10,000 draws what chains do not with
100,000 moves.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from subsim_ray.method.refine.proposal import log_prior
from subsim_ray.method.scores import FARTHEST
from subsim_ray.method.search.linear import Linearisation
from subsim_ray.method.solver.regions import RegionPosterior
from subsim_ray.model.types import Bools, Floats
from subsim_ray.stats.mixture import Mixture

_THIN = 20.0  # A direction is thin if the data give it this many times the prior's precision.
_WIDTH = math.sqrt(12)  # A uniform of this width has a variance of 1, as a score has.


@dataclass(frozen=True)
class Shear:
    """A map between normal scores and straightened points, whose posterior is nearly normal."""

    posterior: RegionPosterior
    by_quantile: Bools
    """A mask of the columns that are measured by their quantiles."""
    centre: Floats
    slopes: Floats
    """The Jacobian of the encoded outputs at `centre`, with a row for each column."""
    thin: Floats
    """The directions across the ridge, as orthonormal columns."""
    gain: Floats
    """Maps a change of the encoded outputs to the shift across the ridge that undoes it."""

    @classmethod
    def of(cls, posterior: RegionPosterior, u: Floats) -> "Shear":
        """The shear that straightens the posterior about the scores `u`."""
        discrete, none = posterior.columns.discrete, np.zeros((len(u), 0))
        plain = cls(posterior, discrete & False, u, none, none, none)
        by_quantile = posterior.columns.bounded & (np.sum(plain._slopes() ** 2, axis=1) > _THIN)
        shear = replace(plain, by_quantile=by_quantile)
        shear = replace(shear, centre=shear._charted(np.where(by_quantile, np.clip(u, -3, 3), u)))
        slopes = shear._slopes()
        axes, sizes, outputs = np.linalg.svd(slopes * ~discrete[:, None], full_matrices=False)
        thin = np.flatnonzero(sizes**2 > _THIN)[: len(u) // 2]
        gain = outputs[thin].T * (sizes / (1 + sizes**2))[thin] @ axes[:, thin].T
        return replace(shear, slopes=slopes, thin=axes[:, thin], gain=gain)

    def scores(self, points: Floats) -> Floats:
        """The scores of straightened points; ±`FARTHEST` for a quantile beyond 0 or 1."""
        return self._uncharted(points + self._shift(points), FARTHEST)

    def straightened(self, u: Floats) -> Floats:
        charted = self._charted(u)
        return charted - self._shift(charted)

    def log_jacobian(self, u: Floats) -> Floats:
        """log |det d scores / d points| at `u`. Only the quantiles change volumes."""
        return -log_prior(u[:, self.by_quantile]) - int(self.by_quantile.sum()) * math.log(_WIDTH)

    def laplace(self) -> Mixture:
        """Laplace's approximation of the straightened posterior."""
        posterior, encoding = self.posterior, self.posterior.emulator.encoding
        output = encoding.centre + encoding.offsets(self._encoded(self.centre[None]))[0]
        slopes = encoding.offsets(self.slopes[posterior.columns.solver])
        linear = Linearisation(
            posterior.problem, self.centre, posterior.columns, encoding.scale, output, slopes
        )
        return linear.laplace(stepped=True)

    def _shift(self, points: Floats) -> Floats:
        """The shift across the ridge. It depends only on the place along it, so it inverts."""
        along = points - self.centre
        along -= along @ self.thin @ self.thin.T
        outputs = self._encoded(self.centre + np.vstack([0 * self.centre, along]))
        found: Floats = (outputs[0] + along @ self.slopes - outputs[1:]) @ self.gain
        return found

    def _slopes(self) -> Floats:
        steps = np.diag(np.where(self.posterior.columns.discrete, 0.5, 1e-3))
        ahead, behind = (self._encoded(self.centre + side) for side in (steps, -steps))
        return np.asarray((ahead - behind) / (2 * np.diag(steps)[:, None]))

    def _encoded(self, charted: Floats) -> Floats:
        """The encoded outputs, extrapolated beyond a bound with the slopes of the centre."""
        u = self._uncharted(charted, 5.0)
        found = self.posterior.emulator.encoded(u, self.posterior.problem.prior.values(u))
        return found + (charted - self._charted(u)) @ self.slopes if self.slopes.size else found

    def _charted(self, u: Floats) -> Floats:
        return np.where(self.by_quantile, _WIDTH * (special.ndtr(u) - 0.5), u)

    def _uncharted(self, charted: Floats, farthest: float) -> Floats:
        u, quantiles = charted.copy(), np.clip(charted[:, self.by_quantile] / _WIDTH + 0.5, 0, 1)
        u[:, self.by_quantile] = np.clip(special.ndtri(quantiles), -farthest, farthest)
        return u
