"""Ridge regression, with each column's penalty chosen by leaving out one row at a time."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from subsim_ray.model.types import Floats

PENALTIES = (1e-7, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.3, 1.0, 10.0)
"""For each row, with regressors whose variance is about 1: from next to none to overwhelming."""


@dataclass(frozen=True)
class Ridge:
    """The fit of several columns, each `intercept + x @ slopes`."""

    intercept: Floats
    slopes: Floats
    residuals: Floats
    """Each row's residual, had it been left out."""

    def predict(self, x: Floats) -> Floats:
        found: Floats = self.intercept + x @ self.slopes
        return found


def ridge(x: Floats, y: Floats, penalties: Sequence[float] = PENALTIES) -> Ridge:
    """Regress the columns of `y` on those of `x`, which may be more than the rows."""
    count, centre, level = len(x), x.mean(axis=0), y.mean(axis=0)
    x, y, is_wide = x - centre, y - level, x.shape[1] > len(x)
    squares, axes = np.linalg.eigh(x @ x.T if is_wide else x.T @ x)
    kept = squares > 1e-12 * squares.max(initial=0.0)
    squares, axes = squares[kept], axes[:, kept]
    left = axes if is_wide else x @ (axes / np.sqrt(squares))
    along = left.T @ y
    shrinkages = squares / (squares + count * np.array(penalties)[:, None])
    # The intercept has no penalty, and adds 1/n to each row's leverage.
    free = np.maximum(1 - 1 / count - left**2 @ shrinkages.T, 1e-12)
    least, residuals = np.full(y.shape[1], np.inf), np.empty_like(y)
    shrunk = np.empty_like(along)
    for shrinkage, share in zip(shrinkages, free.T, strict=True):
        trial = shrinkage[:, None] * along
        left_out = (y - left @ trial) / share[:, None]
        better = (losses := np.mean(left_out**2, axis=0)) < least
        least[better], shrunk[:, better] = losses[better], trial[:, better]
        residuals[:, better] = left_out[:, better]
    right = x.T @ (axes / squares) if is_wide else axes / np.sqrt(squares)
    slopes = right @ shrunk
    return Ridge(level - centre @ slopes, slopes, residuals)


def polynomial(x: Floats, degree: int) -> Floats:
    """Every product of 1 to `degree` columns of `x`, scaled so that higher ones are no larger."""
    parts = [x[:, :0]]
    for order in range(1, degree + 1):
        factors = np.array(list(itertools.combinations_with_replacement(range(x.shape[1]), order)))
        product = x[:, factors[:, 0]]
        for column in factors.T[1:]:
            product = product * x[:, column] / 2
        parts.append(product)
    return np.hstack(parts)
