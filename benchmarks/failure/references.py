"""The probabilities of the held-out limit states, by importance sampling on the functions."""

import argparse

import numpy as np
from scipy import stats

from benchmarks.problems.held_out_limit_states import HELD_OUT
from benchmarks.problems.limit_states import LimitState
from subsim_ray.method.refine.proposal import log_prior
from subsim_ray.stats.mixture import Mixture, fit_mixture
from subsim_ray.stats.weights import resample


def reference(case: LimitState, size: int) -> tuple[float, float]:
    """The probability and its relative error. A wide normal comes first, and then a fit to that."""
    rng = np.random.default_rng(0)
    proposal = wide = Mixture.standard(len(case.inputs)).widened(1.6**2)
    for _ in range(2):
        u = proposal.sample(size, rng)
        shares = stats.norm.cdf(np.clip(u, -8, 8)).T
        x = np.array([each.ppf(share) for each, share in zip(case.inputs, shares, strict=True)])
        weights = np.exp(log_prior(u) - proposal.log_density(u)) * (case.worst(x) < 0)
        fit = fit_mixture(u[resample(weights, 5000, rng)], None, rng, 6)
        proposal = Mixture.joined([fit.widened(1.3), wide], [0.8, 0.2])
    return float(weights.mean()), float(stats.sem(weights) / weights.mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=400_000)
    size = parser.parse_args().draws
    for name, case in HELD_OUT.items():
        probability, error = reference(case, size)
        print(f"{name}: {probability:.3e} ± {error:.1%} (stated: {case.probability:.3e})")


if __name__ == "__main__":
    main()
