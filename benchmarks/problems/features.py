"""Problems with each of the things that an emulator must cope with. They need no data files.

Their references come from importance sampling with the real solver, which is cheap here.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special, stats

import subsim_ray as ss
from benchmarks.problems.solvers import Case
from subsim_ray.method.prior_draws import allowed
from subsim_ray.method.refine.proposal import log_prior
from subsim_ray.model.types import Floats, Params
from subsim_ray.stats import smc
from subsim_ray.stats.mixture import Mixture, fit_mixture
from subsim_ray.stats.moments import moments
from subsim_ray.stats.weights import resample

TIMES = np.linspace(0.2, 6, 24)


def referenced(
    problem: ss.Problem, budget: int, size: int = 30_000, like: Mixture | None = None
) -> Case:
    """With the posterior by tempering from `like` or the prior, and then importance sampling."""
    rng, dimension = np.random.default_rng(0), problem.prior.dimension

    def log_density(u: Floats) -> Floats:
        found, inside = np.full(len(u), -np.inf), np.abs(u).max(axis=1) < 8
        inside[inside] = allowed(problem, u[inside])
        for row, values in zip(
            np.flatnonzero(inside), problem.prior.values(u[inside]), strict=True
        ):
            try:
                output = problem.simulate(problem.prior.layout.params(values), rng)
                found[row] = -problem.score(output, values).distance
            except ss.SimulationFailed:
                continue
        return found + log_prior(u)

    prior = Mixture(np.ones(1), np.zeros((1, dimension)), np.eye(dimension)[None])
    for count in (4000, 4000, 4000, size)[like is not None :]:
        sample = smc.sample(log_density, like or prior, count, rng)
        fit = fit_mixture(sample.points[resample(sample.weights, 3000, rng)], None, rng, 6)
        like = Mixture.joined(
            [fit, fit.widened(3.0), fit.widened(10.0), prior], [0.6, 0.25, 0.13, 0.02]
        )
    values = problem.prior.values(sample.points)
    found = moments(values, sample.weights, sample.groups)
    met = allowed(problem, rng.standard_normal((size, dimension))).mean()
    evidence, error = sample.log_integral - np.log(met), float(np.mean(found.error / found.sd))
    return Case(problem, budget, found.mean, found.sd, evidence, mean_error=error)


def measured(simulator: Callable[..., Floats], truth: Params, noise: ss.noise.Noise) -> Floats:
    return noise.draw(simulator(truth, None), truth, np.random.default_rng(1))


def decays(params: Params, rng: object) -> Floats:
    return params["a"] * np.exp(-params["k1"] * TIMES) + params["b"] * np.exp(-params["k2"] * TIMES)


def two_decays() -> Case:
    """A constraint, and missing data."""
    size, rate, noise = stats.uniform(0, 5), stats.lognorm(1.2), ss.noise.Gaussian(0.05)
    data = measured(decays, {"a": 2, "b": 1.5, "k1": 0.4, "k2": 1.6}, noise)
    data[[3, 11]] = np.nan
    prior = {"a": size, "b": size, "k1": rate, "k2": rate}
    problem = ss.Problem(prior, decays, data, constraint=lambda p: p["k1"] < p["k2"], noise=noise)
    return referenced(problem, 1000)


def tanks(params: Params, rng: object) -> Floats:
    return params["gain"] * special.gammainc(params["n"], TIMES * params["n"] / params["delay"])


def tanks_in_series() -> Case:
    """An integer, and Student-t noise."""
    noise = ss.noise.StudentT("scale")
    data = measured(tanks, {"gain": 2, "n": 5, "delay": 2.5, "scale": 0.05}, noise)
    prior = {"gain": stats.lognorm(1), "n": stats.randint(1, 15), "delay": stats.uniform(0.5, 5)}
    return referenced(
        ss.Problem(prior | {"scale": stats.lognorm(1, scale=0.1)}, tanks, data, noise=noise), 500
    )


def swing(params: Params, rng: object) -> Floats:
    phase = params["frequency"] * TIMES + params["phase"]
    return params["size"] * np.exp(-params["damping"] * TIMES) * np.cos(phase)


def correlated(output: Floats, observed: Floats, params: Params) -> float:
    """Errors of which each keeps 0.6 of the one before."""
    errors = observed - output
    fresh = np.append(0.8 * errors[0], errors[1:] - 0.6 * errors[:-1]) / params["sd"]
    return -fresh @ fresh / 2 - len(errors) * np.log(2.5066 * params["sd"]) + np.log(0.8)


def oscillator() -> Case:
    """Many local optima, and the user's own noise, which gives one number."""
    truth = {"size": 1, "damping": 0.25, "frequency": 3.3, "phase": 0.5}
    prior = {"size": stats.lognorm(0.7), "damping": stats.lognorm(1, scale=0.3)}
    prior |= {"frequency": stats.uniform(0.5, 7), "phase": stats.uniform(-2, 4)}
    data = measured(swing, truth, ss.noise.Gaussian(0.08))
    prior |= {"sd": stats.lognorm(1, scale=0.1)}
    return referenced(ss.Problem(prior, swing, data, noise=correlated), 1000)


def growth(params: Params, rng: object) -> Floats:
    return params["limit"] / (1 + np.exp(-params["rate"] * (TIMES - params["middle"])))


def fragile_growth(params: Params, rng: object) -> Floats:
    if params["rate"] * params["limit"] > 100:
        raise ss.SimulationFailed("Too steep.")
    return growth(params, rng)


def failing() -> Case:
    """Counts, and a solver that fails on a good part of the posterior."""
    noise = ss.noise.Poisson()
    data = measured(growth, {"limit": 80, "rate": 1.2, "middle": 3}, noise)
    prior = {
        "limit": stats.lognorm(1, scale=50),
        "rate": stats.lognorm(0.7),
        "middle": stats.norm(3, 2),
    }
    return referenced(ss.Problem(prior, fragile_growth, data, noise=noise), 750)


def plastic(params: Params, rng: object) -> Floats:
    beyond = np.maximum(TIMES - params["yield"], 0)
    return params["stiffness"] * (TIMES - beyond) + params["hardening"] * beyond


def yielding() -> Case:
    """Kinks, and a conditional prior."""
    noise = ss.noise.LogNormal(0.04)
    data = measured(plastic, {"stiffness": 2, "yield": 2.7, "hardening": 0.4}, noise)
    prior = {"stiffness": stats.lognorm(1), "yield": stats.uniform(0, 6)}
    prior["hardening"] = lambda params: stats.uniform(0, params["stiffness"])
    return referenced(ss.Problem(prior, plastic, data, noise=noise), 500, 8000)


def lines(params: Params, rng: object) -> Floats:
    centres, heights = np.array([[params["a"], params["b"]], [params["ha"], params["hb"]]])
    return np.exp(-((np.linspace(0, 10, 60)[:, None] - centres) ** 2) / 0.18) @ heights


def two_lines() -> Case:
    """Two equal optima, far apart, among many lesser ones. The reference is one, mirrored."""
    noise, place, height = ss.noise.Gaussian(0.05), stats.uniform(0, 10), stats.uniform(0, 3)
    data = measured(lines, {"a": 3, "b": 6.5, "ha": 1, "hb": 1}, noise)
    near = {"a": stats.uniform(2.5, 1), "b": stats.uniform(6, 1), "ha": height, "hb": height}
    one = referenced(ss.Problem(near, lines, data, noise=noise), 0)
    mirrored = [1, 0, 3, 2]
    mean = (one.mean + one.mean[mirrored]) / 2
    sd = np.sqrt((one.sd**2 + one.sd[mirrored] ** 2) / 2 + (one.mean - mean) ** 2)
    problem = ss.Problem(near | {"a": place, "b": place}, lines, data, noise=noise)
    return Case(problem, 1000, mean, sd, one.log_evidence + np.log(2 / 100))


def signed() -> Case:
    """Two unequal optima that no symmetry relates."""
    noise = ss.noise.Gaussian(0.15)

    def cubic(params: Params, rng: object) -> Floats:
        x, y = params["x"], params["y"]
        return np.array([(x - 0.3) ** 2 + 0.2 * y, y + 0.05 * x**3, np.tanh(y) * x**2])

    data = np.array([1.5, 0.1, 0.1])
    prior = {"x": stats.norm(0.2, 1.2), "y": stats.norm(0, 1)}
    return referenced(ss.Problem(prior, cubic, data, noise=noise), 500)


def long_signal() -> Case:
    """10,000 outputs."""
    times, noise = np.linspace(0, 6, 10_000), ss.noise.Gaussian("sd")

    def pulse(params: Params, rng: object) -> Floats:
        return params["size"] * np.exp(-params["fall"] * times) * -np.expm1(-params["rise"] * times)

    data = measured(pulse, {"size": 2, "fall": 0.6, "rise": 1.5, "sd": 0.5}, noise)
    prior = {name: stats.lognorm(0.8) for name in ("size", "fall", "rise", "sd")}
    return referenced(ss.Problem(prior, pulse, data, noise=noise), 500, 8000)


def many_parameters(dimension: int) -> Case:
    """Three informed directions. The others follow the prior, so three make the reference."""
    basis = np.linalg.qr(np.random.default_rng(2).standard_normal((dimension, 3)))[0]

    def reduced(params: Params, rng: object) -> Floats:
        a, b, c = params["x"]
        return np.exp(0.4 * a - np.exp(0.4 * b) * TIMES / 3) + 0.3 * np.tanh(c * TIMES / 4)

    noise = ss.noise.Gaussian(0.03)
    data = measured(reduced, {"x": [0.8, -0.5, 0.6]}, noise)
    small = referenced(ss.Problem({"x": stats.norm(np.zeros(3))}, reduced, data, noise=noise), 0)
    problem = ss.Problem(
        {"x": stats.norm(np.zeros(dimension))},
        lambda params, rng: reduced({"x": params["x"] @ basis}, rng),
        data,
        noise=noise,
    )
    # The informed directions' correlations change no sd by as much as 2%.
    sd = np.sqrt(1 - basis**2 @ (1 - small.sd**2))
    return Case(problem, 10 * dimension, basis @ small.mean, sd, small.log_evidence)


CASES: dict[str, Callable[[], Case]] = {
    "constraint": two_decays,
    "integer": tanks_in_series,
    "own-noise": oscillator,
    "failing": failing,
    "conditional": yielding,
    "equal-optima": two_lines,
    "unequal-optima": signed,
    "10000-outputs": long_signal,
    "200-parameters": partial(many_parameters, 200),
}
