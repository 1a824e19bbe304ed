"""The stand-ins for one margin: a warped Gaussian process, or a classifier of yes and no."""

from dataclasses import dataclass, replace

import numpy as np

from subsim_ray.method.reliability.emulated.kriging import (
    FEW_DIMENSIONS,
    Kriging,
    Points,
    Shape,
    tuned,
)
from subsim_ray.method.scores import discrete_columns
from subsim_ray.model.prior import Prior
from subsim_ray.model.types import Bools, Floats
from subsim_ray.stats.classifier import Classifier
from subsim_ray.stats.gaussian_process import inverse_quadratic

_WARPS = (1e3, 1.0, 0.1)  # Scales of asinh, in medians of the margin: from linear to logarithmic.
_GROWTH = 1.3  # The warp and the directions are chosen afresh once the runs grow by this factor.
_COST_OF_A_NUMBER = 1.5  # What each further hyperparameter must gain in log likelihood, as in BIC.
_REACH, _NODES = 9.0, 721
_LARGEST_INPUT = 30.0  # A heavy tail is cut off here, in standard deviations, to keep K regular.


class Inputs:
    """Turns normal scores into `Points`, by a table of the prior that is quick to read."""

    def __init__(self, prior: Prior) -> None:
        scores = np.linspace(-_REACH, _REACH, _NODES)
        table = prior.values(np.tile(np.clip(scores, -7, 7)[:, None], prior.dimension))
        low, middle, high = prior.values(np.outer([-1.0, 0.0, 1.0], np.ones(prior.dimension)))
        spread = np.where(high != low, np.abs(high - low) / 2, np.ptp(table, axis=0) / 4)
        table = np.nan_to_num((table - middle) / np.where(spread > 0, spread, 1.0))
        self._table = np.clip(table, -_LARGEST_INPUT, _LARGEST_INPUT)
        self._discrete = discrete_columns(prior)

    def __call__(self, u: Floats) -> Points:
        place = (np.clip(u, -_REACH, _REACH - 1e-9) + _REACH) * ((_NODES - 1) / (2 * _REACH))
        rows, columns = place.astype(int), np.arange(u.shape[1])
        below = self._table[rows, columns]
        physical = below + (place - rows) * (self._table[rows + 1, columns] - below)
        # A margin is smooth in the value of a discrete input, and jumps along its score.
        return Points(np.where(self._discrete, physical, u), physical)


@dataclass(frozen=True, eq=False)
class Tuning:
    """What one fit hands to the next."""

    warp: int
    """The place in `_WARPS` of the one in use."""
    along_axes: tuple[Shape, ...]
    """The best shape without learned directions, for each warp."""
    learned: Shape | None
    """The shape with learned directions, if it is the better one."""
    chosen_at: int
    """How many runs there were when these were chosen."""


@dataclass(frozen=True, eq=False)
class Margin:
    """A Gaussian process of asinh(margin / scale) / size, which has the margin's sign."""

    process: Kriging
    scale: float
    size: float
    tuning: Tuning

    @classmethod
    def of(cls, points: Points, margins: Floats, before: Tuning | None) -> "Margin":
        count, dimension = points.u.shape
        if not margins.all():  # Rounded values that equal the threshold hold, by half a step.
            margins = margins + np.abs(margins[margins != 0]).min() / 2
        typical = float(np.median(np.abs(margins)))
        scales = [typical * warp for warp in _WARPS]
        warped = [np.arcsinh(margins / scale)[:, None] for scale in scales]
        sizes = [float(np.sqrt(np.mean(each**2))) for each in warped]

        def fit(warp: int, start: Shape, steps: int) -> tuple[float, int, Shape]:
            shape, loss = tuned(start, points, warped[warp] / sizes[warp], steps)
            loss += np.log(sizes[warp] * np.hypot(scales[warp], margins)).sum()  # The Jacobian.
            return (
                loss + _COST_OF_A_NUMBER * (shape.directions.size + len(shape.lengths)),
                warp,
                shape,
            )

        def process(warp: int, shape: Shape) -> Kriging:
            return Kriging.of(shape, points, warped[warp] / sizes[warp])

        if before is not None and count < _GROWTH * before.chosen_at:
            warp, axes = before.warp, list(before.along_axes)
            if before.learned is None:
                shape = axes[warp] = fit(warp, axes[warp], 10)[2]
            else:
                shape = fit(warp, before.learned, 20)[2]
            tuning = Tuning(warp, tuple(axes), before.learned and shape, before.chosen_at)
            return cls(process(warp, shape), scales[warp], sizes[warp], tuning)

        starts = before.along_axes if before else [Shape.usual(dimension)] * len(_WARPS)
        fits = [fit(warp, _revived(start), 25) for warp, start in enumerate(starts)]
        axes = [shape for *_, shape in fits]
        _, warp, shape = min(fits, key=lambda found: found[0])
        # Three directions hold most systems. Among many inputs, they come as the runs allow.
        rank = min(int(count / (1.5 * dimension)), 3)
        if dimension >= 5 and rank >= (3 if dimension <= FEW_DIMENSIONS else 1):
            start = Shape.usual(dimension, _steepest(process(warp, shape), rank))
            start.variances[-1] = -6.0  # A nugget absorbs the misfit while the directions turn.
            fits.append(fit(warp, start, 70 if rank > 1 else 25))
            if before is not None and before.learned is not None:
                fits.append(fit(before.warp, before.learned, 25))
        _, warp, shape = min(fits, key=lambda found: found[0])
        tuning = Tuning(warp, tuple(axes), shape if shape.directions.size else None, count)
        return cls(process(warp, shape), scales[warp], sizes[warp], tuning)

    @property
    def nugget(self) -> float:
        return self.process.nugget

    def predict(self, at: Points) -> tuple[Floats, Floats]:
        return self.process.predict(at)

    def covariance(self, at: Points) -> Floats:
        return self.process.covariance(at)

    def unwarped(self, predicted: Floats) -> Floats:
        """In the margin's own units."""
        return np.asarray(self.scale * np.sinh(np.clip(predicted * self.size, -300, 300)))


@dataclass(frozen=True, eq=False)
class Boundary:
    """A margin of which only the sign is known: its log odds of being positive, over 10."""

    classifier: Classifier
    tuning = None
    nugget = 0.01
    _SD = 0.15  # Two of these span the chances from 5% to 95%.

    @classmethod
    def of(cls, points: Points, positive: Bools) -> "Boundary":
        return cls(Classifier.of(points.u, positive))

    def predict(self, at: Points) -> tuple[Floats, Floats]:
        return self.classifier.log_odds(at.u) / 10, np.full(len(at.u), self._SD)

    def covariance(self, at: Points) -> Floats:
        return self._SD**2 * inverse_quadratic(at.u, at.u)

    def unwarped(self, predicted: Floats) -> Floats:
        return predicted


def _revived(shape: Shape) -> Shape:
    """A variance that has fallen far has no gradient left by which to return."""
    variances = np.append(np.maximum(shape.variances[:-1], -6.0), shape.variances[-1])
    return replace(shape, variances=variances)


def _steepest(process: Kriging, rank: int) -> Floats:
    """The directions in which the mean varies most at the latest runs: its active subspace."""
    at, step = process.points[-80:], 1e-3
    moves = step * np.eye(at.u.shape[1])
    slopes = [process.mean(Points(at.u + move, at.physical + move)) for move in moves]
    _, sizes, axes = np.linalg.svd(np.hstack(slopes) - process.mean(at), full_matrices=False)
    return np.asarray(0.3 * axes[:rank].T * np.sqrt(sizes[:rank] / (sizes[0] + 1e-300)))
