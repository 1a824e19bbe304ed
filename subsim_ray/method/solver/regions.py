"""The emulated posterior: a region about each optimum, with an emulator of its own."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from subsim_ray.method.prior_draws import allowed
from subsim_ray.method.refine.proposal import log_prior, tempered
from subsim_ray.method.scores import FARTHEST
from subsim_ray.method.search.columns import Columns
from subsim_ray.method.search.density import log_likelihoods
from subsim_ray.method.search.descent import linearised
from subsim_ray.method.search.multistart import Search
from subsim_ray.method.search.runs import Runs
from subsim_ray.method.solver import emulator as emulators
from subsim_ray.method.solver.emulator import Configuration, Emulator
from subsim_ray.model.problem import Problem
from subsim_ray.model.types import Bools, Floats, Ints
from subsim_ray.stats.mixture import Mixture

MOST_REGIONS = 8
TAIL_POWER = 0.5
"""With the likelihood to this power, the bulk of the samples lies in the posterior's tails."""
_DEFENSIVE_POWER = 0.25  # The widest part of a proposal is tempered by this further power.


@dataclass(frozen=True)
class PosteriorMixtures:
    """Two Gaussian mixtures that approximate a region's posterior, to propose samples from."""

    bulk: Mixture
    """This one is a little wider than the posterior."""
    tails: Mixture
    """This one approximates the prior times the likelihood to the power `TAIL_POWER`."""

    @classmethod
    def about(cls, bulk: Mixture) -> "PosteriorMixtures":
        return cls(bulk, tempered(bulk, TAIL_POWER))

    def proposal(self, shares: tuple[float, float, float] = (0.7, 0.22, 0.08)) -> Mixture:
        """A defensive mixture of the bulk, the tails and a wider copy of the tails."""
        widest = tempered(self.tails, _DEFENSIVE_POWER)
        return Mixture.joined([self.bulk, self.tails, widest], shares)


@dataclass(frozen=True)
class Region:
    """What is kept between passes about the posterior near the optimum of one descent."""

    descent: int
    row: int
    """The run at which the descent stood when the region was laid out."""
    mixtures: PosteriorMixtures
    config: Configuration | None = None
    log_mass: float = 0.0
    """The log of the emulated evidence within it, before any constraint is allowed for."""


@dataclass(frozen=True)
class RegionPosterior:
    """The emulated posterior in one region: where `proposals[index]` is the densest of them."""

    problem: Problem
    columns: Columns
    region: Region
    index: int
    proposals: Sequence[Mixture]
    emulator: Emulator

    def contains(self, u: Floats) -> Bools:
        inside = (np.abs(u).max(axis=1) < FARTHEST) & (region_of(self.proposals, u) == self.index)
        inside[inside] = allowed(self.problem, u[inside])
        return np.asarray(inside)

    def log_likelihoods(self, u: Floats, values: Floats) -> Floats:
        """The log-likelihoods of the emulated outputs, with no allowance for failed runs."""
        return log_likelihoods(
            self.problem, values, lambda rows: self.emulator.outputs(u[rows], values[rows])
        )

    def log_density(self, u: Floats, power: float = 1.0) -> Floats:
        """The log of prior * (likelihood * trust)^power * chance of success; -inf outside."""
        found, inside = np.full(len(u), -np.inf), self.contains(u)
        u = u[inside]
        values = self.problem.prior.values(u)
        logs = self.log_likelihoods(u, values) + self.emulator.log_trust(u, values)
        found[inside] = log_prior(u) + power * logs + self.emulator.log_success(u, values)
        return found


def current_regions(
    problem: Problem, runs: Runs, search: Search, known: Sequence[Region]
) -> list[Region]:
    """A region for each optimum with weight. A new one starts from Laplace's approximation."""
    assert search.columns is not None
    old, regions = {(region.descent, region.row): region for region in known}, []
    for index in search.optima()[:MOST_REGIONS]:
        descent = search.descents[index]
        if (region := old.get((index, descent.row))) is None:
            normal = linearised(problem, runs, descent, search.columns).laplace()
            region = Region(index, descent.row, PosteriorMixtures.about(normal))
        regions.append(region)
    return regions


def fit_regions(
    problem: Problem,
    runs: Runs,
    search: Search,
    regions: Sequence[Region],
    tests: Bools,
    rng: np.random.Generator,
) -> list[RegionPosterior]:
    """Fit an emulator to the runs in and beside each region."""
    columns = search.columns
    assert columns is not None
    proposals = [region.mixtures.proposal() for region in regions]
    owner, found = region_of(proposals, runs.u), []
    for index, region in enumerate(regions):
        cloud = region.mixtures.bulk.sample(1000 + 10 * problem.prior.dimension, rng)
        cloud = np.clip(cloud, -FARTHEST, FARTHEST)
        # Regions that touch share their runs. The search's have any noise parameters.
        own = _marginal(proposals[index], columns.solver)
        edge = own.log_density(cloud[:, columns.solver]).min() - 3
        near = (owner == index) | (own.log_density(runs.u[:, columns.solver]) > edge)
        near[region.row] = True
        optimum = search.descents[region.descent]
        emulator = emulators.fit(problem, runs, columns, near, tests, cloud, optimum, region.config)
        fitted = replace(region, config=emulator.config)
        found.append(RegionPosterior(problem, columns, fitted, index, proposals, emulator))
    return found


def region_of(proposals: Sequence[Mixture], u: Floats) -> Ints:
    """For each row of scores, the place of the mixture that has the highest density there."""
    if len(proposals) < 2:
        return np.zeros(len(u), dtype=np.int64)
    return np.asarray(np.argmax([proposal.log_density(u) for proposal in proposals], axis=0))


def _marginal(mixture: Mixture, columns: Ints) -> Mixture:
    return Mixture.of_roots(mixture.weights, mixture.means[:, columns], mixture.factors[:, columns])
