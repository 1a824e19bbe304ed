"""Emulated runs against exact answers."""

import numpy as np
import pytest
from scipy import special, stats

import subsim_ray as ss
from subsim_ray.method.solver.guided import is_guided
from subsim_ray.method.solver.records import BatchStage, SolverState, latest_diagnosis
from subsim_ray.method.subsim.levels import LevelStage
from subsim_ray.method.surrogate.records import SearchStage, latest_state
from subsim_ray.stats.moments import moments
from tests import linear
from tests.linear import emulated
from tests.support import Counted, assert_identical

TIMES = np.linspace(0.3, 3, 8)
DATA = np.array([1.71, 1.19, 1.02, 0.66, 0.60, 0.35, 0.38, 0.19])
PRIOR = {"size": stats.uniform(0, 5), "rate": stats.lognorm(1), "sd": stats.lognorm(1, scale=0.1)}
NOISE = ss.noise.Gaussian("sd")
SCORES = [np.linspace(-0.7, 0.3, 60), np.linspace(-1.1, 0.5, 60), np.linspace(-2.5, 2.5, 40)]


def decay(params, rng):
    return params["size"] * np.exp(-params["rate"] * TIMES)


def on_a_grid(inside=lambda size, rate: True):
    """The means, the sds and the log evidence of the decay, by SciPy's densities alone."""
    u = np.stack(np.meshgrid(*SCORES, indexing="ij"), axis=-1).reshape(-1, 3)
    values = np.column_stack(
        [p.ppf(special.ndtr(z)) for p, z in zip(PRIOR.values(), u.T, strict=True)]
    )
    size, rate, sd = values.T[..., None]
    logs = stats.norm.logpdf(DATA, size * np.exp(-rate * TIMES), sd).sum(axis=1)
    logs = np.where(
        inside(size[:, 0], rate[:, 0]), logs + stats.norm.logpdf(u).sum(axis=1), -np.inf
    )
    weights = special.softmax(logs)
    mean, cell = weights @ values, np.prod([axis[1] - axis[0] for axis in SCORES])
    return mean, np.sqrt(weights @ (values - mean) ** 2), special.logsumexp(logs) + np.log(cell)


def assert_right(result, mean, sd, log_evidence):
    """As the benchmark has it."""
    assert np.abs((result.moments.mean - mean) / sd).max() < 0.1
    np.testing.assert_allclose(result.moments.sd, sd, rtol=0.1)
    assert abs(result.log_evidence - log_evidence) < 0.15


def test_the_errors_of_means_and_evidence_are_what_they_say():
    mean, sd, log_evidence = on_a_grid()
    problem = ss.Problem(PRIOR, decay, DATA, noise=NOISE)
    results = [emulated(problem, max_simulations=120, seed=seed) for seed in range(4)]
    means = np.array([(r.moments.mean - mean) / r.moments.error for r in results])
    logs = np.array([(r.log_evidence - log_evidence) / r.log_evidence_se for r in results])
    for scores in (means, logs):
        assert np.sum(scores**2) < stats.chi2(scores.size).ppf(1 - 1e-4)
    for result in results:
        assert_right(result, mean, sd, log_evidence)
        assert (result.stop_reason, result.diagnosis.doubts) == ("confirmed", ())
    # The control: a solver that is 1% off must show.
    wrong = ss.Problem(PRIOR, lambda p, rng: 1.01 * decay(p, rng), DATA, noise=NOISE)
    found = emulated(wrong, max_simulations=120).moments
    assert abs(found.mean[0] - mean[0]) > 4 * found.error[0]


def test_where_the_emulator_is_the_larger_error_the_error_bars_hold_only_with_it():
    def wavy(params, rng):
        return linear.line(params, rng) + 0.04 * np.sin(70 * params["a"] + 50 * params["b"])

    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 400)] * 2), axis=-1).reshape(-1, 2)
    outputs = wavy({"a": grid[:, 0], "b": grid[:, 1]}, None).T
    weights = special.softmax(
        -np.sum((outputs - linear.DATA) ** 2, 1) / 0.02 - (grid**2).sum(1) / 2
    )
    problem, stated, sampling_alone = linear.problem_with(wavy), [], []
    for seed in range(6):
        result = emulated(problem, max_simulations=50, seed=seed)
        off, found = result.moments.mean - weights @ grid, result.estimate
        stated.append(off / result.moments.error)
        sampling_alone.append(off / moments(found.values, found.weights, found.groups).error)
    limit = stats.chi2(12).ppf(1 - 1e-4)
    assert np.sum(np.square(stated)) < limit < np.sum(np.square(sampling_alone))


def test_a_constraint_and_failed_runs_cut_the_posterior():
    # Both lie midway between points of the grid, which would otherwise misplace them.
    least, most = 5 * special.ndtr(SCORES[0][24:26].mean()), np.exp(SCORES[1][31:33].mean())

    def fragile(params, rng):
        if params["rate"] > most:
            raise ss.SimulationFailed("Too fast.")
        return decay(params, rng)

    problem = ss.Problem(PRIOR, fragile, DATA, constraint=lambda p: p["size"] > least, noise=NOISE)
    mean, sd, log_evidence = on_a_grid(lambda size, rate: (rate <= most) & (size > least))
    assert abs(mean[1] - on_a_grid()[0][1]) > 0.3 * sd[1]
    result = emulated(problem, max_simulations=400)
    assert_right(result, mean, sd, log_evidence - np.log(1 - least / 5))
    assert result.diagnosis.failing > 0.02 and "simulations failed" in " ".join(result.warnings)


def test_failed_runs_far_from_the_posterior_raise_no_doubt():
    def fragile(params, rng):
        return linear.line(params, rng) if params["a"] > -0.5 else np.nan

    result = emulated(linear.problem_with(fragile), max_simulations=100)
    assert result.n_failed and result.verdict.grade == "sound"


def test_the_users_own_density_of_a_dict_with_a_gap():
    def density(output, observed, params):
        errors = np.append(output["early"] - observed["early"], output["late"] - observed["late"])
        return -np.nansum(errors**2) / 0.02 - 5 * np.log(0.1 * np.sqrt(2 * np.pi))

    def in_parts(values):
        return {"early": values[:2], "late": values[2:]}

    data = np.where(np.arange(6) == 3, np.nan, linear.DATA)
    with pytest.warns(ss.InputWarning, match="missing"):
        problem = ss.Problem(
            linear.PRIOR,
            lambda p, rng: in_parts(linear.line(p, rng)),
            in_parts(data),
            noise=density,
        )
    linear.assert_right(emulated(problem, max_simulations=60))


def test_a_density_that_reads_more_than_the_data_have_is_refused():
    problem = ss.Problem(
        linear.PRIOR,
        lambda params, rng: {"y": linear.line(params, rng), "sd": 0.1},
        {"y": linear.DATA},
        noise=lambda output, data, params: stats.norm.logpdf(data["y"], output["y"], output["sd"]),
    )
    with pytest.raises(ss.InputError, match="reads more"):
        emulated(problem)


def test_an_integer_and_a_prior_that_depends_on_it():
    prior = {"n": stats.randint(1, 9), "x": lambda params: stats.norm(0, params["n"] / 4)}
    data, counts = np.array([4.6, 1.2]), np.arange(1, 9)
    problem = ss.Problem(
        prior, lambda p, rng: [p["n"] + p["x"], p["x"]], data, noise=ss.noise.Gaussian(0.4)
    )
    marginals = np.array(
        [
            stats.multivariate_normal([n, 0], (n / 4) ** 2 + 0.16 * np.eye(2)).pdf(data)
            for n in counts
        ]
    )
    result = emulated(problem, max_simulations=150)
    shares = [result.weights @ (result.samples["n"] == n) for n in counts]
    np.testing.assert_allclose(shares, marginals / marginals.sum(), atol=0.025)
    assert abs(result.log_evidence - np.log(marginals.mean())) < 0.05


@pytest.mark.parametrize("emulate", [True, False])
def test_two_optima_get_their_weights(emulate):
    prior, noise = stats.norm(0.4, 1), ss.noise.Gaussian(0.01)
    problem = ss.Problem({"x": prior}, lambda p, rng: (p["x"] - 0.1) ** 2, 1.0, noise=noise)
    masses = prior.pdf([1.1, -0.9]) / 2
    result = emulated(problem, emulate=emulate, max_simulations=600)
    share, error = result.weights @ (result.samples["x"] > 0), result.mcse["x"] / 2
    assert abs(share - masses[0] / masses.sum()) < 4 * error < 0.12
    assert abs(result.log_evidence - np.log(masses.sum())) < 4 * result.log_evidence_se
    optima = latest_diagnosis(result.run.history).optima
    assert [optimum.starts > 1 for optimum in optima] == [True, True]


def test_many_parameters_and_long_outputs():
    rng = np.random.default_rng(0)
    design = np.cos(np.outer(np.linspace(0, 3, 500), [0, 1, 2])) @ rng.standard_normal((3, 24))
    data = design @ rng.standard_normal(24) + 0.5 * rng.standard_normal(500)
    problem = ss.Problem(
        {"x": stats.norm(np.zeros(24))},
        lambda params, rng: np.exp(design @ params["x"] / 10),
        np.exp(data / 10),
        noise=ss.noise.LogNormal(0.05),
    )
    covariance = np.linalg.inv(np.eye(24) + 4 * design.T @ design)
    marginal = stats.multivariate_normal(cov=(design @ design.T + np.eye(500) / 4) / 100)
    exact = 4 * covariance @ design.T @ data, np.sqrt(np.diag(covariance))
    result = emulated(problem, max_simulations=200)
    assert_right(result, *exact, marginal.logpdf(data / 10) - data.sum() / 10)


@pytest.mark.parametrize("read", [False, True])
def test_a_noise_parameter_costs_runs_only_if_the_solver_reads_it(read):
    problem = ss.Problem(
        PRIOR, lambda p, rng: decay(p, rng) + read * p["sd"] / 100, DATA, noise=NOISE
    )
    search = latest_state(emulated(problem, max_simulations=30).run.history, SolverState).search
    assert search.columns.solver.tolist() == [0, 1, 2][: 2 + read]


def test_a_rough_solver_is_said_to_be():
    def rough(params, rng):
        return linear.line(params, rng) + 0.05 * np.sin(1e6 * params["a"] + np.arange(6))

    assert "rough" in emulated(linear.problem_with(rough), max_simulations=100).diagnosis.doubts


def test_a_small_budget_is_kept_and_a_larger_one_carries_on(tmp_path):
    simulator = Counted(decay)
    problem = ss.Problem(PRIOR, simulator, DATA, noise=NOISE)
    for budget in (3, 20):
        result = emulated(problem, max_simulations=budget, run_dir=tmp_path)
        assert simulator.calls == budget and result.verdict.grade != "sound"
    result = emulated(problem, max_simulations=200, run_dir=tmp_path)
    assert simulator.calls == result.n_simulations < 200 and result.stop_reason == "confirmed"
    assert_right(result, *on_a_grid())
    assert_identical(result, emulated(problem, max_simulations=200, run_dir=tmp_path))


def test_an_exact_run_is_guided_and_weighs_real_runs_alone():
    mean, _, log_evidence = on_a_grid()
    problem = ss.Problem(PRIOR, decay, DATA, noise=NOISE)
    result = emulated(problem, emulate=False, target_ess=300)
    history = result.run.history
    assert is_guided(history) and result.stop_reason == "ess" and result.n_simulations < 1200
    assert not np.isin(result.population.rows, history.rows_of(SearchStage, BatchStage)).any()
    assert (np.abs(result.moments.mean - mean) < 4 * result.moments.error).all()
    assert abs(result.log_evidence - log_evidence) < 4 * result.log_evidence_se
    assert emulated(problem, emulate=False, n_samples=50, max_simulations=400).chain_levels


def test_the_levels_take_over_where_the_emulator_fails():
    def scrambled(params, rng):
        return linear.line(params, rng) + 0.3 * np.sin(1e6 * params["a"] * np.arange(1, 7))

    result = emulated(linear.problem_with(scrambled), emulate=False, max_simulations=150)
    history = result.run.history
    assert history.of(BatchStage) and history.of(LevelStage) and result.n_simulations == 150
