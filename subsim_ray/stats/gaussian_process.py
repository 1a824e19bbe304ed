"""A Gaussian process of several outputs that share one kernel.

The kernel is a plane, plus an inverse quadratic with a length for each feature, plus a nugget.
Its variances are those of the error summed over the outputs.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from subsim_ray.model.types import Floats

_JITTER = 1e-11  # of the prior variance: what keeps Cholesky's factor clear of rounding
_BLOCK = 256  # points at a time, so that their kernel stays in the processor's cache
_REVIVED = 6.0  # log units below the first guess: a smaller variance has no slope to come back by
_PULL = 0.01  # of the hyperparameters towards their first guess: an sd of 7 on the log scale


@dataclass(frozen=True)
class Inputs:
    """Points as rows, in coordinates of order 1."""

    plane: Floats
    """Those in which the trend is linear."""
    features: Floats
    """Those in which distances are measured. As many as the plane has come first, and are alike."""

    def __getitem__(self, rows: np.ndarray | slice) -> "Inputs":
        return Inputs(self.plane[rows], self.features[rows])


def closeness(first: Floats, second: Floats) -> Floats:
    """1 / (1 + squared distance), from each row of `first` to each of `second`."""
    found: Floats = first @ (-2 * second.T)
    found += (squares := np.einsum("nd,nd->n", first, first))[:, None] + 1
    found += np.einsum("nd,nd->n", second, second)
    if squares.max(initial=0) > 1e12:  # So far out, rounding swamps a short distance.
        np.maximum(found, 1.0, out=found)
    return np.reciprocal(found, out=found)


def first_guess(features: int) -> Floats:
    """Hyperparameters: the logs of the three variances, and of each feature's inverse length."""
    return np.log([3.0, 1.0, 1e-4, *[0.25 / np.sqrt(features)] * features])


@dataclass(frozen=True)
class GaussianProcess:
    """Conditioned on some points. Its prior mean is 0."""

    hyperparameters: Floats
    points: Inputs
    factor: Floats
    """Cholesky's, of the points' covariance."""
    coefficients: Floats
    loss: float
    """Minus the log marginal likelihood, but for a constant."""

    @classmethod
    def of(
        cls, points: Inputs, outputs: Floats, slack: Floats, hyperparameters: Floats
    ) -> "GaussianProcess":
        """`slack` is the error that is tolerated at each point, beyond the nugget."""
        covariance = _covariance(hyperparameters, points, points)
        diagonal = np.einsum("nn->n", covariance)
        diagonal += np.exp(hyperparameters[2]) + slack**2 + _JITTER * diagonal
        for power in range(-7, 8):
            factor, failed = linalg.lapack.dpotrf(covariance, lower=True)
            if not failed:
                break
            diagonal *= 1 + 10.0**power  # Only far outside any sensible range.
        else:
            raise np.linalg.LinAlgError("The emulator's covariance is not finite.")
        coefficients = linalg.cho_solve((factor, True), outputs, check_finite=False)
        loss = np.vdot(outputs, coefficients) / 2 + np.log(np.diag(factor)).sum()
        return cls(hyperparameters, points, factor, coefficients, float(loss))

    def precision(self) -> Floats:
        """The inverse of the points' covariance."""
        lower = linalg.lapack.dpotri(self.factor, lower=True)[0]
        found: Floats = lower + lower.T
        np.fill_diagonal(found, np.diag(lower))
        return found

    @property
    def nugget(self) -> float:
        """The size of what no smooth function explains."""
        return float(np.exp(self.hyperparameters[2] / 2))

    def mean(self, at: Inputs) -> Floats:
        curved, flat = np.exp(self.hyperparameters[:2])
        lengths = np.exp(self.hyperparameters[3:])
        features, own = at.features * lengths, self.points.features * lengths
        blocks = np.array_split(features, len(features) // _BLOCK + 1)
        near = np.vstack([closeness(block, own) @ self.coefficients for block in blocks])
        plane = at.plane @ (self.points.plane.T @ self.coefficients)
        plane += at.plane.shape[1] * self.coefficients.sum(axis=0)
        found: Floats = curved * near + flat * plane
        return found

    def error(self, at: Inputs) -> Floats:
        """The expected size of the mean's error at each point."""
        curved, flat = np.exp(self.hyperparameters[:2])
        between = _covariance(self.hyperparameters, at, self.points)
        prior = curved + flat * (np.sum(at.plane**2, axis=1) + at.plane.shape[1])
        solved = linalg.blas.dtrsm(1.0, self.factor, between.T, lower=True, overwrite_b=True)
        explained = np.einsum("nm,nm->m", solved, solved)
        return np.asarray(np.sqrt(np.maximum(prior - explained, 0) + self.nugget**2))

    def held_out_errors(self) -> Floats:
        """The size of the error at each point, had it been left out."""
        return np.asarray(np.linalg.norm(self.coefficients, axis=1) / np.diag(self.precision()))


def tuned(points: Inputs, outputs: Floats, slack: Floats, start: Floats, steps: int) -> Floats:
    """Hyperparameters that are `steps` evaluations nearer to the greatest marginal likelihood."""
    guess = first_guess(points.features.shape[1])
    plane = points.plane @ points.plane.T + points.plane.shape[1]

    def loss(hyperparameters: Floats) -> tuple[float, Floats]:
        fit = GaussianProcess.of(points, outputs, slack, hyperparameters)
        curved, flat, nugget = np.exp(hyperparameters[:3])
        scaled = points.features * np.exp(hyperparameters[3:])
        near = closeness(scaled, scaled)
        pull = (fit.precision() - fit.coefficients @ fit.coefficients.T) / 2
        own = np.diag(pull)
        by_flat = flat * (np.vdot(pull, plane) + _JITTER * own @ np.diag(plane))
        by_nugget, by_jitter = nugget * own.sum(), _JITTER * own.sum()
        pull = pull * near
        by_curved = curved * (pull.sum() + by_jitter)
        pull *= near
        spread = pull.sum(axis=1) @ scaled**2 - np.sum(scaled * (pull @ scaled), axis=0)
        gradient = np.concatenate([[by_curved, by_flat, by_nugget], -4 * curved * spread])
        away = hyperparameters - guess
        return fit.loss + _PULL * float(away @ away), gradient + 2 * _PULL * away

    # One more variable scales the first lengths together: many of them would each move slowly.
    shared = np.zeros(len(guess))
    shared[3 : 3 + points.plane.shape[1]] = 1.0

    def with_shared(variables: Floats) -> tuple[float, Floats]:
        value, gradient = loss(variables[1:] + variables[0] * shared)
        return value, np.append(gradient @ shared, gradient)

    low, high = guess - 7, guess + 5
    low[:3], high[:3] = np.log([[1e-6, 1e-4, 1e-8], [1e7, 1e6, 1e6]])
    found = optimize.minimize(
        with_shared,
        np.concatenate([[0.0], np.maximum(start[:3], guess[:3] - _REVIVED), start[3:]]),
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds(np.append(-4.0, low), np.append(2.0, high)),
        options={"maxfun": steps, "maxiter": steps, "ftol": 1e-5},
    ).x
    return np.asarray(found[1:] + found[0] * shared)


def _covariance(hyperparameters: Floats, first: Inputs, second: Inputs) -> Floats:
    curved, flat = np.exp(hyperparameters[:2])
    lengths = np.exp(hyperparameters[3:])
    found = closeness(first.features * lengths, second.features * lengths)
    found *= curved
    found += (flat * first.plane) @ second.plane.T + flat * first.plane.shape[1]
    return found
