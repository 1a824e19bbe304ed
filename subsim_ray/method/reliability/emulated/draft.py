"""The emulators of a system's margins together, and the failure probability that they give."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from subsim_ray.method.reliability.criterion import Criterion
from subsim_ray.method.reliability.emulated import sampling
from subsim_ray.method.reliability.emulated.emulators import Boundary, Inputs, Margin
from subsim_ray.method.reliability.inputs import Distribution
from subsim_ray.model.types import Floats
from subsim_ray.stats.mixture import Mixture
from subsim_ray.stats.weights import resample

BAND = 2.0
"""An emulator is unsure of a point whose margin is within this many of its sd from 0."""
_QUICK, _THOROUGH = 2500, 12_000  # Draws of an importance sample, for errors near 5% and 2%.
_NEGLIGIBLE = 1e-16


@dataclass(frozen=True, eq=False)
class Emulators:
    """One for each margin, and a last one for whether the solver answers, if it ever did not.

    Their methods take points in the frame of `distribution`.
    """

    criterion: Criterion
    margins: list[Margin | Boundary]
    answers: Boundary | None
    no_answer: str
    inputs: Inputs
    distribution: Distribution

    @property
    def members(self) -> list[Margin | Boundary]:
        return [*self.margins, *filter(None, [self.answers])]

    def predict(self, v: Floats) -> tuple[Floats, Floats]:
        """Means and sd, with a column for each member. A mean is negative towards failure."""
        points = self.inputs(self.distribution.frame.scores(v))
        means, sd = np.transpose([each.predict(points) for each in self.members], (1, 2, 0))
        if self.answers is not None and self.no_answer == "safe":
            means[:, -1] *= -1
        return means, sd

    def joined(self, columns: Floats) -> Floats:
        """The system's margin, from a column for each member."""
        found = self.criterion.joined(columns[:, : len(self.margins)])
        if self.answers is None:
            return found
        join = np.maximum if self.no_answer == "safe" else np.minimum
        return np.asarray(join(found, columns[:, -1]))

    def bounds(self, v: Floats) -> tuple[Floats, Floats, Floats]:
        """The low end of the system's band, its mean, and the high end."""
        means, sd = self.predict(v)
        return self.joined(means - BAND * sd), self.joined(means), self.joined(means + BAND * sd)

    def ways(self) -> list["Emulators"]:
        """The ways of failing, each as a system of its own."""
        parts = self.criterion.parts(len(self.margins))
        own = self.answers if self.no_answer == "safe" else None
        found = [replace(self, margins=[self.margins[i] for i in p], answers=own) for p in parts]
        if self.answers is not None and own is None:
            found.append(replace(self, margins=[self.answers], answers=None))
        return found


@dataclass(frozen=True, eq=False)
class Draft:
    """An importance sample of the emulated failures and their surroundings.

    Attributes
    ----------
    points, weights
        The weights of any set of the points sum to its probability.
    low, mean, high
        The system's margin at each point, with its band.
    parts
        The densities that the points were drawn from.
    nearest
        What the levels ended with. If nothing fails, these are the nearest to failure.
    """

    emulators: Emulators
    points: Floats
    weights: Floats
    low: Floats
    mean: Floats
    high: Floats
    parts: list[Mixture]
    nearest: Floats

    @classmethod
    def of(cls, emulators: Emulators, failing: Floats, rng: np.random.Generator) -> "Draft":
        """Each way of failing has levels of its own, and chains start at the `failing` runs too."""
        distribution, found, ends = emulators.distribution, [], []
        for way in emulators.ways():
            margin = partial(_low_end, way)
            points, reached = sampling.descend(margin, distribution, rng)
            ends.append(points)
            found += [points] * reached
        found.append(sampling.settled(partial(_low_end, emulators), distribution, failing, rng))
        parts = [sampling.around(points, rng) for points in found if len(points)]
        parts = parts or [sampling.around(np.vstack(ends), rng)]
        even = Mixture.joined(parts, np.full(len(parts), 1 / len(parts)))
        return cls._drawn(emulators, [even], np.vstack(ends), _QUICK, rng)

    @classmethod
    def _drawn(
        cls,
        emulators: Emulators,
        parts: list[Mixture],
        nearest: Floats,
        size: int,
        rng: np.random.Generator,
    ) -> "Draft":
        points, weights = sampling.importance_sample(emulators.distribution, parts, size, rng)
        return cls(emulators, points, weights, *emulators.bounds(points), parts, nearest)

    def refined(self, rng: np.random.Generator, *, inwards: bool = False) -> "Draft":
        """A larger sample, fitted to the widened set. `inwards` adds the way to it, for a curve."""
        if not self.may_fail:
            return self
        places = self.widened()
        points = self.points[places[resample(self.weights[places], 1500, rng)]]
        if points.shape[1] > sampling.SHAPED_DIMENSIONS:  # There, few points carry the weight.
            edge, emulators = self.low[places[-1]] + 1e-9, self.emulators
            moved = sampling.settled(
                lambda v: _low_end(emulators, v) - edge, emulators.distribution, points, rng, 1500
            )
            points = moved if len(moved) else points
        parts = [sampling.around(points, rng), *self.parts]
        if inwards:
            parts += [
                replace(parts[0], means=share * parts[0].means) for share in (0.35, 0.7, 1.15)
            ]
        return self._drawn(self.emulators, parts, self.nearest, _THOROUGH, rng)

    @cached_property
    def probability(self) -> float:
        return min(float(self.weights @ (self.mean < 0)), 1.0)

    @property
    def error(self) -> float:
        """The Monte Carlo error of `probability`."""
        own = np.std(self.weights * (self.mean < 0)) * len(self.weights) ** 0.5
        return float(np.hypot(own, self.probability * self.emulators.distribution.error))

    @cached_property
    def most(self) -> float:
        """The probability if the whole band fails."""
        return min(float(self.weights @ (self.low < 0)), 1.0)

    @property
    def may_fail(self) -> bool:
        return self.most > _NEGLIGIBLE

    @property
    def unsure(self) -> float:
        """The probability of the band, as a multiple of the failure probability."""
        band = float(self.weights @ ((self.low < 0) & (self.high >= 0)))
        return band / self.probability if self.probability > _NEGLIGIBLE else np.inf

    def widened(self) -> np.ndarray:
        """The places of the points nearest to failure that hold twice its probability, in order.

        They hold at least the whole band, and a rim beyond that.
        """
        order = np.argsort(self.low, kind="stable")
        wanted = max(2 * self.probability, 1.3 * self.most)
        return order[: np.searchsorted(np.cumsum(self.weights[order]), wanted) + 1]

    def failing(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """The places of equally weighted failing points; none if nothing fails."""
        weights = self.weights * (self.mean < 0)
        return resample(weights, count, rng) if self.probability > _NEGLIGIBLE else np.zeros(0, int)


def _low_end(emulators: Emulators, v: Floats) -> Floats:
    means, sd = emulators.predict(v)
    return emulators.joined(means - BAND * sd)
