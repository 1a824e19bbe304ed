"""Refinement, against exact answers and as users drive it."""

import functools
import math

import numpy as np
import pytest
from scipy import stats

import subsim_ray as ss
from benchmarks.problems import noise as noise_cases
from benchmarks.problems.exact import CASES, Case
from subsim_ray.method.refine import importance, pacing, proposal
from subsim_ray.method.refine.records import ChainsStage, RoundStage
from subsim_ray.stats.weights import tail_shape
from tests.support import Counted, assert_identical, problem_with

pytestmark = pytest.mark.filterwarnings("ignore::subsim_ray.ResultWarning")


def refined(problem, **options):
    return ss.sample(problem, **({"refine": True, "seed": 1, "backend": "serial"} | options))


def misses(case, budget, runs, **options):
    """For each run, the misses of the mean and of the log evidence, in their stated errors."""
    options |= {"tolerance": case.tolerance, "max_simulations": budget}
    results = [refined(case.problem, seed=seed, **options) for seed in range(runs)]
    assert all(r.n_simulations <= budget and r.tolerance == case.tolerance for r in results)
    assert all(r.distances.max() <= case.tolerance for r in results)
    scores = [
        (
            (r.moments.mean[0] - case.mean) / r.moments.error[0],
            (r.log_evidence - case.log_evidence) / r.log_evidence_se,
        )
        for r in results
    ]
    return np.array(scores), results


def are_standard_normal(scores):
    """Centred, and neither too wide nor too narrow, at about four standard errors."""
    low, high = stats.chi2(scores.size).ppf([1e-4, 1 - 1e-4])
    centred = (abs(scores.mean(axis=0)) < 4 / math.sqrt(len(scores))).all()
    return centred and low < np.sum(scores**2) < high


@functools.cache
def runs_of(name):
    return misses(CASES[name](), *((3000, 4) if name == "100 dimensions" else (1200, 6)))


@pytest.mark.parametrize("name", CASES)
def test_posterior_and_evidence_are_right_within_their_errors(name):
    scores, results = runs_of(name)
    assert are_standard_normal(scores)
    assert all(isinstance(result.run.history.stages[-1], RoundStage) for result in results)


def test_overlapping_stages_leave_them_right():
    names = ("continuous", "constrained", "discrete", "skewed")
    assert are_standard_normal(
        np.vstack([misses(CASES[name](), 600, 3, parallel=6)[0] for name in names])
    )


def test_the_evidence_has_no_bias_over_all_cases_and_one_of_8_percent_would_show():
    # A wide tolerance gives many hits, and with them the precision to see a small bias.
    problem = CASES["continuous"]().problem
    inside = np.diff(stats.norm(0, math.hypot(2, 0.5)).cdf([2.0, 4.0]))[0]
    wide = misses(Case(problem, 1.0, math.log(inside), math.nan, math.nan), 1200, 10)
    found = [wide, *map(runs_of, CASES)]
    scores = np.concatenate([scores[:, 1] for scores, _ in found])
    errors = np.array([result.log_evidence_se for _, results in found for result in results])

    def bias(factor):
        """The precision-weighted mean miss of evidences this many times ours, in its error."""
        return (scores + math.log(factor) / errors) @ (1 / errors) / np.linalg.norm(1 / errors)

    assert abs(bias(1.0)) < 4
    assert bias(1.08) > 4 and bias(1 / 1.08) < -4


def test_control_without_the_constraints_mass_the_evidence_is_wrong(monkeypatch):
    monkeypatch.setattr(importance, "_constraint_mass", lambda trials: 1.0)
    assert not are_standard_normal(misses(CASES["constrained"](), 1200, 3)[0])


def test_chains_take_over_where_no_proposal_can_be_fitted():
    # Every one of 30 directions matters, and none of them linearly.
    problem = ss.Problem({"x": stats.norm(np.zeros(30), 1)}, lambda p, rng: p["x"] @ p["x"], 0.0)
    inside, found = stats.chi2(30).cdf(16), []
    for seed in range(5):
        result = refined(problem, tolerance=16, max_simulations=4000, seed=seed)
        assert isinstance(result.run.history.stages[-1], ChainsStage)
        assert result.n_simulations <= 4000 and result.distances.max() <= 16
        assert np.median(result.ess["x"]) > 2 * np.median(result.levels[-1].ess["x"])
        assert abs(result.log_evidence - math.log(inside)) < 4 * result.log_evidence_se
        found.append(
            (result.moments.mean / result.moments.error, result.weights @ result.distances)
        )
    scores, squares = zip(*found, strict=True)
    assert 0.88 < np.mean(np.abs(scores) < 1.96) < 1
    assert np.mean(squares) == pytest.approx(30 * stats.chi2(32).cdf(16) / inside, rel=0.02)


def test_chains_take_over_from_degenerate_rounds_and_keep_the_likelihood(monkeypatch):
    monkeypatch.setattr(pacing, "_is_degenerate", lambda stage: True)
    problem = ss.Problem(
        {"m": stats.norm()}, lambda p, rng: p["m"], 2.0, noise=ss.noise.Gaussian(0.3)
    )
    result = refined(problem, n_samples=100, max_simulations=2000)
    chains = result.run.history.of(ChainsStage)
    states = np.hstack([stage.states for stage in chains])
    values = result.run.history.table.values[states, 0]
    error = stats.sem(values.mean(axis=1))
    for mean, sd in ((values.mean(), values.std()), (result.mean["m"], result.sd["m"])):
        assert abs(mean - 2 / 1.09) < 4 * error
        assert sd == pytest.approx(0.3 / math.sqrt(1.09), rel=0.2)


def test_it_gives_several_times_the_effective_samples_of_the_levels_alone():
    case = CASES["two modes"]()
    plain = ss.sample(case.problem, 500, tolerance=case.tolerance, seed=1, backend="serial")
    better = refined(case.problem, tolerance=case.tolerance, max_simulations=plain.n_simulations)
    assert better.ess["m"] > 3 * plain.ess["m"]
    assert "refine=True" in " ".join(plain.advice)
    assert "refine=True" not in " ".join(better.advice)


@pytest.mark.parametrize("budget", [10, 11, 37, 250])
def test_the_budget_is_spent_and_never_exceeded(budget):
    simulator = Counted()
    result = refined(problem_with(simulator), max_simulations=budget)
    assert simulator.calls == result.n_simulations == budget
    assert result.stop_reason == "simulations"


def test_a_larger_budget_buys_a_lower_tolerance_and_more_samples():
    small, large = (refined(problem_with(), max_simulations=n) for n in (400, 3000))
    assert large.tolerance < small.tolerance and large.ess["m"] > small.ess["m"]


def test_it_stops_soon_after_the_target_ess():
    result = refined(problem_with(), refine=False, target_ess=150, tolerance=0.03)
    assert result.stop_reason == "ess" and 150 <= result.ess["m"] < 220
    short = refined(problem_with(), target_ess=150, tolerance=0.03, max_simulations=300)
    assert any("target_ess (150) was not reached" in text for text in short.warnings)


def test_a_tolerance_out_of_reach_gives_the_nearest_with_samples_and_says_so():
    result = refined(problem_with(), tolerance=1e-9, max_simulations=400)
    assert 1e-9 < result.tolerance < 0.1 and len(result.weights) >= 20
    assert any("was not reached" in text for text in result.warnings)


def test_without_a_budget_a_hopeless_refinement_ends(monkeypatch):
    monkeypatch.setattr("subsim_ray.method.refine.method._PATIENCE", 500)
    assert refined(problem_with(), tolerance=1e-12, target_ess=100).stop_reason == "stalled"


def test_a_tolerance_that_every_draw_meets_has_evidence_one():
    result = refined(problem_with(), tolerance=50, max_simulations=200)
    assert (result.evidence, result.log_evidence_se) == (1, 0)


def test_failed_simulations_lie_outside_the_posterior():
    problem = problem_with(lambda p, rng: p["m"] if p["m"] > 0.3 else np.nan)
    result = refined(problem, tolerance=0.1, max_simulations=800)
    assert result.n_failed and result.samples["m"].min() > 0.3
    assert abs(result.log_evidence - math.log(0.05)) < 4 * result.log_evidence_se


def test_a_finished_run_is_refined_later_and_further_without_repeating_a_call(tmp_path):
    simulator = Counted()
    problem, common = problem_with(simulator), {"run_dir": tmp_path, "tolerance": 0.02}
    plain = refined(problem, refine=False, n_samples=200, **common)
    too_low = refined(problem, max_simulations=100, **common)
    assert any("Nothing was refined" in text for text in too_low.warnings)
    later, further = (refined(problem, max_simulations=n, **common) for n in (1000, 2000))
    assert simulator.calls == further.n_simulations == 2000
    assert plain.ess["m"] < later.ess["m"] < further.ess["m"]
    # Asking for no refinement must not swap the answer for a level's.
    assert_identical(refined(problem, refine=False, **common), further)
    assert_identical(ss.load(tmp_path), further)
    wider = refined(problem, max_simulations=2000, run_dir=tmp_path, tolerance=0.04)
    assert simulator.calls == 2000 and wider.tolerance == 0.04
    assert abs(wider.log_evidence - math.log(0.04)) < 4 * wider.log_evidence_se


def test_an_interrupted_round_resumes_to_the_same_result(tmp_path):
    simulator = Counted()
    simulator.raises[450] = KeyboardInterrupt()
    with pytest.raises(ss.Interrupted):
        refined(problem_with(simulator), max_simulations=600, run_dir=tmp_path)
    resumed = refined(problem_with(simulator), max_simulations=600, run_dir=tmp_path)
    assert simulator.calls == 600
    assert_identical(resumed, refined(problem_with(), max_simulations=600))


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_the_tail_check_recovers_a_pareto_shape(shape):
    weights = stats.genpareto(shape).rvs((20, 4000), random_state=0)
    found = [tail_shape(row) for row in weights]
    assert np.mean(found) == pytest.approx(shape, abs=0.02 + 4 * stats.sem(found))
    assert tail_shape(np.ones(1000)) is None


def test_weights_that_rest_on_a_few_draws_are_reported(monkeypatch):
    # The proposals are made far too narrow, and their heavy tails are taken away.
    monkeypatch.setattr(proposal, "tempered", lambda mixture, power: mixture.widened(0.1))
    monkeypatch.setattr(proposal, "_HEAVY_SHARES", (1e-9,))
    case = noise_cases.linear(3, 10, 1.0, 1000)
    results = [
        refined(case.problem, n_samples=100, max_simulations=1000, seed=seed) for seed in range(3)
    ]
    assert sum("carry much weight" in " ".join(result.warnings) for result in results) >= 2


def test_a_run_that_ends_short_of_the_likelihoods_peak_says_so():
    # The budget ends while the proposal is still on its way to a posterior far out in the prior.
    problem = ss.Problem(
        {"m": stats.norm()}, lambda p, rng: p["m"], 25.0, noise=ss.noise.Gaussian(0.1)
    )
    assert any(
        "still on its way" in text
        for text in refined(problem, n_samples=30, max_simulations=300).warnings
    )


@pytest.mark.parametrize("options", [{"target_ess": 0}, {"target_ess": "many"}, {"refine": "yes"}])
def test_bad_settings_are_refused_by_name(options):
    with pytest.raises(ss.InputError, match=next(iter(options))):
        refined(problem_with(), **options)
