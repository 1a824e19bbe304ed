import math

import numpy as np
import pytest
from scipy import stats

import subsim_ray as ss
from benchmarks.error_bars.model_choice import ODDS, comparison, exact, problem_of, repeat
from tests.support import noisy, problem_with, serial

SERIAL = {"backend": "serial", "seed": 5}


def assert_exact(compared):
    error = compared.probabilities["narrow"] - exact(compared.tolerance)
    assert abs(error) < 3.5 * compared.errors["narrow"]


@pytest.fixture(scope="module")
def runs():
    return {
        "narrow": ss.rejection(problem_of("narrow"), tolerance=0.1, max_simulations=2000, **SERIAL),
        "wide": serial(problem_of("wide"), n_samples=500, tolerance=0.03),
    }


def test_probabilities_are_exact_within_their_stated_errors():
    errors, stated, covered = repeat("levels", 20)
    limit = 3.5 * errors.std(ddof=1) / math.sqrt(20)
    assert abs(errors.mean()) < limit
    assert np.std(errors / stated) == pytest.approx(1, abs=3.5 / math.sqrt(40))
    assert covered.sum() >= 16
    odds = exact(0.05) / (1 - exact(0.05)) / 2  # The control: the prior odds left out.
    assert abs(errors.mean() + exact(0.05) - odds / (1 + odds)) > limit


def test_marginal_likelihoods_need_no_tolerance():
    compared = comparison("noise", 0)
    assert compared.tolerance is None
    assert_exact(compared)
    with pytest.raises(ss.InputError, match="no curve"):
        compared.curve()


def test_runs_of_other_methods_and_depths_meet_at_one_tolerance(runs):
    compared = ss.compare(runs, ODDS)
    assert compared.tolerance == 0.1
    assert sum(compared.probabilities.values()) == pytest.approx(1)
    assert_exact(compared)
    assert_exact(ss.compare(runs, ODDS, tolerance=0.05))
    assert "Bayes factor" in repr(compared)


def test_the_curve_follows_the_exact_one(runs):
    curve = ss.compare(runs, ODDS).curve()
    truth = np.array([exact(tolerance) for tolerance in curve.tolerances])
    error = (curve.high["narrow"] - curve.low["narrow"]) / 3.92
    assert curve.tolerances[0] == 0.1 and curve.tolerances[-1] > 1
    assert (np.abs(curve.probabilities["narrow"] - truth) < 3.5 * error).all()


@pytest.mark.parametrize("tolerance", [0.02, 0.08, 1.0])
def test_a_refined_run_has_an_evidence_at_other_tolerances(tolerance):
    result = serial(problem_with(), refine=True, max_simulations=600, tolerance=0.05)
    log, error = result.evidence_at(tolerance)
    truth = np.diff(stats.uniform(-1, 2).cdf(0.3 + tolerance * np.array([-1, 1])))[0]
    assert abs(log - math.log(truth)) < 3.5 * error < 0.7


def test_probabilities_that_still_move_are_flagged():
    def run(sd, seed):
        problem = problem_with(lambda params, rng: sd * rng.standard_normal(), observed=1.0)
        return ss.rejection(
            problem, tolerance=0.75, max_simulations=1000, backend="serial", seed=seed
        )

    compared = ss.compare({"quiet": run(0.2, 1), "loud": run(1.0, 2)}, {"quiet": 9, "loud": 1})
    assert any("not settled" in warning for warning in compared.warnings)


def test_a_model_that_never_comes_close_gets_no_error_bar(runs):
    far = serial(problem_with(observed=1.0, prior={"m": stats.uniform(5, 1)}), max_levels=1)
    compared = ss.compare({"wide": runs["wide"], "far": far}, tolerance=0.1)
    assert compared.probabilities == {"wide": 1, "far": 0}
    assert math.isnan(compared.errors["far"])
    assert "far: its evidence here rests on few" in repr(compared)
    with pytest.raises(ss.InputError, match="No run has"):
        ss.compare(runs, tolerance=0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"observed": 0.4}, "observed data. Run every model on the same"),
        ({"summary": np.abs}, "summary. Give every model the same"),
        ({"distance": "squared"}, "distance. Give every model the same"),
        ({"noise": ss.noise.Gaussian(0.5)}, "noise model"),
    ],
)
def test_runs_of_other_events_are_refused(change, message):
    results = [serial(p, max_simulations=250) for p in (problem_with(), problem_with(**change))]
    with pytest.raises(ss.InputError, match=message):
        ss.compare(dict(zip("ab", results, strict=True)))


def test_separately_fitted_scales_are_refused_and_the_cure_works():
    def second(distance):
        problem = problem_with(lambda params, rng: 3 * noisy(params, rng), distance=distance)
        return serial(problem, max_levels=1)

    first = serial(problem_with(distance="scaled"), max_levels=1)
    with pytest.raises(ss.InputError, match="fitted_distance"):
        ss.compare({"a": first, "b": second("scaled")})
    assert ss.compare({"a": first, "b": second(first.fitted_distance)}).best == "a"


def test_bad_input_is_refused(runs):
    rare = ss.failure_probability(noisy, {"m": stats.norm()}, 0, 10, **SERIAL)
    for arguments, message in [
        ((list(runs.values()),), "two models by name"),
        ((runs, {"narrow": 1}), "a weight to each"),
        ((runs, {"narrow": 1, "wide": 0}), "above 0"),
        ((runs | {"rare": rare},), "has no evidence"),
    ]:
        with pytest.raises(ss.InputError, match=message):
            ss.compare(*arguments)
