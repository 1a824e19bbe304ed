"""Whatever is lost of a folder, the result is the unbroken run's, or the folder is refused."""

import random
import shutil

import numpy as np
import pytest

import subsim_ray as ss
from subsim_ray.method.records import Simulation
from subsim_ray.store.journal import Entries, Journal, read_journal
from tests.support import Counted, assert_identical, problem_with, serial

LAST = {"tolerance": 0.01, "refine": True, "max_simulations": 400}


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """A run that was carried on twice, so that no one goal would plan all its stages."""
    folder, problem = tmp_path_factory.mktemp("whole"), problem_with(Counted(), distance="scaled")
    for goal in ({"tolerance": 0.5}, LAST | {"tolerance": 0.05, "max_simulations": 200}, LAST):
        result = serial(problem, n_samples=40, run_dir=folder, **goal)
    assert "reweighting" in [stage.kind for stage in result.run.history.stages]
    return result


def resume(folder, simulator=None):
    problem = problem_with(simulator or Counted(), distance="scaled")
    return serial(problem, n_samples=40, run_dir=folder, **LAST)


def contents(folder):
    return {p: p.read_bytes() for p in folder.glob("*/*") if p.parent.name != "failures"}


def test_any_one_file_can_be_lost_at_no_cost(whole, tmp_path):
    for number, path in enumerate([*whole.run_dir.glob("*/0*"), *whole.run_dir.glob("[sd]*.*")]):
        folder, simulator = shutil.copytree(whole.run_dir, tmp_path / str(number)), Counted()
        (folder / path.relative_to(whole.run_dir)).unlink()
        assert_identical(resume(folder, simulator), whole)
        assert simulator.calls == 0


def test_losing_several_gives_the_same_result_or_a_refusal_that_destroys_nothing(whole, tmp_path):
    rng, refused = random.Random(0), 0
    stages = len(whole.run.history.stages)
    for trial in range(25):
        folder = shutil.copytree(whole.run_dir, tmp_path / str(trial))
        # The last stage is left alone: with all three of its files gone, nothing shows that it was.
        for stage in rng.sample(range(stages - 1), rng.randint(1, 2)):
            for path in rng.sample(sorted(folder.glob(f"*/{stage:06d}.*")), rng.randint(2, 3)):
                if rng.random() < 0.5:
                    path.unlink()
                else:
                    path.write_bytes(path.read_bytes()[: rng.randint(0, path.stat().st_size)])
        before = contents(folder)
        try:
            assert_identical(resume(folder), whole)
        except ss.RunFolderError as error:
            refused += 1
            assert "stages/0000" in str(error)
            sound = {p for p, data in before.items() if data in contents(whole.run_dir).values()}
            assert all(path.read_bytes() == before[path] for path in sound)
    assert 0 < refused < 19


def test_a_checkpoint_of_another_run_is_refused_and_the_cure_works(whole, tmp_path):
    folder = shutil.copytree(whole.run_dir, tmp_path / "run")
    other = serial(problem_with(), n_samples=40, seed=2, max_levels=2, run_dir=tmp_path / "other")
    shutil.copy(other.run_dir / "stages/000002.npz", folder / "stages")
    assert "000002.npz is damaged or of another run" in ss.load(folder).warnings[0]
    before = contents(folder)
    with pytest.raises(ss.RunFolderError, match=r"000002\.npz follows other simulations"):
        resume(folder)
    assert contents(folder) == before
    for path in sorted(folder.glob("stages/*"))[2:]:
        path.unlink()
    assert_identical(resume(folder, simulator := Counted()), whole)
    assert simulator.calls == 0


def test_a_stage_that_comes_out_otherwise_is_not_joined_to_later_ones(tmp_path):
    def drifting(params, rng):
        return params["m"] + float(offset.read_text())

    (offset := tmp_path / "offset").write_text("0")
    options = {"max_levels": 3, "run_dir": tmp_path / "run"}
    serial(problem_with(drifting), **options)
    for path in ("stages/000001.npz", "journal/000001.log"):
        (tmp_path / "run" / path).unlink()
    offset.write_text("0.01")
    with pytest.raises(ss.RunFolderError, match="would mix two runs"):
        serial(problem_with(drifting), **options, allow_changed_simulator=True)


def test_striking_out_a_failure_brings_back_the_call_that_it_displaced(tmp_path):
    def call(at, failure):
        one = np.full(1, at)
        return Simulation(0, 1, one, one, one, 0.0, failure, 0.0, 0.0, "worker")

    journal = Journal(path := tmp_path / "journal", Entries(), None, durable=False)
    journal.append([call(0.1, None), call(0.2, "no licence")])
    journal.strike_out([(0, 1)])
    journal.close()
    found = read_journal(path)
    assert (found.simulations[0, 1].u, found.n_paid, found.to_repeat) == (0.1, 1, set())
