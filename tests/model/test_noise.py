"""Noise models: their densities, their checks, and the exact posteriors that they give."""

import math

import numpy as np
import pytest
from scipy import stats

import subsim_ray as ss
from benchmarks.problems import noise as noise_cases

noise = ss.noise
MEAN, DATA = np.array([[2.0, 30.0], [5.0, 9.0], [1.0, 4.0]]), np.array([[3.0, 25], [4, 9], [1, 7]])
MODELS = [
    (noise.Gaussian(0.7), stats.norm(MEAN, 0.7)),
    (noise.LogNormal(0.3), stats.lognorm(0.3, scale=MEAN)),
    (noise.StudentT(2.0, df=3), stats.t(3, MEAN, 2.0)),
    (noise.Poisson(), stats.poisson(MEAN)),
    (noise.NegativeBinomial(0.25), stats.nbinom(4, 1 / (1 + 0.25 * MEAN))),
]
PRIOR = {"a": stats.uniform(0.5, 1), "s": stats.lognorm(1), "t": stats.lognorm(1)}
VALUES = np.array([1.0, 0.5, 2.0])
TIMES = np.linspace(0, 1, 8)
LINE = 1 + 2 * TIMES + 0.1 * np.random.default_rng(0).standard_normal(8)


def problem_of(model, observed=DATA, **options):
    return ss.Problem(PRIOR, lambda p, rng: p["a"] * MEAN, observed, noise=model, **options)


def line(spread=0.0, **options):
    def simulate(p, rng):
        return p["a"] + p["b"] * TIMES + spread * rng.standard_normal(8)

    return ss.Problem({"a": stats.norm(0, 3), "b": stats.norm(0, 3)}, simulate, LINE, **options)


def run(problem, **options):
    return ss.sample(problem, **({"seed": 1, "backend": "serial"} | options))


@pytest.mark.parametrize(("model", "truth"), MODELS)
def test_densities_and_draws_are_scipys(model, truth):
    terms = truth.logpmf(DATA) if hasattr(truth.dist, "pmf") else truth.logpdf(DATA)
    assert model(MEAN, DATA, {}) == pytest.approx(terms.sum())
    drawn = model.draw(np.broadcast_to(MEAN, (4000, 3, 2)), {}, np.random.default_rng(0))
    assert np.abs(np.mean(drawn <= DATA, axis=0) - truth.cdf(DATA)).max() < 4 * 0.5 / 4000**0.5


def test_a_negative_binomial_without_dispersion_is_poisson():
    nearly = noise.NegativeBinomial(1e-14)(MEAN, DATA, {})
    assert nearly == pytest.approx(noise.Poisson()(MEAN, DATA, {}), abs=1e-6)


@pytest.mark.parametrize(
    ("setting", "sd"),
    [("s", 0.5), (["s", "t"], [0.5, 2]), (["s", 3], [0.5, 3]), ([1, 2], [1, 2]), (DATA, DATA)],
)
@pytest.mark.filterwarnings("ignore:1 of 6 observed values are missing")
def test_a_scale_is_known_or_a_parameter_and_gaps_are_left_out(setting, sd):
    gappy = np.where(DATA == 25, np.nan, DATA)
    expected = -np.nansum(stats.norm(MEAN, sd).logpdf(gappy))
    output = np.where(DATA == 25, np.nan, MEAN)
    assert problem_of(noise.Gaussian(setting), gappy).score(output, VALUES).distance == (
        pytest.approx(expected)
    )


@pytest.mark.filterwarnings("ignore:1 of 6 observed values are missing")
@pytest.mark.parametrize("total", [np.sum, np.asarray])
def test_the_users_function_sees_no_gaps(total):
    gappy = np.where(DATA == 25, np.nan, DATA)
    own = problem_of(lambda out, data, p: total(stats.norm(out, p["s"]).logpdf(data)), gappy)
    built_in = problem_of(noise.Gaussian("s"), gappy)
    assert own.score(MEAN, VALUES).distance == pytest.approx(built_in.score(MEAN, VALUES).distance)


@pytest.mark.parametrize(
    ("model", "observed", "message"),
    [
        (noise.Gaussian("sd"), DATA, "'sd', which is not a parameter"),
        (noise.Gaussian(0), DATA, "above 0"),
        (noise.Gaussian([1, 2, 3]), DATA, r"shape \(3,\), and the data have \(3, 2\)"),
        (noise.Gaussian({"a": 1}), DATA, "must be a number"),
        (noise.LogNormal(0.1), DATA - 1, "data above 0"),
        (noise.Poisson(), DATA / 2, "needs counts"),
        (noise.Gaussian, DATA, "with its settings"),
        ("gaussian", DATA, "with its settings"),
        (lambda output, observed: 0.0, DATA, r"noise\(output, observed, params\)"),
    ],
)
def test_a_model_that_cannot_work_is_refused_before_any_simulation(model, observed, message):
    with pytest.raises(ss.InputError, match=message):
        problem_of(model, observed)


def test_what_does_not_go_with_noise_is_refused():
    with pytest.raises(ss.InputError, match="prior on positive values"):
        line(noise=noise.Gaussian("a"))
    with pytest.raises(ss.InputError, match="place of the distance"):
        line(noise=noise.Gaussian(1), distance="rms")
    with pytest.raises(ss.InputError, match="no tolerance"):
        run(line(noise=noise.Gaussian(1)), tolerance=1)


def test_an_impossible_output_has_no_likelihood_and_a_negative_one_fails():
    problem = problem_of(noise.Poisson())
    assert problem.score(0 * MEAN, VALUES).distance == math.inf
    with pytest.raises(ss.SimulationFailed, match="negative"):
        problem.score(MEAN - 3, VALUES)
    with pytest.warns(ss.ResultWarning) as caught:
        run(line(noise=lambda output, observed, params: -math.inf), max_simulations=200)
    assert any("likelihood above zero" in str(warning.message) for warning in caught)


def test_the_simulator_need_not_use_the_noises_parameters():
    assert problem_of(noise.StudentT(["t", 1], df="s")).spare_parameters() == ["t", "s"]


def test_replicated_data_keep_the_form_of_the_output():
    parts = {"x": DATA, "y": 2.0}
    data = problem_of(noise.Gaussian(0.01), parts).replicate(parts, {}, np.random.default_rng(0))
    assert 0 < np.abs(data["x"] - DATA).max() < 0.1 and data["y"].shape == ()
    with pytest.raises(ss.InputError, match="cannot make data"):
        problem_of(lambda output, observed, params: 0.0).check_replicable()


@pytest.mark.filterwarnings("ignore::subsim_ray.ResultWarning")
def test_a_run_does_not_resume_with_other_noise(tmp_path):
    run(line(noise=noise.Gaussian(1)), max_simulations=50, run_dir=tmp_path)
    run(line(noise=noise.Gaussian(1.0)), max_simulations=60, run_dir=tmp_path)
    for other in (noise.Gaussian(2), noise.StudentT(1), None):
        with pytest.raises(ss.InputError, match="differs in: noise"):
            run(line(noise=other), max_simulations=70, run_dir=tmp_path)


def test_posterior_and_marginal_likelihood_match_a_conjugate_model():
    case, runs = noise_cases.linear(3, 10, 0.3, 1500), 8
    results = [run(case.problem, max_simulations=case.budget, seed=seed) for seed in range(runs)]
    means = np.array([(r.moments.mean - case.mean) / r.moments.error for r in results])
    logs = np.array([(r.log_evidence - case.log_evidence) / r.log_evidence_se for r in results])
    for scores in (means, logs):
        low, high = stats.chi2(scores.size).ppf([1e-4, 1 - 1e-4])
        assert abs(scores.mean()) < 4 / runs**0.5 and low < np.sum(scores**2) < high
    np.testing.assert_allclose(np.mean([r.moments.sd for r in results], axis=0), case.sd, rtol=0.04)
    # The control: a fifth more noise than the reference has must show.
    wrong = ss.Problem(
        case.problem.prior,
        case.problem.simulator,
        case.problem.observed,
        noise=noise.Gaussian(0.36),
    )
    assert (run(wrong, max_simulations=case.budget).moments.sd > 1.04 * case.sd).all()


def test_influenza_matches_the_posterior_on_a_grid():
    case = noise_cases.school()
    np.testing.assert_allclose(case.mean[:2], [1.735, 0.542], atol=1e-3)
    result = run(case.problem, max_simulations=2000)
    assert (abs(result.moments.mean - case.mean) < 4 * result.moments.error).all()
    np.testing.assert_allclose(result.moments.sd, case.sd, rtol=0.1)
    assert abs(result.log_evidence - case.log_evidence) < 4 * result.log_evidence_se


def test_noise_needs_no_other_setting():
    result = run(line(noise=noise.Gaussian(0.1)))
    assert result.stop_reason == "ess" and min(result.ess.values()) >= 400


@pytest.mark.filterwarnings("ignore::subsim_ray.ResultWarning")
@pytest.mark.parametrize(
    ("spread", "options", "warns"),
    [
        (0.0, {"n_samples": 100}, True),
        (0.0, {"refine": True, "max_simulations": 1000}, True),
        (0.0, {"n_samples": 100, "tolerance": 0.3}, False),
        (0.1, {"n_samples": 100}, False),
        (0.01, {"n_samples": 100}, False),
    ],
)
def test_a_collapse_on_a_deterministic_simulator_is_reported(spread, options, warns):
    result = run(line(spread), **options)
    assert any("looks deterministic" in text for text in result.warnings) == warns
