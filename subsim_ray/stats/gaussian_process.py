"""Gaussian process regression of several outputs that share one kernel.

k(x, y) = curved / (1 + r²) + linear (x·y + d) + nugget² δ, where r is the distance with a length
scale for each feature, and x·y is over the d trend coordinates. The variances are those of the
error summed over the outputs. See Rasmussen and Williams (2006), chapters 2 and 5.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from subsim_ray.model.types import Floats

_JITTER = 1e-11  # This share is added to the diagonal, to keep it positive definite in rounding.
_BLOCK = 256  # Points are predicted this many at a time, so that their kernel stays in the cache.
_REVIVED = 6.0  # A log variance restarts at most this far below its guess, or it has no gradient.
_PENALTY = 0.01  # It draws the log hyperparameters to their first guess, as a prior of sd 7 would.


@dataclass(frozen=True)
class Inputs:
    """Points as rows, in coordinates of order 1."""

    trend: Floats
    """The coordinates of the kernel's linear term."""
    features: Floats
    """The coordinates of its distances. In tuning, the first d lengths share a factor."""

    def __getitem__(self, rows: np.ndarray | slice) -> "Inputs":
        return Inputs(self.trend[rows], self.features[rows])


def inverse_quadratic(first: Floats, second: Floats) -> Floats:
    """1 / (1 + squared distance), from each row of `first` to each of `second`."""
    found: Floats = first @ (-2 * second.T)
    found += (squares := np.einsum("nd,nd->n", first, first))[:, None] + 1
    found += np.einsum("nd,nd->n", second, second)
    if squares.max(initial=0) > 1e12:  # So far out, rounding swamps a short distance.
        np.maximum(found, 1.0, out=found)
    return np.reciprocal(found, out=found)


def first_guess(features: int) -> Floats:
    """Default hyperparameters: the logs of curved, linear, nugget² and each inverse length."""
    return np.log([3.0, 1.0, 1e-4, *[0.25 / np.sqrt(features)] * features])


@dataclass(frozen=True)
class GaussianProcess:
    """A Gaussian process with a prior mean of 0, conditioned on the outputs at `points`."""

    hyperparameters: Floats
    points: Inputs
    factor: Floats
    """The lower Cholesky factor of the points' covariance K. `coefficients` are K⁻¹ outputs."""
    coefficients: Floats
    loss: float
    """Minus the log marginal likelihood, but for a constant."""

    @classmethod
    def of(
        cls, points: Inputs, outputs: Floats, extra_sd: Floats, hyperparameters: Floats
    ) -> "GaussianProcess":
        """Condition on `outputs`. `extra_sd` is each point's noise beyond the nugget."""
        covariance = _covariance(hyperparameters, points, points)
        diagonal = np.einsum("nn->n", covariance)
        diagonal += np.exp(hyperparameters[2]) + extra_sd**2 + _JITTER * diagonal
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
        """The sd of the white noise, which is what no smooth function explains."""
        return float(np.exp(self.hyperparameters[2] / 2))

    def mean(self, at: Inputs) -> Floats:
        curved, linear = np.exp(self.hyperparameters[:2])
        inverse_lengths = np.exp(self.hyperparameters[3:])
        features, own = at.features * inverse_lengths, self.points.features * inverse_lengths
        blocks = np.array_split(features, len(features) // _BLOCK + 1)
        kernel = np.vstack([inverse_quadratic(block, own) @ self.coefficients for block in blocks])
        trend = at.trend @ (self.points.trend.T @ self.coefficients)
        trend += at.trend.shape[1] * self.coefficients.sum(axis=0)
        found: Floats = curved * kernel + linear * trend
        return found

    def error(self, at: Inputs) -> Floats:
        """The predictive sd at each point, with the nugget: the expected norm of the error."""
        curved, linear = np.exp(self.hyperparameters[:2])
        between = _covariance(self.hyperparameters, at, self.points)
        prior = curved + linear * (np.sum(at.trend**2, axis=1) + at.trend.shape[1])
        solved = linalg.blas.dtrsm(1.0, self.factor, between.T, lower=True, overwrite_b=True)
        explained = np.einsum("nm,nm->m", solved, solved)
        return np.asarray(np.sqrt(np.maximum(prior - explained, 0) + self.nugget**2))

    def held_out_errors(self) -> Floats:
        """The norm of each point's leave-one-out error, (K⁻¹ outputs)ᵢ / (K⁻¹)ᵢᵢ."""
        return np.asarray(np.linalg.norm(self.coefficients, axis=1) / np.diag(self.precision()))


def tuned(points: Inputs, outputs: Floats, extra_sd: Floats, start: Floats, steps: int) -> Floats:
    """Hyperparameters after about `steps` evaluations of L-BFGS-B on the marginal likelihood."""
    guess = first_guess(points.features.shape[1])
    trend = points.trend @ points.trend.T + points.trend.shape[1]

    def loss(hyperparameters: Floats) -> tuple[float, Floats]:
        fit = GaussianProcess.of(points, outputs, extra_sd, hyperparameters)
        curved, linear, nugget = np.exp(hyperparameters[:3])
        scaled = points.features * np.exp(hyperparameters[3:])
        kernel = inverse_quadratic(scaled, scaled)
        sensitivity = (fit.precision() - fit.coefficients @ fit.coefficients.T) / 2
        own = np.diag(sensitivity)
        by_linear = linear * (np.vdot(sensitivity, trend) + _JITTER * own @ np.diag(trend))
        by_nugget, by_jitter = nugget * own.sum(), _JITTER * own.sum()
        sensitivity = sensitivity * kernel
        by_curved = curved * (sensitivity.sum() + by_jitter)
        sensitivity *= kernel
        spread = sensitivity.sum(axis=1) @ scaled**2
        spread -= np.sum(scaled * (sensitivity @ scaled), axis=0)
        gradient = np.concatenate([[by_curved, by_linear, by_nugget], -4 * curved * spread])
        away = hyperparameters - guess
        return fit.loss + _PENALTY * float(away @ away), gradient + 2 * _PENALTY * away

    # One more variable scales the first lengths together: many of them would each move slowly.
    shared = np.zeros(len(guess))
    shared[3 : 3 + points.trend.shape[1]] = 1.0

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
    curved, linear = np.exp(hyperparameters[:2])
    inverse_lengths = np.exp(hyperparameters[3:])
    found = inverse_quadratic(first.features * inverse_lengths, second.features * inverse_lengths)
    found *= curved
    found += (linear * first.trend) @ second.trend.T + linear * first.trend.shape[1]
    return found
