import pickle

import numpy as np
import pytest
from scipy import stats

import subsim_ray as ss
from subsim_ray.model.errors import InputError, ResultWarning


def run(prior, simulator, observed, tolerance, n=500, seed=0, run_dir=None, **more):
    problem = ss.Problem(prior, simulator, observed, **more)
    options = {"backend": "serial", "progress": False, "run_dir": run_dir}
    return ss.sample(problem, n, tolerance=tolerance, seed=seed, **options)


def noisy(params, rng):
    return params["x"] + 0.5 * rng.standard_normal(np.shape(params["x"]))


def ordered(params):
    return params["x"][0] < params["x"][1]


@pytest.fixture(scope="module")
def wide():
    """The exact posterior is N(1.2, 0.2), and the tolerance is far too wide for it."""
    return run({"x": stats.norm()}, noisy, 1.5, 1.2)


@pytest.fixture(scope="module")
def constrained(tmp_path_factory):
    prior, folder = {"x": stats.norm(np.zeros(2))}, tmp_path_factory.mktemp("run")
    return run(prior, noisy, [0.0, 0.0], 1.2, run_dir=folder, constraint=ordered)


def test_error_bars_cover_the_exact_mean_where_the_unadjusted_ones_do_not():
    results = [run({"x": stats.norm()}, noisy, 1.5, 1.2, n=250, seed=seed) for seed in range(12)]
    adjusted = [result.adjusted() for result in results]

    def scores(found):
        return np.array([(result.mean["x"] - 1.2) / result.mcse["x"] for result in found])

    assert (np.abs(scores(adjusted)) < 1.96).sum() >= 10
    assert scores(adjusted).std() > 0.3
    assert (np.abs(scores(results)) < 1.96).sum() <= 2
    assert np.mean([result.sd["x"] for result in adjusted]) == pytest.approx(0.2**0.5, rel=0.1)
    assert sum(result.form == "linear" for result in adjusted) >= 8


def test_an_adjusted_result_is_a_result_that_says_what_was_done(wide):
    before = wide.values.copy()
    result = wide.adjusted()
    assert result.adjustment.startswith(result.form)
    assert result.adjustment in repr(result)
    assert len(result.samples["x"]) == len(result.weights) == len(result.distances)
    assert result.weights.sum() == pytest.approx(1)
    assert (result.log_evidence, result.n_simulations) == (wide.log_evidence, wide.n_simulations)
    assert result.adjusted() is result
    assert np.array_equal(wide.adjusted().values, result.values)
    assert pickle.loads(pickle.dumps(result)).mcse == result.mcse
    assert wide.adjustment is None
    assert np.array_equal(wide.values, before)


def test_two_modes_keep_their_weights_and_sharpen():
    def square(params, rng):
        return params["x"] ** 2 + 0.1 * rng.standard_normal()

    prior = stats.norm(0.4, 1)
    result = run({"x": prior}, square, 1.0, 0.7, n=1000)
    grid = np.linspace(-2, 2, 4001)
    exact = np.cumsum(prior.pdf(grid) * stats.norm.pdf(1.0, grid**2, 0.1))

    def gap(found):
        return stats.kstest(
            found.draw(4000, 1)["x"], lambda x: np.interp(x, grid, exact / exact[-1])
        )

    assert result.adjusted().form == "mixture"
    assert gap(result.adjusted()).statistic < 0.08 < gap(result).statistic / 2


def test_failures_shape_the_posterior_and_bounds_hold():
    def flaky(params, rng):
        return noisy(params, rng) if rng.random() < params["x"] ** 2 else np.nan

    result = run({"x": stats.uniform(0, 1)}, flaky, -0.5, 2.0, n=3000).adjusted()
    grid = np.linspace(0, 1, 1001)
    exact = np.average(grid, weights=grid**2 * stats.norm.pdf(-0.5, grid, 0.5))
    assert result.form != "none"
    assert abs(result.mean["x"] - exact) < 3 * result.mcse["x"] < 0.15
    assert 0 < result.values.min() < result.values.max() < 1


def test_a_constraint_holds_without_thinning_its_edge(constrained):
    result = constrained.adjusted()
    assert result.form != "none"
    for samples in (result.samples["x"], result.draw(3000, 0)["x"]):
        assert stats.kstest(np.diff(samples)[:, 0], "halfnorm", (0, 0.4**0.5)).statistic < 0.1
        assert (np.diff(samples) > 0).all()


def test_a_loaded_result_needs_its_problem_only_for_the_users_code(constrained):
    bare = ss.load(constrained.run_dir)
    with pytest.raises(InputError, match=r"load\(run_dir, problem\)"):
        bare.adjusted()
    with pytest.warns(ResultWarning, match="unsmoothed"):
        assert np.isin(bare.draw(50, 0)["x"], bare.values).all()
    whole = ss.load(constrained.run_dir, constrained.problem)
    assert np.array_equal(whole.draw(50, 0)["x"], constrained.draw(50, 0)["x"])


def test_many_summaries_in_wild_units_with_constant_and_repeated_ones():
    def series(params, rng):
        values = params["x"] + 5 * rng.standard_normal(100)
        return np.concatenate([values, 1e-12 * values[:3], [7.0]])

    observed = series({"x": 1.0}, np.random.default_rng(0))
    result = run({"x": stats.norm()}, series, observed, 1e3, n=2500).adjusted()
    assert abs(result.mean["x"] - 0.8 * observed[:100].mean()) < 3 * result.mcse["x"]
    assert result.sd["x"] == pytest.approx(0.2**0.5, rel=0.25)


def test_exact_matches_are_left_alone():
    result = run({"p": stats.uniform()}, lambda p, rng: rng.binomial(20, p["p"]), 7, 0)
    assert "exactly" in result.adjusted().adjustment
    assert np.array_equal(result.adjusted().values, result.values)
    assert result.adjusted().mcse == result.mcse


def test_a_deterministic_simulator_is_not_shrunk_to_a_point():
    result = run({"x": stats.norm()}, lambda params, rng: params["x"], 1.0, 0.5).adjusted()
    assert "no noise" in result.adjustment
    assert result.sd["x"] > 0.2


def test_too_few_samples_are_left_alone():
    assert "distinct samples" in run({"x": stats.norm()}, noisy, 0, 9, n=10).adjusted().adjustment


def test_data_that_the_model_cannot_make_are_not_extrapolated_to():
    def twice(params, rng):
        return params["x"] + 0.05 * rng.standard_normal(2)

    result = run({"x": stats.norm()}, twice, [0.0, 1.0], 1.0)
    with pytest.warns(ResultWarning, match="unlike all the simulated"):
        assert result.adjusted().form == "none"
    assert any("unable to produce" in text for text in result.adjusted().warnings)


def test_integers_are_not_smoothed_into_values_that_the_data_rule_out():
    def parity(params, rng):
        return [10 * (params["n"] % 2), params["x"] + 0.1 * rng.standard_normal()]

    result = run({"n": stats.randint(0, 30), "x": stats.norm()}, parity, [0, 0], 0.3)
    for found in (result, result.adjusted()):
        draws = found.draw(1000, 0)
        assert draws["n"].dtype.kind == "i"
        assert not (draws["n"] % 2).any()
        assert len(np.unique(draws["x"])) == 1000


def test_draws_keep_to_a_conditional_prior():
    prior = {"top": stats.uniform(1, 1), "x": lambda params: stats.uniform(0, params["top"])}
    draws = run(prior, noisy, 2.0, 1.0, n=100).draw(200, 0)
    assert (draws["x"] < draws["top"]).all()


def test_draws_follow_their_seed(wide):
    assert np.array_equal(wide.draw(20, 3)["x"], wide.draw(20, seed=3)["x"])
    assert not np.isin(wide.draw(20, 3)["x"], wide.draw(20, 4)["x"]).any()
    assert wide.draw(1)["x"].shape == (1,)


@pytest.mark.parametrize("arguments", [(-1,), (2.5,), ("3",), (True,), (3, -1), (3, "a")])
def test_bad_counts_are_refused(wide, arguments):
    with pytest.raises(InputError, match="whole number"):
        wide.draw(*arguments)


def test_a_noise_model_leaves_nothing_to_adjust():
    noise = ss.noise.Gaussian(0.5)
    problem = ss.Problem({"x": stats.norm()}, lambda params, rng: params["x"], 1.5, noise=noise)
    result = ss.sample(problem, max_simulations=600, seed=0, backend="serial", progress=False)
    assert result.adjusted().form == "none"
    assert np.array_equal(result.adjusted().weights, result.weights)
    assert np.array_equal(result.adjusted().values, result.values)
    assert abs(result.draw(2000, 0)["x"].mean() - 1.2) < 4 * result.mcse["x"]
