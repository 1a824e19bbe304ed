"""Two laws for 30 counts, each with one parameter: their mean."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln

N_COUNTS = 30


def poisson(params: dict[str, float], rng: np.random.Generator) -> NDArray[np.int64]:
    return rng.poisson(params["mean"], N_COUNTS)


def geometric(params: dict[str, float], rng: np.random.Generator) -> NDArray[np.int64]:
    return rng.geometric(1 / (1 + params["mean"]), N_COUNTS) - 1


def mean_and_spread(counts: NDArray[np.int64]) -> list[float]:
    """The mean, which suffices within each model, and what it takes to tell them apart.

    The likelihoods' ratio depends on the counts only through their sum and the sum of their log
    factorials. The second is taken less its value for equal counts, so that it measures spread.
    """
    mean = float(np.mean(counts))
    return [mean, 3 * (float(np.mean(gammaln(counts + 1))) - float(gammaln(mean + 1)))]
