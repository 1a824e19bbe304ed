"""Each check fires on its kind of fault, and not on right models.

`benchmarks.diagnosis.checks` has more.
"""

import numpy as np
import pytest
from scipy import stats

import subsim_ray as ss
from benchmarks.diagnosis.checks import cases, fired
from benchmarks.problems.abc import INFLUENZA
from examples.influenza import model as influenza
from subsim_ray.stats import outliers, residuals
from subsim_ray.store.description import describe
from tests.support import problem_with, serial

CASES = cases()


@pytest.mark.parametrize(
    "name",
    [
        "data beyond every simulation",
        "summaries that disagree",
        "series with a bend",
        "data in the prior's tail",
        "mixed units",
        "fixed seed",
        "an outlier",
        "a bend, emulated",
        "overdispersed counts",
        "Gaussian, beyond a bound",
    ],
)
def test_a_fault_is_named_with_and_without_the_users_code(name, tmp_path):
    result = CASES[name].run(0, run_dir=tmp_path)
    assert CASES[name].fault in fired(result)
    assert result.verdict.grade == "doubtful"
    assert ss.load(tmp_path).warnings == result.warnings


@pytest.mark.parametrize(
    "name", ["truth at a bound", "Cauchy errors", "seeded from rng", "Gaussian, truth at a bound"]
)
def test_what_only_resembles_a_fault_passes(name):
    assert not any(fired(CASES[name].run(seed)) for seed in range(2))


@pytest.mark.parametrize(
    ("name", "counts"), [("raw series", (5, 6)), ("raw series, learned", (5, 6)), ("MA(2)", (0,))]
)
def test_a_distance_that_tells_little_is_named_over_repeated_seeds(name, counts):
    results = [CASES[name].run(seed) for seed in range(6)]
    assert sum("unused" in fired(result) for result in results) in counts
    assert any("emulate=True" in text for r in results for text in r.warnings) == any(counts)


def test_chains_are_checked_too():
    options = {"tolerance": 1.2, "n_samples": 400, "seed": 1, "backend": "serial"}
    assert {"reach", "bound"} <= fired(ss.mcmc(problem_with(observed=2.0), **options))


@pytest.mark.parametrize(
    "noise",
    [
        ss.noise.Gaussian(2.0),
        ss.noise.LogNormal(0.5),
        ss.noise.StudentT(1.0, 2),
        ss.noise.Poisson(),
        ss.noise.NegativeBinomial(0.7),
        ss.noise.NegativeBinomial(1e-20),
    ],
)
def test_residuals_of_the_right_noise_are_standard_normal(noise):
    rng, output = np.random.default_rng(0), np.geomspace(0.05, 50, 2000)
    data = noise.draw(output, {}, rng)
    assert stats.kstest(noise.scores(output, data, {}, rng), "norm").pvalue > 1e-3
    assert stats.kstest(noise.scores(1.3 * output, data, {}, rng), "norm").pvalue < 1e-3


@pytest.mark.parametrize("count", [3, 40])
def test_the_tests_of_residuals_keep_their_level(count):
    rows, orders = np.random.default_rng(0).standard_normal((1000, count)), [np.arange(count)]
    tests = (
        residuals.size_test,
        residuals.outlier_test,
        lambda z: residuals.pattern_test(z, orders, 1),
    )
    for test in tests:
        assert np.mean([test(row).p < 0.02 for row in rows]) < 0.02 + 3 * (0.02 / 1000) ** 0.5
        assert np.mean([test(row + 20).p < 0.02 for row in rows[:20]]) > 0.5


@pytest.mark.parametrize("law", [stats.norm(), stats.cauchy(), stats.poisson(0.01)])
def test_one_simulation_is_seldom_out_of_the_range_of_the_others(law):
    trials = law.rvs((200, 201, 30), random_state=0).astype(float)
    assert sum(len(outliers.out_of_range(t[1:], t[0])) > 0 for t in trials) <= 4  # 1 is expected.
    assert len(outliers.out_of_range(trials[0], np.full(30, 1e9)))


def test_an_uninformed_parameter_is_a_note_and_no_doubt(tmp_path):
    prior = {"m": stats.uniform(-1, 2), "idle": stats.gamma(2)}
    options = {"tolerance": 0.2, "n_samples": 300, "seed": 1, "backend": "serial"}
    result = ss.rejection(problem_with(prior=prior), run_dir=tmp_path, **options)
    (note,) = ss.load(tmp_path).notes
    assert "posterior of idle is much like the prior" in note
    assert (result.verdict.grade, result.verdict.notes) == ("sound", [note])
    for shown in (str(result.verdict), repr(result), result._repr_html_()):
        assert "Note: " in shown


def test_the_fair_fit_to_the_influenza_data_gets_no_warning():
    noise = ss.noise.NegativeBinomial("k")
    problem = ss.Problem(INFLUENZA.prior, influenza.infected, INFLUENZA.observed, noise=noise)
    assert not fired(ss.sample(problem, emulate=True, seed=1, backend="serial"))


def test_a_deterministic_solver_is_not_accused_of_a_fixed_seed():
    result = serial(problem_with(lambda p, rng: np.floor(30 * p["m"]), 9.0), n_samples=500)
    assert not fired(result)
    assert "show no randomness" in result.notes[0]


def test_only_a_simulator_that_ignores_rng_has_its_own_seed():
    def helper():
        np.random.seed(1)

    def shadowed(params, rng):
        rng = np.random.default_rng(0)
        return rng.normal()

    def passed_on(params, rng):
        rng = np.random.default_rng(rng.integers(9))
        return rng.normal()

    def only_sometimes(params, rng):
        if params["m"] > 9:
            rng = np.random.default_rng(0)
        return rng.normal()

    def own_seed(simulator):
        return describe(problem_with(simulator)).own_seed

    assert (own_seed(shadowed), own_seed(lambda p, rng: helper())) == ("shadowed", "helper")
    for simulator in (passed_on, only_sometimes, lambda p, rng: np.random.normal()):
        assert own_seed(simulator) is None
