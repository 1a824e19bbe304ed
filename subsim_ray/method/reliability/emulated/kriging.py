"""A Gaussian process that extrapolates into the tails, fitted by marginal likelihood.

Its kernel is that of `stats/gaussian_process.py` plus several trends, each with its own variance:
a constant, the scores, their squares, their norm, the inputs in their own units, and in few
dimensions all products. Distances are measured along the axes, or along a few learned directions.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, optimize

from subsim_ray.model.types import Floats
from subsim_ray.stats.gaussian_process import inverse_quadratic

FEW_DIMENSIONS = 20
"""Up to here, a few hundred runs can fit a length for each axis and every product of two."""
_TRENDS = 6
_VARIANCES = _TRENDS + 2  # The trends' come first, then the curved term's and the nugget's.
_JITTER = 1e-11
_BLOCK = 500  # Points are predicted this many at a time, so that their kernel stays in the cache.
# The precisions of the normal priors on log variances, log inverse lengths and directions. They
# are judgements: weak for the variances, and for a direction about 0.5 in each component.
_PULL_ON_VARIANCES, _PULL_ON_LENGTHS, _PULL_ON_DIRECTIONS = 0.02, 0.4, 4.0


@dataclass(frozen=True, eq=False)
class Points:
    """Rows of normal scores `u`, and the same inputs in their own units, standardised."""

    u: Floats
    physical: Floats

    def __getitem__(self, rows: np.ndarray | slice) -> "Points":
        return Points(self.u[rows], self.physical[rows])

    @cached_property
    def trends(self) -> list[Floats]:
        """The features of each trend but the products, of order 1 at a radius of 2 a dimension."""
        half, root = self.u / 2, np.sqrt(self.u.shape[1])
        squares = half * half - 0.25
        norm = squares.mean(axis=1, keepdims=True)
        return [np.ones_like(norm), half / root, squares / root, norm, self.physical / (2 * root)]


@dataclass(frozen=True, eq=False)
class Shape:
    """The hyperparameters.

    Attributes
    ----------
    variances
        Logarithms, in the order of `_VARIANCES`.
    lengths
        Log inverse lengths: one for each axis, or one for all.
    directions
        Further coordinates of the distance, as columns. There may be none.
    """

    variances: Floats
    lengths: Floats
    directions: Floats

    @classmethod
    def usual(cls, dimension: int, directions: Floats | None = None) -> "Shape":
        """The first guess, which is also the centre of the prior."""
        variances = np.append(np.full(_VARIANCES - 1, -1.0), -12.0)
        if directions is not None:
            return cls(variances, np.array([-4.0]), directions)
        count = dimension if dimension <= FEW_DIMENSIONS else 1
        return cls(
            variances, np.full(count, np.log(0.35 / dimension**0.5)), np.zeros((dimension, 0))
        )

    def coordinates(self, u: Floats) -> Floats:
        return np.hstack([u * np.exp(self.lengths), u @ self.directions])


@dataclass(frozen=True, eq=False)
class Kriging:
    """The process, conditioned on columns of outputs at `points`. The columns share its kernel."""

    shape: Shape
    points: Points
    whitener: Floats
    """The inverse of the Cholesky factor of the points' covariance K."""
    coefficients: Floats
    """K⁻¹ times the outputs."""

    @classmethod
    def of(cls, shape: Shape, points: Points, outputs: Floats) -> "Kriging":
        covariance = _covariance(shape, points, points)
        factor = _cholesky(covariance, np.exp(shape.variances[-1]))
        whitener = linalg.lapack.dtrtri(factor, lower=True)[0]
        return cls(shape, points, whitener, whitener.T @ (whitener @ outputs))

    @property
    def nugget(self) -> float:
        """The variance of what no smooth function explains."""
        return float(np.exp(self.shape.variances[-1]))

    def mean(self, at: Points) -> Floats:
        blocks = (at[start : start + _BLOCK] for start in range(0, len(at.u), _BLOCK))
        return np.vstack(
            [_covariance(self.shape, b, self.points) @ self.coefficients for b in blocks]
        )

    def predict(self, at: Points) -> tuple[Floats, Floats]:
        """The mean of the first column and its sd, without the nugget."""
        variances, found = np.exp(self.shape.variances), []
        for start in range(0, len(at.u), _BLOCK):
            block = at[start : start + _BLOCK]
            between = _covariance(self.shape, block, self.points)
            norms = np.array([np.einsum("nd,nd->n", each, each) for each in block.trends])
            own = variances[: _TRENDS - 1] @ norms + variances[_TRENDS]
            if at.u.shape[1] <= FEW_DIMENSIONS:
                own += variances[_TRENDS - 1] * norms[1] ** 2
            solved = between @ self.whitener.T
            own -= np.einsum("nm,nm->n", solved, solved)
            found.append([between @ self.coefficients[:, 0], np.sqrt(np.maximum(own, 1e-14))])
        mean, sd = np.hstack(found)
        return mean, sd

    def covariance(self, at: Points) -> Floats:
        """That of the errors at some points."""
        solved = _covariance(self.shape, at, self.points) @ self.whitener.T
        return _covariance(self.shape, at, at) - solved @ solved.T


def tuned(start: Shape, points: Points, outputs: Floats, steps: int) -> tuple[Shape, float]:
    """The shape after about `steps` evaluations of L-BFGS-B, and minus its log posterior."""
    u, (count, dimension) = points.u, points.u.shape
    grams = [each @ each.T for each in points.trends]
    grams.append(grams[1] ** 2 * (dimension <= FEW_DIMENSIONS))
    trends, root = np.reshape(grams, (_TRENDS, -1)), dimension**0.5
    lengths, learned = len(start.lengths), start.directions.size
    centre = Shape.usual(dimension, 0 * start.directions if learned else None)
    pull = np.repeat(
        [_PULL_ON_VARIANCES, _PULL_ON_LENGTHS / (4 if learned else 1), _PULL_ON_DIRECTIONS],
        [_VARIANCES, lengths, learned],
    )

    def flat(shape: Shape) -> Floats:
        return np.concatenate([shape.variances, shape.lengths, root * shape.directions.ravel()])

    def shaped(vector: Floats) -> Shape:
        variances, own, directions = np.split(vector, [_VARIANCES, _VARIANCES + lengths])
        return Shape(variances, own, directions.reshape(start.directions.shape) / root)

    def loss(vector: Floats) -> tuple[float, Floats]:
        shape = shaped(vector)
        variances, x = np.exp(shape.variances), shape.coordinates(u)
        curved = inverse_quadratic(x, x)
        covariance = (variances[:_TRENDS] @ trends).reshape(count, count)
        factor = _cholesky(covariance + variances[_TRENDS] * curved, variances[-1])
        solved = linalg.lapack.dpotrs(factor, outputs, lower=True)[0]
        lower = linalg.lapack.dpotri(factor, lower=True)[0]
        # Half of this, times a change of the covariance, is the change of the loss.
        response = lower + lower.T - np.diag(np.diag(lower)) - solved @ solved.T
        weighted = response * curved
        by_variances = np.append(trends @ response.ravel(), [weighted.sum(), np.trace(response)])
        weighted *= curved
        by_x = -2 * variances[_TRENDS] * (weighted.sum(axis=1)[:, None] * x - weighted @ x)
        by_lengths = np.sum(by_x * x, axis=0)[:dimension].reshape(lengths, -1).sum(axis=1)
        by_directions = (u.T @ by_x[:, dimension:]).ravel() / root
        gradient = np.concatenate([variances * by_variances / 2, by_lengths, by_directions])
        away = vector - middle
        value = np.vdot(outputs, solved) / 2 + np.log(np.diag(factor)).sum() + pull @ away**2 / 2
        return float(value), gradient + pull * away

    middle = flat(centre)
    bounds = [(-16, 7)] * (_VARIANCES - 1) + [(-18, -2)] + [(-9, 1.5)] * lengths
    options = {"maxfun": steps, "ftol": 1e-5 if learned else 1e-4}
    found = optimize.minimize(
        loss,
        flat(start),
        jac=True,
        method="L-BFGS-B",
        bounds=[*bounds, *[(None, None)] * learned],
        options=options,
    )
    return shaped(found.x), float(found.fun)


def _covariance(shape: Shape, first: Points, second: Points) -> Floats:
    variances = np.exp(shape.variances)
    found = inverse_quadratic(shape.coordinates(first.u), shape.coordinates(second.u))
    found *= variances[_TRENDS]
    scaled = [variance * each for variance, each in zip(variances, second.trends, strict=False)]
    found += np.hstack(first.trends) @ np.hstack(scaled).T
    if first.u.shape[1] <= FEW_DIMENSIONS:
        products = first.trends[1] @ (variances[_TRENDS - 1] ** 0.5 * second.trends[1].T)
        found += np.square(products, out=products)
    return found


def _cholesky(covariance: Floats, nugget: float) -> Floats:
    """The lower factor with the nugget added, and more if rounding calls for it. It overwrites."""
    diagonal = np.einsum("nn->n", covariance)
    diagonal += nugget + _JITTER * diagonal
    for power in range(-9, 8):
        factor, failed = linalg.lapack.dpotrf(covariance, lower=True)
        if not failed:
            return np.asarray(factor)
        diagonal *= 1 + 10.0**power
    raise np.linalg.LinAlgError("The emulator's covariance is not finite.")
