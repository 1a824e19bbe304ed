"""Tests of whether a simulator is deterministic, from the simulations already made."""

import numpy as np
from scipy.spatial import distance

from subsim_ray.model.types import Floats

_MOST_ROWS = 1000
_MOST_FOR_CURVES = 8  # dimensions in which a quadratic is fitted, rather than a plane
_UNEXPLAINED = 1e-3
_FEWEST_PAIRS = 20
_NUGGET = 0.02  # A judgement: noise below this share of the variation nearby is none.


def looks_deterministic(u: Floats, summaries: Floats) -> bool:
    """Whether a plane or quadratic in `u` explains 99.9% of the variance of most summaries."""
    u, summaries = u[:_MOST_ROWS], summaries[:_MOST_ROWS]
    varied = np.ptp(summaries, axis=0) > 0 if len(u) else np.zeros(0, dtype=bool)
    if not varied.any():
        return False
    z = (u - u.mean(axis=0)) / np.maximum(u.std(axis=0), 1e-300)
    columns = [np.ones((len(z), 1)), z]
    if z.shape[1] <= _MOST_FOR_CURVES:
        first, second = np.triu_indices(z.shape[1])
        columns.append(z[:, first] * z[:, second])
    design = np.hstack(columns)
    if len(design) < design.shape[1] + 15:
        return False
    centred = summaries[:, varied] - summaries[:, varied].mean(axis=0)
    centred /= np.abs(centred).max(axis=0)
    residuals = centred - design @ np.linalg.lstsq(design, centred, rcond=None)[0]
    unexplained = residuals.var(axis=0, ddof=design.shape[1]) / centred.var(axis=0)
    return bool(np.mean(unexplained < _UNEXPLAINED) > 0.75)


def looks_noiseless(u: Floats, summaries: Floats) -> bool:
    """Whether simulations that all but coincide in `u` agree far better than others nearby.

    Unlike `looks_deterministic`, this allows for steps, as in counts. It is the nugget of a
    variogram, and needs close pairs, which only a few parameters give.
    """
    if len(u) < 4 * _FEWEST_PAIRS:
        return False
    apart = distance.squareform(distance.pdist(u))
    ranked = np.argsort(apart + np.diag(np.full(len(u), -1.0)), axis=1)
    closest = np.argsort(apart[np.arange(len(u)), ranked[:, 1]])[: len(u) // 4]
    near, far = (
        np.abs(summaries[closest] - summaries[ranked[closest, rank]]).mean(axis=0)
        for rank in (1, len(u) // 2)
    )
    return bool(far.any() and np.mean(near[far > 0] < _NUGGET * far[far > 0]) > 0.75)
