"""Systems, regions that the levels miss, and failure after calibration."""

import json
import math

import numpy as np
import pytest
from scipy import stats

import subsim_ray as ss
from benchmarks.problems.limit_states import CASES
from subsim_ray.cli.result_view import result_json
from subsim_ray.method.reliability import elsewhere
from subsim_ray.study.loading import load_study
from subsim_ray.study.trials import Trials
from tests.support import Counted, assert_identical

HOW = {"seed": 1, "backend": "serial"}
BOTH_WAYS = pytest.mark.parametrize("way", [{"n_samples": 500}, {"emulate": True}], ids=str)
PRIOR = {"load": stats.norm(200e6, 20e6), "span": stats.norm(0.02, 0.002)}
LIMITS = {"stress": 260e6, "clearance": 0.0135}
SIDES = {"clearance": "below", "stress": "above"}


def beam(params, rng):
    return {"clearance": params["span"], "note": "converged", "stress": params["load"]}


def assert_near(result, probability):
    assert abs(math.log(result.probability / probability)) < 3.5 * result.cov


@BOTH_WAYS
def test_a_series_system_follows_each_margin_whatever_its_units(way, tmp_path):
    options = {"direction": SIDES, "system": "series", "run_dir": tmp_path, **HOW, **way}
    ss.failure_probability(beam, PRIOR, LIMITS, **options, units={"stress": "Pa"})
    result, each = ss.load(tmp_path), stats.norm.sf([3, 3.25])
    assert_near(result, each.sum())
    assert result.shares["stress"] == pytest.approx(each[0] / each.sum(), abs=0.25)
    loads = sorted(point.params["load"] for point in result.design_points[:2])
    assert loads == pytest.approx([200e6, 260e6], abs=10e6)
    assert "stress above 2.6e+08 Pa or clearance below 0.0135" in repr(result)
    found = json.loads(json.dumps(result_json(result), default=str))
    assert found["shares"] == result.shares and len(found["design_points"]) >= 2
    assert {"reliability_index", "importance", "curve"} <= found.keys()
    with pytest.raises(ss.InputError, match="differs in: system"):
        ss.failure_probability(beam, PRIOR, LIMITS | {"stress": 3e8}, **options)


def pair(params, rng):
    return [params["load"] - 240e6, params["span"] - 0.024]


@BOTH_WAYS
def test_a_parallel_system_needs_no_names(way):
    result = ss.failure_probability(pair, PRIOR, 0, system="parallel", **HOW, **way)
    assert_near(result, stats.norm.sf(2) ** 2)
    assert list(result.shares) == ["margin[0]", "margin[1]"]


def test_the_levels_of_a_system_resume(tmp_path):
    simulator, options = Counted(pair), {"system": "parallel", "n_samples": 100, **HOW}
    simulator.raises[150] = KeyboardInterrupt()
    with pytest.raises(ss.Interrupted):
        ss.failure_probability(simulator, PRIOR, 0, run_dir=tmp_path, **options)
    resumed = ss.failure_probability(simulator, PRIOR, 0, run_dir=tmp_path, **options)
    assert_identical(resumed, ss.failure_probability(pair, PRIOR, 0, **options))
    assert simulator.calls == resumed.n_simulations


@pytest.mark.parametrize(
    ("performance", "threshold", "options", "message"),
    [
        (pair, [0, 0], {"system": None}, "how they are joined"),
        (pair, 0, {"system": "serial"}, "Did you mean 'series'"),
        (pair, [0, 0, 0], {}, "2 margins for 3 thresholds"),
        (pair, LIMITS, {}, "the margins are not"),
        (beam, [0, 0], {}, "the thresholds are not"),
        (beam, {"strain": 0}, {}, "threshold for strain"),
        (beam, LIMITS, {"direction": ["above", "below"]}, "the same margins"),
        (beam, 0, {}, "must return numbers"),
    ],
)
def test_a_system_that_is_unclear_is_refused(performance, threshold, options, message):
    with pytest.raises(ss.InputError, match=message):
        ss.failure_probability(
            performance, PRIOR, threshold, **{"system": "series"} | options, **HOW
        )


def test_levels_that_miss_a_region_are_not_reliable():
    case = CASES["RP110"]
    result = ss.failure_probability(case.performance, case.prior, 0, 500, direction="below", **HOW)
    assert not result.reliable and "missed a region" in " ".join(result.warnings)


def fragile(params, rng):
    return params["x"] + 0 * math.sqrt(params["x"] + 4)


def test_a_look_is_unbiased_and_survives_code_that_breaks_far_out():
    options = {"n_samples": 200, "backend": "serial"}
    results = [
        ss.failure_probability(fragile, {"x": stats.norm()}, 3.5, seed=seed, **options)
        for seed in range(12)
    ]
    looks = [elsewhere.looks_at(r.run.history, r.tolerance)[0].probability for r in results]
    assert abs(np.mean(looks) - stats.norm.sf(3.5)) < 3.5 * stats.sem(looks)
    assert any(result.n_failed for result in results)
    assert not any("simulations failed" in text for r in results for text in r.warnings)


def test_a_run_that_cannot_look_says_so():
    prior = {"x": stats.norm(np.zeros(21))}
    result = ss.failure_probability(lambda params, rng: params["x"][0], prior, 3, 200, **HOW)
    assert "not ruled out" in result.notes[0]


def strength(params, rng):
    return params["R"]


def measured(noise):
    return ss.Problem({"R": stats.norm(10, 2)}, strength, 11.0, noise=noise)


GRID = np.linspace(-10, 30, 400_001)
HEAVY = stats.norm.pdf(GRID, 10, 2) * stats.t.pdf(11, 4, GRID, 0.3)
POSTERIORS = {
    "student": (measured(ss.noise.StudentT(0.3)), 6.0, HEAVY[GRID < 6].sum() / HEAVY.sum()),
    "poisson": (
        ss.Problem({"R": stats.gamma(2, scale=5)}, strength, 32, noise=ss.noise.Poisson()),
        11.0,
        stats.gamma.cdf(11, 34, scale=1 / 1.2),
    ),
}


@BOTH_WAYS
@pytest.mark.parametrize("noise", POSTERIORS)
def test_the_tail_of_a_posterior_is_weighed_by_the_data(noise, way):
    problem, limit, exact = POSTERIORS[noise]
    result = ss.failure_probability(
        strength, {}, limit, direction="below", given=problem, **HOW, **way
    )
    assert_near(result, exact)
    assert result.reliable and result.cov < 0.15
    assert result.design_points[0].params["R"] == pytest.approx(limit, abs=0.3)


def test_a_result_as_the_prior_warns_beyond_its_samples_and_its_runs_are_reused():
    """Its tail is also the control of the test above: it is far from the exact one."""
    problem, limit, exact = POSTERIORS["student"]
    updated, below = ss.sample(problem, **HOW), {"direction": "below", **HOW}
    far = ss.failure_probability(strength, {"R": updated}, limit, 200, **below)
    assert not far.reliable and "given=problem" in far.warnings[-1]
    assert abs(math.log(far.probability / exact)) > 3.5 * far.cov
    assert ss.failure_probability(strength, {"R": updated}, 10.5, 200, **below).reliable
    result = ss.failure_probability(strength, {}, limit, given=updated, emulate=True, **below)
    assert_near(result, exact)
    assert result.n_reused and "design" not in result.run.history.stages[1].kind


def test_a_study_is_given_another_and_has_further_inputs(tmp_path):
    (tmp_path / "limits.py").write_text(
        'def measure(p, rng):\n    return p["R"]\n\n'
        'def margins(p, rng):\n    return {"spare": p["R"] - p["S"], "load": p["S"]}\n'
    )
    (tmp_path / "first.toml").write_text(
        'simulator = "limits.py:measure"\nobserved = [11.0]\n'
        '[prior]\nR = { distribution = "normal", mean = 10, sd = 2 }\n'
        '[noise]\nmodel = "gaussian"\nsd = 0.5\n[sample]\nemulate = true\n'
    )
    text = (
        'simulator = "limits.py:margins"\n[prior]\n'
        'S = { distribution = "normal", mean = 8, sd = 0.5 }\n'
        '[failure_probability]\ngiven = "first.toml"\nemulate = true\nsystem = "series"\n'
        'threshold = { spare = 0, load = 12 }\ndirection = { spare = "below", load = "above" }\n'
    )
    (path := tmp_path / "second.toml").write_text(text)
    first, study = load_study(tmp_path / "first.toml").run(**HOW), load_study(path)
    assert tmp_path / "first.toml" in study.paths()
    trials = Trials(study, 1, 0)
    trials.run(0)
    assert trials.values(trials.done[0]).tolist() == [2, 8]
    result, variance = study.run(**HOW), 1 / (1 / 4 + 4)
    assert_near(result, stats.norm.sf((variance * (2.5 + 44) - 8) / math.sqrt(variance + 0.25)))
    assert 0 < result.n_reused <= first.n_simulations
    assert study.run(**HOW).n_simulations == result.n_simulations
    path.write_text('[failure_probability]\ngiven = "first.toml"\nthreshold = 13\n')
    assert list(load_study(path).prior) == ["R"]
    path.write_text(text.replace("S = {", "R = {"))
    with pytest.raises(ss.InputError, match="given study infers it"):
        load_study(path)


def test_other_data_are_another_run_and_another_threshold_is_not(tmp_path):
    problem = measured(ss.noise.Gaussian(0.3))
    options = {"n_samples": 100, "run_dir": tmp_path, **HOW}
    first = ss.failure_probability(strength, {}, 11.5, given=problem, **options)
    second = ss.failure_probability(strength, {}, 11.8, given=problem, **options)
    assert second.probability < first.probability and second.n_simulations > first.n_simulations
    with pytest.raises(ss.InputError, match="given problem's data"):
        ss.failure_probability(strength, {}, 11.8, given=problem.with_observed(10.0), **options)


@pytest.mark.parametrize(
    ("prior", "options", "message"),
    [
        ({}, {"given": measured(None)}, "noise model"),
        ({}, {"given": "first.toml"}, "must be a Problem"),
        ({"R": stats.norm()}, {}, "which the given problem infers"),
        ({}, {"no_answer": "failure"}, "no likelihood"),
        ({}, {"last_level": True}, "Leave out last_level"),
    ],
)
def test_what_cannot_be_given_is_refused(prior, options, message):
    with pytest.raises(ss.InputError, match=message):
        ss.failure_probability(strength, prior, 0, **{"given": POSTERIORS["student"][0]} | options)
