import math

import numpy as np
import pytest
from scipy import stats

import subsim_ray as ss
from benchmarks.error_bars.rare_events import in_memory
from benchmarks.problems.tails import CASES
from subsim_ray.method.tail_moves import TailKernel
from tests.support import Counted, assert_identical

NORMAL = {"x": stats.norm()}


def plain(params, rng):
    return params["x"]


def run(performance=plain, threshold=2.5, prior=NORMAL, **options):
    options = {"n_samples": 200, "seed": 1, "backend": "serial"} | options
    return ss.failure_probability(performance, prior, threshold, **options)


def assert_near(result, probability):
    assert abs(math.log(result.probability / probability)) < 3.5 * result.log_evidence_se


def estimates(name, runs):
    """Results at a probability of 1e-3, their ratios to it, and the bias in standard errors."""
    case = CASES[name]
    results = [in_memory(case, case.threshold(1e-3), seed, 300) for seed in range(runs)]
    ratios = np.array([result.probability for result in results]) / 1e-3
    return results, ratios, abs(ratios.mean() - 1) / stats.sem(ratios)


@pytest.mark.parametrize("name", ["curved", "four-branch"])
def test_estimates_are_unbiased_and_their_cov_is_right(name):
    results, ratios, bias = estimates(name, runs := 30)
    assert bias < 3.5
    stated = np.mean([result.log_evidence_se for result in results])
    assert np.log(ratios).std(ddof=1) / stated == pytest.approx(1, abs=3.5 / math.sqrt(2 * runs))


def test_that_check_catches_chains_that_do_not_keep_to_the_prior(monkeypatch):
    """The control: each move lands 5% too near the origin."""
    propose = TailKernel.propose
    monkeypatch.setattr(TailKernel, "propose", lambda *arguments: 0.95 * propose(*arguments))
    assert estimates("curved", 15)[2] > 3.5


def test_the_benchmarks_runs_are_those_of_the_public_function():
    case = CASES["curved"]
    assert_identical(in_memory(case, 2.0, 1, 200), run(case.performance, 2.0, case.prior))


def test_two_thousand_dimensions():
    prior = {"x": stats.norm(np.zeros(2000))}
    result = run(lambda params, rng: params["x"].sum() / math.sqrt(2000), 2.0, prior, n_samples=100)
    assert_near(result, stats.norm.sf(2))
    assert result.samples["x"].shape[1] == 2000


def test_below_mirrors_above():
    above, below = run(), run(lambda params, rng: -params["x"], -2.5, direction="below")
    assert (below.threshold, above.threshold) == (-2.5, 2.5)
    assert below.probability == above.probability
    assert (above.performance > 2.5).all() and (below.performance < -2.5).all()
    np.testing.assert_array_equal(below.curve().thresholds, -above.curve().thresholds)


def test_a_performance_equal_to_the_threshold_is_no_failure():
    result = run(threshold=6, prior={"x": stats.poisson(2)}, n_samples=500)
    assert result.samples["x"].min() == 7
    assert_near(result, stats.poisson(2).sf(6))


def test_the_last_level_is_run_only_when_wanted(tmp_path):
    counted = run(run_dir=tmp_path)
    filled = run(run_dir=tmp_path, last_level=True)
    assert counted.stop_reason == filled.stop_reason == "threshold"
    assert filled.n_simulations == counted.n_simulations + 160
    assert 40 <= len(counted.weights) < len(filled.weights) == 200
    assert (filled.probability, filled.cov) == (counted.probability, counted.cov)


def test_another_threshold_uses_every_simulation_again(tmp_path):
    simulator = Counted(plain)
    shallow = run(simulator, 1.5, run_dir=tmp_path)
    deep = run(simulator, 3.0, run_dir=tmp_path)
    assert_identical(deep, run(threshold=3.0))
    assert simulator.calls == deep.n_simulations
    assert deep.at(1.5).probability == shallow.probability
    assert ss.load(tmp_path).probability == deep.probability


def test_an_interrupted_run_gives_a_bound_and_resumes(tmp_path):
    simulator = Counted(plain)
    simulator.raises[250] = KeyboardInterrupt()
    with pytest.raises(ss.Interrupted) as caught:
        run(simulator, 4.0, run_dir=tmp_path)
    assert math.isnan(caught.value.result.probability)
    assert caught.value.result.interval == (0, 3 / 200)
    assert_identical(run(simulator, 4.0, run_dir=tmp_path), run(threshold=4.0))


def test_the_curve_follows_the_exact_one():
    curve = run(threshold=3.5, n_samples=500).curve()
    exact = stats.norm.sf(curve.thresholds)
    assert (np.diff(curve.thresholds) > 0).all() and (np.diff(curve.probabilities) <= 0).all()
    assert curve.probabilities[0] > 0.9 and curve.thresholds[-1] > 3.5
    assert np.mean((curve.low <= exact) & (exact <= curve.high)) > 0.7
    assert np.abs(np.log(curve.probabilities / exact)).max() < 1.2


def test_failed_simulations_count_as_the_user_says():
    def collapsing(params, rng):
        if params["x"] > 2.1:
            raise ss.SimulationFailed("no convergence")
        return params["x"]

    safe = run(collapsing, 2.0, n_samples=500)
    assert_near(safe, stats.norm.sf(2.0) - stats.norm.sf(2.1))
    assert not safe.reliable
    assert "only a lower bound" in safe.warnings[0]
    wary = run(collapsing, 2.0, n_samples=500, no_answer="failure", last_level=True)
    assert_near(wary, stats.norm.sf(2.0))
    assert wary.reliable and len(wary.weights) == 500
    assert wary.mean["x"] == pytest.approx(stats.truncnorm(2, np.inf).mean(), abs=0.12)
    assert "count as failures" in wary.warnings[0]


def test_a_threshold_out_of_reach_gives_no_estimate():
    result = run(lambda params, rng: min(params["x"], 1.0))
    assert result.stop_reason == "stalled"
    assert math.isnan(result.probability) and not result.reliable
    assert "bounded, or flat" in repr(result)


def test_a_short_budget_is_kept_and_admitted():
    result = run(threshold=5.0, max_simulations=600)
    assert result.n_simulations <= 600 and not result.reliable
    assert stats.norm.sf(5) < result.interval[1] < 0.02
    assert "max_simulations" in result.warnings[0]


def test_few_ancestors_are_marked_unreliable():
    result = run(threshold=5.0, n_samples=50)
    assert not result.reliable
    assert "(unreliable)" in repr(result)


def test_a_common_failure_needs_one_level():
    result = run(threshold=-9.0)
    assert (result.probability, result.cov, result.n_simulations) == (1, 0, 200)


def test_a_narrow_region_is_followed():
    def miss(params, rng):
        return abs(params["x"][0] - 1)

    result = run(miss, 1e-5, {"x": stats.norm(np.zeros(2))}, direction="below", n_samples=300)
    assert result.stop_reason == "threshold"
    assert_near(result, 2e-5 * stats.norm.pdf(1))


def test_failing_samples_are_not_adjusted_like_a_posterior():
    with pytest.raises(ss.InputError, match="needs a posterior"):
        run(threshold=0).adjusted()


def test_summary_and_constraint():
    result = run(
        lambda params, rng: [0.0, params["x"]], summary=max, constraint=lambda p: p["x"] > 1
    )
    assert_near(result, stats.norm.sf(2.5) / stats.norm.sf(1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"direction": "abve"}, "Did you mean 'above'"),
        ({"no_answer": True}, "no_answer cannot"),
        ({"threshold": math.nan}, "threshold must"),
        ({"performance": lambda params, rng: [1, 2]}, "Give a `summary`"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(ss.InputError, match=message):
        run(**options)
