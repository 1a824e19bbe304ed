"""The chance of a yes at any point, by Gaussian process classification.

Rasmussen and Williams (2006), algorithm 3.1. The kernel is chosen by Laplace's approximation of
the evidence, from a constant chance, a soft or a sharp plane, and a curved boundary.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from subsim_ray.model.types import Bools, Floats
from subsim_ray.stats.gaussian_process import inverse_quadratic

# Each pair gives the variances of the curved and the linear term.
_VARIANCES = ((0.0, 0.0), (0.0, 10.0), (0.0, 3e3), (1e2, 10.0), (3e4, 3e2))
_CONSTANT = 10.0  # This is the prior variance of the constant in the log odds.


@dataclass(frozen=True)
class Classifier:
    """A binary classifier, fitted to points as rows in coordinates of order 1."""

    points: Floats
    variances: tuple[float, float]
    coefficients: Floats

    @classmethod
    def of(cls, points: Floats, yes: Bools) -> "Classifier":
        fits = [_laplace_mode(_covariance(pair, points, points), yes) for pair in _VARIANCES]
        best = int(np.argmax([evidence for _, evidence in fits]))
        return cls(points, _VARIANCES[best], fits[best][0])

    def log_chance(self, at: Floats) -> Floats:
        """The log probability of a yes at each row, by the most probable log odds."""
        return np.asarray(special.log_expit(self.log_odds(at)))

    def log_odds(self, at: Floats) -> Floats:
        return _covariance(self.variances, at, self.points) @ self.coefficients


def _covariance(variances: tuple[float, float], first: Floats, second: Floats) -> Floats:
    curved, linear = variances
    found: Floats = _CONSTANT + linear * (first @ second.T + 1)
    length = 2 * np.sqrt(first.shape[1])
    return found + curved * inverse_quadratic(first / length, second / length) if curved else found


def _laplace_mode(covariance: Floats, yes: Bools) -> tuple[Floats, float]:
    """The coefficients of the most probable log odds by Newton's method, and the log evidence."""

    def log_posterior(coefficients: Floats) -> float:
        odds = covariance @ coefficients
        return float(special.log_expit(np.where(yes, odds, -odds)).sum() - coefficients @ odds / 2)

    coefficients = np.zeros(len(yes))
    for _ in range(50):
        odds, before = covariance @ coefficients, log_posterior(coefficients)
        chance = special.expit(odds)
        root = np.sqrt(chance * (1 - chance))
        factor = np.linalg.cholesky(np.eye(len(yes)) + root[:, None] * covariance * root)
        b = root**2 * odds + yes - chance
        solved = linalg.cho_solve((factor, True), root * (covariance @ b))
        step = b - root * solved - coefficients
        coefficients = max((coefficients + step / 4**k for k in range(4)), key=log_posterior)
        if log_posterior(coefficients) < before + 0.01:
            break
    return coefficients, log_posterior(coefficients) - float(np.log(np.diag(factor)).sum())
