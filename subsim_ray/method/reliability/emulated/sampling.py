"""Subset Simulation on an emulator, and an importance sample around what it finds.

The levels only have to find every region. Their probabilities come from importance sampling.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from subsim_ray.method.refine.proposal import log_prior
from subsim_ray.method.reliability.emulated.kriging import FEW_DIMENSIONS
from subsim_ray.method.reliability.inputs import Distribution
from subsim_ray.method.reliability.regions import clusters
from subsim_ray.model.types import Floats
from subsim_ray.stats.mixture import Mixture
from subsim_ray.stats.weights import kish_ess, resample

_PARTICLES, _P0, _MOVES = 500, 0.2, 2
_WIDENING = 2.5  # Levels under a density this much wider meet regions that no slope leads to.
_MOST_LEVELS = 22  # With P0 = 0.2, they reach a probability of 1e-15.
_MOST_WIDE_LEVELS = 8  # Under the wider density, these reach 11 standard deviations.
_ACCEPTANCE = 0.4
_SETTLING_MOVES = 12
SHAPED_DIMENSIONS = 10
"""Up to here, a cluster has points enough for a covariance."""


@dataclass
class _Particles:
    """Chains under the inputs' density to the power 1 / width², within a level of a margin."""

    margin: Callable[[Floats], Floats]
    distribution: Distribution
    points: Floats
    width: float
    step: float = 0.6

    def __post_init__(self) -> None:
        self.margins, self.logs = (
            self.margin(self.points),
            self.distribution.log_density(self.points),
        )
        self.keep(np.flatnonzero(self.logs > -np.inf))

    def keep(self, places: np.ndarray) -> None:
        self.points, self.margins = self.points[places], self.margins[places]
        self.logs = self.logs[places]

    def move(self, level: float, moves: int, rng: np.random.Generator) -> None:
        """By conditional sampling; under a likelihood, whose tail may be heavy, by random walk."""
        walks = self.distribution.likelihood is not None
        for _ in range(moves):
            here, count = self.points, len(self.points)
            steps = self.step * np.exp(0.6 * rng.standard_normal((count, 1)))
            steps = steps if walks else np.minimum(steps, 1.0)
            there = here if walks else np.sqrt(1 - steps**2) * here
            there = there + self.width * steps * rng.standard_normal(here.shape)
            margins, logs = self.margin(there), self.distribution.log_density(there)
            gain = logs - self.logs - (0.0 if walks else log_prior(there) - log_prior(here))
            taken = (margins <= level) & (gain / self.width**2 > -rng.exponential(size=count))
            here[taken], self.margins[taken] = there[taken], margins[taken]
            self.logs[taken] = logs[taken]
            self.step = min(self.step * np.exp(taken.mean() - _ACCEPTANCE), 10.0 if walks else 1.0)

    def narrow(self, rng: np.random.Generator) -> None:
        """Reduce the width as far towards 1 as leaves 40% of the particles effective."""
        for width in np.geomspace(1, self.width, 25)[:-1]:
            weights = np.exp((self.logs - self.logs.max()) * (width**-2 - self.width**-2))
            if kish_ess(weights / weights.sum()) > 0.4 * len(weights):
                break
        self.width = float(width)
        self.keep(resample(weights, _PARTICLES, rng))


def descend(
    margin: Callable[[Floats], Floats], distribution: Distribution, rng: np.random.Generator
) -> tuple[Floats, bool]:
    """Draws from where the margin is negative and True, or the lowest draws found and False."""
    dimension = distribution.draws.shape[1]
    wide = dimension <= FEW_DIMENSIONS
    draws = distribution.draws[resample(distribution.weights, _PARTICLES, rng)]
    width, most = (_WIDENING, _MOST_WIDE_LEVELS) if wide else (1.0, _MOST_LEVELS)
    # A tenth stay as they are, so that some are sure to meet the constraint.
    widths = np.where(np.arange(_PARTICLES) % 10, width, 1.0)[:, None]
    particles = _Particles(margin, distribution, widths * draws, width)
    for _ in range(most):
        level = max(float(np.quantile(particles.margins, _P0, method="lower")), 0.0)
        particles.keep(resample((particles.margins <= level).astype(float), _PARTICLES, rng))
        particles.move(level, _MOVES, rng)
        if level == 0:
            break
    for _ in range(40):
        if particles.width <= 1:
            break
        particles.narrow(rng)
        particles.move(level, _MOVES, rng)
    if not wide:  # Among many inputs, relatives share so much noise that it shifts their mean.
        particles.move(level, _SETTLING_MOVES, rng)
    return particles.points, level == 0


def settled(
    margin: Callable[[Floats], Floats],
    distribution: Distribution,
    starts: Floats,
    rng: np.random.Generator,
    count: int = _PARTICLES // 4,
) -> Floats:
    """Chains from the `starts` that fail, once they are in the probable part of their regions."""
    if not len(starts):
        return starts
    starts = starts[resample(np.ones(len(starts)), count, rng)]
    particles = _Particles(margin, distribution, starts, 1.0, step=0.4)
    particles.keep(np.flatnonzero(particles.margins <= 0))
    if len(particles.points):
        particles.move(0.0, _SETTLING_MOVES, rng)
    return particles.points


def around(points: Floats, rng: np.random.Generator) -> Mixture:
    """An importance density for the regions that some points lie in. It favours the small ones."""
    count, dimension = points.shape
    shaped = dimension <= SHAPED_DIMENSIONS
    labels = clusters(points, 8 if shaped else max(count // 375, 2), rng)
    unit, parts = np.eye(dimension), []
    for label in range(labels.max() + 1):
        own = points[labels == label]
        weight, mean = 0.7 * len(own) / count + 0.3 / (labels.max() + 1), own.mean(axis=0)
        if not shaped:
            parts.append((weight, mean, unit * max(float(points.var(axis=0).mean()), 0.25)))
            continue
        parts.append((weight, mean, unit))
        if len(own) > 2 * dimension:
            parts.append((weight, mean, 1.5 * np.cov(own.T).reshape(unit.shape) + 0.01 * unit))
    if not shaped:  # The mean of all has the least noise, which counts among many inputs.
        parts.append((1.0, points.mean(axis=0), parts[0][2]))
    weights, means, covariances = map(np.array, zip(*parts, strict=True))
    return Mixture.of(weights / weights.sum(), means, covariances)


def importance_sample(
    distribution: Distribution, parts: list[Mixture], size: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Points, and weights whose sum over any set is its probability. The first part gets half."""
    shares = np.array([max(len(parts) - 1.0, 1.0), *[1.0] * (len(parts) - 1)])
    whole = Mixture.standard(distribution.draws.shape[1])
    proposal = Mixture.joined([*parts, whole], [*(0.95 * shares / shares.sum()), 0.05])
    points = proposal.sample(size, rng)
    return points, np.exp(distribution.log_density(points) - proposal.log_density(points)) / size
