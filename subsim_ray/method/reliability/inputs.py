"""The distribution of the inputs: the prior within its constraint, or an emulated posterior."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from subsim_ray.method.prior_draws import allowed
from subsim_ray.method.refine.proposal import log_prior
from subsim_ray.method.reliability.emulated.kriging import Kriging, Points, Shape, tuned
from subsim_ray.method.reliability.regions import Frame
from subsim_ray.model.problem import Problem
from subsim_ray.model.types import Bools, Floats
from subsim_ray.stats import smc
from subsim_ray.stats.mixture import Mixture, fit_mixture
from subsim_ray.stats.weights import equal_weights, log_sum_exp

_DRAWS = 4000  # They give the normalising constant to about 2%.
_WIDE_RANGE = 3.0  # A positive output that spans this factor is emulated as its logarithm.
FARTHEST = 7.5
"""No run is planned beyond this normal score, unless the data put the posterior there."""


@dataclass(frozen=True, eq=False)
class EmulatedLikelihood:
    """The likelihood of a calibration problem, from a Gaussian process of its outputs.

    The problem's parameters are the first columns of the scores.
    """

    problem: Problem
    inputs: Callable[[Floats], Points]
    process: Kriging
    logged: Bools
    centre: Floats
    spread: Floats

    @classmethod
    def of(
        cls, problem: Problem, inputs: Callable[[Floats], Points], u: Floats, outputs: Floats
    ) -> "EmulatedLikelihood":
        points, least = inputs(u[:, : problem.prior.dimension]), outputs.min(axis=0)
        logged = (least > 0) & (outputs.max(axis=0) > _WIDE_RANGE * least)
        outputs = np.where(logged, np.log(np.where(logged, outputs, 1.0)), outputs)
        centre, spread = outputs.mean(axis=0), outputs.std(axis=0) * outputs.shape[1] ** 0.5
        standard = (outputs - centre) / np.where(spread > 0, spread, 1.0)
        # The kernel depends on the outputs only through their Gram matrix, which this keeps.
        compact = np.asarray(np.linalg.qr(standard.T, mode="r")).T
        shape = tuned(Shape.usual(problem.prior.dimension), points, compact, 40)[0]
        return cls(problem, inputs, Kriging.of(shape, points, standard), logged, centre, spread)

    def __call__(self, u: Floats) -> Floats:
        """The log likelihood at rows of scores."""
        own = np.clip(u[:, : self.problem.prior.dimension], -30, 30)
        outputs = self.centre + self.spread * self.process.mean(self.inputs(own))
        outputs = np.where(self.logged, np.exp(np.minimum(outputs, 300)), outputs)
        with np.errstate(all="ignore"):
            return self.problem.log_likelihoods(outputs, self.problem.prior.values(own))


@dataclass(frozen=True, eq=False)
class Distribution:
    """The inputs' density in the coordinates of `frame`, in which it is about standard normal.

    `draws` and `weights` are a sample of it, in those coordinates.
    """

    problem: Problem
    likelihood: EmulatedLikelihood | None
    frame: Frame
    log_total: float
    """The log of the integral over the scores of the prior, the constraint and the likelihood."""
    draws: Floats
    weights: Floats
    error: float = 0.0
    """The standard error of `log_total`."""

    @classmethod
    def of(
        cls, problem: Problem, likelihood: EmulatedLikelihood | None, rng: np.random.Generator
    ) -> "Distribution | None":
        """None if no draw has any density."""
        dimension = problem.prior.dimension
        u, frame = rng.standard_normal((_DRAWS, dimension)), Frame.standard(dimension)
        if likelihood is None and problem.constraint is None:
            return cls(problem, None, frame, 0.0, u, equal_weights(_DRAWS))
        logs = np.zeros(_DRAWS)
        if likelihood is not None:
            size = likelihood.problem.prior.dimension
            found = smc.sample(
                lambda x: log_prior(x) + likelihood(x), Mixture.standard(size), 1000, rng
            )
            fit = fit_mixture(found.points, found.weights, rng, 3)
            proposal = Mixture.joined([fit, fit.widened(4.0)], [0.7, 0.3])
            own = u[:, :size] = proposal.sample(_DRAWS, rng)
            logs = log_prior(own) + likelihood(own) - proposal.log_density(own)
        logs[~allowed(problem, u)] = -np.inf
        if (total := float(log_sum_exp(logs))) == -np.inf:
            return None
        weights = np.exp(logs - total)
        if likelihood is not None:
            frame = Frame.fitted(u, weights, likelihood.problem.prior.dimension)
        error = float(np.sqrt(max(weights @ weights - 1 / _DRAWS, 0.0)))
        total -= np.log(_DRAWS)
        return cls(problem, likelihood, frame, total, frame.from_scores(u), weights, error)

    def log_density(self, v: Floats) -> Floats:
        u = self.frame.scores(v)
        found = log_prior(u) + self.frame.log_volume - self.log_total
        if self.likelihood is not None:
            found += self.likelihood(u)
        return np.where(allowed(self.problem, np.clip(u, -30, 30)), found, -np.inf)

    def within_reach(self, v: Floats) -> Floats:
        """The scores of some points, cut off where solvers and distributions lose their sense."""
        reach = np.maximum(FARTHEST, np.abs(self.frame.centre) + 2)
        return np.asarray(np.clip(self.frame.scores(v), -reach, reach))
