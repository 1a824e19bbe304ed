"""ABC-SMC, ABC-PMC and ABC-PT against an exact posterior, on which the prior has a strong pull."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from benchmarks.paper.pmc import pmc
from benchmarks.paper.smc import smc
from benchmarks.paper.tempering import tempering
from benchmarks.problems.abc import normal_case

CASE = normal_case([1.5, -0.5], noise=0.7, tolerance=0.8, budget=0)
TOLERANCES = [2.2, 1.6, 1.15, CASE.tolerance]
SAMPLERS = {
    "smc": lambda model, rng: smc(model, TOLERANCES, 400, rng),
    "pmc": lambda model, rng: pmc(model, TOLERANCES, 80, rng),
    "pt": lambda model, rng: tempering(model, TOLERANCES, np.full((4, 2), 0.9), 200, rng),
}


class Forgetful:
    """The case as a sampler would treat it if it left the prior out of its ratio or weights."""

    draw, distance_at, distances_at = CASE.draw, CASE.distance_at, CASE.distances_at

    def log_prior(self, rows):
        return np.zeros(len(rows))


def worst_error(name, model):
    """Of the first two moments about the exact mean, in standard errors."""
    found = []
    for rng in np.random.default_rng(0).spawn(20):
        last = SAMPLERS[name](model, rng)[-1]
        scores = (last.rows - CASE.reference.mean) / CASE.reference.sd
        found.append([*last.weights @ scores, *last.weights @ scores**2 - 1])
    return np.max(abs(np.mean(found, axis=0)) / stats.sem(found))


@pytest.mark.parametrize("name", SAMPLERS)
def test_matches_the_exact_posterior(name):
    assert worst_error(name, CASE) < 4


@pytest.mark.parametrize("name", SAMPLERS)
def test_a_sampler_that_forgets_the_prior_is_caught(name):
    assert worst_error(name, Forgetful()) > 4


@pytest.mark.parametrize("name", SAMPLERS)
def test_counts_every_call(name):
    calls = []

    def counted(params, rng):
        calls.append(params)
        return CASE.simulator(params, rng)

    populations = SAMPLERS[name](replace(CASE, simulator=counted), np.random.default_rng(0))
    assert len(populations) == len(TOLERANCES)
    assert populations[-1].calls == len(calls)


def test_smc_says_when_a_tolerance_leaves_nobody():
    with pytest.raises(ValueError, match="alive"):
        smc(CASE, [1e-6], 50, np.random.default_rng(0))
