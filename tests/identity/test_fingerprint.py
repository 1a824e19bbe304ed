"""Edits that can alter an answer change a fingerprint. Runs, comments and moves do not."""

import ctypes
import functools
import itertools
import os
import sys
import tempfile
import tracemalloc
import types
from pathlib import Path

import numpy as np
import pytest

from subsim_ray.external import PythonSimulator
from subsim_ray.identity import format1, variables
from subsim_ray.identity.fingerprint import Fingerprint, differing
from tests.identity.edits import ADDITIONS, CALLS_CHANGE, STATE, loaded, random_model

NAMES = ["x", "y"]


@pytest.fixture(params=["file", "no source"])
def load(request, tmp_path):
    """Each call runs a text anew, as a fresh process would, in a folder of its own."""
    count = itertools.count()
    return lambda text: loaded(
        text, tmp_path / str(next(count)) if request.param == "file" else None
    )


def digests(simulator):
    found = Fingerprint(simulator)
    assert not found.unreadable
    return found.digests


def call(simulator, times=3):
    rng = np.random.default_rng()
    for _ in range(times):
        simulator(dict(zip(NAMES, rng.random(2).tolist(), strict=True)), rng)


def run(simulator):
    """Call it as a run does, which notes what the calls change."""
    taken = Fingerprint(simulator)
    call(simulator)
    taken.note_drift()


def versions(load, text):
    return [load(text.replace("VALUE", value)) for value in ("2.0", "2.0", "3.0")]


@pytest.mark.parametrize("case", STATE | CALLS_CHANGE)
def test_an_edit_counts_and_what_runs_change_does_not(load, case):
    original, again, edited = versions(load, (STATE | CALLS_CHANGE)[case])
    stored = digests(again)
    for _ in range(3):
        assert not differing(stored, digests(original))
        assert differing(stored, digests(edited))
        run(original)
        run(edited)


@pytest.mark.parametrize("case", ADDITIONS)
def test_adding_or_removing_something_counts(load, case):
    text, more = ADDITIONS[case]
    original, again, edited = (load(text.replace("MORE", part)) for part in ("", "", more))
    stored = digests(again)
    for _ in range(2):
        assert not differing(stored, digests(original))
        assert differing(stored, digests(edited)) and differing(digests(edited), stored)
        run(original)
        run(edited)


def test_a_call_outside_a_run_counts(load):
    simulator = load(CALLS_CHANGE["counter"].replace("VALUE", "2.0"))
    stored = digests(simulator)
    call(simulator)
    assert differing(stored, digests(simulator)) == ["N"]


def test_the_generator_that_a_run_leaves_behind_is_not_the_simulators_own(load):
    simulator = load(CALLS_CHANGE["object that keeps the call's generator"].replace("VALUE", "2"))
    run(simulator)
    assert Fingerprint(simulator).generators == []
    simulator.other = np.random.default_rng()
    assert Fingerprint(simulator).generators == ["self.other"]


def test_instructions_of_an_unknown_python_hide_no_variable(load, monkeypatch):
    listed = variables.nested_steps
    monkeypatch.setattr(
        variables, "nested_steps", lambda code: [s._replace(name="NEW") for s in listed(code)]
    )
    assert differing(digests(load(MODEL)), digests(load(MODEL.replace("2.0", "3.0")))) == ["GAIN"]


def test_a_class_with_annotations_is_covered_and_may_move_down_its_file(load):
    text = "@dataclasses.dataclass\nclass Beam:\n    gain: float = 2.0\nsimulator = Beam()"
    assert not differing(digests(load(text)), digests(load(f"# A comment.\n{text}")))


@pytest.mark.parametrize("case", ["counter", "counter on the function", "stopwatch"])
def test_a_time_limit_is_no_change(load, case):
    simulator = load(CALLS_CHANGE[case].replace("VALUE", "2.0"))
    stored = digests(simulator)
    run(simulator)
    for timeout in (None, 5, 9):
        assert digests(PythonSimulator(simulator, timeout=timeout)) == stored
    assert differing(stored, digests(PythonSimulator(simulator, [1])))


@pytest.mark.parametrize("inside", ["", "in.dat"])
@pytest.mark.parametrize("prefix", [None, "solver_"])
def test_a_fresh_temporary_folder_is_no_change(tmp_path, monkeypatch, prefix, inside):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    one, other = (Path(tempfile.mkdtemp(prefix=prefix)) for _ in range(2))
    assert not differing(digests(one / inside), digests(other / inside))
    assert differing(digests(one / inside), digests(other / "out.dat"))


@pytest.mark.parametrize(("mode", "times"), [(0o755, None), (0o700, (0, 0))])
def test_the_users_own_folder_among_the_temporary_ones_counts(tmp_path, monkeypatch, mode, times):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    folders = [tmp_path / f"mesh_0000000{number}" for number in (1, 2)]
    for folder in folders:
        folder.mkdir()
        folder.chmod(mode)
        os.utime(folder, times)
    assert differing(*map(digests, folders))


def test_an_edit_after_a_run_counts_although_the_run_changed_the_same_object(load):
    simulator = load(CALLS_CHANGE["array at computed places"].replace("VALUE", "2.0"))
    stored = digests(simulator)
    run(simulator)
    simulator.__globals__["K"][-1] = 7
    assert differing(stored, digests(simulator)) == ["K"]


def test_every_edit_in_a_random_nesting_counts(load):
    rng = np.random.default_rng(0)
    for _ in range(60):
        text, count = random_model(rng)
        values = rng.integers(1, 5, count).astype(float)
        edited = values + np.eye(count)[rng.integers(count)]
        original, again, other = (load(text.format(*v)) for v in (values, values, edited))
        before = digests(original)
        run(again)
        assert not differing(before, digests(again)), text
        assert differing(before, digests(other)), text


MODEL = """
GAIN, SETUP = 2.0, {"mesh": {"cells": 10}, "steps": 3}
pick = [lambda v: v + 1, lambda v: v + 2]
def helper(a, b):
    try:
        c = a / b
        d = pick[0](c)
    except ZeroDivisionError:
        d = sum(i for i in range(3))
    return d
def simulator(params, rng):
    scale = GAIN * SETUP["mesh"]["cells"]
    return scale * helper(params["x"], 2), list(SETUP.values())
"""


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("2.0", "2.0000000000000004", ["GAIN"]),
        ("10", "20", ["SETUP['mesh']['cells']"]),
        ("a / b", "b / a", ["the code of helper"]),
        ("helper(a, b)", "helper(b, a)", ["the code of helper"]),
        ("v + 2", "v + 3", ["the code of pick[1]"]),
        ("range(3)", "range(4)", ["the code of helper"]),
        ("try:\n        c = a / b", "c = a / b\n    try:", ["the code of helper"]),
        ("scale * helper", "scale + helper", ["its code"]),
        ('"mesh": {"cells": 10}, "steps": 3', '"steps": 3, "mesh": {"cells": 10}', ["SETUP"]),
        ("    scale = GAIN *", "\n    # A comment.\n    scale  =  GAIN * \\\n", []),
        ("    try:", '    """A docstring."""\n    try:', []),
        ("helper(a, b)", "helper(a: float, b) -> float", []),
        ("pick =", "UNUSED = 3\npick =", []),
    ],
)
def test_a_difference_is_named(load, old, new, named):
    assert old in MODEL
    assert differing(digests(load(MODEL)), digests(load(MODEL.replace(old, new)))) == named


def test_the_code_that_runs_counts_and_not_what_its_file_says_now(tmp_path):
    edited = MODEL.replace("a / b", "a * b")
    stale = loaded(MODEL, tmp_path)
    fresh = loaded(edited, tmp_path)
    assert differing(digests(stale), digests(fresh)) == ["the code of helper"]


@pytest.mark.parametrize(
    "use",
    [
        "import own_settings\ndef simulator(p, rng): return own_settings.GAIN",
        "import own_settings as s\ndef simulator(p, rng): return getattr(s, 'GAIN')",
        "import own_settings\ndef simulator(p, rng, s=own_settings): return s.gain()",
        "def simulator(p, rng):\n    import own_settings\n    return own_settings.gain()",
        "def simulator(p, rng):\n    from own_settings import gain\n    return gain()",
        "def simulator(p, rng):\n    import own_folder.inner as i\n    return i.GAIN",
        "def simulator(p, rng):\n    from own_folder import inner\n    return inner.gain()",
        "import own_folder.inner\ndef simulator(p, rng): return own_folder.inner.GAIN",
    ],
)
def test_the_users_modules_are_followed(tmp_path, monkeypatch, use):
    def taken(name, value):
        (tmp_path / name / "own_folder").mkdir(parents=True)
        for file in ("own_settings.py", "own_folder/inner.py"):
            text = f"GAIN, N = {value}, 0\ndef gain():\n    global N\n    N += 1\n    return GAIN"
            (tmp_path / name / file).write_text(text)
        with monkeypatch.context() as patch:
            patch.syspath_prepend(tmp_path / name)
            simulator = loaded(use)
            found = digests(simulator)
            run(simulator)
            assert not differing(found, digests(simulator))
        for module in [module for module in sys.modules if module.startswith("own_")]:
            del sys.modules[module]
        return found

    before = taken("a", 2.0)
    assert not differing(before, taken("b", 2.0))
    assert differing(before, taken("c", 3.0))


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("HELD = (i for i in range(3))", "HELD (a generator)"),
        ("HELD = {'view': memoryview(b'ab')}", "HELD['view'] (a memoryview)"),
        ("HELD = np.frompyfunc(abs, 1, 1)", "HELD (a ufunc)"),
        ("HELD = lambda name: globals()[name]", "what globals() finds"),
        ("def HELD():\n    import only_on_the_cluster", "the module only_on_the_cluster"),
    ],
)
def test_what_cannot_be_covered_is_named(text, named):
    simulator = loaded(f"{text}\ndef simulator(params, rng): return HELD")
    assert Fingerprint(simulator).unreadable == [named]


def test_an_installed_library_is_known_by_name():
    assert differing(digests(np.mean), digests(np.median))
    assert differing(digests(np.sin), digests(np.cos))
    assert differing(digests(functools.partial(max, 1)), digests(functools.partial(max, 2)))
    assert len(digests(np.mean)) == 1


def test_a_shared_library_is_known_by_its_bytes(tmp_path):
    built = Path(np.random.mtrand.__file__).read_bytes()
    found = []
    for name, tail in (("a.so", b""), ("b.so", b""), ("c.so", b"\0")):
        (tmp_path / name).write_bytes(built + tail)
        found.append(digests(ctypes.CDLL(str(tmp_path / name))))
    assert found[0] == found[1] != found[2]


def test_depth_cycles_and_size_are_no_limit():
    def chain(last):
        first = node = types.SimpleNamespace(values=np.arange(3.0))
        for _ in range(3000):
            node.next = node = types.SimpleNamespace(back=node)
        node.value, node.first = last, first
        return node

    before = digests(chain(1))
    assert len(before) < 100
    assert not differing(before, digests(chain(1)))
    assert differing(before, digests(chain(2)))


def test_an_array_is_known_by_its_values_and_not_by_their_place_in_memory():
    values = np.arange(12.0).reshape(3, 4)
    values[0, 0] = np.nan
    other = np.asfortranarray(values).astype(">f8")
    other[0, 0] = -np.nan
    assert digests(values) == digests(other) != digests(values.reshape(4, 3))
    assert digests(np.array([2**62])) != digests(np.array([2**62 + 1]))


def test_a_large_array_is_not_copied():
    values = np.ones((4000, 4000))
    tracemalloc.start()
    for array in (values, values.T):
        digests(array), format1.digest(array)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < values.nbytes / 3


@pytest.mark.parametrize(
    "make",
    [
        lambda n: {i: float(i) for i in range(n)},
        lambda n: {str(i): [float(i), (1, None)] for i in range(n)},
        lambda n: [f"/data/case{i}.dat" for i in range(n)],
    ],
)
def test_a_large_container_is_not_visited_item_by_item(make, monkeypatch):
    monkeypatch.setattr("subsim_ray.identity.walk._MOST_OBJECTS", 10)
    assert len(digests(make(5000))) <= 2


def test_large_containers_that_differ_in_any_way_have_other_digests():
    row, circle = [0], []
    circle.append(circle)
    tails = [
        *([1], [1.0], [True], ["1"], [b"1"], [1j], [None], [np.float32(1)], [np.int8(1)]),
        *([1, "a"], ["a", 1], [[1], []], [[], [1]], [(1,), []], ["a", "b"], ["a', 'b"]),
        *([{"a": 1, "b": 2}], [{"b": 2, "a": 1}], [{"a": 2, "b": 1}], [{1}], [{2}]),
        *([row, row], [[0], [0]], [circle], [[[]]], [np.zeros(2)], [np.zeros((2, 1))]),
    ]
    found = [digests([0] * 1100 + tail) for tail in tails]
    assert all(differing(*pair) for pair in itertools.combinations(found, 2))
