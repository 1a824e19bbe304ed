"""Where the likelihood is learned: an ellipsoid about the last proposal.

A density that had to cover the whole prior would be too coarse about the posterior. Runs are chosen
by their parameters alone, since a choice by their outputs would bias the likelihood.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from subsim_ray.method.scores import bounded_columns, discrete_columns
from subsim_ray.model.prior import Prior
from subsim_ray.model.types import Floats, Ints

_OUTSIDE, _MARGIN = 1e-3, 1.2  # A normal's share beyond the radius, and a factor on that radius.
_FEWEST_RUNS, _RUNS_A_DIMENSION = 60, 12  # The region grows until it holds this many.
_PENALTY = 3.0  # log units, for one sd beyond the region
_CORRELATED = 5.0  # the condition number from which the inputs are whitened, and not only scaled


@dataclass(frozen=True)
class Ellipsoid:
    """A mean and the Cholesky factor of a covariance, in the `coordinates` of the parameters."""

    centre: Floats
    factor: Floats

    @classmethod
    def about(cls, points: Floats, weights: Floats, least: Floats) -> "Ellipsoid":
        """That of weighted points, with an sd of at least `least` along each coordinate."""
        centre = weights @ points
        covariance = (points - centre).T * weights @ (points - centre)
        # Few points in many dimensions would make it far too thin along some axes.
        pull = min(len(centre) * float(weights @ weights), 1.0) ** 4
        covariance += pull * (np.diag(np.diag(covariance)) - covariance)
        covariance += np.diag(least**2 + 1e-10 * np.diag(covariance) + 1e-24)
        return cls(centre, np.asarray(np.linalg.cholesky(covariance), dtype=float))

    def whitened(self, points: Floats) -> Floats:
        return np.asarray((points - self.centre) @ np.linalg.inv(self.factor).T)

    def radii(self, points: Floats) -> Floats:
        return np.asarray(np.linalg.norm(self.whitened(points), axis=1))


class Coordinates:
    """The parameters on scales that a simulator tends to be smooth in.

    A discrete one counts by its value, a bounded one by its quantile, and any other by its score.
    """

    def __init__(self, prior: Prior) -> None:
        self._prior = prior
        self._discrete, self._bounded = discrete_columns(prior), bounded_columns(prior)
        probes = np.random.RandomState(0).standard_normal((200, prior.dimension))
        self.of_prior = self.of(probes)
        steps = [np.diff(np.unique(column)).min(initial=np.inf) for column in self.of_prior.T]
        self.least_spread = np.where(self._discrete, 0.4 * np.nan_to_num(steps, posinf=1.0), 0.0)
        """An sd that keeps a discrete parameter's neighbouring values within a region."""

    def of(self, u: Floats) -> Floats:
        smooth = np.where(self._bounded, special.ndtr(u), u)
        return (
            np.where(self._discrete, self._prior.values(u), smooth)
            if self._discrete.any()
            else smooth
        )

    def ellipsoid(self, points: Floats, weights: Floats | None = None) -> Ellipsoid:
        weights = np.full(len(points), 1 / len(points)) if weights is None else weights
        return Ellipsoid.about(points, weights, self.least_spread)


@dataclass(frozen=True)
class Region:
    """An ellipsoid up to a `radius`, the runs within it, and the scale of a density's inputs."""

    ellipsoid: Ellipsoid
    radius: float
    runs: Ints
    scale: Ellipsoid

    @classmethod
    def of(cls, ellipsoid: Ellipsoid, coordinates: Coordinates, points: Floats) -> "Region":
        """About a proposal's ellipsoid, for runs at some points."""
        radii, dimension = ellipsoid.radii(points), points.shape[1]
        usual = _MARGIN * np.sqrt(special.chdtri(dimension, _OUTSIDE))
        needed = np.sort(radii)[: _fewest_runs(dimension)][-1]
        runs = np.flatnonzero(radii <= max(usual, needed))
        scale = coordinates.ellipsoid(points[runs])
        spread = np.linalg.norm(scale.factor, axis=1)
        if np.linalg.cond(scale.factor / spread[:, None]) ** 2 < _CORRELATED:
            scale = Ellipsoid(scale.centre, np.diag(spread))
        return cls(ellipsoid, float(max(usual, needed)), runs, scale)

    @property
    def is_sparse(self) -> bool:
        """Whether it had to grow beyond the proposal to hold enough runs, or still lacks them."""
        return len(self.runs) <= _fewest_runs(len(self.scale.centre))

    def inputs(self, points: Floats) -> tuple[Floats, Floats]:
        """Standardised parameters, drawn in to the region's edge; and the log penalty for that."""
        radii, centre = self.ellipsoid.radii(points), self.ellipsoid.centre
        inside = (
            centre + (points - centre) * (self.radius / np.maximum(radii, self.radius))[:, None]
        )
        return self.scale.whitened(inside), -_PENALTY * np.maximum(radii - self.radius, 0) ** 2


def _fewest_runs(dimension: int) -> int:
    return max(_FEWEST_RUNS, _RUNS_A_DIMENSION * dimension)
