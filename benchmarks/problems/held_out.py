"""Three random simulators that were written after the learned likelihood's defaults were set."""

import numpy as np
from scipy import stats

from subsim_ray.model.types import Floats, Ints, Params

END_OF_TEST = 1.6
_FREEDOM = 4


def immigration(params: Params, rng: np.random.Generator) -> Ints:
    """A population of which each member survives a step by chance, and to which others come."""
    counts = [5]
    for _ in range(60):
        counts.append(
            rng.binomial(counts[-1], params["survival"]) + rng.poisson(params["arrivals"])
        )
    return np.array(counts[1:])


def immigration_log_likelihood(params: Params, data: Ints) -> float:
    before, survivors = np.append(5, data[:-1]), np.arange(data.max() + 1)[:, None]
    kept = stats.binom.pmf(survivors, before, params["survival"])
    chances = np.sum(kept * stats.poisson.pmf(data - survivors, params["arrivals"]), axis=0)
    return float(np.log(chances + 1e-300).sum())


def lifetimes(params: Params, rng: np.random.Generator) -> Floats:
    """Weibull lifetimes of 50 parts. One that outlasts the test is recorded at the test's end."""
    return np.minimum(params["scale"] * rng.weibull(params["shape"], 50), END_OF_TEST)


def lifetimes_log_likelihood(params: Params, data: Floats) -> float:
    shape, scaled = params["shape"], data / params["scale"]
    hazards = np.log(shape / params["scale"]) + (shape - 1) * np.log(scaled)
    return float(hazards[data < END_OF_TEST].sum() - np.sum(scaled**shape))


def volatility(params: Params, rng: np.random.Generator) -> Floats:
    """Returns whose variance rises after a large one (ARCH), with Student's t for their noise."""
    returns = [0.0]
    for shock in rng.standard_t(_FREEDOM, 120):
        returns.append(params["drift"] + _scale(params, returns[-1]) * shock)
    return np.array(returns[1:])


def volatility_log_likelihood(params: Params, data: Floats) -> float:
    scales = _scale(params, np.append(0.0, data[:-1]))
    squares = ((data - params["drift"]) / scales) ** 2
    logs = stats.t.logpdf(0, _FREEDOM) - (_FREEDOM + 1) / 2 * np.log1p(squares / _FREEDOM)
    return float(np.sum(logs - np.log(scales)))


def _scale(params: Params, last: Floats | float) -> Floats:
    return np.sqrt(params["calm"] ** 2 + params["memory"] * last**2)
