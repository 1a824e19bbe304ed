"""Constants and ties in a prior."""

import pickle

import numpy as np
import pytest
from scipy import stats

import subsim_ray as ss
from subsim_ray.model.prior import Prior

pytestmark = pytest.mark.filterwarnings("ignore::subsim_ray.ResultWarning")


def stated(**changes):
    return {
        "mesh": "fine",
        "sd": 0.5,
        "a": stats.norm(0, 1),
        "b": ss.Tied("a", scale=2, offset=1),
        "c": lambda p: p["b"] ** 2,
        "d": ss.Tied("c", offset=1),
    } | changes


def simulate(params, rng):
    assert params["mesh"] and params["d"] > params["c"]
    return params["b"]


def problem(**changes):
    noise = ss.noise.Gaussian("sd")
    return ss.Problem(
        stated(**changes), simulate, 2.0, noise=noise, constraint=lambda p: p["c"] < 99
    )


def test_they_take_no_dimension_and_reach_conditional_priors():
    prior = Prior(stated(n=np.int64(3), e=lambda p: stats.norm(p["d"] * p["n"], p["sd"])))
    assert prior.dimension == 2
    assert prior.layout.labels == ["a", "e"]
    params = prior.layout.params(prior.values(np.array([1.0, 2.0])))
    assert list(params) == list(prior)
    assert params.pop("mesh") == "fine"
    assert params == pytest.approx({"sd": 0.5, "a": 1, "b": 3, "c": 9, "d": 10, "n": 3, "e": 31})
    assert type(params["n"]) is int


def test_a_program_need_not_use_them_nor_what_they_follow():
    prior = Prior({"a": stats.norm(), "k": 1, "b": lambda p: p["a"] + 1, "x": stats.norm()})
    assert set(prior.conditions()) == {"a", "k", "b"}
    prior = pickle.loads(
        pickle.dumps(Prior({"x": stats.norm(), "a": stats.norm(), "b": ss.Tied("a")}))
    )
    assert set(prior.conditions()) == {"a", "b"}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    options = {"backend": "serial", "seed": 1, "n_samples": 200, "max_simulations": 800}
    options |= {"run_dir": tmp_path_factory.mktemp("known") / "run", "step": {"a": 0.5}}
    return ss.sample(problem(), **options), options


def test_the_posterior_is_that_of_the_same_model_written_out(finished):
    result, options = finished
    prior, noise = {"a": stats.norm(0, 1)}, ss.noise.Gaussian(0.5)
    plain = ss.Problem(
        prior, lambda p, rng: p["a"] * 2 + 1, 2.0, noise=noise, constraint=lambda p: abs(p["a"]) < 4
    )
    expected = ss.sample(plain, **options | {"run_dir": None})
    assert list(result.samples) == ["a"]
    assert np.array_equal(result.samples["a"], expected.samples["a"])
    assert np.allclose(result.known["c"], (2 * result.samples["a"] + 1) ** 2)


def test_what_needs_no_code_survives_loading(finished, tmp_path):
    loaded = ss.load(finished[0].run_dir)
    assert list(loaded.known) == ["mesh", "sd", "b"]
    assert list(loaded.prior) == ["mesh", "sd", "a", "b"]
    assert loaded.known["mesh"] == "fine"
    assert np.array_equal(loaded.known["b"], 2 * loaded.samples["a"] + 1)
    page = loaded.report(tmp_path / "report.html").read_text()
    assert "constant: fine" in page and "tied: 2 × a + 1" in page


@pytest.mark.parametrize(
    "change",
    [{"mesh": "coarse"}, {"sd": 0.6}, {"b": ss.Tied("a", 2, 1.5)}, {"c": lambda p: p["b"] ** 4}],
)
def test_a_change_to_one_is_noticed_on_resume(finished, change):
    with pytest.raises(ss.SubsimError, match=f"prior of '{next(iter(change))}'"):
        ss.sample(problem(**change), **finished[1])
