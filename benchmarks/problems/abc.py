"""Problems whose ABC posterior and evidence are known, and the scores that follow from that."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

import subsim_ray as ss
from benchmarks.paths import ROOT
from examples.influenza import model as influenza
from examples.ma2 import model as ma2
from subsim_ray.model.distances import DISTANCES
from subsim_ray.model.errors import ResultWarning
from subsim_ray.model.types import Floats, Params, Simulator


@dataclass(frozen=True)
class Reference:
    """The evidence, and each parameter's posterior mean and standard deviation."""

    evidence: float
    mean: Sequence[float]
    sd: Sequence[float]

    def true_ess(self, means: ArrayLike) -> tuple[float, float]:
        """How many independent draws would give means this good, and that figure's error.

        `means` has one row a run. Squared errors are averaged over runs and parameters, in
        units of the posterior variance, so bias counts against a method as noise does.
        """
        errors = np.mean(((np.asarray(means) - self.mean) / self.sd) ** 2, axis=1)
        ess = 1 / errors.mean()
        return float(ess), float(ess**2 * stats.sem(errors))


@dataclass(frozen=True)
class Model:
    """A problem in a form that this package and the other samplers can all take.

    For the others, parameters are rows in the order of `prior`. `log_prior` states the prior
    again for them, with its constraint, normalised and far quicker than SciPy.
    """

    prior: dict[str, Any]
    log_prior: Callable[[Floats], Floats]
    simulator: Simulator
    observed: Floats
    distance: str = "euclidean"
    summary: Callable[[Floats], Floats] | None = None
    constraint: Callable[[Params], bool] | None = None

    def problem(self) -> ss.Problem:
        return ss.Problem(
            prior=self.prior,
            simulator=self.simulator,
            observed=self.observed,
            summary=self.summary,
            distance=self.distance,
            constraint=self.constraint,
        )

    def sample(self, seed: int, **options: Any) -> ss.Result:
        """Run this package in this process. The benchmarks judge the result, so it is silent."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ResultWarning)
            return ss.sample(self.problem(), seed=seed, backend="serial", progress=False, **options)

    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        """`n` rows from the prior."""
        rows = np.empty((0, len(self.prior)))
        while len(rows) < n:
            more = np.column_stack([p.rvs(n, random_state=rng) for p in self.prior.values()])
            rows = np.vstack([rows, more[np.isfinite(self.log_prior(more))]])
        return rows[:n]

    def distance_at(self, row: Floats, rng: np.random.Generator) -> float:
        """Simulate once, and say how far the output is from the data."""
        output = self.simulator(dict(zip(self.prior, row.tolist(), strict=True)), rng)
        summary = self.summary or np.asarray
        return DISTANCES[self.distance](summary(output), summary(self.observed))

    def distances_at(self, rows: Floats, rng: np.random.Generator) -> Floats:
        return np.array([self.distance_at(row, rng) for row in rows])

    def rows(self, samples: dict[str, Floats]) -> Floats:
        return np.column_stack([samples[name] for name in self.prior])


@dataclass(frozen=True, kw_only=True)
class Case(Model):
    """A model with a tolerance to reach, the calls allowed for that, and the right answer."""

    tolerance: float
    budget: int
    reference: Reference


def moments(rows: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The weighted mean and standard deviation of each column."""
    mean = np.average(rows, axis=0, weights=weights)
    return mean, np.sqrt(np.average((rows - mean) ** 2, axis=0, weights=weights))


@dataclass(frozen=True)
class Population:
    """A weighted sample of parameter rows, and the simulations spent up to its completion."""

    rows: Floats
    weights: Floats
    calls: int


def example_data(path: str) -> Floats:
    """The second column of an example's table, which starts with a comment and a header."""
    return np.loadtxt(
        ROOT / "examples" / path, delimiter=",", skiprows=2, usecols=1, encoding="utf-8"
    )


def normal_case(observed: ArrayLike, noise: float, tolerance: float, budget: int) -> Case:
    """Standard normal parameters seen through normal noise, with the exact ABC answer."""
    observed = np.asarray(observed, dtype=float)
    size, variance = len(observed), 1 + noise**2
    # The output is normal, so its moments within a ball are noncentral chi-squared integrals.
    shift = -observed / math.sqrt(variance)
    mass, first, second = (
        stats.ncx2.cdf(tolerance**2 / variance, size + extra, shift @ shift) for extra in (0, 2, 4)
    )
    output_mean = observed * (1 - first / mass)
    output_variance = variance * (first / mass + shift**2 * (second / mass - (first / mass) ** 2))
    return Case(
        prior={f"x{i}": stats.norm() for i in range(size)},
        log_prior=lambda rows: -0.5 * ((rows**2).sum(axis=-1) + size * math.log(2 * math.pi)),
        simulator=lambda params, rng: list(params.values()) + noise * rng.standard_normal(size),
        observed=observed,
        tolerance=tolerance,
        budget=budget,
        reference=Reference(
            evidence=float(mass),
            mean=(output_mean / variance).tolist(),
            sd=np.sqrt(noise**2 / variance + output_variance / variance**2).tolist(),
        ),
    )


def _triangle(rows: Floats) -> Floats:
    first, second = rows.T
    return np.where((abs(first) - 1 < second) & (second < 1), -math.log(4), -np.inf)


# Two normal densities cut at zero, and an exponential one.
_INFLUENZA_SCALE = math.log(2 * math.pi * 0.5 * 0.2 * stats.norm.cdf(2) * stats.norm.cdf(0.8))


def _influenza_prior(rows: Floats) -> Floats:
    beta, gamma, k = rows.T
    density = -0.5 * (beta - 2) ** 2 - 0.5 * ((gamma - 0.4) / 0.5) ** 2 - k / 0.2
    return np.where((beta > 0) & (gamma > 0) & (k > 0), density - _INFLUENZA_SCALE, -np.inf)


# References that are not exact come from `python -m benchmarks.problems.references`. Their standard
# errors are 0.4% (MA(2)) and 1% (influenza) in evidence, and 0.006 and 0.02 sd in the means.
MA2 = Case(
    prior={"theta1": stats.uniform(-2, 4), "theta2": stats.uniform(-1, 2)},
    log_prior=_triangle,
    constraint=ma2.invertible,
    simulator=ma2.simulate,
    observed=np.array([720.0, 200.0]),
    distance="squared",
    tolerance=2250,
    budget=6000,
    reference=Reference(0.001493, mean=(0.6056, 0.2031), sd=(0.0455, 0.0620)),
)

INFLUENZA = Case(
    prior={
        "beta": stats.truncnorm(-2, np.inf, 2, 1),
        "gamma": stats.truncnorm(-0.8, np.inf, 0.4, 0.5),
        "k": stats.expon(scale=0.2),
    },
    log_prior=_influenza_prior,
    simulator=influenza.simulate,
    summary=influenza.log_counts,
    observed=example_data("influenza/data.csv"),
    tolerance=1.5,
    budget=6000,
    reference=Reference(0.000815, mean=(1.7642, 0.5660, 0.0663), sd=(0.0636, 0.0574, 0.0696)),
)

TEN = normal_case(np.linspace(-1.5, 1.5, 10), noise=0.3, tolerance=1.8, budget=10_000)

CASES = {"ma2": MA2, "influenza": INFLUENZA, "ten": TEN}
