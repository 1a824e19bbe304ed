"""Shrinkage of a sample covariance's eigenvalues, which chance alone spreads apart."""

import numpy as np

from subsim_ray.model.types import Floats


def shrinkage(logs: Floats, chance: Floats | float) -> Floats:
    """How far, from 0 to 1, to pull the log eigenvalues along the last axis to their mean.

    `chance` is the variance that they would have if the true ones were all equal. Unlike a
    ridge, this leaves a direction thin when it really is.
    """
    pull: Floats = np.minimum(chance / np.maximum(logs.var(axis=-1, keepdims=True), 1e-12), 1.0)
    return pull


def least_eigenvalue(count: Floats | int, dimension: int, steepness: int) -> Floats:
    """A floor for eigenvalues from n points, as a share of their mean: (d / (n + d))^steepness."""
    return np.asarray((dimension / (count + dimension)) ** steepness)
