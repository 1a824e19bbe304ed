"""A log-likelihood sampled by PyVBMC, with its defaults."""

from collections.abc import Callable

import numpy as np
from pyvbmc import VBMC
from scipy import stats

from benchmarks.peers.likelihoods import Posterior
from subsim_ray.model.types import Floats
from subsim_ray.stats.weights import equal_weights

DRAWS = 40_000


def run(log_likelihoods: Callable[[Floats], Floats], dimension: int, seed: int) -> Posterior:
    def log_joint(scores: Floats) -> Floats:
        return log_likelihoods(scores) + stats.norm.logpdf(scores).sum(axis=1)

    # As its manual advises, the plausible box is the prior's mean ± 1 sd.
    ones = np.ones((1, dimension))
    start = np.random.default_rng(seed).uniform(-ones, ones)
    options = {"display": "off", "show_tips": False, "vectorized_target": True}
    bounds = -np.inf * ones, np.inf * ones, -ones, ones
    found, results = VBMC(log_joint, start, *bounds, options=options, seed=seed).optimize()
    scores, _ = found.sample(DRAWS)
    return Posterior(scores, equal_weights(DRAWS), results["elbo"], not results["success_flag"])
