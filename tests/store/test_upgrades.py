"""Folders of every method and format open and resume, also once the methods have been retuned."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import subsim_ray as ss
from subsim_ray.api.reuse import earlier_runs
from subsim_ray.method import metrics, rejection, steps, tail_moves
from subsim_ray.method.refine import final_chains, importance, pacing, proposal
from subsim_ray.method.search import descent, multistart
from subsim_ray.method.solver import answer, batch, guided
from subsim_ray.method.solver.records import SolverState
from subsim_ray.method.subsim import tuning
from subsim_ray.method.surrogate.records import latest_state
from tests import linear
from tests.store import recorded
from tests.support import Counted, assert_identical

FORMATS = sorted(path.name[:-7] for path in Path(__file__).parent.glob("format*.tar.xz"))
SAMPLERS = [name for name in recorded.RUNS if name not in ("predict", "calibrate")]


@pytest.fixture(scope="module", params=FORMATS)
def folders(request, tmp_path_factory):
    root = tmp_path_factory.mktemp(request.param, numbered=False)
    shutil.unpack_archive(Path(__file__).with_name(f"{request.param}.tar.xz"), root)
    return root


def retune(monkeypatch):
    """What a later release might do to every method."""
    old = steps.fit_kernel
    monkeypatch.setattr(steps, "fit_kernel", lambda u, groups, f: old(u, groups, 0.7 * f))
    for module, name, value in [
        (tuning, "_CHAINS", 7),
        (tail_moves, "_ROUGHEST", 0.0),
        (tail_moves, "_BEST_ACCEPTANCE", 0.9),
        (rejection, "_FIRST_BATCH", 130),
        (final_chains, "_COMMON_STEP", 0.2),
        (pacing, "_SMALLEST_ROUND", 50),
        (importance, "FOLDS", 3),
        (proposal, "_HEAVY_DEGREES", 7.0),
        (proposal, "_LEAST_INFLUENCE", 0.5),
        (multistart, "_AGREEING", 30),
        (descent, "_LENGTHS", (2.0, 0.5)),
        (answer, "CONFIRMED", 0.001),
        (batch, "_CANDIDATES", 300),
        (guided, "_SMALLEST_ROUND", 60),
    ]:
        monkeypatch.setattr(module, name, value)


def resumed(folders, name, state, tmp_path):
    """The result before and after resuming a copy, and the calls that it took."""
    if int(folders.name.removeprefix("format")) < recorded.FIRST_FORMAT.get(name, 1):
        pytest.skip("That release had no such runs.")
    folder = shutil.copytree(folders / name / state, tmp_path / state)
    before, calls = ss.load(folder), recorded.calls()
    return before, recorded.run(name, folder), recorded.calls() - calls


@pytest.mark.parametrize("state", ["finished", "killed"])
@pytest.mark.parametrize("name", recorded.RUNS)
def test_a_folder_opens_whole_and_resumes(folders, name, state, tmp_path):
    before, after, calls = resumed(folders, name, state, tmp_path)
    stated = json.loads((folders / "figures.json").read_text())[f"{name}/{state}"]
    assert recorded.figures(before) == pytest.approx(stated, nan_ok=True)
    assert after.run.status.state == "finished" and not after.run.manifest.simulator_changes
    assert bool(calls) == (state == "killed")
    gone = set(before.simulations["started"]) - set(after.simulations["started"])
    assert len(gone) == after.run.n_unused and (folders.name == "format1" or not gone)
    if name != "calibrate":  # Each of its simulations is a whole run.
        assert after.n_simulations == before.n_simulations + calls <= 240
    assert_identical(ss.load(after.run_dir), after)


@pytest.mark.parametrize("name", SAMPLERS)
def test_after_retuning_every_call_is_counted_and_the_budget_holds(
    folders, name, tmp_path, monkeypatch
):
    retune(monkeypatch)
    before, after, calls = resumed(folders, name, "killed", tmp_path)
    assert after.n_simulations == before.n_simulations + calls <= 240
    assert ss.load(after.run_dir).n_simulations == after.n_simulations
    if folders.name != "format1":
        assert not after.n_unused
    elif name != "rejection":  # Format 1 has no plans, and only draws from the prior come again.
        assert after.n_unused > 0
        assert f"{after.n_unused} unused" in after.facts()["simulations"]


@pytest.mark.parametrize("name", recorded.RUNS)
def test_a_finished_run_stays_finished_whatever_the_constants_are_now(
    folders, name, tmp_path, monkeypatch
):
    retune(monkeypatch)
    before, after, calls = resumed(folders, name, "finished", tmp_path)
    assert not calls and after.stop_reason == before.stop_reason
    assert_identical(after, before)


def test_a_confirmed_run_with_budget_to_spare_stays_finished(tmp_path, monkeypatch):
    options = {"emulate": True, "seed": 1, "backend": "serial", "run_dir": tmp_path}
    before = ss.sample(recorded.precise(), max_simulations=2000, **options)
    assert before.stop_reason == "confirmed"
    retune(monkeypatch)
    assert_identical(ss.sample(recorded.precise(), max_simulations=2000, **options), before)
    # The control: under another goal the new constants do ask for more.
    after = ss.sample(recorded.precise(), max_simulations=2001, **options)
    assert after.n_simulations > before.n_simulations


@pytest.mark.parametrize("emulate", [True, False], ids=["emulated", "guided"])
def test_a_working_state_of_another_version_is_rebuilt_from_the_runs(
    emulate, tmp_path, monkeypatch
):
    simulator = Counted(linear.line)
    problem = linear.problem_with(simulator, noise=ss.noise.Gaussian(0.05))
    options = {"emulate": emulate, "run_dir": tmp_path, "max_simulations": 900}
    whole = linear.emulated(problem, **options | {"run_dir": None})
    simulator.calls, simulator.raises = 0, {whole.n_simulations - 3: KeyboardInterrupt()}
    with pytest.raises(ss.Interrupted):
        linear.emulated(problem, **options)
    before = ss.load(tmp_path)
    assert latest_state(before.run.history, SolverState)
    monkeypatch.setattr(SolverState, "kind", "the next version")
    assert not latest_state(ss.load(tmp_path).run.history, SolverState)
    assert_identical(ss.load(tmp_path), before)
    after = linear.emulated(problem, **options | {"max_simulations": 1200})
    assert after.n_simulations == simulator.calls and not after.n_unused
    mean, sd, _ = linear.exact(problem, 0.05)
    assert np.all(np.abs(after.moments.mean - mean) < 4 * after.moments.error)
    assert np.all(after.moments.error < 0.1 * sd) and after.verdict.grade == "sound"


@pytest.mark.parametrize("name", SAMPLERS)
def test_a_stage_is_finished_from_its_plan_whatever_the_constants_are_now(
    name, tmp_path, monkeypatch
):
    whole, limit = recorded.run(name, tmp_path / "whole"), recorded.RUNS[name][1]
    folder = shutil.copytree(whole.run_dir, tmp_path / "cut")
    stage = int(whole.simulations["stage"][limit])
    for path in folder.glob("*/0*.*"):
        if int(path.stem) > stage or (int(path.stem), path.parent.name) == (stage, "stages"):
            path.unlink()
    journal = folder / "journal" / f"{stage:06d}.log"
    journal.write_bytes(b"".join(journal.read_bytes().splitlines(keepends=True)[:4]))
    retune(monkeypatch)
    monkeypatch.setattr(metrics, "_MAD_TO_SD", 1.0)
    kept, calls = ss.load(folder).n_simulations, recorded.calls()
    after = recorded.run(name, folder)
    assert after.n_simulations == kept + recorded.calls() - calls and not after.n_unused
    one, other = (result.run.history.stages[stage].population for result in (whole, after))
    np.testing.assert_array_equal(one.rows, other.rows)
    np.testing.assert_array_equal(one.weights, other.weights)
    assert (one.tolerance, one.log_evidence) == (other.tolerance, other.log_evidence)


def test_a_fitted_distance_that_is_lost_is_fitted_again_only_if_it_comes_out_the_same(
    tmp_path, monkeypatch
):
    whole = recorded.run("refined", tmp_path)
    (tmp_path / "distance.npz").unlink()
    with monkeypatch.context() as patch:
        patch.setattr(metrics, "_MAD_TO_SD", 1.0)
        with pytest.raises(ss.RunFolderError, match=r"distance\.npz is damaged or missing"):
            recorded.run("refined", tmp_path)
    assert_identical(recorded.run("refined", tmp_path), whole)


def test_every_json_file_is_valid_json(tmp_path):
    def refuse(constant):
        raise AssertionError(constant)

    result = recorded.run("levels", tmp_path)
    assert result.n_failed and ss.load(tmp_path).prior["a"].support()[1] == np.inf
    texts = [path.read_text() for path in tmp_path.rglob("*.json")]
    texts += [line[9:] for p in tmp_path.rglob("*.log") for line in p.read_text().splitlines()]
    for path in tmp_path.rglob("*.npz"):
        with np.load(path) as archive:
            texts.append(archive["record"].tobytes())
    assert all(json.loads(text, parse_constant=refuse) for text in texts)


@pytest.mark.parametrize("state", ["finished", "killed"])
def test_an_old_folder_is_reused_if_its_simulator_is_the_same(folders, state):
    noise = ss.noise.StudentT(0.1)
    problem = ss.Problem(recorded.PRIOR, recorded.exact, [0.9, 1.4, 0.2], noise=noise)
    runs = earlier_runs(folders / "noise" / state, problem, {})
    a, b = runs.values.T
    assert len(a) >= 199  # The search repeats one run, which counts once.
    np.testing.assert_allclose(runs.outputs, np.column_stack([a, a + b, b**2]))
    with pytest.raises(ss.InputError, match="another simulator"):
        earlier_runs(folders / "levels" / state, problem, {})


def test_a_finished_run_that_has_lost_its_last_stage_makes_it_again(folders, tmp_path):
    if folders.name == "format1":
        pytest.skip("That release stored no plans.")
    folder = shutil.copytree(folders / "refined" / "finished", tmp_path / "run")
    before = ss.load(folder)
    for part in ("stages", "journal"):
        for path in folder.glob(f"{part}/{len(before.run.history.stages) - 1:06}.*"):
            path.unlink()
    after = recorded.run("refined", folder)
    assert len(after.run.history.stages) == len(before.run.history.stages)
    assert after.n_simulations == before.n_simulations
