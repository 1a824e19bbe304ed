"""Six tasks of the benchmark of Lueckmann, Boelts, Greenberg, Gonçalves and Macke (2021).

The original is at github.com/sbi-benchmark/sbibm. Each task has one vector parameter, `theta`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from benchmarks.problems.runge_kutta import Pair, solve
from subsim_ray.model.types import Floats, Params, Simulator


@dataclass(frozen=True)
class Task:
    """A prior and simulator, with the published mean C2ST at 10,000 simulations."""

    prior: Any
    simulator: Simulator
    smc_abc: float
    best_neural: float
    summary: Callable[[Floats], Floats] | None = None


def two_moons(params: Params, rng: np.random.Generator) -> Floats:
    first, second = params["theta"]
    angle, radius = rng.uniform(-math.pi / 2, math.pi / 2), rng.normal(0.1, 0.01)
    x = radius * math.cos(angle) + 0.25 - abs(first + second) / math.sqrt(2)
    return np.array([x, radius * math.sin(angle) + (second - first) / math.sqrt(2)])


def gaussian_mixture(params: Params, rng: np.random.Generator) -> Floats:
    return rng.normal(params["theta"], 1.0 if rng.random() < 0.5 else 0.1)


def gaussian_linear(params: Params, rng: np.random.Generator) -> Floats:
    return rng.normal(params["theta"], math.sqrt(0.1))


def slcp(params: Params, rng: np.random.Generator) -> Floats:
    theta = params["theta"]
    correlation = math.tanh(theta[4])
    noise = rng.standard_normal((4, 2))
    noise[:, 1] = correlation * noise[:, 0] + math.sqrt(1 - correlation**2) * noise[:, 1]
    return (theta[:2] + noise * theta[2:4] ** 2).ravel()


def sir(params: Params, rng: np.random.Generator) -> Floats:
    return rng.binomial(1000, infected_share(*params["theta"].tolist())).astype(float)


def lotka_volterra(params: Params, rng: np.random.Generator) -> Floats:
    return rng.lognormal(log_populations(*params["theta"].tolist()), 0.1)


def infected_share(beta: float, gamma: float) -> Floats:
    """The infected share of a million people on days 0, 17, ..., 153."""

    def slopes(susceptible: float, infected: float) -> Pair:
        return -beta * math.exp(infected), beta * math.exp(susceptible) - gamma

    return np.exp(_solve(slopes, (math.log1p(-1e-6), math.log(1e-6)), 17.0)[1])


def log_populations(alpha: float, beta: float, gamma: float, delta: float) -> Floats:
    """The logs of the prey, then of the predators, at times 0, 2.1, ..., 18.9."""

    def slopes(prey: float, predators: float) -> Pair:
        return alpha - beta * math.exp(predators), delta * math.exp(prey) - gamma

    return _solve(slopes, (math.log(30), 0.0), 2.1).ravel()


def _solve(slopes: Callable[[float, float], Pair], start: Pair, interval: float) -> Floats:
    return solve(slopes, start, interval, count=10, steps=30).T


TASKS = {
    "two_moons": Task(stats.uniform(np.full(2, -1), 2), two_moons, 0.707, 0.554),
    "gaussian_mixture": Task(stats.uniform(np.full(2, -10), 20), gaussian_mixture, 0.722, 0.551),
    "gaussian_linear": Task(stats.norm(np.zeros(10), 0.1**0.5), gaussian_linear, 0.829, 0.536),
    "sir": Task(stats.lognorm([0.5, 0.2], scale=[0.4, 0.125]), sir, 0.626, 0.561),
    "slcp": Task(stats.uniform(np.full(5, -3), 6), slcp, 0.969, 0.713),
    "lotka_volterra": Task(
        stats.lognorm(0.5, scale=np.exp([-0.125, -3, -0.125, -3])),
        lotka_volterra,
        0.996,
        0.738,
        summary=np.log,
    ),
}
