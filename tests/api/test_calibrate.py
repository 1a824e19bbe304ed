import numpy as np
import pytest
from scipy import stats

import subsim_ray as ss
from tests.support import Counted, assert_identical, problem_with

SERIAL = {"backend": "serial", "seed": 1}
QUICK = {"method": "rejection", "settings": {"n_samples": 10, "max_simulations": 100}}


def measured_with(sd):
    def level(params, rng):
        return np.full(3, params["m"])

    return ss.Problem({"m": stats.norm()}, level, np.zeros(3), noise=ss.noise.Gaussian(sd))


def check(problem, trials, **options):
    return ss.calibrate(problem, trials, settings={"max_simulations": 250}, **SERIAL, **options)


def test_a_right_model_passes():
    found = check(measured_with(0.5), 24)
    assert found.passed and not found.warnings and not found.advice
    assert stats.kstest(found.ranks["m"], "uniform").pvalue > 1e-3
    assert found.summary()["m"]["sd/prior"] == pytest.approx(13**-0.5, rel=0.5)


def test_a_model_that_understates_its_noise_is_flagged():
    found = check(measured_with(0.1), 12, data_from=measured_with(0.5))
    assert (found.finding, found.passed) == ("overconfident", False)
    assert found.coverage(0.95)["m"] < 0.8
    assert "too narrow" in repr(found)


def test_an_offset_is_flagged_with_its_side():
    found = ss.calibrate(
        problem_with(), 25, data_from=lambda params, rng: params["m"] + 0.1, **QUICK, **SERIAL
    )
    assert found.finding == "biased"
    assert "too high" in found.warnings[0]


def test_an_interrupted_trial_loses_no_simulation(tmp_path):
    simulator = Counted()
    simulator.raises[250] = KeyboardInterrupt()
    with pytest.raises(ss.Interrupted):
        ss.calibrate(problem_with(simulator), 4, run_dir=tmp_path, **QUICK, **SERIAL)
    assert ss.load(tmp_path).n_trials == 2
    resumed = ss.calibrate(problem_with(simulator), 4, run_dir=tmp_path, **QUICK, **SERIAL)
    assert_identical(resumed, ss.calibrate(problem_with(), 4, **QUICK, **SERIAL))
    assert simulator.calls == 4 * 101 + 1  # Only the data of the open trial are made twice.
    assert not list(tmp_path.glob("trials/*"))
    assert resumed.finding == "inconclusive" and not resumed.passed
    with pytest.raises(ss.InputError, match="differs in: inference"):
        ss.calibrate(problem_with(simulator), 4, run_dir=tmp_path, **SERIAL)


def test_synthetic_data_keep_the_gaps_and_outlive_a_reused_buffer():
    buffer, seen = np.zeros(2), []

    def simulate(params, rng):
        buffer[:] = params["m"]
        return buffer

    def distance(simulated, observed):
        seen.append(observed.size)
        return float(abs(simulated - observed).sum())

    with pytest.warns(UserWarning, match="missing"):
        problem = problem_with(simulate, [0.3, np.nan], distance=distance)
    found = ss.calibrate(problem, 3, **QUICK, **SERIAL)
    assert set(seen) == {1}
    assert found.summary()["m"]["error/sd"] < 2


def test_a_trial_whose_data_fail_is_counted_and_left_out():
    problem = problem_with(lambda params, rng: params["m"] if params["m"] > 0 else np.nan)
    found = ss.calibrate(problem, 8, **QUICK, **SERIAL)
    assert found.n_trials + found.n_failed == 8 and found.n_failed
    assert "says nothing about such data" in found.warnings[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"settings": {"tolerence": 1}}, "Did you mean 'tolerance'"),
        ({"settings": {"n_samples": 33}}, "nearest"),
        ({"method": "mcmc"}, "must include tolerance"),
        ({"data_from": problem_with(prior={"k": stats.norm()})}, "the problem's parameters"),
        ({"data_from": problem_with(noise=lambda output, data, params: 0.0)}, "cannot make data"),
    ],
)
def test_bad_input_is_refused_before_any_simulation(options, message):
    simulator = Counted()
    with pytest.raises(ss.InputError, match=message):
        ss.calibrate(problem_with(simulator), **options, **SERIAL)
    assert simulator.calls == 0
