"""Learned likelihoods against exact answers, and what they say when there is none to be had."""

import numpy as np
import pytest
from scipy import stats

import subsim_ray as ss
from subsim_ray.method.likelihood import calibration, method
from tests.likelihood.problems import DATA, assert_right, counts, exact, learned, problem_with
from tests.support import Counted, assert_identical

NORMAL = {"m": stats.norm(0, 2)}


@pytest.fixture(autouse=True)
def short_training(monkeypatch):
    """These problems are easy, and the tests many."""
    monkeypatch.setattr(method, "_ROUND_EFFORT", 0.15)
    monkeypatch.setattr(method, "_FINAL_EFFORT", 0.5)


def normal_posterior(mean, variance):
    """Of NORMAL's m, from one measurement of it."""
    precision = 1 / 4 + 1 / variance
    return mean / variance / precision, precision**-0.5


def test_the_errors_of_mean_and_evidence_are_what_they_say():
    mean, sd, log_evidence = exact()
    results = [learned(problem_with(), seed=seed) for seed in range(4)]
    scores = [(r.mean["rate"] - mean) / r.mcse["rate"] for r in results]
    scores += [(r.log_evidence - log_evidence) / r.log_evidence_se for r in results]
    assert np.sum(np.square(scores)) < stats.chi2(8).ppf(1 - 1e-4)
    assert all(0.85 < r.sd["rate"] / sd < 1.35 and not r.warnings for r in results)
    # The control: a simulator whose rate is a third too high must show.
    wrong = learned(problem_with(lambda p, rng: rng.poisson(4 / 3 * p["rate"], 8)))
    assert abs(wrong.mean["rate"] - mean) > 4 * wrong.mcse["rate"]


def test_a_form_that_is_too_sure_is_widened_and_fails_without_that(monkeypatch):
    def shared_error(params, rng):
        return params["m"] + rng.normal(0, 0.5) + rng.normal(0, 0.5, 10)

    problem = ss.Problem(NORMAL, shared_error, np.linspace(0.3, 1.7, 10))
    sd, options = normal_posterior(1, 0.275)[1], {"structure": "replicates", "max_simulations": 400}
    result = learned(problem, **options)
    assert 0.8 < result.sd["m"] / sd < 1.25 and result.diagnosis.doubts == ("widened",)
    assert "leave structure out" in result.warnings[0] and result.structure == {"": "replicates"}
    monkeypatch.setattr(calibration, "best_power", lambda logs: 1.0)
    control = learned(problem, **options)
    assert control.sd["m"] / sd < 0.6 and "overconfident" in control.diagnosis.doubts


def test_a_series_at_uneven_times_with_a_gap():
    times = np.cumsum(np.random.default_rng(0).choice([0.1, 2.0], 30))
    steps = np.diff(times, prepend=0)

    def walk(params, rng):
        return np.cumsum(rng.normal(params["m"] * steps, np.sqrt(steps)))

    data = walk({"m": 0.5}, np.random.default_rng(1))
    data[[10, 11]] = np.nan
    with pytest.warns(ss.InputWarning, match="missing"):
        problem = ss.Problem(NORMAL, walk, data, along=times)
    result = learned(problem, structure="series", max_simulations=300)
    mean, sd = normal_posterior(data[-1] / times[-1], 1 / times[-1])
    assert abs(result.mean["m"] - mean) < 0.5 * sd and 0.8 < result.sd["m"] / sd < 1.5


def test_one_telling_output_among_heavy_tailed_noise_of_any_scale():
    def buried(params, rng):
        noise = rng.standard_cauchy(40) * np.geomspace(1e-9, 1e9, 40)
        return np.insert(noise, 17, 1e-6 * rng.normal(params["m"], 0.3))

    data = buried({"m": 1.0}, np.random.default_rng(0))
    result = learned(ss.Problem(NORMAL, buried, data), structure="vector")
    mean, sd = normal_posterior(1e6 * data[17], 0.09)
    assert abs(result.mean["m"] - mean) < 0.4 * sd and 0.8 < result.sd["m"] / sd < 1.3
    assert not result.has_evidence and "a part or a compression" in result.facts()["evidence"]
    with pytest.raises(ss.InputError, match="has no evidence, since"):
        ss.compare({"one": result, "other": result})


@pytest.mark.filterwarnings("error:overflow:RuntimeWarning:subsim_ray.method")
def test_outputs_that_blow_up_far_from_the_data():
    steps = np.arange(1, 12)

    def growth(params, rng):
        return np.exp(params["rate"] * steps + 0.3 * rng.standard_normal(11))

    problem = ss.Problem({"rate": stats.uniform(0, 60)}, growth, np.exp(0.5 * steps))
    result, sd = (
        learned(problem, structure="vector", max_simulations=400),
        0.3 / np.linalg.norm(steps),
    )
    assert abs(result.mean["rate"] - 0.5) < 0.4 * sd and 0.8 < result.sd["rate"] / sd < 1.35


def test_two_experiments_an_integer_a_constraint_and_failed_runs():
    def noisy(params, rng):
        if params["m"] > 1.1:
            raise ss.SimulationFailed
        return rng.normal(params["m"] + params["n"] * params["load"], 0.3, 4)

    data = {0: np.array([0.7, 1.3, 0.9, 1.1]), 1: np.array([4.1, 3.7, 4.3, 3.9])}
    both = {f"load {x}": ss.Experiment(noisy, data[x], settings={"load": x}) for x in data}
    prior = NORMAL | {"n": stats.randint(0, 6)}
    problem = ss.Problem(prior, experiments=both, constraint=lambda p: p["m"] > 0.7)
    result = learned(problem, structure="replicates", max_simulations=300)
    mean, sd = normal_posterior(1, 0.09 / 8)
    cut = stats.truncnorm((0.7 - mean) / sd, (1.1 - mean) / sd, mean, sd)
    assert result.weights @ (result.samples["n"] == 3) > 0.999 and result.samples["m"].min() > 0.7
    assert abs(result.mean["m"] - cut.mean()) < 0.25 * cut.std() < mean - cut.mean()
    assert list(result.structure) == list(both) and "simulations failed" in result.warnings[0]


def test_failed_runs_far_from_the_posterior_raise_no_doubt():
    problem = ss.Problem(
        NORMAL, lambda p, rng: rng.normal(p["m"], 0.2) if p["m"] > -3 else np.nan, 1.0
    )
    result = learned(problem)
    assert result.n_failed and not result.warnings


def test_two_modes_get_their_weights():
    prior = stats.norm(0.4, 1)
    problem = ss.Problem({"m": prior}, lambda p, rng: rng.normal(p["m"] ** 2, 0.1), 1.0)
    result, masses = learned(problem), prior.pdf([1, -1])
    weights, errors = result.diagnosis.modes
    assert abs(weights[0] - masses[0] / masses.sum()) < 4 * errors[0] + 0.02
    assert result.facts()["separate modes"].count("±") == 2


@pytest.mark.parametrize(
    ("data", "doubt", "words"),
    [
        (np.tile([50.0, -50.0], 10), "unreached", "does not reach the data"),
        (np.tile([0.28, -0.28], 10), "misfit", "cannot make these data"),
    ],
)
def test_data_that_the_model_cannot_make(data, doubt, words):
    problem = ss.Problem(NORMAL, lambda p, rng: rng.normal(p["m"], 0.1, 20), data)
    result = learned(problem, structure="replicates", max_simulations=150)
    assert doubt in result.diagnosis.doubts and words in " ".join(result.warnings)
    assert not result.has_evidence


def test_a_deterministic_simulator_stops_after_one_round():
    simulator = Counted(lambda p, rng: p["m"] * np.arange(1.0, 4))
    result = learned(ss.Problem(NORMAL, simulator, [1.0, 2, 3]), max_simulations=None)
    assert simulator.calls == 125 and result.diagnosis.doubts == ("deterministic",)
    assert "noise=" in result.warnings[0]


def test_outputs_that_mostly_recur_are_not_taken_for_deterministic():
    problem = ss.Problem({"p": stats.uniform(0, 0.2)}, lambda p, rng: rng.binomial(1, p["p"]), 0)
    result = learned(problem, max_simulations=150)
    assert result.n_simulations == 150 and "deterministic" not in result.diagnosis.doubts


def test_outputs_that_never_vary_give_no_answer():
    result = learned(ss.Problem(NORMAL, lambda p, rng: 0.0, 0.0), max_simulations=60)
    assert result.stop_reason == "stalled" and "all gave the same output" in result.warnings[0]


def test_a_small_budget_is_in_doubt_and_a_larger_one_carries_on(tmp_path):
    simulator = Counted(counts)
    problem = problem_with(simulator)
    small = learned(problem, max_simulations=40, run_dir=tmp_path)
    assert "unsettled" in small.diagnosis.doubts and "Raise max_simulations" in small.warnings[0]
    result = learned(problem, max_simulations=300, run_dir=tmp_path)
    assert simulator.calls == result.n_simulations == 300 and not result.warnings
    assert_right(result)
    assert_identical(learned(problem, max_simulations=300, run_dir=tmp_path), result)


def test_new_data_cost_few_runs_after_an_abc_run_or_with_a_table():
    abc = ss.sample(problem_with(), 100, max_simulations=340, seed=2, backend="serial")
    data = DATA + 1
    result = learned(problem_with(observed=data), reuse=abc, max_simulations=50)
    assert (result.n_reused, result.n_simulations) == (abc.n_simulations, 50)
    assert_right(result, data)
    rng = np.random.default_rng(0)
    rates = rng.gamma(2, size=900)
    many = {"rate": rates, "output": rng.poisson(rates[:, None], (900, 8))}
    result = learned(problem_with(), reuse=many, max_simulations=None, structure="replicates")
    assert result.n_simulations == 200
    assert_right(result)
    table = {"rate": np.ones(6), "output": np.zeros((6, 8))}
    # Equal runs of a random simulator each count, but not the same source twice.
    assert learned(problem_with(), reuse=[table, table], max_simulations=30).n_reused == 6


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"max_simulations": 20}, "at least 28"),
        ({"structure": "serial"}, "series"),
        ({"structure": "series", "emulate": False}, "structure is for learning"),
        ({"structure": "series"}, "several rows"),
        ({"tolerance": 1}, "Leave out tolerance"),
    ],
)
def test_bad_settings_cost_no_simulation(options, words):
    simulator = Counted()
    with pytest.raises(ss.InputError, match=words):
        learned(ss.Problem(NORMAL, simulator, 0.3), **options)
    assert simulator.calls == 0
