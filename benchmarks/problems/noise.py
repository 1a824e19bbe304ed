"""Problems with a noise model, whose posterior and marginal likelihood are known.

The lynx-hare counts (columns year, hare, lynx) and their reference posterior are those of
`hudson_lynx_hare-lotka_volterra` at github.com/stan-dev/posteriordb.
"""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import special, stats

import subsim_ray as ss
from benchmarks.problems.abc import INFLUENZA
from benchmarks.problems.runge_kutta import solve
from examples.influenza import model as influenza
from subsim_ray.model.types import Floats, Params


@dataclass(frozen=True)
class Case:
    """A problem with the true mean and sd of each column, and the log evidence if it is known."""

    problem: ss.Problem
    budget: int
    mean: Floats
    sd: Floats
    log_evidence: float = math.nan


def pelts(params: Params, rng: np.random.Generator) -> Floats:
    """Hares and lynxes in 21 years, by Runge-Kutta on their logarithms."""
    alpha, beta, gamma, delta = (params[name] for name in ("alpha", "beta", "gamma", "delta"))

    def slopes(hare: float, lynx: float) -> tuple[float, float]:
        return alpha - beta * math.exp(min(lynx, 12)), delta * math.exp(min(hare, 12)) - gamma

    start = math.log(params["hare"]), math.log(params["lynx"])
    years = solve(slopes, start, interval=1, count=21, steps=5)
    return np.exp(np.clip(years, -300, 300))


def lynx_hare(path: Path) -> Case:
    rate, coupling = stats.truncnorm(-2, np.inf, 1, 0.5), stats.truncnorm(-1, np.inf, 0.05, 0.05)
    start, sigma = stats.lognorm(1, scale=10), stats.lognorm(1, scale=math.exp(-1))
    prior = {"alpha": rate, "beta": coupling, "gamma": rate, "delta": coupling}
    prior |= {"hare": start, "lynx": start, "sigma_hare": sigma, "sigma_lynx": sigma}
    observed = ss.read_observed(path, columns=["hare", "lynx"])
    noise = ss.noise.LogNormal(["sigma_hare", "sigma_lynx"])
    return Case(
        ss.Problem(prior, pelts, observed, noise=noise),
        budget=30_000,
        mean=np.array([0.5469, 0.02775, 0.8001, 0.02409, 34.04, 5.936, 0.248, 0.251]),
        sd=np.array([0.0631, 0.00416, 0.0894, 0.00353, 2.92, 0.531, 0.043, 0.044]),
    )


def school() -> Case:
    """Influenza with negative binomial counts. The reference is a grid, by SciPy's densities."""
    axes = np.linspace(1.3, 2.3, 61), np.linspace(0.25, 0.95, 61), np.geomspace(1e-3, 2, 101)
    rng = np.random.default_rng(0)
    ill = [[influenza.infected({"beta": b, "gamma": g}, rng) for g in axes[1]] for b in axes[0]]
    k = axes[2][:, None]
    logs = stats.nbinom.logpmf(INFLUENZA.observed, 1 / k, 1 / (1 + k * np.array(ill)[:, :, None]))
    rows = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)
    cell = np.diff(axes[0])[0] * np.diff(axes[1])[0] * np.diff(np.log(axes[2]))[0] * rows[:, 2]
    logs = logs.sum(axis=-1).ravel() + INFLUENZA.log_prior(rows) + np.log(cell)
    weights = special.softmax(logs)
    mean = weights @ rows
    noise = ss.noise.NegativeBinomial("k")
    problem = ss.Problem(INFLUENZA.prior, influenza.infected, INFLUENZA.observed, noise=noise)
    return Case(problem, 3000, mean, np.sqrt(weights @ (rows - mean) ** 2), special.logsumexp(logs))


def linear(dimension: int, points: int, sd: float, budget: int) -> Case:
    """A linear model with a standard normal prior and normal noise, which is conjugate."""
    rng = np.random.default_rng(0)
    design = rng.standard_normal((points, dimension))
    observed = design @ rng.standard_normal(dimension) + sd * rng.standard_normal(points)
    covariance = np.linalg.inv(np.eye(dimension) + design.T @ design / sd**2)
    marginal = stats.multivariate_normal(cov=design @ design.T + sd**2 * np.eye(points))
    problem = ss.Problem(
        {"x": stats.norm(np.zeros(dimension), 1)},
        lambda params, rng: design @ params["x"],
        observed,
        noise=ss.noise.Gaussian(sd),
    )
    mean = covariance @ design.T @ observed / sd**2
    return Case(problem, budget, mean, np.sqrt(np.diag(covariance)), marginal.logpdf(observed))
