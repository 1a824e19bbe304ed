import numpy as np
import pytest
from scipy import stats

import subsim_ray as ss
from subsim_ray.method.mcmc import RandomWalk
from tests.support import Counted, assert_identical, noisy, problem_with

SERIAL = {"backend": "serial", "seed": 1}


def binomial():
    """At tolerance 0 the posterior is Beta(2, 4) and the evidence 1/5."""
    return ss.Problem({"p": stats.uniform()}, lambda params, rng: rng.binomial(4, params["p"]), 1)


def scores(results):
    """Errors of the mean and of the log evidence, each in its stated standard errors."""
    means = [(r.mean["p"] - 1 / 3) / r.mcse["p"] for r in results]
    logs = [(r.log_evidence - np.log(0.2)) / r.log_evidence_se for r in results]
    return np.array([means, logs])


@pytest.mark.parametrize(("method", "size"), [(ss.rejection, 50), (ss.mcmc, 300)])
def test_answers_and_error_bars_are_right(method, size):
    runs = [method(binomial(), size, tolerance=0, backend="serial", seed=s) for s in range(30)]
    found = scores(runs)
    assert np.all(np.abs(found.mean(axis=1)) < 3.5 / np.sqrt(30))
    assert np.all(np.abs(found.std(axis=1) - 1) < 3.5 / np.sqrt(60))
    assert np.mean([r.sd["p"] for r in runs]) == pytest.approx(stats.beta(2, 4).std(), rel=0.06)


def test_a_walk_that_ignores_the_prior_is_caught(monkeypatch):
    monkeypatch.setattr(RandomWalk, "propose", lambda self, u, rng: u + rng.standard_normal(1))
    result = ss.mcmc(binomial(), 3000, tolerance=0, **SERIAL)
    assert result.sd["p"] > 1.06 * stats.beta(2, 4).std()


def test_rejection_keeps_the_closest_of_its_budget():
    result = ss.rejection(problem_with(), 25, max_simulations=500, **SERIAL)
    assert (result.n_simulations, len(result.weights)) == (500, 25)
    assert result.tolerance == np.sort(result.simulations["distance"])[24]
    assert result.evidence == pytest.approx(0.05)


def test_rejection_spends_little_beyond_what_was_asked():
    result = ss.rejection(problem_with(), 100, tolerance=0.1, **SERIAL)
    assert result.stop_reason == "samples"
    assert 100 <= len(result.weights) <= 115


def test_another_tolerance_uses_the_same_draws(tmp_path):
    simulator = Counted()
    options = SERIAL | {"max_simulations": 400, "run_dir": tmp_path}
    wide = ss.rejection(problem_with(simulator), tolerance=0.5, **options)
    narrow = ss.rejection(problem_with(simulator), tolerance=0.1, **options)
    assert simulator.calls == 400
    np.testing.assert_array_equal(narrow.values, wide.values[wide.distances <= 0.1])
    assert_identical(ss.load(tmp_path), narrow)


@pytest.mark.parametrize("method", [ss.rejection, ss.mcmc])
def test_an_interrupted_run_resumes_to_the_same_result(method, tmp_path):
    size = 60 if method is ss.rejection else 1400
    unbroken = method(problem_with(), size, tolerance=0.15, **SERIAL)
    simulator = Counted()
    simulator.raises[unbroken.n_simulations - 30] = KeyboardInterrupt()
    with pytest.raises(ss.Interrupted) as caught:
        method(problem_with(simulator), size, tolerance=0.15, run_dir=tmp_path, **SERIAL)
    assert "not finished" in repr(caught.value.result)
    resumed = method(problem_with(simulator), size, tolerance=0.15, run_dir=tmp_path, **SERIAL)
    assert_identical(resumed, unbroken)
    assert simulator.calls == unbroken.n_simulations
    assert type(ss.load(tmp_path)) is type(resumed)


@pytest.mark.parametrize("method", [ss.rejection, ss.mcmc])
def test_an_unreachable_tolerance_gives_a_bound_within_the_budget(method):
    result = method(problem_with(observed=9.0), tolerance=0.1, max_simulations=150, **SERIAL)
    assert (result.n_simulations, len(result.weights)) == (150, 0)
    assert "evidence is below 0.02" in repr(result)


def test_mcmc_keeps_to_budget_and_constraint_and_owns_up_to_poor_mixing():
    problem = problem_with(constraint=lambda params: params["m"] > 0.3)
    result = ss.mcmc(problem, tolerance=0.2, step=1e-4, max_simulations=500, **SERIAL)
    assert 480 < result.n_simulations <= 500
    assert result.samples["m"].min() > 0.3
    assert any("not mixed" in warning for warning in result.warnings)


def test_a_fitted_distance_ignores_units():
    def run(unit):
        problem = problem_with(lambda p, r: unit * noisy(p, r), 0.3 * unit, distance="scaled")
        return ss.rejection(problem, 20, max_simulations=600, **SERIAL)

    np.testing.assert_array_equal(run(1.0).values, run(1e-9).values)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: ss.rejection(p), "Give a tolerance"),
        (lambda p: ss.rejection(p, 50, max_simulations=10), "cannot give"),
        (lambda p: ss.rejection(p, tolerance=-1), "tolerance must"),
        (lambda p: ss.mcmc(p, tolerance=1, step="paper"), "step cannot"),
        (lambda p: ss.mcmc(p, 10, tolerance=1), "n_samples must"),
        (lambda p: ss.mcmc(problem_with(noise=ss.noise.Gaussian(1)), tolerance=1), "Use `sample`"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ss.InputError, match=message):
        call(problem_with())
