"""Stages that overlap, with the real dispatcher on a simulated clock."""

import random
import shutil
import warnings

import numpy as np
import pytest
from scipy import stats

import subsim_ray as ss
from benchmarks.speed.clock import Times, clocked
from subsim_ray.method.refine.records import SideRoundStage
from subsim_ray.method.refine.samples import drawn_sample
from subsim_ray.store.archive import read_arrays, record_of
from subsim_ray.store.checkpoint import StoredPlan
from tests import linear
from tests.engine.test_outages import Licensed
from tests.support import Counted, assert_identical, noisy, problem_with, serial

GOAL = {"tolerance": 0.002, "refine": True, "max_simulations": 500, "parallel": 8, "seed": 1}
TIMES, MINUTES = Times(0.05, 1.0, planning=0.02), Times(60, 0.5, planning=0.2)


def constrained(simulator=noisy):
    return problem_with(simulator, distance="scaled", constraint=lambda params: params["m"] > -0.5)


def run(simulator=noisy, workers=8, timing=0, **options):
    return clocked(TIMES, workers, constrained(simulator), timing, n_samples=30, **GOAL | options)[
        0
    ]


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return serial(
        constrained(Counted()), n_samples=30, run_dir=tmp_path_factory.mktemp("w"), **GOAL
    )


def lags(folder):
    plans = [record_of(read_arrays(path), StoredPlan) for path in sorted(folder.glob("plans/*"))]
    return [plan.number - plan.planned_from for plan in plans]


def test_levels_have_side_rounds_and_plans_say_what_they_were_made_from(whole):
    kinds = [stage.kind for stage in whole.run.history.stages]
    assert kinds[:5] == ["prior", "level", "side round", "level", "side round"]
    assert lags(whole.run_dir)[:5] == [0, 0, 1, 1, 2] and lags(whole.run_dir)[-1] == 1
    assert (kinds[-1], whole.n_simulations) == ("round", 500)
    assert np.isin(
        whole.run.history.rows_of(SideRoundStage), drawn_sample(whole.run.history).rows
    ).all()


@pytest.mark.parametrize("workers", [3, 100])
def test_no_timing_and_no_number_of_workers_changes_the_result(workers, whole):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ss.InputWarning)
        assert_identical(run(workers=workers, timing=workers), whole)


def test_overlap_keeps_the_workers_busy_and_barriers_do_not():
    busy, settings = {}, {"refine": True, "max_simulations": 3000, "tolerance": 0.002, "seed": 1}
    with pytest.warns(ss.InputWarning, match=r"of the 30 workers have work.*parallel=30"):
        busy[1] = clocked(MINUTES, 30, problem_with(), **settings)[2]
    busy[30] = clocked(MINUTES, 30, problem_with(), parallel=30, **settings)[2]
    assert busy[1] < 0.85 and busy[30] > 0.9


def test_kills_with_several_stages_open_cost_only_what_was_in_flight(whole, tmp_path):
    simulator, kills = Counted(), range(25, 500, 45)
    for timing, at in enumerate(kills):
        simulator.raises[at] = KeyboardInterrupt()
        with pytest.raises(ss.Interrupted):
            run(simulator, timing=timing, run_dir=tmp_path, parallel=8 if not timing else None)
        assert repr(ss.load(tmp_path))
    assert_identical(run(simulator, run_dir=tmp_path), whole)
    assert simulator.calls <= 500 + len(kills) * 8 * 10  # A task here has up to ten calls.
    with pytest.raises(ss.InputError, match=r"parallel \(8 there, 4 here\)"):
        run(simulator, run_dir=tmp_path, parallel=4)


def test_lost_files_give_the_same_result_or_a_refusal(tmp_path, whole):
    rng, refused, stopped = random.Random(0), 0, []
    for at in (120, 330):
        (simulator := Counted()).raises[at] = KeyboardInterrupt()
        with pytest.raises(ss.Interrupted):
            run(simulator, run_dir=tmp_path / f"at{at}")
        stopped.append(tmp_path / f"at{at}")
    for trial in range(9):
        folder = shutil.copytree([*stopped, whole.run_dir][trial % 3], tmp_path / str(trial))
        latest = sorted(folder.glob("*/0*.*"), key=lambda path: path.stem)[-12:]
        for path in rng.sample(latest, rng.randint(1, 4)):
            path.write_bytes(path.read_bytes()[: rng.randint(0, path.stat().st_size)])
            if rng.random() < 0.5:
                path.unlink()
        try:
            assert_identical(run(Counted(), timing=trial, run_dir=folder), whole)
        except ss.RunFolderError as error:
            refused += "stages/0000" in str(error) or 100
    assert refused < 3


@pytest.mark.parametrize("start", [27, 45, 140, 300])
def test_an_outage_across_stages_resumes_to_the_unbroken_result(start, whole, tmp_path):
    solver = Licensed(tmp_path)
    solver.down(start)
    with pytest.raises(ss.SimulatorUnavailable, match="outage"):
        run(solver, run_dir=tmp_path / "run")
    solver.down(0, 0)
    assert_identical(run(solver, run_dir=tmp_path / "run"), whole)


def test_a_budget_that_is_lowered_or_raised_holds_in_real_calls(tmp_path):
    (simulator := Counted()).raises[200] = KeyboardInterrupt()
    with pytest.raises(ss.Interrupted):
        serial(constrained(simulator), n_samples=30, run_dir=tmp_path, **GOAL)
    for budget in (210, 600):
        result = run(simulator, run_dir=tmp_path, max_simulations=budget)
        assert simulator.calls == result.n_simulations <= budget
    assert result.n_simulations == 600


def test_a_target_is_not_overshot_by_much():
    problem, options = problem_with(), {"tolerance": 0.01, "target_ess": 300, "n_samples": None}
    alone, overlapped = (serial(problem, parallel=count, **options) for count in (1, 16))
    assert overlapped.stop_reason == "ess" and overlapped.ess["m"] >= 300
    assert overlapped.n_simulations < 1.5 * alone.n_simulations


def test_exact_rounds_under_a_noise_model_overlap_too(tmp_path):
    problem, options = linear.problem_with(), {"max_simulations": 1000, "parallel": 16, "seed": 1}
    result = clocked(TIMES, 16, problem, run_dir=tmp_path, **options)[0]
    means, _, log_evidence = linear.exact(problem)
    assert (np.abs(result.moments.mean - means) < 4 * result.moments.error).all()
    assert abs(result.log_evidence - log_evidence) < 4 * result.log_evidence_se
    assert lags(tmp_path)[-1] == 1 and result.n_simulations == 1000


def test_parallel_sizes_levels_batches_and_emulation():
    def sizes(result):
        return np.bincount(result.simulations["stage"])

    how = {"backend": "serial", "seed": 1, "parallel": 128}
    assert sizes(ss.sample(problem_with(), max_levels=0, **how))[0] == 4 * 128 * 5
    assert sizes(ss.sample(problem_with(), 50, max_levels=0, **how))[0] == 50
    assert sizes(ss.rejection(problem_with(), 5, tolerance=0.1, **how))[0] == 128
    rare = ss.failure_probability(noisy, {"m": stats.norm()}, 0.0, max_simulations=14_000, **how)
    assert sizes(rare)[0] == 2000
    emulated = linear.emulated(linear.problem_with(), parallel=32)
    batches = [n for n, stage in enumerate(emulated.run.history.stages) if stage.kind == "batch"]
    assert set(sizes(emulated)[batches]) == {32} and emulated.stop_reason == "confirmed"
