"""Sequential neural likelihood by the `sbi` package, on a problem whose prior is a box."""

import contextlib
import tempfile
import time

import numpy as np
import torch
from sbi.inference import NLE
from sbi.inference.posteriors.posterior_parameters import MCMCPosteriorParameters
from sbi.utils import BoxUniform

import subsim_ray as ss
from subsim_ray.model.types import Floats

ROUNDS = 10
# The package multiplies the warm-up by the thinning.
CHAINS = MCMCPosteriorParameters("slice_np_vectorized", thin=5, warmup_steps=10, num_chains=100)


def run(problem: ss.Problem, budget: int, draws: int, seed: int) -> tuple[Floats, float]:
    """Draws of the parameter `theta`, and the processor seconds that went into training."""
    stated = problem.prior["theta"]
    if getattr(getattr(stated, "dist", None), "name", None) != "uniform":
        raise SystemExit("The peer is set up for tasks with a uniform prior only.")
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    np.random.seed(seed)  # Its slice sampler uses the global generator.
    rng, training = np.random.default_rng(seed), 0.0
    prior = BoxUniform(*map(_tensor, stated.support()))
    # It writes logs for TensorBoard into the working folder.
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        learner = NLE(prior, show_progress_bars=False)
        theta = prior.sample((budget // ROUNDS,))
        for done in range(ROUNDS):
            outputs = [problem.simulate({"theta": row}, rng) for row in theta.double().numpy()]
            start = time.process_time()
            learner.append_simulations(theta, _tensor(outputs), from_round=done).train()
            training += time.process_time() - start
            posterior = learner.build_posterior(posterior_parameters=CHAINS)
            count = draws if done == ROUNDS - 1 else budget // ROUNDS
            theta = posterior.sample((count,), _tensor(problem.observed), show_progress_bars=False)
    return theta.double().numpy(), training


def _tensor(values: object) -> torch.Tensor:
    return torch.from_numpy(np.array(values, np.float32))
