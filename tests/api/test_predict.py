import numpy as np
import pytest
from scipy import stats

import subsim_ray as ss
from tests.support import Counted, assert_identical, problem_with, serial

SERIAL = {"backend": "serial", "seed": 2}
DATA = np.array([1.2, np.nan, 0.4, 0.8])


def level(params, rng):
    return np.full(4, params["m"])


def conjugate(data=DATA, noise=None):
    with pytest.warns(UserWarning, match="missing"):
        return ss.Problem({"m": stats.norm()}, level, data, noise=noise or ss.noise.Gaussian(0.5))


@pytest.fixture(scope="module")
def posterior():
    return serial(conjugate(), max_simulations=800)


def test_draws_follow_the_exact_predictive_distribution(posterior):
    prediction = ss.predict(posterior, 500, **SERIAL)
    mean, variance = 4 * 2.4 / 13, 1 / 13
    exact = stats.norm(mean, np.sqrt(variance + 0.25))
    assert prediction.draws.shape == (500, 4)
    # At the missing point too. The outputs without their noise are the control.
    assert stats.kstest(prediction.draws[:, 1], exact.cdf).pvalue > 1e-3
    assert stats.kstest(prediction.noise_free[:, 1], exact.cdf).pvalue < 1e-6
    np.testing.assert_allclose(
        np.array(prediction.band())[:, 0], exact.ppf([0.05, 0.5, 0.95]), 0, 0.2
    )
    np.testing.assert_array_equal(prediction.observed, DATA)
    assert prediction.p_value > 0.1 and not prediction.warnings


def test_a_misfit_is_flagged():
    result = serial(conjugate(np.array([3.0, np.nan, -2.0, 0.5])), max_simulations=400)
    assert "do not look like the model's own" in ss.predict(result, **SERIAL).warnings[0]


def test_a_noise_function_that_cannot_draw_is_left_out_aloud():
    problem = conjugate(noise=lambda output, data, params: -2 * np.sum((output - data) ** 2))
    prediction = ss.predict(serial(problem, max_simulations=400), 50, **SERIAL)
    np.testing.assert_array_equal(prediction.draws[:, 0], prediction.samples["m"])
    assert "without the measurement noise" in prediction.warnings[0]


def test_raw_outputs_and_summaries_are_both_kept():
    def simulate(params, rng):
        return params["m"] + 0.1 * rng.standard_normal((3, 2))

    problem = problem_with(simulate, np.full((3, 2), 0.3), summary=np.mean)
    prediction = ss.predict(serial(problem, max_levels=1), 20, **SERIAL)
    assert prediction.draws.shape == (20, 3, 2)
    np.testing.assert_allclose(prediction.summaries[:, 0], prediction.draws.mean(axis=(1, 2)))
    assert "y[2,1]" in prediction.summary()


def test_data_that_are_no_array_are_predicted_flat():
    problem = problem_with(lambda p, rng: {"a": p["m"], "b": [1, 2]}, {"a": 0.3, "b": [1, 2]})
    prediction = ss.predict(serial(problem, max_levels=1), 10, **SERIAL)
    np.testing.assert_array_equal(prediction.observed, [0.3, 1, 2])
    np.testing.assert_array_equal(prediction.draws[:, 0], prediction.samples["m"])


def test_a_forecast_takes_another_simulator(posterior):
    def later(params, rng):
        return params["m"] * np.arange(3)

    forecast = ss.predict(posterior, 50, simulator=later, shape=3, **SERIAL)
    np.testing.assert_array_equal(forecast.draws[:, 2], 2 * forecast.samples["m"])
    assert forecast.observed is None and "p-value" not in repr(forecast)
    with pytest.raises(ss.InputError, match=r"shape \(3,\). Give that as `shape`"):
        ss.predict(posterior, simulator=later, **SERIAL)


def test_it_resumes_grows_and_loads(tmp_path):
    simulator = Counted()
    result = serial(problem_with(simulator), max_levels=1)
    unbroken, simulator.calls = ss.predict(result, 30, **SERIAL), 0
    simulator.raises[12] = KeyboardInterrupt()
    with pytest.raises(ss.Interrupted):
        ss.predict(result, 30, run_dir=tmp_path, **SERIAL)
    assert ss.load(tmp_path).draws.shape == (12,)
    assert_identical(ss.predict(result, 30, run_dir=tmp_path, **SERIAL), unbroken)
    assert len(ss.predict(result, 45, run_dir=tmp_path, **SERIAL).draws) == simulator.calls == 45
    with pytest.raises(ss.InputError, match="differs in: posterior"):
        ss.predict(serial(problem_with(simulator), max_levels=2), run_dir=tmp_path, **SERIAL)


def test_a_result_loaded_without_its_problem_says_how(tmp_path):
    serial(problem_with(), max_levels=1, run_dir=tmp_path)
    with pytest.raises(ss.InputError, match=r"load\(run_dir, problem\)"):
        ss.predict(ss.load(tmp_path), **SERIAL)
    assert len(ss.predict(ss.load(tmp_path, problem_with()), 5, **SERIAL).draws) == 5
