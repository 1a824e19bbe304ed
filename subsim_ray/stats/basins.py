"""Telling separate basins of a distance apart, from points at which it is known."""

import itertools
import math

import numpy as np
from scipy import sparse, spatial

from subsim_ray.model.types import Floats, Ints
from subsim_ray.stats.weights import summed

_NEIGHBOURHOOD = 0.25
"""The share of points that gives a local covariance: up to four modes do not blur it."""
_GAP = 3.0
"""Two clusters are separate if their means are this many times the sum of their sds apart.

The two halves of a uniform distribution give 1.7.
"""


def nearest_better(u: Floats, distances: Floats) -> Ints:
    """For each point, the nearest with a lower distance (Preuss, 2010); for the best, itself."""
    order = np.argsort(distances, kind="stable")
    gaps = spatial.distance.cdist(u[order], u[order])
    gaps[np.triu_indices(len(u))] = np.inf
    found = np.empty(len(u), dtype=np.int64)
    found[order] = order[gaps.argmin(axis=1)]
    return found


def local_covariance(cloud: Floats, centre: Floats) -> Floats:
    """The covariance of the points of `cloud` that are nearest to `centre`."""
    count = max(2 * cloud.shape[1] + 4, int(_NEIGHBOURHOOD * len(cloud)))
    return covariance(cloud[np.argsort(np.sum((cloud - centre) ** 2, axis=1))[:count]])


def covariance(points: Floats) -> Floats:
    """The sample covariance, shrunk towards its diagonal if the points are few: never singular."""
    count, dimension = points.shape
    centred = points - points.mean(axis=0)
    found = centred.T @ centred / max(count - 1, 1)
    pull = (dimension / (count + dimension)) ** 2
    variances = np.diag(found) + 1e-6 * found.trace() + 1e-24
    return np.asarray((1 - pull) * found + pull * np.diag(variances))


def separation(gaps: Floats, spread: Floats) -> Floats:
    """Each row's Mahalanobis length under the covariance `spread`, less the usual one, √d."""
    squares = np.einsum("nd,dn->n", gaps, np.linalg.solve(spread, gaps.T))
    return np.asarray(np.sqrt(np.abs(squares)) - math.sqrt(len(spread)))


def separate_shares(u: Floats, weights: Floats, centres: Floats) -> Floats:
    """The weight of each separate cluster, the largest first, given a centre or more in each."""
    shares = summed(separate_clusters(u, weights, centres), weights)
    return -np.sort(-shares[shares > 0])


def separate_clusters(u: Floats, weights: Floats, centres: Floats) -> Ints:
    """For each point, the number of its separate cluster, given a centre or more in each."""
    cells = spatial.distance.cdist(u, centres).argmin(axis=1)
    held = summed(cells, weights, len(centres))
    linked = np.zeros((len(centres), len(centres)), dtype=bool)
    for pair in itertools.combinations(np.flatnonzero(held), 2):
        own = [np.where(cells == cell, weights, 0) / held[cell] for cell in pair]
        line = u @ ((own[0] - own[1]) @ u)
        means = [each @ line for each in own]
        spreads = [math.sqrt(w @ (line - mean) ** 2) for w, mean in zip(own, means, strict=True)]
        linked[pair] = abs(means[0] - means[1]) < _GAP * sum(spreads)
    return np.asarray(sparse.csgraph.connected_components(linked, directed=False)[1][cells])
