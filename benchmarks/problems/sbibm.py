"""The ten tasks of the benchmark of Lueckmann, Boelts, Greenberg, Gonçalves and Macke (2021).

The original is at github.com/sbi-benchmark/sbibm, under the MIT licence, and its published scores
are at github.com/sbi-benchmark/results. Each task has one vector parameter, `theta`.

The data folder holds TASK/N/observation.csv and TASK/N/reference_posterior_samples.csv.bz2 for each
observation N, or is laid out as the original's `sbibm/tasks`. The two Bernoulli tasks also need
bernoulli_glm/design_matrix.csv: the original's design_matrix.pt as text, without a header.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import linalg, special, stats

import subsim_ray as ss
from benchmarks.problems.runge_kutta import Pair, solve
from subsim_ray.model.types import Floats, Ints, Params

_LOG_BOUNDS = math.log(1e-10), math.log(1e4)
"""The original holds the populations between these."""


@dataclass(frozen=True)
class Task:
    """A prior and a simulator, and where their data are."""

    folder: str
    prior: Any
    simulator: Callable[..., Floats]
    published: dict[int, float]
    """The best method's mean C2ST over ten observations, by the number of simulations."""
    observed_file: str = "observation.csv"
    has_design: bool = False
    """Whether the simulator takes the design matrix first."""

    def problem(self, data: Path | str, observation: int) -> ss.Problem:
        """The task on its raw output, with nothing declared."""
        simulator = self.simulator
        if self.has_design:
            path = _existing(Path(data, self.folder, "design_matrix.csv"))
            simulator = functools.partial(simulator, np.loadtxt(path, delimiter=","))
        observed = self._read(data, observation, self.observed_file)
        return ss.Problem({"theta": self.prior}, simulator, observed)

    def reference(self, data: Path | str, observation: int) -> Floats:
        """10,000 draws of the true posterior, as rows."""
        return self._read(data, observation, "reference_posterior_samples.csv.bz2")

    def _read(self, data: Path | str, observation: int, name: str) -> Floats:
        folder = Path(data, self.folder, "files", f"num_observation_{observation}")
        if not folder.is_dir():
            folder = Path(data, self.folder, str(observation))
        return np.loadtxt(_existing(folder / name), delimiter=",", skiprows=1)


def _existing(path: Path) -> Path:
    if not path.is_file():
        raise SystemExit(f"There is no {path}. See benchmarks/problems/sbibm.py for the layout.")
    return path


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


def slcp_distractors(params: Params, rng: np.random.Generator) -> Floats:
    """The eight values of `slcp`, shuffled among 92 from a mixture of Student t laws."""
    centres, roots, order = _distractors()
    chosen = rng.integers(len(centres))
    noise = roots[chosen] @ rng.standard_normal(92) / math.sqrt(rng.chisquare(2) / 2)
    return np.concatenate([slcp(params, rng), centres[chosen] + noise])[order]


@functools.cache
def _distractors() -> tuple[Floats, Floats, Ints]:
    """The original's mixture and shuffle, which follow from its seed and its order of draws."""
    rng = np.random.RandomState(42)
    centres = 15 * rng.normal(size=(20, 92))
    roots = [
        np.tril(rng.normal(size=(92, 92))) + np.diag(np.exp(rng.normal(size=92))) for _ in centres
    ]
    return centres, 3 * np.array(roots), rng.permutation(100)


def spikes(design: Floats, params: Params, rng: np.random.Generator) -> Floats:
    return (rng.random(len(design)) < special.expit(design @ params["theta"])).astype(float)


def spike_sums(design: Floats, params: Params, rng: np.random.Generator) -> Floats:
    """The sufficient statistics of `spikes`."""
    return spikes(design, params, rng) @ design


def _smooth_filter() -> Any:
    """The prior of an offset and nine weights, whose second differences are held small."""
    difference = np.eye(9) - np.eye(9, k=-1)
    penalty = difference @ difference + np.diag(np.sqrt(np.arange(9) / 9))
    precision = linalg.block_diag(0.5, penalty.T @ penalty)
    return stats.multivariate_normal(np.zeros(10), np.linalg.inv(precision))


def sir(params: Params, rng: np.random.Generator) -> Floats:
    return rng.binomial(1000, infected_share(*params["theta"].tolist())).astype(float)


def lotka_volterra(params: Params, rng: np.random.Generator) -> Floats:
    logs = log_populations(*params["theta"].tolist())
    return np.exp(logs.clip(*_LOG_BOUNDS) + 0.1 * rng.standard_normal(len(logs)))


def infected_share(beta: float, gamma: float) -> Floats:
    """The infected share of a million people on days 0, 17, ..., 153."""

    def slopes(susceptible: float, infected: float) -> Pair:
        return -beta * math.exp(infected), beta * math.exp(susceptible) - gamma

    return np.exp(_solve(slopes, (math.log1p(-1e-6), math.log(1e-6)), 17.0, steps=15)[1])


def log_populations(alpha: float, beta: float, gamma: float, delta: float) -> Floats:
    """The logs of the prey, then of the predators, at times 0, 2.1, ..., 18.9."""

    def slopes(prey: float, predators: float) -> Pair:
        return alpha - beta * math.exp(predators), delta * math.exp(prey) - gamma

    return _solve(slopes, (math.log(30), 0.0), 2.1, steps=30).ravel()


def _solve(
    slopes: Callable[[float, float], Pair], start: Pair, interval: float, steps: int
) -> Floats:
    return solve(slopes, start, interval, count=10, steps=steps).T


def _box(half_width: float, dimension: int) -> Any:
    return stats.uniform(np.full(dimension, -half_width), 2 * half_width)


TASKS = {
    "two_moons": Task("two_moons", _box(1, 2), two_moons, {1000: 0.64, 10_000: 0.55}),
    "gaussian_mixture": Task(
        "gaussian_mixture", _box(10, 2), gaussian_mixture, {1000: 0.67, 10_000: 0.55}
    ),
    "gaussian_linear": Task(
        "gaussian_linear",
        stats.norm(np.zeros(10), 0.1**0.5),
        gaussian_linear,
        {1000: 0.63, 10_000: 0.54},
    ),
    "gaussian_linear_uniform": Task(
        "gaussian_linear_uniform", _box(1, 10), gaussian_linear, {1000: 0.63, 10_000: 0.53}
    ),
    "sir": Task(
        "sir", stats.lognorm([0.5, 0.2], scale=[0.4, 0.125]), sir, {1000: 0.64, 10_000: 0.56}
    ),
    "slcp": Task("slcp", _box(3, 5), slcp, {1000: 0.92, 10_000: 0.71}),
    "slcp_distractors": Task(
        "slcp",
        _box(3, 5),
        slcp_distractors,
        {1000: 0.98, 10_000: 0.93},
        "observation_distractors.csv",
    ),
    "lotka_volterra": Task(
        "lotka_volterra",
        stats.lognorm(0.5, scale=np.exp([-0.125, -3, -0.125, -3])),
        lotka_volterra,
        {1000: 0.91, 10_000: 0.74},
    ),
    "bernoulli_glm": Task(
        "bernoulli_glm", _smooth_filter(), spike_sums, {1000: 0.63, 10_000: 0.55}, has_design=True
    ),
    "bernoulli_glm_raw": Task(
        "bernoulli_glm",
        _smooth_filter(),
        spikes,
        {1000: 0.87, 10_000: 0.66},
        "observation_raw.csv",
        has_design=True,
    ),
}
