"""Stop rules, settings and the faults that users of similar tools have met."""

import random
import time
import warnings

import numpy as np
import pytest
from scipy import stats

import subsim_ray as ss
from subsim_ray.model.errors import InputWarning, SimulatorError
from tests.support import Counted, assert_identical, noisy, problem_with, serial


def test_the_last_level_lies_exactly_at_the_tolerance():
    result = serial(problem_with(), tolerance=0.02)
    assert (result.stop_reason, result.tolerance) == ("tolerance", 0.02)
    assert result.distances.max() <= 0.02
    assert result.weights.sum() == pytest.approx(1)
    fractions = [level.fraction for level in result.levels]
    assert [level.probability for level in result.levels] == pytest.approx(np.cumprod(fractions))
    assert 100 + sum(level.n_simulations for level in result.levels) == result.n_simulations


def test_it_stops_at_max_levels():
    result = serial(problem_with(), tolerance=1e-9, max_levels=2)
    assert (result.stop_reason, len(result.levels)) == ("levels", 2)


@pytest.mark.parametrize("step", ["auto", "paper"])
def test_the_budget_is_never_exceeded_and_a_missed_tolerance_is_said(step):
    simulator = Counted()
    with pytest.warns(ss.ResultWarning) as caught:
        result = serial(problem_with(simulator), tolerance=1e-9, max_simulations=250, step=step)
    assert result.stop_reason == "simulations"
    assert 100 < simulator.calls == result.n_simulations <= 250
    assert any("tolerance 1e-09 was not reached" in str(each.message) for each in caught)
    assert "not reached" in str(result.summary())


def test_it_stops_on_time_and_goes_on_from_there(tmp_path, monkeypatch):
    simulator, start = Counted(), time.time()
    problem = problem_with(simulator)
    with monkeypatch.context() as patch:
        patch.setattr(time, "time", lambda: start + simulator.calls)  # A second a call.
        result = serial(problem, max_levels=2, max_time=130, run_dir=tmp_path)
    assert (result.stop_reason, result.n_simulations) == ("time", 130)
    resumed = serial(problem, max_levels=2, run_dir=tmp_path)
    assert simulator.calls == resumed.n_simulations
    assert_identical(resumed, serial(problem, max_levels=2))


def test_without_a_tolerance_it_stops_when_few_moves_are_accepted():
    result = serial(problem_with(), n_samples=500)
    rates = [level.acceptance_rate for level in result.levels]
    assert result.stop_reason == "acceptance"
    assert rates[-1] < 0.15 <= min(rates[:-1])


def test_it_stops_when_the_estimate_is_stable():
    options = {"n_samples": 500, "min_acceptance": 0, "max_levels": 8}
    result = serial(problem_with(), stable=True, **options)
    assert result.stop_reason == "stable"
    # The control: a quantity that keeps falling, on a simulator without noise.
    falling = serial(
        problem_with(lambda p, rng: p["m"], 0), stable=lambda p: abs(p["m"]), **options
    )
    assert falling.stop_reason == "levels"


def test_a_plateau_stalls_and_returns_the_last_level():
    problem = problem_with(
        observed=0, prior={"m": stats.norm(0, 10)}, distance=lambda x, _: max(1, abs(x[0]))
    )
    result = serial(problem, tolerance=0.5)
    assert (result.stop_reason, result.tolerance) == ("stalled", 1)
    assert (result.samples["m"] == result.levels[-1].samples["m"]).all()


def test_a_constant_distance_stalls_at_once():
    result = serial(problem_with(distance=lambda x, y: 2.0), tolerance=0.5)
    assert (result.stop_reason, result.n_simulations, result.tolerance) == ("stalled", 100, 2)
    assert len(result.samples["m"]) == 100


def test_a_tolerance_that_every_draw_meets_ends_at_once():
    result = serial(problem_with(), tolerance=10)
    assert (result.stop_reason, result.n_simulations, result.tolerance) == ("tolerance", 100, 10)
    assert (result.evidence, result.log_evidence_se) == (1, 0)


@pytest.mark.parametrize("works", [0.5, 0.05])
def test_nan_is_counted_and_never_a_seed(works):
    def simulate(params, rng):
        return noisy(params, rng) if params["m"] < works else np.nan

    problem = problem_with(simulate, 0.02, {"m": stats.uniform()})
    results = [serial(problem, n_samples=400, tolerance=0.02, seed=seed) for seed in range(8)]
    for result in results:
        assert result.n_failed == np.sum(result.simulations["params"]["m"] >= works)
        assert all(level.samples["m"].max() < works for level in result.levels)
        assert "simulations failed" in result.warnings[0]
    m = np.linspace(0, works, 2001)
    exact = works * np.mean(stats.norm.cdf(0.04, m, 0.05) - stats.norm.cdf(0, m, 0.05))
    evidences = [result.evidence for result in results]
    assert abs(np.mean(evidences) - exact) < 4 * stats.sem(evidences)


def test_nan_always_is_a_clear_error_and_a_mended_simulator_starts_afresh(tmp_path):
    simulator = Counted(lambda params, rng: np.nan)
    with pytest.raises(SimulatorError, match=r"(?s)first 100 simulations all failed.*m=.*NaN"):
        serial(problem_with(simulator), n_samples=1000, run_dir=tmp_path)
    assert simulator.calls == 100
    assert serial(problem_with(), max_levels=1, run_dir=tmp_path).n_failed == 0


def fails_above_zero(error):
    def simulate(params, rng):
        if params["m"] > 0:
            raise error
        return noisy(params, rng)

    return problem_with(simulate, -0.5)


@pytest.mark.parametrize(
    ("error", "on_failure"),
    [(ss.SimulationFailed("why"), None), (SystemExit("why"), None), (KeyError("why"), "reject")],
)
def test_failures_are_reported_with_their_parameters(tmp_path, error, on_failure):
    result = serial(fails_above_zero(error), on_failure=on_failure, max_levels=1, run_dir=tmp_path)
    assert len(result.failures) == result.n_failed > 20
    assert all(f.params["m"] > 0 and "why" in f.message for f in result.failures)
    assert len(list(tmp_path.glob("failures/*/parameters.json"))) == 20


@pytest.mark.parametrize(
    ("error", "on_failure"), [(KeyError("why"), None), (ss.SimulationFailed("why"), "raise")]
)
def test_other_exceptions_stop_the_run_with_the_users_traceback(tmp_path, error, on_failure):
    with pytest.raises(SimulatorError, match=r"(?s)at m=0\.\d+.*in simulate.*raise error.*why"):
        serial(fails_above_zero(error), on_failure=on_failure, run_dir=tmp_path)
    assert ss.load(tmp_path).stop_reason == "error"


def test_wild_scales_change_nothing():
    wild = {"a": stats.uniform(0, 1e-12), "b": stats.uniform(1e5, 1e9 - 1e5)}
    plain = {"a": stats.uniform(), "b": stats.uniform()}

    def rescaled(p, rng):
        return rng.normal([p["a"] * 1e12, (p["b"] - 1e5) / (1e9 - 1e5)], 0.02)

    one = serial(problem_with(rescaled, [0.3, 0.6], wild), max_levels=3)
    other = serial(
        problem_with(lambda p, rng: rng.normal([p["a"], p["b"]], 0.02), [0.3, 0.6], plain),
        max_levels=3,
    )
    np.testing.assert_allclose(one.samples["a"] * 1e12, other.samples["a"])
    assert one.ess["a"] == pytest.approx(other.ess["a"])


def test_ten_parameters_with_five_seeds_keep_moving():
    prior = {f"p{i}": stats.norm() for i in range(10)}
    problem = problem_with(lambda p, rng: list(p.values()), np.zeros(10), prior)
    result = serial(problem, n_samples=25, max_levels=4, min_acceptance=0)
    assert len(result.levels) == 4
    # Five seeds span four dimensions, and the proposals must not be confined to those.
    found = result.simulations
    last = np.column_stack(list(found["params"].values()))[found["stage"] == 4]
    assert np.linalg.matrix_rank(last - last[0]) == 10


def test_a_level_with_no_accepted_move_is_survived_and_named():
    simulator = Counted(lambda p, rng: p["m"] if simulator.calls <= 100 else 99.0)
    result = serial(problem_with(simulator), tolerance=1e-9)
    assert (result.stop_reason, result.levels[-1].acceptance_rate) == ("acceptance", 0)


def test_global_generators_give_distinct_repeatable_noise_and_are_put_back():
    problem = problem_with(lambda p, rng: [np.random.rand(), random.random()], [0.5, 0.5])
    np.random.seed(5)
    random.seed(5)
    result = serial(problem, max_levels=1)
    assert np.random.rand() == np.random.RandomState(5).rand()
    assert random.random() == random.Random(5).random()
    assert len(np.unique(result.simulations["summary"])) == 2 * result.n_simulations
    assert_identical(result, serial(problem, max_levels=1))


def test_a_generator_that_the_simulator_closes_over_is_warned_of():
    own = np.random.default_rng(0)
    with pytest.warns(InputWarning, match=r"generator of its own \(own\)"):
        serial(problem_with(lambda p, rng: own.normal()), max_levels=0)
    with warnings.catch_warnings():
        warnings.simplefilter("error", InputWarning)
        serial(problem_with(), max_levels=0)


def test_names_and_types_stay_right_in_the_simulator_and_the_checkpoint(tmp_path):
    prior = {
        "z": stats.uniform(0, 1),
        "a": stats.randint(10, 20),
        "p10": stats.uniform(100, 1),
        "p2": stats.uniform([200, 300], 1),
    }
    problem = problem_with(lambda p, rng: [p["z"], p["a"], p["p10"], *p["p2"]], np.ones(5), prior)
    serial(problem, max_levels=1, run_dir=tmp_path)
    loaded = ss.load(tmp_path)
    assert list(loaded.samples) == list(prior)
    assert loaded.samples["a"].dtype.kind == "i"
    found = loaded.simulations
    assert (np.column_stack(list(found["params"].values())) == found["summary"]).all()


def test_a_simulator_that_changes_its_params_or_reuses_a_buffer_harms_nothing():
    buffer = np.zeros(2)

    def careless(params, rng):
        buffer[:] = params["v"]
        params["v"] *= 0
        params.clear()
        return buffer

    prior = {"v": stats.norm([0, 0])}
    careful = problem_with(lambda p, rng: p["v"], [1, 1], prior)
    assert_identical(
        serial(problem_with(careless, [1, 1], prior), max_levels=2), serial(careful, max_levels=2)
    )


@pytest.mark.parametrize("output", [np.zeros((3, 1)), np.zeros(1), np.zeros(4)])
def test_another_shape_is_an_error_with_both_shapes(output):
    with pytest.raises(ss.InputError) as caught:
        serial(problem_with(lambda p, rng: output, np.zeros(3)), on_failure="reject")
    assert str(output.shape) in str(caught.value)
    assert "(3,)" in str(caught.value)


def test_a_proposal_outside_the_constraint_costs_no_simulation():
    result = serial(problem_with(constraint=lambda p: p["m"] > 0.3), max_levels=2)
    assert result.simulations["params"]["m"].min() > 0.3
    assert result.levels[0].n_simulations < 70


def test_explicit_steps_are_in_the_parameters_units():
    problem = problem_with(observed=0, prior={"m": stats.norm(0, 1000)})
    result = serial(problem, n_samples=1000, max_levels=1, step=2.0)
    moves = np.diff(result.samples["m"].reshape(200, 5))
    assert abs(moves.std() - 2) < 4 * 2 / np.sqrt(2 * moves.size)


def test_a_simulator_class_is_built_once():
    built = []

    class Solver:
        def __init__(self):
            built.append(self)

        def __call__(self, params, rng):
            return noisy(params, rng)

    assert_identical(
        serial(problem_with(Solver), max_levels=1), serial(problem_with(), max_levels=1)
    )
    assert len(built) == 1


def test_raw_outputs_are_kept_on_request(tmp_path):
    problem = problem_with(lambda p, rng: np.full((2, 3), p["m"]), summary=np.mean)
    result = serial(problem, max_levels=1, keep_outputs=True, run_dir=tmp_path)
    assert (np.array(result.outputs())[:, 1, 2] == result.simulations["params"]["m"]).all()


def test_progress_comes_as_plain_lines_or_not_at_all(capsys, monkeypatch):
    monkeypatch.setattr("subsim_ray.api.progress._PLAIN_EVERY", float("inf"))
    serial(problem_with(), max_levels=1)
    assert capsys.readouterr() == ("", "")
    serial(problem_with(), max_levels=1, progress=True)
    lines = capsys.readouterr().err.splitlines()
    assert lines[1].startswith("level 1: tolerance")
    assert "acceptance" in lines[1] and "0 failed" in lines[1] and "\x1b" not in lines[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_samples": 25, "p0": 0.1}, "20 or 30"),
        ({"p0": 0.3}, "0.25 and 0.3333"),
        ({"n_samples": 10**9}, "10,000,000"),
        ({"tolerance": -1}, "tolerance"),
        ({"tolerance": np.nan}, "tolerance"),
        ({"max_simulations": 50}, "lower n_samples"),
        ({"seed": -1}, "seed"),
        ({"step": {"x": 1}}, "exactly the parameters"),
        ({"step": 0}, "above 0"),
        ({"backend": "rey"}, "Did you mean 'ray'"),
        ({"worker": 2}, "Did you mean 'workers'"),
        ({"workers": 0}, "workers"),
        ({"resources": {"cpu": 2}}, "Did you mean 'cpus'"),
        ({"resources": {"memory": 4}}, "4 GB"),
        ({"keep_outputs": True}, "run_dir"),
    ],
)
def test_bad_settings_are_refused_before_any_simulation(options, message):
    simulator = Counted()
    with pytest.raises(ss.InputError, match=message):
        serial(problem_with(simulator), **options)
    assert simulator.calls == 0


def test_a_constraint_that_never_holds_is_refused():
    with pytest.raises(ss.InputError, match="constraint holds for 0 of"):
        serial(problem_with(constraint=lambda p: False))
