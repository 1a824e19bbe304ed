"""Calibrations of deterministic solvers, each with its reference posterior.

The data are not part of the project. `cases(folder)` reads `lynx_hare_1900_1920.csv` and the
tables in `calibration/` there. Sources: boxbod and thurber are from NIST's Statistical Reference
Datasets, lynx-hare and one_comp_mm from github.com/stan-dev/posteriordb, and boehm from
github.com/Benchmarking-Initiative/Benchmark-Models-PEtab. The flow problems are synthetic, and
their references are computed here.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from scipy import integrate, optimize, stats

import subsim_ray as ss
from benchmarks.problems import noise as noise_cases
from subsim_ray.model.types import Floats, Params


@dataclass(frozen=True, eq=False)
class Case:
    """A problem, the budget that it should be right at, and what right is."""

    problem: ss.Problem
    budget: int
    mean: Floats | None = None
    sd: Floats | None = None
    log_evidence: float | None = None
    logs: bool = False
    """Whether `mean` and `sd` are those of the parameters' logarithms."""
    mean_within: float = 0.1
    """In posterior standard deviations."""
    sd_within: float = 0.1
    mean_error: float = 0.01
    """About that of the reference itself, in sd and of the log evidence, as of 10,000 draws."""
    best_fit: float | None = None
    """The greatest log-likelihood, where that is all that is known."""

    def errors(self, values: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """For each parameter, how far the mean is off in sd, and the sd as a share of itself."""
        values = np.log(values) if self.logs else values
        mean = weights @ values
        return (mean - self.mean) / self.sd, np.sqrt(weights @ (values - mean) ** 2) / self.sd - 1

    def is_right(self, values: Floats, weights: Floats, log_evidence: float) -> bool:
        means, sds = np.abs(self.errors(values, weights))
        evidence = self.log_evidence is None or abs(log_evidence - self.log_evidence) <= 0.15
        return bool(means.max() <= self.mean_within and sds.max() <= self.sd_within and evidence)


def cases(folder: Path) -> dict[str, Callable[[], Case]]:
    """A function that builds each case, by name."""
    tables, pelts = folder / "calibration", folder / "lynx_hare_1900_1920.csv"
    return {
        "lynx-hare": partial(lynx_hare, pelts),
        "lynx-hare-4-digits": partial(lynx_hare, pelts, digits=4),
        "influenza": influenza,
        "boxbod": partial(boxbod, tables),
        "thurber": partial(thurber, tables),
        "one_comp_mm": partial(one_compartment, tables),
        "flow20": partial(flow, tables, 20, 600, 0.15),
        "flow100": partial(flow, tables, 100, 2000, 0.25),
        "boehm": partial(boehm, tables),
    }


def printed(simulator: Callable[..., Floats], digits: int, params: Params, rng: object) -> Floats:
    """A simulator's output as a solver would print it."""
    output = simulator(params, rng)
    return np.reshape([float(f"{value:.{digits}g}") for value in output.ravel()], output.shape)


def lynx_hare(path: Path, digits: int | None = None) -> Case:
    exact = noise_cases.lynx_hare(path)
    problem = exact.problem
    if digits:
        simulator = partial(printed, problem.simulator, digits)
        problem = ss.Problem(problem.prior, simulator, problem.observed, noise=problem.noise)
    # The evidence is the mean of ten exact runs of `benchmarks.few_calls.exact_likelihood`.
    return Case(problem, 500, exact.mean, exact.sd, -146.686)


def influenza() -> Case:
    exact = noise_cases.school()
    return Case(exact.problem, 150, exact.mean, exact.sd, exact.log_evidence)


def boxbod(tables: Path) -> Case:
    x, y = _columns(tables / "boxbod.csv")
    prior = {"b1": stats.uniform(0, 1000), "b2": stats.loguniform(0.01, 10)}
    problem = ss.Problem(
        prior | {"sigma": stats.loguniform(1, 100)},
        lambda params, rng: -params["b1"] * np.expm1(-params["b2"] * x),
        y,
        noise=ss.noise.Gaussian("sigma"),
    )
    mean, sd = np.array([[218.4, 0.623, 22.04], [41.8, 0.555, 11.1]])
    return Case(problem, 750, mean, sd, -32.498, sd_within=0.15)


def thurber(tables: Path) -> Case:
    x, y = _columns(tables / "thurber.csv")
    powers = x[:, None] ** np.arange(4)
    low, high = np.array([[500, 500, 0, 0, 0, 0, 0], [2000, 2500, 1200, 200, 2, 1, 0.15]])
    problem = ss.Problem(
        {"b": stats.uniform(low, high - low), "sigma": stats.loguniform(1, 300)},
        lambda params, rng: powers @ params["b"][:4] / (1 + powers[:, 1:] @ params["b"][4:]),
        y,
        noise=ss.noise.Gaussian("sigma"),
    )
    mean = np.array([1289.1, 1430.4, 539.6, 66.95, 0.9206, 0.3772, 0.04026, 14.40])
    sd = np.array([5.05, 71.2, 52.6, 10.27, 0.0570, 0.0274, 0.01004, 2.01])
    return Case(problem, 2000, mean, sd, -182.284, sd_within=0.15)


def one_compartment(tables: Path) -> Case:
    times, observed = _columns(tables / "one_comp_mm.csv")

    def concentrations(params: Params, rng: object) -> Floats:
        k_a, k_m, v_m = params["k_a"], params["K_m"], params["V_m"]

        def slope(c: Floats, t: float) -> float:
            level = float(c[0])
            return 15 * k_a * math.exp(-k_a * t) - v_m / 2 * level / (k_m + abs(level))

        return _solved(slope, [0.0], np.append(0.0, times))[1:, 0]

    prior = {name: stats.halfcauchy(0, 1) for name in ("k_a", "K_m", "V_m", "sigma")}
    problem = ss.Problem(prior, concentrations, observed, noise=ss.noise.LogNormal("sigma"))
    mean, sd = np.array([[-0.2782, -0.073, -0.0750, -2.0649], [0.1006, 1.430, 0.290, 0.1752]])
    return Case(problem, 1000, mean, sd, -41.14, logs=True, sd_within=0.15)


def flow(tables: Path, dimension: int, budget: int, within: float) -> Case:
    x, k = (np.arange(128) + 0.5) / 128, np.arange(dimension)
    modes = math.sqrt(2) * np.cos(math.pi * np.outer(x, k)) / (1 + k)
    loads = np.array([4 * x, np.where(x > 0.3, 2.0, 0.0)])

    def heads(params: Params, rng: object) -> Floats:
        resistance = np.exp(-modes @ params["u"])
        flux = (loads @ resistance / resistance.sum())[:, None] - loads
        return (np.cumsum(resistance * flux, axis=1) / 128)[:, 7:120:8].ravel()

    (observed,) = _columns(tables / f"flow{dimension}_heads.csv")
    prior = {"u": stats.norm(np.zeros(dimension), 1)}
    problem = ss.Problem(prior, heads, observed, noise=ss.noise.Gaussian(0.02))
    states = _hamiltonian(partial(_flow_potential, modes, loads, observed), dimension)
    return Case(
        problem, budget, states.mean(0), states.std(0), mean_within=within, sd_within=math.inf
    )


def _flow_potential(
    modes: Floats, loads: Floats, observed: Floats, u: Floats
) -> tuple[Floats, Floats]:
    """Minus the log posterior at rows of `u`, and its gradient."""
    sums = (np.arange(128) <= np.arange(7, 120, 8)[:, None]) / 128 / 0.02
    resistance = np.exp(-u @ modes.T)
    total, potential, pull = resistance.sum(1, keepdims=True), (u * u).sum(1) / 2, 0.0
    for load, heads in zip(loads, observed.reshape(2, -1) / 0.02, strict=True):
        flux = (resistance @ load)[:, None] / total - load
        errors = (resistance * flux) @ sums.T - heads
        potential, back = potential + (errors**2).sum(1) / 2, errors @ sums
        pull += flux * (back - (back * resistance).sum(1, keepdims=True) / total)
    return potential, u - (pull * resistance) @ modes


def _hamiltonian(potential: Callable[[Floats], tuple[Floats, Floats]], dimension: int) -> Floats:
    """States of 100 chains of Hamiltonian Monte Carlo, from the mode and on its scales."""
    rng, steps = np.random.default_rng(0), 1e-5 * np.eye(dimension)
    mode = optimize.minimize(
        lambda u: tuple(part[0] for part in potential(u[None])), np.zeros(dimension), jac=True
    ).x
    bends, axes = np.linalg.eigh((potential(mode + steps)[1] - potential(mode - steps)[1]) / 2e-5)
    root, u, states = axes / np.sqrt(bends), np.tile(mode, (100, 1)), []
    height, slope = potential(u)
    for _ in range(330):
        speed, step = rng.standard_normal(u.shape), rng.uniform(0.02, 0.14, (len(u), 1))
        energy, there, push = height + (speed**2).sum(1) / 2, u, slope
        with np.errstate(all="ignore"):
            for _ in range(16):
                speed = speed - step / 2 * (push @ root)
                there = there + step * (speed @ root.T)
                level, push = potential(there)
                speed = speed - step / 2 * (push @ root)
            taken = -rng.exponential(size=len(u)) < energy - level - (speed**2).sum(1) / 2
        u[taken], height[taken], slope[taken] = there[taken], level[taken], push[taken]
        states.append(u.copy())
    return np.vstack(states[30:])


def boehm(tables: Path) -> Case:
    times, *observed = _columns(tables / "boehm.csv")
    rates = ("decay", "exp_het", "exp_hom", "imp_het", "imp_hom", "phos")
    sigmas, r = ["sigma_a", "sigma_b", "sigma_ratio"], 0.45 / 1.4

    def shares(params: Params, rng: object) -> Floats:
        decay, exp_het, exp_hom, imp_het, imp_hom, phos = (params[name] for name in rates)

        def slopes(state: Floats, t: float) -> tuple[float, ...]:
            a, b, aa, bb, ab, naa, nbb, nab = state.tolist()
            k = 1.25e-7 * phos * math.exp(-decay * t)
            kaa, kbb, kab = k * a * a, k * b * b, k * a * b
            return (
                -2 * kaa - kab + r * (2 * exp_hom * naa + exp_het * nab),
                -2 * kbb - kab + r * (2 * exp_hom * nbb + exp_het * nab),
                kaa - imp_hom * aa,
                kbb - imp_hom * bb,
                kab - imp_het * ab,
                imp_hom * aa / r - exp_hom * naa,
                imp_hom * bb / r - exp_hom * nbb,
                imp_het * ab / r - exp_het * nab,
            )

        start = [207.6 * 0.693, 207.6 * 0.307, *[0.0] * 6]
        a, b, aa, bb, ab = _solved(slopes, start, times).T[:5]
        active = np.array([ab + 0.214 * aa, ab + 1.786 * bb])
        total = active + np.array([0.107 * a, 0.893 * b])
        return 100 * np.column_stack([*(active / total), total[0] / total.sum(axis=0)])

    prior = {name: stats.loguniform(1e-5, 1e5) for name in (*rates, *sigmas)}
    problem = ss.Problem(prior, shares, np.transpose(observed), noise=ss.noise.Gaussian(sigmas))
    return Case(problem, 3000, best_fit=-138.222)


def _solved(slopes: Callable[..., object], start: list[float], times: Floats) -> Floats:
    with warnings.catch_warnings():
        warnings.simplefilter("error", integrate.ODEintWarning)
        try:
            return integrate.odeint(slopes, start, times, rtol=1e-7, atol=1e-9, mxstep=2000)
        except integrate.ODEintWarning as error:
            raise ss.SimulationFailed(str(error)) from None


def _columns(path: Path) -> Floats:
    return np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2).T
