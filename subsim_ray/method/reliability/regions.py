"""The regions that failing samples lie in, with their design points and the inputs behind them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from subsim_ray.model.types import Floats, Ints
from subsim_ray.stats.weights import summed

_CLUSTERS = 8
_SAME_REGION = 0.7  # Clusters are joined if the cosine between their directions is above this.
_SAME_SIDE = 0.85  # So they are if one reaches this far along the way to the other.
_SAME_POINT = 0.5  # Design points nearer than this, in standard deviations, are one.
_LEAST_SHARE = 0.01


@dataclass(frozen=True, eq=False)
class Frame:
    """Coordinates v with scores u = centre + root v. Each stays as near its own input as it can."""

    centre: Floats
    root: Floats | None = None
    """None for the identity."""

    @classmethod
    def standard(cls, dimension: int) -> "Frame":
        return cls(np.zeros(dimension))

    @classmethod
    def fitted(cls, u: Floats, weights: Floats, leading: int) -> "Frame":
        """The frame that whitens the `leading` columns of a sample, and leaves the others."""
        centre, root = np.zeros(u.shape[1]), np.eye(u.shape[1])
        centre[:leading] = weights @ u[:, :leading]
        away = (u - centre)[:, :leading]
        sd = np.sqrt(weights @ away**2) + 1e-9
        values, axes = np.linalg.eigh((weights * (away / sd).T) @ (away / sd))
        root[:leading, :leading] = sd[:, None] * (axes * np.maximum(values, 1e-10) ** 0.5) @ axes.T
        return cls(centre, root)

    @property
    def log_volume(self) -> float:
        return 0.0 if self.root is None else float(np.linalg.slogdet(self.root)[1])

    def scores(self, v: Floats) -> Floats:
        return v if self.root is None else self.centre + v @ self.root.T

    def from_scores(self, u: Floats) -> Floats:
        return (
            u
            if self.root is None
            else np.asarray(np.linalg.solve(self.root, (u - self.centre).T).T)
        )


@dataclass(frozen=True, eq=False)
class Regions:
    """The regions of failure, the likeliest first.

    Attributes
    ----------
    points, values
        Each one's design point: in standard deviations of the inputs, and as their values.
    shares
        Each one's share of the probability.
    """

    points: Floats
    values: Floats
    shares: Floats

    @property
    def importance(self) -> Floats:
        """Each input's squared direction cosine, averaged over the regions. They sum to 1."""
        squares = self.points**2
        found = self.shares @ (squares / (squares.sum(axis=1, keepdims=True) + 1e-300))
        return np.asarray(found / (found.sum() or 1.0))


def clusters(points: Floats, count: int, rng: np.random.Generator) -> Ints:
    """Labels from 0 up, by a few steps of k-means from centres that lie far apart."""
    centres = points[[rng.integers(len(points))]]
    for _ in range(count - 1):
        gaps = squared_distances(points, centres).min(axis=1) + 1e-12
        centres = np.vstack([centres, points[rng.choice(len(points), p=gaps / gaps.sum())]])
    for _ in range(5):
        nearest = squared_distances(points, centres).argmin(axis=1)
        labels = np.unique(nearest, return_inverse=True)[1]
        centres = np.array([points[labels == k].mean(axis=0) for k in range(labels.max() + 1)])
    return labels


def squared_distances(first: Floats, second: Floats) -> Floats:
    found = (first**2).sum(axis=1)[:, None] + (second**2).sum(axis=1) - 2 * first @ second.T
    return np.asarray(np.maximum(found, 0.0))


def regions_of(
    points: Floats,
    values_at: Callable[[Floats], Floats],
    refined: Callable[[Floats], Floats] | None = None,
) -> Regions:
    """From equally weighted failing points, in coordinates in which the inputs are standard.

    A region is a group of points in about one direction, and its design point lies where they
    begin along that. `refined` may move it to the most probable failing point nearby.
    """
    if not len(points):
        return Regions(points, points, np.zeros(0))
    labels = clusters(points, _CLUSTERS, np.random.default_rng(0))
    means = np.array([points[labels == k].mean(axis=0) for k in range(labels.max() + 1)])
    products = means @ means.T
    # Among many inputs, a mean is lengthened by noise from those that play no part.
    squares = np.maximum(np.diag(products) - points.shape[1] / 20, np.diag(products) / 2)
    alike = products >= _SAME_REGION * np.sqrt(np.outer(squares, squares))
    alike |= products >= _SAME_SIDE * np.diag(products)[:, None]
    # The nearest cluster leads, so that one in a corner between two regions does not join them.
    leaders = np.full(len(means), -1)
    for leader in np.argsort(squares, kind="stable"):
        if leaders[leader] < 0:
            leaders[alike[leader] & (leaders < 0)] = leader
    labels = np.unique(leaders[labels], return_inverse=True)[1]
    found = []
    for label in range(labels.max() + 1):
        own = points[labels == label]
        direction = own.mean(axis=0) / (np.linalg.norm(own.mean(axis=0)) + 1e-300)
        point = direction * max(float(np.quantile(own @ direction, 0.05)), 1e-3)
        found.append(refined(point) if refined else point)
    same = connected_components(squared_distances(*[np.array(found)] * 2) < _SAME_POINT**2)[1]
    shares = summed(same[labels], np.full(len(points), 1 / len(points)))
    order = [k for k in np.argsort(-shares, kind="stable") if shares[k] >= _LEAST_SHARE]
    kept = np.array([found[int(np.argmax(same == k))] for k in order])
    return Regions(kept, values_at(kept), shares[order])
