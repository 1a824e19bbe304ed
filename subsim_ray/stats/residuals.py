"""Tests of whether residuals are independent and standard normal."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, special

from subsim_ray.model.types import Floats, Ints


@dataclass(frozen=True)
class Test:
    """The effect size and the p-value of a test."""

    effect: float
    p: float


def size_test(scores: Floats) -> Test:
    """The chi-squared test of the sum of squares. The effect is the root mean square."""
    total = float(scores @ scores)
    return Test((total / len(scores)) ** 0.5, float(special.chdtrc(len(scores), total)))


def outlier_test(scores: Floats) -> Test:
    """A test of the largest absolute score, which is the effect, with Bonferroni's correction."""
    largest = float(np.abs(scores).max())
    return Test(largest, min(2 * len(scores) * float(special.ndtr(-largest)), 1.0))


def pattern_test(scores: Floats, orders: list[Ints], least: float) -> Test:
    """A smooth test: whether, in some order, the slowest 1, 2, 4, ... cosines hold too much.

    That finds an offset, a trend, a bend and autocorrelation alike. Their share of the sum of
    squares has a beta distribution whatever the scale. The effect is that share as a multiple of
    the expected one, and only multiples above `least` count.
    """
    count, total = len(scores), float(scores @ scores)
    slowest = 2 ** np.arange(count.bit_length() - 1)
    if not len(slowest) or not total > 0:
        return Test(1.0, 1.0)
    powers = fft.dct(scores[np.array(orders)], norm="ortho") ** 2
    shares = np.minimum(np.cumsum(powers, axis=1)[:, slowest - 1] / total, 1.0)
    effects = shares * count / slowest
    p = special.betainc((count - slowest) / 2, slowest / 2, 1 - shares)
    p[effects <= least] = 1.0
    return Test(float(effects.flat[np.argmin(p)]), min(float(p.min()) * p.size, 1.0))
