"""A learned posterior is a result like any other, at every stage of its run."""

import json
import pickle

import numpy as np
import pytest
from click.testing import CliRunner

import subsim_ray as ss
from subsim_ray import plots
from subsim_ray.cli.main import main
from subsim_ray.method.likelihood.records import LikelihoodState
from tests.likelihood.problems import DATA, assert_right, counts, exact, learned, problem_with
from tests.support import Counted, assert_identical

OBSERVED, OPTIONS = {"counts": DATA}, {"structure": "replicates"}


def with_derived(params, rng):
    found = counts(params, rng)
    later = found.sum() + rng.poisson(params["rate"])
    return {"counts": found, "wait": 1 / params["rate"], "total by tomorrow": later}


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    folder = tmp_path_factory.mktemp("learned") / "run"
    return learned(problem_with(with_derived, OBSERVED), run_dir=folder, **OPTIONS)


def test_it_is_right_and_says_what_it_is(result):
    assert_right(result)
    assert result.verdict.grade == "sound" and "held out" in result.verdict.worth
    assert result.facts()["form"].startswith("8 independent replicates")
    assert result.adjusted().mean == result.mean and 5 <= result.n_rounds <= 8
    found = json.loads(CliRunner().invoke(main, ["status", str(result.run_dir), "--json"]).stdout)
    assert (found["method"], found["doubts"]) == ("likelihood", [])
    assert found["forms"][0]["form"] == "replicates" and found["held_out_coverage"][0] > 0.85


def test_derived_quantities_follow_the_parameters_and_the_data(result):
    found, (mean, sd, _) = result.derived, exact()
    np.testing.assert_allclose(found["wait"], 1 / result.samples["rate"], rtol=1e-4)
    row = result.summary()["total by tomorrow"]
    # Without the data's own total, its sd would be 4.4.
    assert row["mean"] == pytest.approx(DATA.sum() + mean, abs=0.5)
    assert row["sd"] == pytest.approx(np.sqrt(mean + sd**2), rel=0.3)


def test_it_is_loaded_pickled_drawn_from_exported_and_predicts(result, tmp_path):
    for twin in (ss.load(result.run_dir), pickle.loads(pickle.dumps(result))):
        assert_identical(twin, result)
        assert twin.summary() == result.summary()
    draws = result.draw(4000, seed=1)["rate"]
    assert abs(draws.mean() - result.mean["rate"]) < 4 * result.sd["rate"] / np.sqrt(4000)
    for table in ("samples", "draws", "simulations", "summary", "levels"):
        assert result.to_csv(tmp_path / f"{table}.csv", table).stat().st_size
    posterior = result.to_arviz(simulations=True).posterior
    assert float(posterior["rate"].std()) == pytest.approx(result.sd["rate"], rel=0.05)
    low, _, high = ss.predict(result, 200, seed=1, backend="serial").band(0.99)
    assert np.all((low <= DATA) & (high >= DATA))


def test_the_report_shows_the_calibration_test(result):
    page = result.report().read_text("utf-8")
    for text in ("Learned likelihood", "Calibration on held-out runs", "Fit to the data"):
        assert text in page
    levels, held = plots.emulator(result).axes[0].get_lines()[-1].get_xydata().T
    assert np.abs(held - levels).max() < 4 * 0.5 / np.sqrt(len(result.diagnosis.ranks))


def test_it_is_compared_only_with_its_like(result):
    other = learned(problem_with(with_derived, OBSERVED, shape=5), **OPTIONS)
    found = ss.compare({"low": result, "high": other})
    gap, truth = (
        found.log_evidence["low"] - found.log_evidence["high"],
        exact()[2] - exact(shape=5)[2],
    )
    assert abs(gap - truth) < 4 * np.hypot(*found.log_evidence_se.values()) < truth
    abc = ss.rejection(result.problem, 5, max_simulations=50, seed=1, backend="serial")
    with pytest.raises(ss.InputError, match=r"kind of evidence.*learned likelihood.*a tolerance"):
        ss.compare({"learned": result, "abc": abc})


def test_a_run_cut_short_is_read_at_every_stage_and_resumes_to_the_same(
    result, tmp_path, monkeypatch
):
    simulator = Counted(with_derived)
    problem = problem_with(simulator, OBSERVED)
    for call, says in [(10, "no samples yet"), (150, "still being learned")]:
        simulator.raises[call] = KeyboardInterrupt()
        with pytest.raises(ss.Interrupted):
            learned(problem, run_dir=tmp_path, **OPTIONS)
        so_far = ss.load(tmp_path)
        assert so_far.verdict.grade == "unfinished" and says in so_far.warnings[-1]
        assert says in so_far.report().read_text("utf-8")
        assert len(so_far.to_pandas()) == len(so_far.weights)
    assert_identical(learned(problem, run_dir=tmp_path, **OPTIONS), result)
    assert simulator.calls == result.n_simulations
    # A later release that cannot read the working state learns again from the runs.
    monkeypatch.setattr(LikelihoodState, "kind", "the next version")
    assert_right(learned(problem, run_dir=tmp_path, max_simulations=220, **OPTIONS))
    assert simulator.calls == 220


def test_calibrate_takes_it():
    settings = {"emulate": True, "max_simulations": 30, **OPTIONS}
    check = ss.calibrate(problem_with(), 2, settings=settings, seed=1, backend="serial")
    assert check.n_failed == 0 and len(check.ranks["rate"]) == 2
