"""Counts with a gamma prior on their rate, whose posterior and evidence are known."""

import numpy as np
from scipy import special, stats

import subsim_ray as ss

DATA = np.array([0, 2, 1, 0, 0, 3, 1, 1])


def counts(params, rng):
    return rng.poisson(params["rate"], len(DATA))


def problem_with(simulator=counts, observed=DATA, shape=2, **options):
    return ss.Problem({"rate": stats.gamma(shape)}, simulator, observed, **options)


def learned(problem, **options):
    usual = {"emulate": True, "max_simulations": 200, "seed": 1, "backend": "serial"}
    return ss.sample(problem, **(usual | options))


def exact(data=DATA, shape=2):
    """The rate's mean and sd, and the log evidence."""
    total, count = shape + data.sum(), 1 + len(data)
    log = special.gammaln(total) - special.gammaln(shape) - special.gammaln(data + 1).sum()
    return total / count, np.sqrt(total) / count, log - total * np.log(count)


def assert_right(result, data=DATA, shape=2):
    """Within the benchmark's bounds, and within the stated error."""
    mean, sd, _ = exact(data, shape)
    assert abs(result.mean["rate"] - mean) < min(4 * result.mcse["rate"], 0.4 * sd)
    assert 0.85 < result.sd["rate"] / sd < 1.35
