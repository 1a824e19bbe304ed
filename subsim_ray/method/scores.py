"""From parameter values back to normal scores, for any prior, by bisection.

A prior maps standard normal scores to values. Only that direction is given, and a discrete value
belongs to a whole interval of scores.
"""

import numpy as np

from subsim_ray.model.prior import Prior
from subsim_ray.model.types import Bools, Floats, Ints

FARTHEST = 36.0
"""The largest normal score that is used. Just beyond it the prior's tail underflows."""
_ZOOMS = 13  # This many zooms of `score_interval` reach the rounding of a float.


def scores_of(prior: Prior, values: Floats) -> Floats:
    """The normal scores that give `values`, or the nearest values in the prior; 0 for NaN."""
    u = np.zeros(values.shape)
    # A value depends on its own score and on those before it, so sweeps settle them in order.
    for _ in range(prior.dimension):
        before = u.copy()
        for columns in _independent_groups(prior):
            u[:, columns] = midpoint(score_interval(prior, u, columns, values[:, columns], _ZOOMS))
        u[np.isnan(values)] = 0.0
        if np.allclose(u, before, rtol=0, atol=1e-9):
            break
    return u


def score_interval(
    prior: Prior, u: Floats, columns: Ints, values: Floats | None = None, zooms: int = 8
) -> Floats:
    """The least and the greatest scores of `columns` that give `values`, stacked on a first axis.

    The other columns stay at `u`, whose own values are the default. Each zoom is sixteen times
    finer: eight give seven digits.
    """
    values = prior.values(u)[:, columns] if values is None else values
    low, step = np.full((2, *values.shape), -FARTHEST), 2 * FARTHEST
    trials = np.tile(u, (15, 2, 1, 1))
    for _ in range(zooms):
        step /= 16
        trials[..., columns] = low + step * np.arange(1, 16)[:, None, None, None]
        found = prior.values(trials.reshape(-1, u.shape[1])).reshape(trials.shape)[..., columns]
        low += step * np.sum([found[:, 0] < values, found[:, 1] <= values], axis=1)
    ends: Floats = low + step / 2
    return ends


def midpoint(ends: Floats) -> Floats:
    """The middle of a `score_interval`. Its ends count at most 1 beyond its point nearest to 0."""
    low, high = ends
    lower, upper = (
        np.maximum(low, np.minimum(high, 0) - 1),
        np.minimum(high, np.maximum(low, 0) + 1),
    )
    return np.asarray((lower + upper) / 2)


def discrete_columns(prior: Prior) -> Bools:
    """A mask of the discrete parameters: those whose values stay put when the scores move a bit."""
    probes = np.outer([-0.7, 0.1, 0.9], np.ones(prior.dimension))
    return np.asarray((prior.values(probes) == prior.values(probes + 1e-6)).any(axis=0))


def bounded_columns(prior: Prior) -> Bools:
    """Which values are continuous, with a prior that ends on both sides."""
    ends = prior.values(np.outer([-8.0, -6.0, 6.0, 8.0], np.ones(prior.dimension)))
    # A log-uniform prior over many decades is far wider at one end, so each end is its own judge.
    middle = prior.values(np.zeros(prior.dimension))
    ended = np.abs(ends[[0, 3]] - ends[[1, 2]]) < 1e-6 * np.abs(ends[[1, 2]] - middle)
    return np.asarray(ended.all(axis=0) & ~discrete_columns(prior))


def _independent_groups(prior: Prior) -> list[Ints]:
    """Groups of columns to invert at once: a column that depends on others has its own."""
    moved = prior.values(np.eye(prior.dimension)) != prior.values(np.zeros(prior.dimension))
    linked = (moved & ~np.eye(prior.dimension, dtype=bool)).any(axis=0)
    return [np.flatnonzero(~linked), *np.flatnonzero(linked)[:, None]]
