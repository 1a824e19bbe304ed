"""An embedded Ray that runs short of memory, or lacks what a simulation asks for."""

import time

import numpy as np
import psutil
import pytest

import subsim_ray as ss
from tests.support import assert_identical, noisy, problem_with, serial

MARGIN = 1.5e9


@pytest.mark.slow
def test_an_out_of_memory_kill_is_retried_with_the_same_seed(tmp_path, monkeypatch):
    from ray._common.utils import get_system_memory
    from ray._private.utils import get_used_memory

    if psutil.virtual_memory().available < 8 * MARGIN:
        pytest.skip("needs 12 GB of free memory")
    threshold = (get_used_memory() + 2 * MARGIN) / get_system_memory()
    monkeypatch.setenv("RAY_memory_usage_threshold", str(threshold))

    def greedy(params, rng):
        if not (tmp_path / "once").exists():
            (tmp_path / "once").touch()
            hoard = []
            while len(hoard) < 6 * MARGIN / 1e8:  # Well past the limit: others may free memory.
                hoard.append(np.ones(10**8, dtype=np.uint8))
                time.sleep(0.05)
            time.sleep(600)
        return noisy(params, rng)

    seen = []
    options = {"n_samples": 20, "max_levels": 1}
    result = serial(problem_with(greedy), backend="ray", workers=1, progress=seen.append, **options)
    assert_identical(result, serial(problem_with(), **options))
    assert any("ran out of memory" in notice for notice in seen[-1].notices)


def test_an_embedded_ray_refuses_what_the_machine_lacks():
    with pytest.raises(ss.InputError, match=r"No Ray node has .*GPU 64.*Ask for less"):
        serial(problem_with(), backend="ray", workers=1, resources={"gpus": 64})
