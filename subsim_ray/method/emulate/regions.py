"""The emulated posterior: a region about each optimum, with an emulator and samples of its own."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from subsim_ray.method.emulate import emulator as emulators
from subsim_ray.method.emulate.columns import Columns
from subsim_ray.method.emulate.density import log_likelihoods
from subsim_ray.method.emulate.descent import Descent, linear
from subsim_ray.method.emulate.emulator import Emulator, Form
from subsim_ray.method.emulate.runs import Runs, cell
from subsim_ray.method.emulate.search import Search
from subsim_ray.method.prior_draws import allowed
from subsim_ray.method.refine.proposal import log_prior, tempered
from subsim_ray.model.problem import Problem
from subsim_ray.model.types import Bools, Floats, Ints
from subsim_ray.stats import smc
from subsim_ray.stats.mixture import Mixture, fit_mixture
from subsim_ray.stats.weights import kish_ess, resample

MOST_REGIONS = 8
_FARTHEST = 8.0  # normal score
_MOST_COMPONENTS = 10
WIDE = 0.5
_DEFENCE = 0.25
_FEW_DIMENSIONS = 16  # in which a mixture of several components can be fitted


@dataclass(frozen=True)
class Region:
    """Where the posterior about one optimum lies, as far as is known."""

    descent: int
    row: int
    """The run at which the descent stood when the region was laid out."""
    outline: Mixture
    """A little wider than the posterior."""
    reach: Mixture
    """The same for the likelihood to the power `WIDE`, whose bulk is the posterior's tails."""
    form: Form | None = None

    def proposal(self, shares: tuple[float, float, float] = (0.6, 0.3, 0.1)) -> Mixture:
        """The outline, the reach, and a wider copy of that."""
        parts = self.outline, self.reach, tempered(self.reach, _DEFENCE)
        return Mixture(
            np.concatenate([part.weights * s for part, s in zip(parts, shares, strict=True)]),
            np.concatenate([part.means for part in parts]),
            np.concatenate([part.factors for part in parts]),
        )


@dataclass(frozen=True)
class Patch:
    """The emulated posterior in one region: where its outline is higher than any other."""

    problem: Problem
    index: int
    outlines: Sequence[Mixture]
    emulator: Emulator

    def contains(self, u: Floats) -> Bools:
        inside = (np.abs(u).max(axis=1) < _FARTHEST) & (_owners(self.outlines, u) == self.index)
        inside[inside] = allowed(self.problem, u[inside])
        return np.asarray(inside)

    def log_likelihoods(self, u: Floats, values: Floats) -> Floats:
        """Were the solver not to fail."""
        return log_likelihoods(
            self.problem, values, lambda rows: self.emulator.outputs(u[rows], values[rows])
        )

    def log_density(self, u: Floats, power: float = 1.0) -> Floats:
        """The prior times a power of the emulated likelihood."""
        found, inside = np.full(len(u), -np.inf), self.contains(u)
        u = u[inside]
        values = self.problem.prior.values(u)
        logs = self.log_likelihoods(u, values) + self.emulator.log_trust(
            self.emulator.error(u, values)
        )
        found[inside] = log_prior(u) + power * logs + self.emulator.log_success(u, values)
        return found


@dataclass(frozen=True)
class Sampled:
    """A region after its emulator has been fitted and sampled."""

    region: Region
    patch: Patch
    sample: smc.Sample


def laid_out(problem: Problem, runs: Runs, search: Search, known: Sequence[Region]) -> list[Region]:
    """A region for each optimum with weight. A new one has the outline of Laplace's normal."""
    assert search.columns is not None
    old, regions = {(region.descent, region.row): region for region in known}, []
    for index in search.optima()[:MOST_REGIONS]:
        descent = search.descents[index]
        if (region := old.get((index, descent.row))) is None:
            outline = _laplace(problem, runs, descent, search.columns)
            region = Region(index, descent.row, outline, tempered(outline, WIDE))
        regions.append(region)
    return regions


def emulated(
    problem: Problem,
    runs: Runs,
    columns: Columns,
    regions: Sequence[Region],
    tests: Bools,
    size: int,
    rng: np.random.Generator,
) -> list[Sampled]:
    """Fit each region's emulator, and draw up to `size` samples of it."""
    outlines = [region.proposal() for region in regions]
    owners, found = _owners(outlines, runs.u), []
    for index, region in enumerate(regions):
        cloud = region.outline.sample(1000 + 10 * problem.prior.dimension, rng)
        cloud = np.clip(cloud, -_FARTHEST, _FARTHEST)
        # Regions that touch share their runs. The search's have any noise parameters.
        own = _marginal(outlines[index], columns.solver)
        edge = own.log_density(cloud[:, columns.solver]).min() - 3
        near = (owners == index) | (own.log_density(runs.u[:, columns.solver]) > edge)
        near[region.row] = True
        emulator = emulators.fit(problem, runs, columns, near, tests, cloud, region.form)
        patch = Patch(problem, index, outlines, emulator)
        found.append(_settled(replace(region, form=emulator.form), patch, size, rng))
    return found


def resampled(parts: Sequence[Sampled], size: int, rng: np.random.Generator) -> list[Sampled]:
    """With up to `size` samples in the greatest region. Chains cost far more, and give fewer."""
    top, found = max(part.sample.log_integral for part in parts), []
    for part in parts:
        own = size * np.exp(part.sample.log_integral - top) / (4 if part.sample.tempered else 1)
        if own > len(part.sample.weights):
            like = part.region.proposal()
            part = replace(part, sample=smc.sample(part.patch.log_density, like, int(own), rng))
        found.append(part)
    return found


def stakes(points: Floats, weights: Floats, at: Floats) -> Floats:
    """How much a point counts for the means and variances of some samples: 2 on average."""
    centre = weights @ points
    found: Floats = 1 + np.mean((at - centre) ** 2 / (weights @ (points - centre) ** 2 + 1e-300), 1)
    return found


def _settled(region: Region, patch: Patch, size: int, rng: np.random.Generator) -> Sampled:
    """Sample, and fit the outlines to the samples, until that gains little."""
    few = patch.problem.prior.dimension <= _FEW_DIMENSIONS
    for _ in range(3 if few else 0):
        # Chains follow a bent ridge beyond the last outline, where no draw from it would land.
        like = region.proposal((0.1, 0.7, 0.2))
        wide = smc.tempered(partial(patch.log_density, power=WIDE), like, size, rng)
        if wide.log_integral == -np.inf:
            break
        region = replace(region, reach=_outline(wide, rng))
        if _grown(like, region.reach, wide) < 0.6:
            break
    for attempt in range(3 if few else 1):
        sample = smc.sample(patch.log_density, region.proposal(), size, rng)
        if sample.log_integral == -np.inf:
            break
        outline = _outline(sample, rng)
        region = replace(
            region, outline=outline, reach=region.reach if few else tempered(outline, WIDE)
        )
        if not sample.tempered and (attempt or kish_ess(sample.weights) > size / 5):
            break
    return Sampled(region, patch, sample)


def _grown(old: Mixture, new: Mixture, sample: smc.Sample) -> float:
    """How much better the new outline fits the samples, in log units."""
    weights = sample.weights * stakes(sample.points, sample.weights, sample.points)
    gains = new.log_density(sample.points) - old.log_density(sample.points)
    return float(weights @ gains / weights.sum())


def _outline(sample: smc.Sample, rng: np.random.Generator) -> Mixture:
    """Fitted with more weight on the tails, which it would otherwise never grow into."""
    points, dimension = sample.points, sample.points.shape[1]
    weights = sample.weights * stakes(points, sample.weights, points)
    weights /= weights.sum()
    if dimension > _FEW_DIMENSIONS:
        return _with_prior_across(fit_mixture(points, weights, rng, 1), len(set(sample.groups)))
    rows, counts = np.unique(resample(weights, 1500, rng), return_counts=True)
    components = int(np.clip(kish_ess(weights) // (4 * dimension + 20), 1, _MOST_COMPONENTS))
    return fit_mixture(points[rows], counts / counts.sum(), rng, components)


def _with_prior_across(outline: Mixture, count: int) -> Mixture:
    """With the prior's variance along axes where `count` samples cannot tell the two apart."""
    variances, axes = np.linalg.eigh(outline.covariances[0])
    chance = np.sqrt(len(variances) / count)
    variances[np.abs(np.sqrt(variances) - 1) < min(chance, 0.4)] = 1.0
    return Mixture.of(outline.weights, outline.means, ((axes * variances) @ axes.T)[None])


def _laplace(problem: Problem, runs: Runs, descent: Descent, columns: Columns) -> Mixture:
    shape = linear(problem, runs, descent, columns).quadratic(columns.noise)
    order = np.argsort(np.append(columns.solver, columns.noise))
    root = (shape.axes / np.sqrt(shape.precisions))[order]
    # A discrete parameter fills its cell, however sharply the data fix it.
    whole = np.flatnonzero(columns.discrete)
    ends = cell(problem.prior, descent.u[None], whole, problem.prior.values(descent.u)[None, whole])
    cells = np.zeros((len(order), len(whole)))
    cells[whole, np.arange(len(whole))] = np.minimum((ends[1, 0] - ends[0, 0]) / 3, 1.0)
    return Mixture.of_roots(np.ones(1), descent.u[None], np.hstack([root, cells])[None])


def _owners(outlines: Sequence[Mixture], u: Floats) -> Ints:
    if len(outlines) == 1:
        return np.zeros(len(u), dtype=np.int64)
    return np.asarray(np.argmax([outline.log_density(u) for outline in outlines], axis=0))


def _marginal(mixture: Mixture, columns: Ints) -> Mixture:
    return Mixture.of_roots(mixture.weights, mixture.means[:, columns], mixture.factors[:, columns])
