"""The emulated posterior: a region about each optimum, with an emulator of its own."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from subsim_ray.method.prior_draws import allowed
from subsim_ray.method.refine.proposal import log_prior, tempered
from subsim_ray.method.scores import FARTHEST
from subsim_ray.method.search.columns import Columns
from subsim_ray.method.search.density import log_likelihoods
from subsim_ray.method.search.descent import linear
from subsim_ray.method.search.multistart import Search
from subsim_ray.method.search.runs import Runs
from subsim_ray.method.solver import emulator as emulators
from subsim_ray.method.solver.emulator import Emulator, Form
from subsim_ray.model.problem import Problem
from subsim_ray.model.types import Bools, Floats, Ints
from subsim_ray.stats.mixture import Mixture

MOST_REGIONS = 8
WIDE = 0.5
"""A power of the likelihood whose bulk is the posterior's tails."""
_DEFENCE = 0.25  # a further power, for the widest part of a proposal


@dataclass(frozen=True)
class Outline:
    """Mixtures that are like a posterior."""

    core: Mixture
    """A little wider than it."""
    reach: Mixture
    """The same for the likelihood to the power `WIDE`."""

    @classmethod
    def about(cls, core: Mixture) -> "Outline":
        return cls(core, tempered(core, WIDE))

    def proposal(self, shares: tuple[float, float, float] = (0.7, 0.22, 0.08)) -> Mixture:
        """The core, the reach, and a wider copy of that."""
        return Mixture.joined([self.core, self.reach, tempered(self.reach, _DEFENCE)], shares)


@dataclass(frozen=True)
class Region:
    """Where the posterior about one optimum lies, as far as is known."""

    descent: int
    row: int
    """The run at which the descent stood when the region was laid out."""
    outline: Outline
    form: Form | None = None
    log_mass: float = 0.0
    """The log of the emulated evidence within it, before any constraint is allowed for."""


@dataclass(frozen=True)
class Patch:
    """The emulated posterior in one region: where its outline is higher than any other."""

    problem: Problem
    columns: Columns
    region: Region
    index: int
    outlines: Sequence[Mixture]
    emulator: Emulator

    def contains(self, u: Floats) -> Bools:
        inside = (np.abs(u).max(axis=1) < FARTHEST) & (owners(self.outlines, u) == self.index)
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
        logs = self.log_likelihoods(u, values) + self.emulator.log_trust(u, values)
        found[inside] = log_prior(u) + power * logs + self.emulator.log_success(u, values)
        return found


def laid_out(problem: Problem, runs: Runs, search: Search, known: Sequence[Region]) -> list[Region]:
    """A region for each optimum with weight. A new one has the outline of Laplace's normal."""
    assert search.columns is not None
    old, regions = {(region.descent, region.row): region for region in known}, []
    for index in search.optima()[:MOST_REGIONS]:
        descent = search.descents[index]
        if (region := old.get((index, descent.row))) is None:
            normal = linear(problem, runs, descent, search.columns).laplace()
            region = Region(index, descent.row, Outline.about(normal))
        regions.append(region)
    return regions


def patches(
    problem: Problem,
    runs: Runs,
    search: Search,
    regions: Sequence[Region],
    tests: Bools,
    rng: np.random.Generator,
) -> list[Patch]:
    """Fit each region's emulator."""
    columns = search.columns
    assert columns is not None
    outlines = [region.outline.proposal() for region in regions]
    owner, found = owners(outlines, runs.u), []
    for index, region in enumerate(regions):
        cloud = region.outline.core.sample(1000 + 10 * problem.prior.dimension, rng)
        cloud = np.clip(cloud, -FARTHEST, FARTHEST)
        # Regions that touch share their runs. The search's have any noise parameters.
        own = _marginal(outlines[index], columns.solver)
        edge = own.log_density(cloud[:, columns.solver]).min() - 3
        near = (owner == index) | (own.log_density(runs.u[:, columns.solver]) > edge)
        near[region.row] = True
        optimum = search.descents[region.descent]
        emulator = emulators.fit(problem, runs, columns, near, tests, cloud, optimum, region.form)
        fitted = replace(region, form=emulator.form)
        found.append(Patch(problem, columns, fitted, index, outlines, emulator))
    return found


def owners(outlines: Sequence[Mixture], u: Floats) -> Ints:
    """For each row of scores, the place of the mixture that has the highest density there."""
    if len(outlines) < 2:
        return np.zeros(len(u), dtype=np.int64)
    return np.asarray(np.argmax([outline.log_density(u) for outline in outlines], axis=0))


def _marginal(mixture: Mixture, columns: Ints) -> Mixture:
    return Mixture.of_roots(mixture.weights, mixture.means[:, columns], mixture.factors[:, columns])
