"""Summaries and parameters in a form that Gaussian mixtures can be fitted to.

Summaries come as rows, the observed one last, and are all treated alike.
"""

import numpy as np
from scipy import special

from subsim_ray.model.prior import Prior
from subsim_ray.model.types import Bools, Floats
from subsim_ray.stats.outliers import NEIGHBOURS, is_remote, whitened

# These are judgements: no measurement of other values is on record.
_MIN_AXES, _MAX_AXES = 4, 100  # principal components that are kept
_ROWS_EACH = 20  # simulations for each of them
_MAX_FITTED = 32  # features that a mixture takes as they are
_SPARE_AXES = 8  # principal components kept beside those that predict, for what is not linear
_MAX_ROWS = 2000  # bounds the cost of the decompositions
_REDUNDANT = 1e-5  # the share of a column's sd that the earlier ones must leave unexplained
_PRIOR_DRAWS = 200  # to tell a flat prior from a bell


def principal(summaries: Floats) -> Floats:
    """Summaries that are too many for the rows, cut down to the nearest rows' principal components.

    The rows must be in order of distance.
    """
    count = min(_MAX_AXES, max(len(summaries) // _ROWS_EACH, _MIN_AXES))
    if summaries.shape[1] <= count:
        return summaries
    return whitened(summaries, min(len(summaries) // 2, _MAX_ROWS))[:, :count]


def is_unlike(summaries: Floats) -> bool:
    """Whether the observed summary is an outlier among the first rows, which are the nearest."""
    near = min(max(len(summaries) // 4, 2 * NEIGHBOURS), len(summaries) - 1, _MAX_ROWS)
    return is_remote(np.unique(summaries[:near], axis=0), summaries[-1])


def features(summaries: Floats, ranked: bool, rng: np.random.Generator) -> Floats:
    """Standardised columns, or the normal scores of their ranks, without the redundant ones.

    Ties are spread over the gap between values (dequantised), or a component would collapse.
    """
    columns = []
    for column in summaries.T:
        levels, places, counts = np.unique(column, return_inverse=True, return_counts=True)
        if len(levels) == 1:
            continue
        jitter = np.append(rng.uniform(-0.499, 0.499, len(column) - 1), 0.0)
        if ranked:
            ranks = np.cumsum(counts)[places] + counts[places] * (jitter - 0.5)
            columns.append(special.ndtri(ranks / len(column)))
        else:
            gap = np.median(np.diff(levels)) if counts.max() > 1 else 0.0
            columns.append((column - column[-1] + gap * jitter) / np.ptp(levels))
    table = np.array(columns).reshape(len(columns), len(summaries)).T
    table = (table - table.mean(axis=0)) / table.std(axis=0)
    novelty = np.abs(np.diag(np.linalg.qr(table, mode="r")))
    independent: Floats = table[:, np.flatnonzero(novelty > _REDUNDANT * np.sqrt(len(table)))]
    return independent


def projection(table: Floats, u: Floats) -> Floats:
    """A matrix that cuts many features down to those that predict `u`, and a few of the widest.

    The first are the linear summaries of semi-automatic ABC (Fearnhead and Prangle, 2012).
    """
    width = table.shape[1]
    if width <= max(_MAX_FITTED, u.shape[1] + _SPARE_AXES):
        return np.eye(width)
    centred = table - table.mean(axis=0)
    slopes = np.linalg.lstsq(centred, u - u.mean(axis=0), rcond=None)[0]
    widest = np.linalg.eigh(centred.T @ centred)[1][:, -_SPARE_AXES:]
    return np.linalg.qr(np.hstack([slopes, widest]))[0]


def flat_columns(prior: Prior, rng: np.random.Generator) -> Bools:
    """Which columns have a prior that is more like a uniform one than a normal one."""
    u = rng.standard_normal((_PRIOR_DRAWS, prior.dimension))
    values = prior.values(u)
    values -= values.mean(axis=0)
    uniform, normal = (
        np.abs((values * scale).mean(axis=0)) / scale.std(axis=0) for scale in (special.ndtr(u), u)
    )
    return np.asarray(uniform > normal)
