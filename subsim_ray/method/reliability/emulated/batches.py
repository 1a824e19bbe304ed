"""Where to run next: across the prior, where the emulator may be wrong, and where none has."""

import numpy as np
from scipy import special

from subsim_ray.method.prior_draws import allowed, draw_prior
from subsim_ray.method.reliability.emulated.draft import Draft
from subsim_ray.method.reliability.emulated.kriging import FEW_DIMENSIONS
from subsim_ray.method.reliability.inputs import FARTHEST
from subsim_ray.method.reliability.regions import squared_distances
from subsim_ray.model.problem import Problem
from subsim_ray.model.types import Floats
from subsim_ray.stats.weights import resample

_CANDIDATES = 200
_UNSEEN_SHARE = 0.02  # Exploring goes so far out that a region beyond holds this share at most.


def first_size(dimension: int) -> int:
    """The runs of the first design: enough for a plane with a dozen to spare, in eights."""
    return 8 * -(-(dimension + 12) // 8)


def first_design(problem: Problem, count: int, rng: np.random.Generator) -> Floats:
    """A Latin hypercube of the prior, with its points moved out by factors from 1 to 2.5."""
    dimension = problem.prior.dimension
    cells = rng.permuted(np.tile(np.arange(count), (dimension, 1)), axis=1).T
    u = special.ndtri((cells + rng.uniform(0.01, 0.99, cells.shape)) / count)
    u *= np.linspace(1, 2.5 if dimension <= FEW_DIMENSIONS else 1.8, count)[:, None]
    u = np.clip(u, -FARTHEST, FARTHEST)
    if (outside := ~allowed(problem, u)).any():
        u[outside] = draw_prior(problem, int(outside.sum()), rng)
    return np.asarray(u)


def most_informative(draft: Draft, count: int, rng: np.random.Generator) -> Floats:
    """The points that in turn most reduce the variance, weighted by the chance of a wrong sign.

    This is the acquisition function. Its candidates are draws from the band.
    """
    emulators, size = draft.emulators, max(_CANDIDATES, 2 * count)
    band = draft.weights * ((draft.low < 0) & (draft.high >= 0))
    places = np.unique(resample(band, size, rng)) if band.any() else np.zeros(0, dtype=int)
    if len(places) < 3 * count:  # The band is thin, so the points nearest to it stand in.
        gaps = np.where(draft.weights > 0, np.abs(draft.mean), np.inf)
        places = np.union1d(places, np.argsort(gaps, kind="stable")[: 3 * count])
    points = draft.points[places]
    if not draft.may_fail:
        points = np.unique(draft.nearest[rng.permutation(len(draft.nearest))[:size]], axis=0)
    means, sd = emulators.predict(points)
    margin = emulators.joined(means)
    deciding = np.abs(means - margin[:, None]).argmin(axis=1)
    risk = special.ndtr(-np.abs(margin) / sd[np.arange(len(points)), deciding]) + 1e-6
    at = emulators.inputs(emulators.distribution.frame.scores(points))
    members = [(each, deciding == i) for i, each in enumerate(emulators.members) if i in deciding]
    covariances = [each.covariance(at) for each, _ in members]
    before = [np.maximum(np.diag(covariance), 1e-14) for covariance in covariances]
    chosen: list[int] = []
    for _ in range(min(count, len(points))):
        gains, totals = np.zeros(len(points)), []
        for (each, own), covariance, first in zip(members, covariances, before, strict=True):
            totals.append(np.maximum(np.diag(covariance), 0) + each.nugget + 1e-6 * first)
            gains += covariance**2 @ (risk * own / first) / totals[-1]
        gains[chosen] = -1
        chosen.append(best := int(gains.argmax()))
        for covariance, total in zip(covariances, totals, strict=True):
            covariance -= np.outer(covariance[best], covariance[best] / total[best])
    return points[chosen]


def least_seen(draft: Draft, seen: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Points that are thought safe and lie far from all `seen`, on a sphere beyond the failures."""
    distribution, dimension = draft.emulators.distribution, seen.shape[1]
    probability = max(draft.probability, draft.most / 20, 1e-300)
    radius = min(-float(special.ndtri(_UNSEEN_SHARE * probability)), FARTHEST - 0.5)
    points = rng.standard_normal((max(2 * _CANDIDATES, 4 * count), dimension))
    # Among many inputs, a random point has only a small part of its radius in any one direction.
    points *= radius * max(1, dimension**0.5 / 2) / np.linalg.norm(points, axis=1, keepdims=True)
    u = distribution.within_reach(points)
    points = distribution.frame.from_scores(u[allowed(distribution.problem, u)])
    if len(points) and (safe := draft.emulators.bounds(points)[1] > 0).sum() >= count:
        points = points[safe]
    gaps, chosen = squared_distances(points, seen).min(axis=1), []
    for _ in range(min(count, len(points))):
        chosen.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, np.sum((points - points[chosen[-1]]) ** 2, axis=1))
    return points[chosen]
