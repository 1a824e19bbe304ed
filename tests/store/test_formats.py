"""A folder of each released format, as it was written, opens whole and resumes."""

import shutil
from pathlib import Path

import pytest

import subsim_ray as ss
from tests.support import noisy, problem_with, serial


class Counted:
    """The simulator that wrote the folder, which stores the digest of this code."""

    def __init__(self, simulator=noisy):
        self.simulator, self.calls, self.raises = simulator, 0, {}

    def __call__(self, params, rng):
        if self.calls in self.raises:
            raise self.raises.pop(self.calls)
        self.calls += 1
        return self.simulator(params, rng)


def test_format_1(tmp_path):
    folder = shutil.copytree(Path(__file__).with_name("format1"), tmp_path / "run")
    old = ss.load(folder, problem_with(Counted()))
    assert (old.stop_reason, old.n_simulations, len(old.weights)) == ("interrupted", 150, 54)
    assert old.mean["m"] == pytest.approx(0.3027132148028554)
    assert old.log_evidence == pytest.approx(-2.292645950556582)
    goal = {"n_samples": 20, "tolerance": 0.1, "refine": True, "max_simulations": 200}
    resumed = serial(problem_with(Counted()), run_dir=folder, **goal)
    assert resumed.n_simulations == 200
    assert set(old.simulations["started"]) < set(resumed.simulations["started"])
