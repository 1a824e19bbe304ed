"""Priors, distances and estimates at the ends of what floats can hold."""

import numpy as np
import pytest
from scipy import special, stats

import subsim_ray as ss
from subsim_ray.model.distances import euclidean, rms
from subsim_ray.model.prior import Prior
from subsim_ray.stats.moments import moments
from tests.support import problem_with, serial

FAR = np.array([8.1, 9.0, 12.0, 20.0, 25.0])


def at(distribution, scores):
    return Prior({"x": distribution}).values(np.reshape(scores, (-1, 1)))[:, 0]


@pytest.mark.parametrize(
    ("distribution", "sign", "exact"),
    [
        (stats.halfnorm(), 1, lambda log: -special.ndtri_exp(log - np.log(2))),
        (stats.expon(scale=3), 1, lambda log: -3 * log),
        (stats.expon(scale=3), -1, lambda log: 3 * np.exp(log)),
        (stats.pareto(2), 1, lambda log: np.exp(-log / 2)),
        (stats.cauchy(), -1, lambda log: -np.exp(-log) / np.pi),
        (stats.gumbel_r(), -1, lambda log: -np.log(-log)),
        (stats.weibull_min(2), 1, lambda log: np.sqrt(-log)),
        (stats.beta(3, 1), -1, lambda log: np.exp(log / 3)),
        (stats.geom(0.3), 1, lambda log: np.ceil(log / np.log(0.7))),
    ],
)
def test_a_prior_holds_far_into_its_tail(distribution, sign, exact):
    np.testing.assert_allclose(at(distribution, sign * FAR), exact(special.log_ndtr(-FAR)), 1e-3)


@pytest.mark.parametrize("sign", [-1, 1])
def test_counts_hold_in_both_tails(sign):
    counts = np.arange(4000)[::sign]
    beyond = np.logaddexp.accumulate(stats.poisson(1000).logpmf(counts)[::-1])[::-1]
    exact = [counts[beyond > log][-1] for log in special.log_ndtr(-FAR)]
    np.testing.assert_allclose(at(stats.poisson(1000), sign * FAR), exact, atol=1)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    "distribution",
    [
        stats.pareto(0.01),
        stats.lognorm(100),
        stats.truncnorm(0, np.inf),
        stats.gamma(0.5),
        stats.loguniform(1, 10),
        stats.nbinom(3, 0.2),
        stats.binom(10, 0.5),
        stats.rv_discrete(values=([0.5, 2.0], [0.3, 0.7])),
        stats.rv_histogram(([1, 3], [0, 1, 2])),
    ],
)
def test_quantiles_are_finite_and_in_order_at_any_score(distribution):
    values = at(distribution, np.linspace(-60, 60, 121))
    low, high = distribution.support()
    assert np.isfinite(values).all()
    assert (np.diff(values) >= 0).all()
    assert low <= values[0] < values[-1] <= high


def test_tails_are_those_of_each_column_and_each_condition():
    prior = Prior({"v": stats.expon(scale=[1, 2]), "x": lambda p: stats.norm(p["v"][1], 1)})
    far = -2 * special.log_ndtr(-12)
    np.testing.assert_allclose(
        prior.values(np.array([0, 12, -20.0])), [np.log(2), far, far - 20], 1e-4
    )


@pytest.mark.parametrize("share", [0.4, 1e-9])
def test_a_conditional_prior_may_be_discrete_for_some_values_only(share):
    slab = lambda p: stats.uniform(0, 1) if p["on"] else stats.randint(0, 1)  # noqa: E731
    prior = Prior({"on": stats.bernoulli(share), "effect": slab})
    values = prior.values(np.array([[7.0, 0.0], [-1.0, 0.0]]))
    assert [prior.layout.params(row)["effect"] for row in values] == [0.5, 0]
    assert prior.layout.arrays(values)["effect"].tolist() == [0.5, 0]


def test_a_conditional_prior_may_be_a_constant_for_some_values():
    for share in (0.1, 0.9):
        prior = Prior(
            {"on": stats.bernoulli(share), "x": lambda p: stats.norm(2.5) if p["on"] else 0}
        )
        assert prior.values(np.array([[3.0, 1.0], [-3.0, 1.0]]))[:, 1].tolist() == [3.5, 0]
        assert not prior.layout.parameters[1].integer
    counts = Prior({"rate": stats.uniform(1, 2), "n": lambda p: stats.poisson(p["rate"])})
    assert counts.layout.parameters[1].integer


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("unit", [2.0**-664, 2.0**664])
def test_a_run_does_not_depend_on_the_size_of_its_unit(unit):
    def run(unit):
        prior = {"m": stats.uniform(0, unit)}
        return serial(
            problem_with(lambda p, rng: p["m"] + unit * rng.normal(0, 0.01), 0.4 * unit, prior)
        )

    usual, found = run(1.0), run(unit)
    for name in ("mean", "sd", "error"):
        assert getattr(found.moments, name) == unit * getattr(usual.moments, name)
    assert found.levels[-1].gamma_h == usual.levels[-1].gamma_h
    assert len(found.warnings) == len(usual.warnings)
    assert euclidean(unit * np.array([3.0, 4.0]), np.zeros(2)) == 5 * unit
    assert rms(np.full((2, 2), unit), np.zeros((2, 2))) == unit
    with pytest.raises(ss.InputError, match="out of the range of floats"):
        problem_with(observed=unit, distance="squared")


def test_a_sample_without_weight_does_not_count_however_large():
    values, weights = np.array([[1.0], [3.0], [1e300]]), np.array([0.5, 0.5, 0.0])
    assert moments(values, weights, np.arange(3)).sd == 1


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (ss.sample, {}),
        (ss.sample, {"refine": True}),
        (ss.rejection, {"max_simulations": 200}),
        (ss.mcmc, {"tolerance": 1.0, "max_simulations": 300}),
    ],
)
def test_distances_that_are_all_infinite_are_named(method, options):
    problem = problem_with(distance=lambda simulated, observed: np.inf)
    result = method(problem, n_samples=100, seed=1, backend="serial", **options)
    assert "No simulation has a finite distance" in str(result.verdict)
    assert "simulations" in repr(result)
