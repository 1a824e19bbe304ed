"""Outputs that the data lack have a posterior, which is known for a straight line."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import subsim_ray as ss
from tests import linear

pytestmark = pytest.mark.filterwarnings("ignore::subsim_ray.ResultWarning")
NAMES = [f"x{place}" for place in range(6)]
DATA = pd.Series(linear.DATA, NAMES)
PRIOR = {"mesh": "fine", **linear.PRIOR}


def with_forecasts(params, rng):
    found = dict(zip(NAMES, linear.line(params, rng), strict=True))
    later = params["a"] + params["b"] * np.array([2.0, 3.0])
    found |= {"later": later, "growth": np.exp(5 * params["b"]), "luck": rng.random()}
    return {name: found[name] for name in rng.permutation(list(found))}


@pytest.fixture(scope="module", params=[False, True], ids=["exact", "emulated"])
def result(request, tmp_path_factory):
    problem = linear.problem_with(with_forecasts, DATA[::-1], PRIOR)
    folder = tmp_path_factory.mktemp("derived")
    options = {"emulate": request.param, "max_simulations": 600, "run_dir": folder}
    return linear.emulated(problem, **options)


def test_the_table_has_their_posterior(result):
    (a, b), (sd_a, sd_b), _ = linear.exact(linear.problem_with())
    growth = stats.lognorm(5 * sd_b, scale=np.exp(5 * b))
    exact = {
        "later[1]": (a + 3 * b, np.hypot(sd_a, 3 * sd_b)),
        "growth": growth.stats("mv") ** np.array([1, 0.5]),
    }
    table = ss.load(result.run_dir).summary()
    for name, (mean, sd) in exact.items():
        assert abs(table[name]["mean"] - mean) < 4 * table[name]["mcse"] < 0.3 * sd
        assert table[name]["sd"] == pytest.approx(sd, rel=0.2)
    assert "growth (derived)" in repr(table)
    is_emulated = result.run.manifest.method == "emulate"
    assert ("emulated poorly: luck." in " ".join(table.advice)) == is_emulated


def test_each_sample_has_its_own_in_the_exports(result):
    for table in ("samples", "draws", "simulations"):
        frame = result.to_pandas(table)
        exact = frame["a"] + 2 * frame["b"]
        # Another sample's value would be off by about its sd, 0.1.
        np.testing.assert_allclose(frame["later[0]"], exact, atol=0.01)
    assert result.derived["later"].shape == (len(result.weights), 2)
    posterior = result.to_arviz().posterior
    np.testing.assert_allclose(posterior["later"][..., 0], posterior.a + 2 * posterior.b, atol=0.01)


def test_a_prediction_simulates_them_and_keeps_the_order_of_the_data(result):
    found = ss.predict(result, 20, seed=1, backend="serial")
    a, b = found.samples["a"], found.samples["b"]
    np.testing.assert_allclose(found.derived["growth"], np.exp(5 * b))
    np.testing.assert_allclose(found.noise_free[:, 0], a + b)


def test_runs_are_not_reused_for_data_in_another_order(result):
    with pytest.raises(ss.InputError, match="other names, or another order"):
        linear.emulated(linear.problem_with(with_forecasts, DATA, PRIOR), reuse=result)


def test_a_stage_that_was_cut_short_keeps_them(tmp_path):
    def failing(params, rng):
        if params["a"] < -1:
            raise ss.SimulationFailed
        if params["a"] > 2:
            raise ZeroDivisionError
        return with_forecasts(params, rng)

    with pytest.raises(ss.SimulatorError):
        ss.sample(ss.Problem(PRIOR, failing, DATA), seed=1, backend="serial", run_dir=tmp_path)
    frame = ss.load(tmp_path).to_pandas("simulations")
    assert frame["failed"].any()
    np.testing.assert_allclose(frame["growth"], np.exp(5 * frame["b"]).mask(frame["failed"]))
