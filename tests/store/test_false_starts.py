"""A call that gets nowhere leaves the folder truthful."""

import pytest

import subsim_ray as ss
from tests.support import noisy, problem_with, serial


def test_failures_of_a_failed_start_make_room_for_the_next_run(tmp_path):
    def broken(params, rng):
        raise ss.SimulationFailed("old")

    def mended(params, rng):
        if params["m"] > 0.8:
            raise ss.SimulationFailed("new")
        return noisy(params, rng)

    def kept():
        return {path.read_text().strip() for path in tmp_path.glob("failures/*/failure.txt")}

    with pytest.raises(ss.SubsimError):
        serial(problem_with(broken), run_dir=tmp_path)
    assert kept() == {"old"}
    serial(problem_with(mended), run_dir=tmp_path, max_levels=1)
    assert kept() == {"new"}


def test_a_call_that_never_simulates_leaves_a_finished_run_finished(tmp_path):
    before = serial(problem_with(), run_dir=tmp_path, max_levels=1)
    with pytest.raises(ss.InputError):
        serial(problem_with(), run_dir=tmp_path, max_levels=2, backend="ray", address="no port")
    after = ss.load(tmp_path)
    assert (after.stop_reason, after.stated_settings) == ("levels", before.stated_settings)
    assert len(serial(problem_with(), run_dir=tmp_path, max_levels=2).levels) == 2
