"""Problems whose ABC posterior and evidence are known by quadrature or enumeration."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

import subsim_ray as ss


@dataclass(frozen=True)
class Case:
    """`mean` and `sd` are those of the first column of the samples."""

    problem: ss.Problem
    tolerance: float
    log_evidence: float
    mean: float
    sd: float


def _case(problem: ss.Problem, tolerance: float, first: Any, prior: Any, hit: Any) -> Case:
    """From a grid: the first parameter, the prior's weight and P(distance <= tolerance) on it."""
    posterior = prior * hit / np.sum(prior * hit)
    mean = float(np.sum(posterior * first))
    sd = float(np.sqrt(np.sum(posterior * (first - mean) ** 2)))
    return Case(problem, tolerance, float(np.log(np.sum(prior * hit) / np.sum(prior))), mean, sd)


def _within(distribution: Any, observed: float, tolerance: float) -> Any:
    return distribution.cdf(observed + tolerance) - distribution.cdf(observed - tolerance)


def continuous() -> Case:
    prior, grid = stats.norm(0, 2), np.linspace(-12, 12, 20001)
    problem = ss.Problem({"m": prior}, lambda p, rng: rng.normal(p["m"], 0.5), 3.0)
    return _case(problem, 0.1, grid, prior.pdf(grid), _within(stats.norm(grid, 0.5), 3, 0.1))


def skewed() -> Case:
    prior, grid = stats.lognorm(1.5), np.geomspace(1e-5, 1e5, 20001)
    problem = ss.Problem({"scale": prior}, lambda p, rng: rng.gamma(6, p["scale"]), 40.0)
    hit = _within(stats.gamma(6, scale=grid), 40, 3)
    return _case(problem, 3.0, grid, prior.pdf(grid) * grid, hit)


def discrete() -> Case:
    grid = np.arange(1, 201)
    prior = {"n": stats.randint(1, 201)}
    problem = ss.Problem(prior, lambda p, rng: rng.binomial(p["n"], 0.5), 12)
    return _case(problem, 0.0, grid, np.ones(200), stats.binom(grid, 0.5).pmf(12))


def constrained() -> Case:
    problem = ss.Problem(
        {"a": stats.uniform(0, 1), "b": stats.uniform(0, 1)},
        lambda p, rng: rng.normal((p["a"], p["b"]), 0.05),
        [0.5, 0.5],
        constraint=lambda p: p["a"] < p["b"],
    )
    a, b = np.meshgrid(*[(np.arange(400) + 0.5) / 400] * 2)
    hit = stats.ncx2(2, ((a - 0.5) ** 2 + (b - 0.5) ** 2) / 0.05**2).cdf(1.0)
    return _case(problem, 0.05, a, (a < b) + 0.5 * (a == b), hit)


def conditional() -> Case:
    problem = ss.Problem(
        {"m": stats.norm(0, 1), "t": lambda p: stats.Normal(mu=p["m"], sigma=0.5)},
        lambda p, rng: rng.normal(p["t"], 0.2),
        2.0,
    )
    grid = np.linspace(-8, 8, 20001)
    hit = _within(stats.norm(grid, np.hypot(0.5, 0.2)), 2, 0.1)
    return _case(problem, 0.1, grid, stats.norm.pdf(grid), hit)


def two_modes() -> Case:
    prior, grid = stats.norm(0.5, 2), np.linspace(-12, 12, 100001)
    problem = ss.Problem({"m": prior}, lambda p, rng: rng.normal(p["m"] ** 2, 0.1), 4.0)
    return _case(problem, 0.05, grid, prior.pdf(grid), _within(stats.norm(grid**2, 0.1), 4, 0.05))


def hundred_dimensions() -> Case:
    # The first component matters most, and the other 99 add up to a variance of 0.75.
    weights = np.array([0.5, *[np.sqrt(0.75 / 99)] * 99])
    problem = ss.Problem(
        {"x": stats.norm(np.zeros(100), 1)}, lambda p, rng: rng.normal(weights @ p["x"], 0.2), 3.0
    )
    grid = np.linspace(-9, 9, 20001)
    hit = _within(stats.norm(0.5 * grid, np.sqrt(0.75 + 0.2**2)), 3, 0.2)
    return _case(problem, 0.2, grid, stats.norm.pdf(grid), hit)


CASES: dict[str, Callable[[], Case]] = {
    "continuous": continuous,
    "skewed": skewed,
    "discrete": discrete,
    "constrained": constrained,
    "conditional": conditional,
    "two modes": two_modes,
    "100 dimensions": hundred_dimensions,
}


def deep(dimension: int, radius: float, sd: float, tolerance: float) -> Case:
    """Standard normal parameters seen through normal noise, with data this far from the origin."""
    data, variance = np.eye(dimension)[0] * radius, 1 + sd**2
    problem = ss.Problem(
        {"x": stats.norm(np.zeros(dimension))}, lambda p, rng: rng.normal(p["x"], sd), data
    )
    inside = [
        stats.ncx2.cdf(tolerance**2 / variance, dimension + more, radius**2 / variance)
        for more in (0, 2)
    ]
    mean = radius * (1 - inside[1] / inside[0]) / variance
    return Case(problem, tolerance, math.log(inside[0]), mean, math.nan)


DEEP = {
    "2 parameters, far in the tail": deep(2, 4.7, 0.3, 0.3),
    "5 parameters, in the tail": deep(5, 4.0, 0.2, 0.6),
    "2 parameters, narrow": deep(2, 0.5, 0.002, 0.0015),
}
