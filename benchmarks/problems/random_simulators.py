"""Random simulators with exact posteriors, whose noise is not Gaussian or not independent.

Each problem has the raw output as its data, and declares no summary and no distance.
"""

import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import linalg, special, stats

import subsim_ray as ss
from benchmarks.problems import held_out
from benchmarks.problems.epidemics import Sir, chain_binomial, chain_binomial_log_likelihood
from benchmarks.problems.posteriors import Case
from subsim_ray.model.types import Floats, Ints, Params, Simulator

EYAM_MONTHS = (0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 4.0)
EYAM_COUNTS = ((235, 14), (201, 22), (153, 29), (121, 20), (110, 8), (97, 8), (83, 0))
"""The susceptible and the infected in the plague at Eyam, from 18 June 1666. The counts are from
Raggett (1982), "A stochastic model of the Eyam plague", Journal of Applied Statistics 9."""
DAYS = tuple((np.arange(1, 121) / 30).tolist())
"""In months."""
SIR_TRUTH = {"beta": 0.02, "gamma": 3.2}
DECAY_TIMES = np.array([0.1, 0.2, 0.35, 0.5, 0.8, 1, 1.5, 2, 2.4, 3, 4, 5.5, 7, 9, 12])
DOSES = np.geomspace(0.1, 100, 20)
_SCORES = np.linspace(-8, 8, 801)


def g_and_k(params: Params, rng: np.random.Generator) -> Floats:
    """Independent draws of the skewed, heavy-tailed law of Rayner and MacGillivray (2002)."""
    return _quantile(params, rng.standard_normal(200))


def g_and_k_log_likelihood(params: Params, data: Floats) -> float:
    """The density follows from inverting the quantile function."""
    z = np.interp(data, _quantile(params, _SCORES), _SCORES)
    slope = (_quantile(params, z + 1e-5) - _quantile(params, z - 1e-5)) / 2e-5
    return float(-(z**2 / 2 + np.log(math.sqrt(2 * math.pi) * slope)).sum())


def _quantile(params: Params, z: Floats) -> Floats:
    skew = 1 + 0.8 * np.tanh(params["g"] * z / 2)
    return params["a"] + params["b"] * skew * z * (1 + z**2) ** params["k"]


def ma2(params: Params, rng: np.random.Generator) -> Floats:
    """The moving-average series of the ABC-SubSim paper."""
    noise = rng.standard_normal(102)
    return noise[2:] + params["theta1"] * noise[1:-1] + params["theta2"] * noise[:-2]


def invertible(params: Params) -> bool:
    """The triangle (-2, 1), (2, 1), (0, -1), inside which no two series have the same law."""
    return abs(params["theta1"]) - 1 < params["theta2"] < 1


def ma2_log_likelihood(params: Params, data: Floats) -> float:
    first, second = params["theta1"], params["theta2"]
    bands = np.outer([1 + first**2 + second**2, first * (1 + second), second], np.ones(len(data)))
    root = linalg.cholesky_banded(bands, lower=True)
    squares = data @ linalg.cho_solve_banded((root, True), data)
    return float(-squares / 2 - np.log(math.sqrt(2 * math.pi) * root[0]).sum())


def laplace_decay(params: Params, rng: np.random.Generator) -> Floats:
    """An exponential decay to a floor, with Laplace noise of unknown scale."""
    return rng.laplace(_decay(params), params["scale"])


def laplace_decay_log_likelihood(params: Params, data: Floats) -> float:
    scale = params["scale"]
    return float(-(np.abs(data - _decay(params)) / scale + math.log(2 * scale)).sum())


def _decay(params: Params) -> Floats:
    return params["floor"] + params["height"] * np.exp(-params["rate"] * DECAY_TIMES)


def zero_inflated(params: Params, rng: np.random.Generator) -> dict[str, Ints]:
    """Colonies of two strains at each dose of a drug. Some plates fail, and show none."""
    return {
        strain: rng.poisson(mean) * (rng.random(len(mean)) >= params["failure"])
        for strain, mean in _colonies(params).items()
    }


def zero_inflated_log_likelihood(params: Params, data: Mapping[str, Floats]) -> float:
    total, failure = 0.0, params["failure"]
    for strain, mean in _colonies(params).items():
        counts = data[strain]
        poisson = np.exp(special.xlogy(counts, mean) - mean - special.gammaln(counts + 1))
        with np.errstate(divide="ignore"):
            total += np.nansum(np.log((1 - failure) * poisson + failure * (counts == 0)))
    return float(total)


def _colonies(params: Params) -> dict[str, Floats]:
    halving = {"wild": params["ec50"], "resistant": params["ec50"] * params["resistance"]}
    return {strain: params["top"] / (1 + DOSES / dose) for strain, dose in halving.items()}


def daily(observed: Floats | None = None) -> Case:
    """The Eyam model seen on each of 120 days: synthetic data, or the given ones."""
    if observed is None:
        observed = Sir(DAYS)(SIR_TRUTH, np.random.default_rng(1))
    return _sir(DAYS, observed, along=None)


def _sir(times: tuple[float, ...], observed: Floats, along: Any) -> Case:
    prior = {"beta": stats.loguniform(0.002, 0.2), "gamma": stats.loguniform(0.3, 30)}
    model = Sir(times)
    return Case(
        ss.Problem(prior, model, observed, along=along), model.log_likelihood, SIR_TRUTH, 512
    )


def _synthetic(
    simulator: Simulator,
    log_likelihood: Callable[[Params, Any], float],
    parameters: Mapping[str, tuple[Any, float]],
    blank: Callable[[Any], Any] = np.asarray,
    **options: Any,
) -> Case:
    """Each parameter comes with its prior and its true value. `blank` may drop observations."""
    prior = {name: distribution for name, (distribution, _) in parameters.items()}
    truth = {name: value for name, (_, value) in parameters.items()}
    observed = blank(simulator(truth, np.random.default_rng(1)))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*values are missing", ss.InputWarning)
        return Case(ss.Problem(prior, simulator, observed, **options), log_likelihood, truth)


def _lose_plates(counts: Mapping[str, Ints]) -> dict[str, Floats]:
    kept = {strain: plates.astype(float) for strain, plates in counts.items()}
    kept["wild"][[4, 13]] = kept["resistant"][9] = np.nan
    return kept


CASES: dict[str, Case] = {
    "eyam": _sir(EYAM_MONTHS, np.array(EYAM_COUNTS), along=EYAM_MONTHS),
    "daily": daily(),
    "chain_binomial": _synthetic(
        chain_binomial,
        chain_binomial_log_likelihood,
        {
            "contacts": (stats.lognorm(0.35, scale=2), 2.3),
            "imports": (stats.lognorm(0.7, scale=0.3), 0.3),
            "decline": (stats.lognorm(0.7, scale=0.05), 0.04),
        },
    ),
    "g_and_k": _synthetic(
        g_and_k,
        g_and_k_log_likelihood,
        {
            "a": (stats.uniform(0, 10), 3.0),
            "b": (stats.uniform(0, 10), 1.0),
            "g": (stats.uniform(0, 5), 2.0),
            "k": (stats.uniform(0, 2), 0.5),
        },
    ),
    "ma2": _synthetic(
        ma2,
        ma2_log_likelihood,
        {"theta1": (stats.uniform(-2, 4), 0.6), "theta2": (stats.uniform(-1, 2), 0.2)},
        constraint=invertible,
    ),
    "laplace_decay": _synthetic(
        laplace_decay,
        laplace_decay_log_likelihood,
        {
            "height": (stats.uniform(0, 20), 8.0),
            "rate": (stats.loguniform(0.05, 5), 0.6),
            "floor": (stats.norm(0, 3), 1.0),
            "scale": (stats.loguniform(0.05, 5), 0.4),
        },
        along=DECAY_TIMES,
    ),
    "zero_inflated": _synthetic(
        zero_inflated,
        zero_inflated_log_likelihood,
        {
            "top": (stats.loguniform(3, 300), 30.0),
            "ec50": (stats.loguniform(0.1, 30), 1.5),
            "resistance": (stats.lognorm(1.2, scale=2), 6.0),
            "failure": (stats.uniform(0, 0.8), 0.25),
        },
        _lose_plates,
        along=DOSES,
    ),
    "immigration": _synthetic(
        held_out.immigration,
        held_out.immigration_log_likelihood,
        {"survival": (stats.uniform(0, 1), 0.6), "arrivals": (stats.lognorm(1, scale=2), 1.5)},
    ),
    "lifetimes": _synthetic(
        held_out.lifetimes,
        held_out.lifetimes_log_likelihood,
        {"scale": (stats.loguniform(0.1, 10), 1.3), "shape": (stats.lognorm(0.7, scale=1.5), 2.0)},
    ),
    "volatility": _synthetic(
        held_out.volatility,
        held_out.volatility_log_likelihood,
        {
            "drift": (stats.norm(0, 0.5), 0.1),
            "calm": (stats.lognorm(0.7), 0.6),
            "memory": (stats.uniform(0, 0.8), 0.3),
        },
    ),
}
