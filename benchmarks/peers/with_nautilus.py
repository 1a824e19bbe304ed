"""A log-likelihood sampled by nautilus, set to spend few calls."""

from collections.abc import Callable

import numpy as np
from nautilus import Sampler
from scipy import special

from benchmarks.peers.likelihoods import Posterior
from subsim_ray.model.types import Floats

# Its defaults (2,000 live points, four networks, an ESS of 10,000) aim at far more precision than
# is asked for here. These are a judgement, and were not tuned.
LIVE, NETWORKS, ESS = 300, 1, 1000


def run(log_likelihoods: Callable[[Floats], Floats], dimension: int, seed: int) -> Posterior:
    settings = {"n_live": LIVE, "n_networks": NETWORKS, "vectorized": True, "pass_dict": False}
    sampler = Sampler(special.ndtri, log_likelihoods, dimension, seed=seed, **settings)
    finished = sampler.run(n_eff=ESS)
    scores, log_weights, _ = sampler.posterior()
    return Posterior(np.asarray(scores), special.softmax(log_weights), sampler.log_z, not finished)
