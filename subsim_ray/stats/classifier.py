"""The chance of a yes at any point, by Gaussian process classification.

Rasmussen and Williams (2006), algorithm 3.1. The kernel is chosen by Laplace's approximation of
the evidence, from a constant chance, a soft or a sharp plane, and a curved boundary.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from subsim_ray.model.types import Bools, Floats
from subsim_ray.stats.gaussian_process import closeness

_VARIANCES = ((0.0, 0.0), (0.0, 10.0), (0.0, 3e3), (1e2, 10.0), (3e4, 3e2))  # curved, plane
_CONSTANT = 10.0  # the variance of the constant log odds


@dataclass(frozen=True)
class Classifier:
    """Fitted to points as rows, in coordinates of order 1."""

    points: Floats
    variances: tuple[float, float]
    coefficients: Floats

    @classmethod
    def of(cls, points: Floats, yes: Bools) -> "Classifier":
        fits = [_mode(_covariance(variances, points, points), yes) for variances in _VARIANCES]
        best = int(np.argmax([evidence for _, evidence in fits]))
        return cls(points, _VARIANCES[best], fits[best][0])

    def log_chance(self, at: Floats) -> Floats:
        odds = _covariance(self.variances, at, self.points) @ self.coefficients
        return np.asarray(special.log_expit(odds))


def _covariance(variances: tuple[float, float], first: Floats, second: Floats) -> Floats:
    curved, flat = variances
    found: Floats = _CONSTANT + flat * (first @ second.T + 1)
    length = 2 * np.sqrt(first.shape[1])
    return found + curved * closeness(first / length, second / length) if curved else found


def _mode(covariance: Floats, yes: Bools) -> tuple[Floats, float]:
    """The coefficients of the most probable log odds, and the log evidence."""

    def merit(coefficients: Floats) -> float:
        odds = covariance @ coefficients
        return float(special.log_expit(np.where(yes, odds, -odds)).sum() - coefficients @ odds / 2)

    coefficients = np.zeros(len(yes))
    for _ in range(50):
        odds, before = covariance @ coefficients, merit(coefficients)
        chance = special.expit(odds)
        root = np.sqrt(chance * (1 - chance))
        factor = np.linalg.cholesky(np.eye(len(yes)) + root[:, None] * covariance * root)
        pull = root**2 * odds + yes - chance
        solved = linalg.cho_solve((factor, True), root * (covariance @ pull))
        step = pull - root * solved - coefficients
        coefficients = max((coefficients + step / 4**k for k in range(4)), key=merit)
        if merit(coefficients) < before + 0.01:
            break
    return coefficients, merit(coefficients) - float(np.log(np.diag(factor)).sum())
