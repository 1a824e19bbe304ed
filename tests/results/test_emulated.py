"""An emulated result is a result like any other, at every stage of its run."""

import json
import pickle
import shutil
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import stats

import subsim_ray as ss
from subsim_ray import plots
from subsim_ray.cli.main import main
from subsim_ray.method.solver.records import BatchStage, SolverState
from subsim_ray.results.loading import result_of
from tests.linear import PRIOR, assert_right, emulated, exact, line, problem_with
from tests.support import Counted, assert_identical


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    return emulated(problem_with(), run_dir=tmp_path_factory.mktemp("emulated") / "run")


def test_it_is_right_and_says_what_it_is(result):
    assert_right(result)
    assert (result.verdict.grade, result.stop_reason) == ("sound", "confirmed")
    assert "an emulator's" in result.verdict.worth
    (optimum,) = result.optima
    assert optimum.weight == 1 and f"found by {optimum.starts} of" in result.facts()["optimum"]
    assert list(optimum.params.values()) == pytest.approx(exact(result.problem)[0], abs=0.01)
    assert result.adjusted().mean == result.mean


def test_its_emulator_outlives_the_run_and_is_fitted_again_if_unreadable(result, monkeypatch):
    params = {name: result.mean[name] + 2 * result.sd[name] for name in PRIOR}
    kept = ss.load(result.run_dir).emulate(params)
    np.testing.assert_array_equal(kept, result.emulate(params))
    monkeypatch.setattr(SolverState, "kind", "the next version")
    rebuilt = ss.load(result.run_dir).emulate(params)
    assert not np.array_equal(kept, rebuilt)
    for found in (kept, rebuilt):  # The noise has an sd of 0.1.
        np.testing.assert_allclose(found, line(params, None), atol=0.002)
    with pytest.raises(ss.InputError, match="lacks b"):
        result.emulate({"a": 0.0})


def test_refine_is_said_to_have_no_effect():
    with pytest.warns(ss.InputWarning, match="refine has no effect"):
        emulated(problem_with(), refine=True, max_simulations=5)


def test_the_errors_include_the_emulators(result):
    stages = result.run.history.stages
    found = replace(stages[-1].estimate, errors=0.1 * result.moments.sd)
    history = replace(
        result.run.history, stages=(*stages[:-1], replace(stages[-1], estimate=found))
    )
    verdict = result_of(replace(result.run, history=history)).verdict
    assert verdict.grade == "rough" and "within 0.2 posterior sd" in verdict.worth


def test_it_is_loaded_pickled_drawn_from_and_exported(result, tmp_path):
    for twin in (ss.load(result.run_dir), pickle.loads(pickle.dumps(result))):
        assert_identical(twin, result)
        assert twin.summary() == result.summary()
    draws = result.draw(4000, seed=1)["a"]
    assert abs(draws.mean() - result.mean["a"]) < 4 * result.sd["a"] / np.sqrt(4000)
    samples = result.to_pandas()
    params = samples.iloc[0]
    real = result.problem.score(line(params, None), result.values[0]).distance
    assert params["log_likelihood"] == pytest.approx(-real, abs=0.05)
    assert len(result.to_pandas("simulations")) == result.n_simulations < len(samples)
    for table in ("draws", "summary", "levels"):
        assert result.to_csv(tmp_path / f"{table}.csv", table).stat().st_size
    posterior = result.to_arviz(simulations=True).posterior
    assert float(posterior["b"].std()) == pytest.approx(result.sd["b"], rel=0.05)


def test_it_is_compared_with_an_exact_run_and_predicts(result):
    wider = problem_with(prior=PRIOR | {"b": stats.norm(0, 3)})
    other = ss.sample(wider, max_simulations=600, seed=1, backend="serial")
    found = ss.compare({"narrow": result, "wide": other})
    gap = found.log_evidence["narrow"] - found.log_evidence["wide"]
    truth = exact(result.problem)[2] - exact(wider)[2]
    assert abs(gap - truth) < 4 * np.hypot(*found.log_evidence_se.values()) < truth
    low, _, high = ss.predict(result, 100, seed=1, backend="serial").band(0.99)
    assert np.all((low < result.problem.observed) & (result.problem.observed < high))


def test_the_report_plots_emulated_against_real(result):
    page = result.report().read_text("utf-8")
    for text in ("Emulated posterior", "Fit to the data", "Emulated against real", "found by"):
        assert text in page
    last = result.run.history.of(BatchStage)[-1]
    shown = plots.emulator(result).axes[0].get_lines()[-2].get_xydata()
    assert len(shown) > 5 and np.isin(shown[:, 1], last.predictions.log_likelihoods).all()
    outputs, weights = result.fitted
    assert weights @ outputs == pytest.approx(line(result.mean, None), abs=0.02)


def test_status_as_json(result):
    found = json.loads(CliRunner().invoke(main, ["status", str(result.run_dir), "--json"]).stdout)
    assert (found["method"], found["doubts"], found["verdict"]) == ("emulate", [], "sound")
    assert found["optima"][0]["starts"] <= found["starts"]
    assert found["emulator_errors"]["log_evidence"] <= found["log_evidence_se"]


def test_a_run_cut_short_is_read_at_every_stage_and_resumes_to_the_same(result, tmp_path):
    simulator, folder = Counted(line), tmp_path / "run"
    problem, total = problem_with(simulator), result.n_simulations
    for call, says in [(2, "no samples yet"), (20, "no samples yet"), (total - 2, "being tested")]:
        simulator.raises[call] = KeyboardInterrupt()
        with pytest.raises(ss.Interrupted):
            emulated(problem, run_dir=folder)
        so_far = ss.load(folder)
        assert so_far.verdict.grade == "unfinished" and says in so_far.warnings[-1]
        assert "best fit so far" in so_far.facts() and not so_far.optima
        assert says in " ".join(CliRunner().invoke(main, ["status", str(folder)]).stdout.split())
        assert len(so_far.to_pandas()) == len(so_far.weights)
        if call == 20:
            assert "No run has tested" in so_far.report().read_text("utf-8")
            with pytest.raises(ss.InputError, match="not got far enough"):
                ss.compare({"one": so_far, "other": result})
    assert_identical(emulated(problem, run_dir=folder), result)
    assert simulator.calls == total


def test_a_tiny_budget_is_in_doubt_and_can_be_shown(tmp_path):
    found = emulated(problem_with(), max_simulations=5)
    assert found.verdict.grade == "doubtful" and "error is unknown" in found.verdict.worth
    assert "too few fresh runs" in found.warnings[0] and "nan" not in str(found)
    assert plots.marginals(found).axes


def test_a_random_simulator_is_said_to_be():
    problem = problem_with(lambda params, rng: line(params, rng) + rng.normal(0, 0.1, 6))
    warnings = emulated(problem, max_simulations=60).warnings
    assert any("two different outputs" in text and "seed" in text for text in warnings)


@pytest.mark.parametrize(
    "option", [{"tolerance": 1}, {"n_samples": 100}, {"p0": 0.1}, {"step": 0.1}, {"stable": True}]
)
def test_settings_of_levels_are_refused(option):
    simulator = Counted(line)
    with pytest.raises(ss.InputError, match=f"Leave out {next(iter(option))}"):
        emulated(problem_with(simulator), **option)
    assert simulator.calls == 0


def test_changing_emulate_in_a_folder_points_to_reuse(result, tmp_path):
    folder = shutil.copytree(result.run_dir, tmp_path / "run")
    with pytest.raises(
        ss.InputError, match=r"emulate there, subsim here.*another run folder.*reuse="
    ):
        ss.sample(result.problem, run_dir=folder, backend="serial")


def test_calibrate_takes_emulate():
    settings = {"emulate": True, "max_simulations": 40}
    check = ss.calibrate(problem_with(), 2, settings=settings, seed=1, backend="serial")
    assert check.n_failed == 0 and all(len(ranks) == 2 for ranks in check.ranks.values())
