"""The run folder: resuming, refusing, and surviving damage."""

import json
import resource
import shutil
import signal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import settings as budget
from hypothesis import strategies as st
from scipy import stats

import subsim_ray as ss
from subsim_ray.model.errors import RunFolderError, SimulatorError
from subsim_ray.store.journal import read_journal
from tests.support import Counted, assert_identical, noisy, problem_with, serial

GOAL = {"tolerance": 0.01}


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return serial(problem_with(Counted()), run_dir=tmp_path_factory.mktemp("whole"), **GOAL)


@pytest.fixture
def simulator():
    return Counted()


@pytest.fixture
def run(simulator, tmp_path):
    return lambda **options: serial(problem_with(simulator), run_dir=tmp_path, **options)


def interrupt(run, simulator, at, **options):
    simulator.raises[at] = KeyboardInterrupt()
    with pytest.raises(ss.Interrupted, match="run the same again") as caught:
        run(**options)
    return caught.value.result


@pytest.mark.parametrize("limit", [{"max_levels": 1}, {"max_simulations": 200}, {}])
def test_a_resumed_run_equals_an_unbroken_one_and_repeats_nothing(whole, run, simulator, limit):
    run(**GOAL, **limit)
    assert_identical(run(**GOAL), whole)
    assert simulator.calls == whole.n_simulations


@pytest.mark.parametrize("at", [1, 57, 100, 133, 222])
def test_an_interrupted_level_is_replayed(whole, run, simulator, tmp_path, at):
    so_far = interrupt(run, simulator, at, **GOAL)
    assert (so_far.n_simulations, so_far.stop_reason) == (at, "interrupted")
    assert "not finished" in str(ss.load(tmp_path).summary())
    assert_identical(run(**GOAL), whole)
    assert simulator.calls == whole.n_simulations


def test_a_lower_tolerance_carries_a_run_further(run, simulator):
    first = run(tolerance=0.1)
    second = run(tolerance=0.01)
    assert (second.tolerance, simulator.calls) == (0.01, second.n_simulations)
    assert second.levels[len(first.levels) - 1].tolerance == 0.1


def test_a_level_begun_for_another_tolerance_is_not_wasted(run, simulator):
    interrupt(run, simulator, 130, tolerance=0.5)
    result = run(tolerance=0.01)
    assert (result.levels[0].tolerance, simulator.calls) == (0.5, result.n_simulations)


def test_a_drawn_seed_and_the_size_are_used_again(run):
    first = run(seed=None, max_levels=1)
    resumed = run(seed=None, n_samples=None, max_levels=2, min_acceptance=0)
    assert_identical(
        resumed, serial(problem_with(), seed=first.seed, max_levels=2, min_acceptance=0)
    )


def test_a_run_without_a_folder_keeps_its_work_after_an_error(whole, simulator):
    simulator.raises[150] = OSError("licence server")
    with pytest.raises(SimulatorError, match="add run_dir=") as caught:
        serial(problem_with(simulator), **GOAL)
    folder = str(caught.value).split("run_dir='")[1].split("'")[0]
    assert_identical(serial(problem_with(simulator), run_dir=folder, **GOAL), whole)
    assert simulator.calls == whole.n_simulations
    shutil.rmtree(folder)


@pytest.mark.parametrize(
    ("problem", "options", "named"),
    [
        ({"observed": 0.4}, {}, "observed data"),
        ({"prior": {"m": stats.uniform(-1, 3)}}, {}, "prior of 'm'"),
        ({"constraint": lambda p: p["m"] > 0}, {}, "constraint"),
        ({"distance": "squared"}, {}, "distance"),
        ({"summary": np.abs}, {}, "summary"),
        ({"simulator": lambda p, rng: 2 * noisy(p, rng)}, {}, "allow_changed_simulator"),
        ({}, {"p0": 0.1}, r"p0 \(0.2 there, 0.1 here\)"),
        ({}, {"n_samples": 200}, "n_samples"),
        ({}, {"seed": 2}, "seed"),
        ({}, {"step": "paper"}, "step"),
    ],
)
def test_another_run_is_refused_by_name_and_nothing_is_touched(tmp_path, problem, options, named):
    serial(problem_with(), max_levels=1, run_dir=tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    with pytest.raises(ss.InputError, match=named):
        serial(problem_with(**problem), run_dir=tmp_path, **options)
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.*")} == before


def test_a_changed_simulator_goes_on_with_the_flag_and_the_result_says_so(tmp_path):
    serial(problem_with(), max_levels=1, run_dir=tmp_path)
    changed = problem_with(lambda p, rng: noisy(p, rng))
    result = serial(changed, max_levels=2, run_dir=tmp_path, allow_changed_simulator=True)
    assert len(result.levels) == 2
    assert any("simulator was changed" in note for note in result.notes)


def test_a_torn_tail_costs_one_simulation(whole, run, simulator, tmp_path):
    interrupt(run, simulator, 140, **GOAL)
    journal = tmp_path / "journal" / "000001.log"
    journal.write_bytes(journal.read_bytes()[:-25])
    assert_identical(run(**GOAL), whole)
    assert simulator.calls == whole.n_simulations + 1
    assert len(read_journal(journal).simulations) == whole.levels[0].n_simulations


@pytest.mark.parametrize("stage", [0, 1, 2])
@pytest.mark.parametrize("damage", ["cut", "flipped", "deleted"])
def test_a_damaged_checkpoint_is_rebuilt_without_simulating(
    run, simulator, tmp_path, stage, damage
):
    run(tolerance=0.3)  # So that the first level was planned for another goal.
    before, calls = run(**GOAL), simulator.calls
    path = tmp_path / "stages" / f"{stage:06d}.npz"
    data = bytearray(path.read_bytes())
    data[data.index(b"simulations.u.npy") + 400] ^= 1
    path.write_bytes(data[:2000] if damage == "cut" else data)
    if damage == "deleted":
        path.unlink()
    assert f"{path.name} is damaged" in ss.load(tmp_path).warnings[0]
    assert_identical(run(**GOAL), before)
    assert simulator.calls == calls
    assert_identical(ss.load(tmp_path), before)


@budget(max_examples=60)
@given(place=st.integers(0, 3000), junk=st.binary(min_size=1, max_size=8))
def test_damage_to_a_journal_loses_only_the_lines_that_it_touches(whole, place, junk):
    path = whole.run_dir / "journal" / "000000.log"
    data, sound = path.read_bytes(), read_journal(path).simulations
    copy = whole.run_dir / "damaged.log"
    copy.write_bytes(data[:place] + junk + data[place + len(junk) :])
    found = read_journal(copy).simulations
    assert len(found) >= len(sound) - 2
    assert all(each.distance == sound[key].distance for key, each in found.items())


def test_a_full_disk_stops_the_run_cleanly(whole, run, simulator):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, limits[1]))
    try:
        with pytest.raises(RunFolderError, match=r"Cannot write .*000000\.log.*Make room"):
            run(**GOAL)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert_identical(run(**GOAL), whole)
    assert simulator.calls == whole.n_simulations + 1


def test_a_second_writer_is_refused_while_a_reader_sees_the_run_so_far(tmp_path):
    seen = []

    def intrude(progress):
        if progress.label == "level 1" and not seen:
            seen.append(ss.load(tmp_path))
            with pytest.raises(RunFolderError, match="in use by process"):
                serial(problem_with(), run_dir=tmp_path)

    serial(problem_with(), max_levels=1, run_dir=tmp_path, progress=intrude)
    assert (seen[0].stop_reason, seen[0].n_simulations) == ("running", 100)


def test_the_folder_holds_plain_data_only(whole):
    assert json.loads((whole.run_dir / "manifest.json").read_text())["format"] == 3
    for path in whole.run_dir.rglob("*.npz"):
        with np.load(path, allow_pickle=False) as archive:
            assert all(array.dtype != object for array in archive.values())


@pytest.mark.parametrize(
    ("manifest", "message"),
    [(None, "not a run folder"), ("{", "damaged"), ('{"format": 99}', "Upgrade subsim_ray")],
)
def test_a_folder_that_cannot_be_read_says_why(tmp_path, manifest, message):
    if manifest is not None:
        (tmp_path / "manifest.json").write_text(manifest)
        with pytest.raises(RunFolderError, match=message):
            serial(problem_with(), run_dir=tmp_path)
    with pytest.raises(RunFolderError, match=message):
        ss.load(tmp_path)
