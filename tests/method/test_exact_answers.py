"""Repeated seeded runs against exact answers. Bounds are four standard errors."""

import functools

import numpy as np
import pytest
from scipy import stats

import subsim_ray as ss
from benchmarks.error_bars.coverage import Estimates, log_evidences, means, repeat
from benchmarks.problems.exact import CASES, DEEP
from subsim_ray.method.chains import Kernel
from subsim_ray.stats.moments import moments

RUNS = 16


@functools.cache
def runs_of(name):
    case = CASES[name]()
    return case, repeat(case, RUNS, n_samples=400)


def evidence_bias(case, results):
    found = log_evidences(case, results)
    return Estimates(np.expm1(found.errors), found.stated).bias


@pytest.mark.parametrize("name", CASES)
def test_posterior_and_evidence_match(name):
    case, results = runs_of(name)
    assert {result.stop_reason for result in results} == {"tolerance"}
    assert abs(means(case, results).bias) < 4
    assert abs(evidence_bias(case, results)) < 4
    second = np.array([r.weights @ (r.values[:, 0] - case.mean) ** 2 for r in results])
    assert abs(second.mean() - case.sd**2) < 4 * stats.sem(second)


def pooled(estimate):
    found = [estimate(*runs_of(name)) for name in CASES]
    errors = np.concatenate([each.errors / each.errors.std() for each in found])
    return Estimates(errors, np.concatenate([each.stated / each.errors.std() for each in found]))


@pytest.mark.parametrize("estimate", [means, log_evidences])
def test_stated_intervals_cover_and_are_not_needlessly_wide(estimate):
    found = pooled(estimate)
    count = len(found.errors)
    assert found.coverage > 0.95 - 4 * np.sqrt(0.95 * 0.05 / count)
    assert found.width < 1 + 4 / np.sqrt(2 * count) + 0.1


def test_control_intervals_from_the_papers_gamma_do_not_cover():
    def within_chains(case, results):
        gammas = np.array([np.ravel(next(iter(r.levels[-1].gamma.values())))[0] for r in results])
        return Estimates(means(case, results).errors, case.sd * np.sqrt((1 + gammas) / 400))

    found = pooled(within_chains)
    assert found.coverage < 0.95 - 4 * np.sqrt(0.95 * 0.05 / len(found.errors))


def test_control_a_kernel_that_ignores_the_prior_is_caught(monkeypatch):
    def walk(self, u, rng):
        return u + self.steps * rng.standard_normal(len(u))

    monkeypatch.setattr(Kernel, "propose", walk)
    case = CASES["100 dimensions"]()
    assert evidence_bias(case, repeat(case, RUNS, n_samples=200)) > 4


@pytest.mark.parametrize("step", ["paper", [1.0, 0.5], {"m": 0.5}])
def test_the_other_step_rules_are_right_too(step):
    case = CASES["continuous"]()
    results = repeat(case, 12, n_samples=300, step=step)
    assert abs(means(case, results).bias) < 4
    assert abs(evidence_bias(case, results)) < 4


def test_ties_at_a_tolerance_of_zero_give_the_exact_posterior():
    problem = ss.Problem({"p": stats.uniform()}, lambda p, rng: rng.binomial(20, p["p"]), 7)
    results = [ss.sample(problem, 400, tolerance=0, seed=s, backend="serial") for s in range(RUNS)]
    assert all(r.tolerance == 0 and not r.distances.any() for r in results)
    exact = stats.beta(8, 14)
    for found, truth in (
        ([r.mean["p"] for r in results], exact.mean()),
        ([np.mean((r.samples["p"] - exact.mean()) ** 2) for r in results], exact.var()),
        ([r.evidence for r in results], 1 / 21),
    ):
        assert abs(np.mean(found) - truth) < 4 * stats.sem(found)
    # The control: the paper's P0^m, which takes no account of ties.
    powers = [0.2 ** len(r.levels) for r in results]
    assert abs(np.mean(powers) - 1 / 21) > 4 * stats.sem([r.evidence for r in results])


def test_an_integer_parameter_arrives_as_an_int_and_matches_enumeration():
    def simulate(params, rng):
        assert type(params["n"]) is int
        return rng.binomial(params["n"], 0.5)

    problem = ss.Problem({"n": stats.randint(1, 21)}, simulate, 5)
    results = [ss.sample(problem, 300, tolerance=0, seed=s, backend="serial") for s in range(RUNS)]
    likelihood = stats.binom(np.arange(1, 21), 0.5).pmf(5)
    for n in (7, 10, 13):
        shares = [np.mean(r.samples["n"] == n) for r in results]
        assert abs(np.mean(shares) - likelihood[n - 1] / likelihood.sum()) < 4 * stats.sem(shares)
    evidences = [r.evidence for r in results]
    assert abs(np.mean(evidences) - likelihood.mean()) < 4 * stats.sem(evidences)


def test_far_in_the_priors_tail_a_mean_is_worth_no_more_than_its_ancestors():
    case = DEEP["2 parameters, far in the tail"]
    result = ss.sample(case.problem, 200, tolerance=case.tolerance, seed=0, backend="serial")
    plain = moments(result.values, result.weights, result.population.groups)
    assert result.moments.ess[0] <= result.chain_levels[-1].ancestors < plain.ess[0]
    assert result.moments.ess[1] == plain.ess[1]  # The data leave this one in the middle.
