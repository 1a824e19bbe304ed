"""Long summaries stay in the run folder, and nothing but the memory tells the difference."""

import pickle
import shutil
import tracemalloc

import numpy as np
import pytest
from scipy import stats

import subsim_ray as ss
from subsim_ray.engine import room
from tests.support import serial

WIDTH = 30_000
GOAL = {"n_samples": 100, "max_levels": 1, "p0": 0.2}


def ramp(params, rng):
    return params["a"] * np.linspace(1, 2, WIDTH)


def problem_of(simulator=ramp, **options):
    return ss.Problem({"a": stats.norm()}, simulator, ramp({"a": 0.5}, None), **options)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return serial(problem_of(), run_dir=tmp_path_factory.mktemp("long"), **GOAL)


def assert_right(result):
    found = result.simulations
    assert result.run.reads_folder
    assert np.array_equal(found["summary"], [ramp({"a": a}, None) for a in found["params"]["a"]])
    assert np.array_equal(result.sample_summaries[:, 0], result.samples["a"])


def test_loading_holds_none_until_they_are_asked_for(whole):
    tracemalloc.start()
    result = ss.load(whole.run_dir)
    result.summary()
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 0.1 * 8 * WIDTH * result.n_simulations
    assert_right(result)


def test_a_pickled_result_needs_no_folder(whole):
    copy = pickle.loads(pickle.dumps(whole))
    assert not copy.run.reads_folder
    assert np.array_equal(copy.sample_summaries, whole.sample_summaries)


def test_a_damaged_one_is_never_given_out_and_is_rebuilt_for_free(whole, tmp_path):
    folder = shutil.copytree(whole.run_dir, tmp_path / "run")
    data = bytearray((path := folder / "stages" / "000000.npz").read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)
    with pytest.raises(ss.RunFolderError, match=r"000000\.npz is damaged"):
        assert_right(ss.load(folder))
    journals = [path.read_bytes() for path in sorted(folder.glob("journal/*"))]
    assert_right(serial(problem_of(), run_dir=folder, **GOAL))
    assert journals == [path.read_bytes() for path in sorted(folder.glob("journal/*"))]
    path.unlink()  # Now the journal has to serve them.
    from_journal = ss.load(folder).simulations["summary"]
    assert np.array_equal(from_journal, whole.simulations["summary"])


def test_a_run_that_cannot_fit_is_refused_before_any_simulation(tmp_path):
    def never(params, rng):
        pytest.fail("It was called.")

    count = int(2 * room.available(tmp_path).disk / (8 * WIDTH))
    with pytest.raises(ss.InputError, match=r"30,000 values each, need about .*B of disk"):
        serial(problem_of(never, noise=ss.noise.Gaussian(1)), max_simulations=count)


def test_the_stated_disk_is_what_a_run_takes(whole):
    taken = sum(path.stat().st_size for path in whole.run_dir.glob("*/*"))
    assert taken == pytest.approx(room.needed(whole.n_simulations, WIDTH, 1).disk, rel=0.02)
