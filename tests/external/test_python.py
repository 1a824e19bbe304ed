import ctypes
import os
import random
import signal
import subprocess
import sys
import threading
import traceback

import numpy as np
import pytest

from subsim_ray.external import PythonSimulator, python
from subsim_ray.identity.format1 import digest
from subsim_ray.model.errors import InputError, SimulationFailed
from subsim_ray.shipping import pack, unpack
from tests.waiting import clock_held, wait_for


class Model:
    def __init__(self, log, scale=1):
        self.lock = threading.Lock()
        self.scale = scale
        np.random.normal()
        with log.open("a") as file:
            print(os.getpid(), file=file)

    def __call__(self, params, rng):
        if params["do"] == "hang":
            signal.signal(signal.SIGTERM, signal.SIG_IGN)
            params["hanging"].touch()
            ctypes.PyDLL(None).sleep(600)  # In C, and holding the interpreter's lock.
        if params["do"] == "die":
            os._exit(9)
        if params["do"] == "fail":
            raise SimulationFailed("no mesh", {"log": b"text"})
        if params["do"] == "bug":
            return params["misspelt"]
        return [self.scale, rng.normal(), np.random.normal(), random.random()]


def seeded_call(simulator, seed):
    np.random.seed(seed)
    random.seed(seed)
    rng = np.random.default_rng(seed)
    return simulator({"do": "draw"}, rng), rng.normal()


def test_built_once_and_the_same_with_and_without_a_child(pids):
    plain, guarded = (
        PythonSimulator(Model, [pids.path], {"scale": 2}, timeout=limit) for limit in (None, 100)
    )
    outputs = [seeded_call(plain, seed) for seed in (1, 2, 1)]
    assert outputs == [seeded_call(guarded, seed) for seed in (1, 2, 1)]
    assert outputs[0] == outputs[2] != outputs[1] and outputs[0][0][0] == 2
    assert len(set(pids.all())) == len(pids.all()) == 2
    assert seeded_call(unpack(pack(plain)), 1) == outputs[0]
    assert digest(plain) == digest(guarded) != digest(PythonSimulator(Model, [pids.path]))

    with pytest.raises(SimulationFailed, match="no mesh") as failed:
        guarded({"do": "fail"}, np.random.default_rng())
    assert failed.value.files == {"log": b"text"}
    with pytest.raises(KeyError) as bug:
        guarded({"do": "bug"}, np.random.default_rng())
    assert 'params["misspelt"]' in "".join(traceback.format_exception(bug.value))
    assert len(pids.all()) == 3  # Errors cost no new set-up.


def test_a_hang_in_c_is_ended(pids, rng, tmp_path):
    simulator, hanging = PythonSimulator(Model, [pids.path], timeout=1.5), tmp_path / "hanging"
    with clock_held(python, until=hanging.exists):
        with pytest.raises(SimulationFailed, match=r"timed out after 1\.5 s"):
            simulator({"do": "hang", "hanging": hanging}, rng)
        assert len(pids.all()) == 1 and not pids.alive()
        hanging.unlink()
        assert simulator({"do": "draw"}, rng)[0] == 1


def test_a_crash_fails_only_if_it_repeats(pids, rng):
    with pytest.raises(SimulationFailed, match=r"each of 3 attempts.*exited with code 9"):
        PythonSimulator(Model, [pids.path], timeout=100)({"do": "die"}, rng)
    assert len(pids.all()) == 3


def test_no_child_outlives_a_killed_worker(pids):
    code = f"""
import os, time, numpy
from subsim_ray.external import PythonSimulator
def simulate(params, rng):
    open({str(pids.path)!r}, "w").write(str(os.getpid()))
    time.sleep(600)
PythonSimulator(simulate, timeout=600)({{}}, numpy.random.default_rng())
"""
    with subprocess.Popen([sys.executable, "-c", code]) as worker:
        try:
            wait_for(pids.all)
        finally:
            worker.kill()
    wait_for(lambda: not pids.alive())


def test_a_function_with_arguments(rng):
    def line(params, rng, x, offset=0):
        return params["a"] * x + offset

    assert PythonSimulator(line, [2], {"offset": 1})({"a": 3}, rng) == 7
    assert digest(PythonSimulator(line, timeout=1)) == digest(line)
    with pytest.raises(InputError, match="ofset"):
        PythonSimulator(line, [2], {"ofset": 1}).preflight({"a": 3})
    with pytest.raises(InputError, match="__call__"):
        PythonSimulator(dict).preflight({})
