import functools
import runpy

import numpy as np
import pytest

from subsim_ray.model.fingerprint import digest

MODEL = """
import numpy as np
GAIN = 2.0
calls, buffer = 0, np.zeros(1)
def helper(x):
    return x + 1
def simulate(params, rng):
    global calls
    calls += 1
    buffer[:] = GAIN * helper(params["m"])
    return buffer
"""


def simulator(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    return runpy.run_path(str(tmp_path / name))["simulate"]


@pytest.mark.parametrize(
    ("old", "new", "counts"),
    [
        ("GAIN = 2.0", "GAIN = 2.5", True),
        ("x + 1", "x - 1", True),
        ("GAIN * helper", "GAIN / helper", True),
        ("    calls += 1", "    calls  +=  1  # counted\n", False),
        ("    global calls", '    "A docstring."\n    global calls', False),
        ("GAIN = 2.0", "GAIN = 2.0\nUNUSED = 3", False),
    ],
)
def test_only_changes_that_can_alter_an_answer_count(tmp_path, old, new, counts):
    before = digest(simulator(tmp_path, "a.py", MODEL))
    assert (digest(simulator(tmp_path, "b.py", MODEL.replace(old, new))) != before) == counts


def test_calling_a_simulator_does_not_change_it(tmp_path):
    simulate = simulator(tmp_path, "a.py", MODEL)
    before = digest(simulate)
    simulate({"m": 1.0}, None)
    assert digest(simulate) == before


def test_lambdas_partials_and_objects_are_told_apart_by_what_they_hold():
    class Solver:
        def __init__(self, mesh):
            self.mesh, self.calls = mesh, 0

        def __call__(self, params, rng):
            self.calls += 1

    used = Solver(np.ones(2))
    used(None, None)
    assert digest(used) == digest(Solver(np.ones(2))) != digest(Solver(np.ones(3)))
    assert digest(lambda p: p + 1) == digest(lambda p: p + 1) != digest(lambda p: p + 2)
    assert digest(functools.partial(max, 1)) != digest(functools.partial(max, 2))
    assert digest(np.mean) != digest(np.median)
