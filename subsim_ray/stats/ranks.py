"""Simulation-based calibration (Talts and others, 2018): the rank of the truth, and its tests.

If the truth is drawn from the prior and the data from the model, then its rank in a right
posterior is uniform.
"""

import math

import numpy as np
from scipy import special

from subsim_ray.model.types import Floats


def ranks_of(truth: Floats, values: Floats, weights: Floats, rng: np.random.Generator) -> Floats:
    """For each column, the share of the posterior below the truth.

    The truth counts as one more sample, and ties are broken at random, so that the rank is
    exactly uniform for few samples and for whole numbers too.
    """
    own = weights @ weights
    tied = weights @ (values == truth) + own
    return np.asarray((weights @ (values < truth) + rng.random(len(truth)) * tied) / (1 + own))


def coverage(ranks: Floats, level: float) -> Floats:
    """For each column, how often the central interval of this probability held the truth."""
    return np.asarray(np.mean(np.abs(2 * ranks - 1) <= level, axis=0))


def p_values(ranks: Floats) -> dict[str, Floats]:
    """For each fault, the p-value of each column's ranks against a uniform distribution.

    Each has Bonferroni's correction for the five one-sided tests of a column.
    """
    count = len(ranks)
    # Both a uniform rank and its distance from the middle have mean 1/2 and variance 1/12.
    shift = (ranks.mean(axis=0) - 0.5) * math.sqrt(12 * count)
    outward = (np.abs(2 * ranks - 1).mean(axis=0) - 0.5) * math.sqrt(12 * count)
    # A mode that is lost now and then shows only in the tails.
    held = np.rint(coverage(ranks, 0.95) * count).astype(int)
    found = {
        "biased": special.ndtr(-np.abs(shift)),
        "overconfident": np.minimum(special.ndtr(-outward), special.bdtr(held, count, 0.95)),
        "underconfident": special.ndtr(outward),
    }
    return {fault: np.minimum(5 * chance, 1.0) for fault, chance in found.items()}
