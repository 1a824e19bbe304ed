"""A run folder is served only to the code that made it, unless the user vouches for a change."""

import functools
import json
import operator
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import subsim_ray as ss
from subsim_ray.external import PythonSimulator
from tests.identity.edits import CALLS_CHANGE, loaded, model, random_model
from tests.support import assert_identical, noisy, problem_with, serial

pytestmark = pytest.mark.filterwarnings("ignore::subsim_ray.ResultWarning")
SMALL = {"n_samples": 20, "max_levels": 1}


def parts(k):
    """Each kind of code, holding a number that alters none of its answers."""
    held = stats.norm(k)
    return {
        "simulator": {"simulator": lambda p, rng: held and noisy(p, rng)},
        "summary": {"summary": lambda y: held and y},
        "distance": {"distance": lambda a, b: held and abs(a - b)[0]},
        "noise": {"noise": lambda a, b, p: held and -abs(a - b)},
        "constraint": {"constraint": lambda p: held and p["m"] > 0},
        "prior": {"prior": {"s": stats.norm(), "m": lambda p: held and stats.norm(p["s"])}},
    }


@pytest.mark.parametrize("part", parts(0))
def test_each_part_is_refused_by_name_and_can_be_vouched_for(tmp_path, part):
    options = {"run_dir": tmp_path, "max_simulations": 200, **SMALL}
    first = serial(problem_with(**parts(1)[part]), **options)
    assert_identical(serial(problem_with(**parts(1)[part]), **options), first)
    edited, others = problem_with(**parts(2)[part]), [name for name in parts(0) if name != part]
    named = rf"{part}[^(]* \(held.args\).*allow_changed"
    with pytest.raises(ss.InputError, match=named):
        serial(edited, **options, allow_changed=others)
    with pytest.raises(ss.InputError, match=named):
        ss.load(tmp_path, edited)

    def told(result):
        """How many warnings, and how many notes, speak of the change."""
        remarks = result.warnings, result.notes
        return [sum(part in text and "held.args" in text for text in own) for own in remarks]

    assert told(ss.load(tmp_path, edited, allow_changed=part)) == [1, 0]
    assert told(ss.load(tmp_path)) == [0, 0]
    # No stored simulation can show that a prior or a constraint is the same elsewhere.
    expected = [1, 0] if part in ("prior", "constraint") else [0, 1]
    assert told(serial(edited, **options, allow_changed=[part])) == expected
    assert told(serial(edited, **options)) == told(ss.load(tmp_path, edited)) == expected


@pytest.mark.parametrize(
    "other",
    [
        {"observed": 0.4},
        {"observed": 0.4, "summary": np.negative},
        {"prior": {"m": stats.norm()}},
        {"distance": "scaled"},
        {"noise": ss.noise.Gaussian(0.1)},
    ],
)
def test_other_data_or_another_kind_of_run_cannot_be_vouched_for(tmp_path, other):
    serial(problem_with(), run_dir=tmp_path, **SMALL)
    with pytest.raises(ss.InputError, match=r"or choose another run folder\.(?!.*allow)"):
        serial(problem_with(**other), run_dir=tmp_path, allow_changed=True, **SMALL)


def test_a_misspelt_part_is_refused():
    with pytest.raises(ss.InputError, match="summary"):
        serial(problem_with(), allow_changed=["sumary"])


def test_a_constraint_is_held_against_the_stored_simulations(tmp_path):
    """This one reads a file, which no fingerprint sees, and changes where no probe lies."""
    file = tmp_path / "gap"
    file.write_text("0")
    problem = problem_with(constraint=lambda p: abs(p["m"] - 0.3) >= float(file.read_text()))
    options = {"run_dir": tmp_path / "run", "max_levels": 2}
    gaps = np.sort(np.abs(serial(problem, **options).simulations["params"]["m"] - 0.3))
    file.write_text(str(gaps[0] * 1.000001))
    for attempt in (lambda: serial(problem, **options), lambda: ss.load(tmp_path / "run", problem)):
        with pytest.raises(ss.InputError, match=r"constraint \(it rules out 1 stored"):
            attempt()
    for allowed in ("constraint", ()):
        result = serial(problem, allow_changed=allowed, **options)
        assert any("rules out 1 stored" in text for text in result.warnings)


def test_random_edits_are_refused_and_unedited_runs_are_not(tmp_path):
    rng = np.random.default_rng(1)
    for index in range(10):
        text, count = random_model(rng)
        text += "inner = simulator\nsimulator = lambda p, rng: [inner(p, rng), p['x']][1]"
        values = rng.integers(1, 5, count).astype(float)
        first, again, edited = (
            problem_with(loaded(text.format(*own)), prior={"x": stats.uniform()})
            for own in (values, values, values + np.eye(count)[rng.integers(count)])
        )
        options = {"run_dir": tmp_path / str(index), **SMALL}
        whole = serial(first, **options)
        assert_identical(serial(first, **options), whole)
        assert_identical(serial(again, **options), whole)
        with pytest.raises(ss.InputError, match="simulator"):
            serial(edited, **options)


def test_a_library_object_that_one_run_changed_still_suits_the_next_and_a_fresh_process(tmp_path):
    text = CALLS_CHANGE["cell of a table"].replace("VALUE", "0.1")
    used, fresh = (problem_with(loaded(text), prior={"x": stats.uniform()}) for _ in range(2))
    runs = {name: serial(used, run_dir=tmp_path / name, **SMALL) for name in "ab"}
    for name, whole in runs.items():
        for problem in (used, fresh):
            assert_identical(serial(problem, run_dir=tmp_path / name, **SMALL), whole)


def test_what_cannot_be_covered_is_warned_of():
    text = model("VIEW = memoryview(b'ab')", "return params['m'] + 0 * VIEW[0]")
    with pytest.warns(ss.InputWarning, match=r"cannot cover .* simulator: VIEW \(a memoryview\)"):
        serial(problem_with(loaded(text)), **SMALL)


def test_a_simulator_from_an_installed_package_is_warned_of():
    with pytest.warns(ss.InputWarning, match="the code in the installed _operator"):
        serial(problem_with(operator.is_), **SMALL)


SCRIPT = """
import sys, pathlib, tempfile, subsim_ray as ss
from scipy import spatial, stats
HERE, KINDS = pathlib.Path(sys.argv[0]).absolute().parent, {"a", "b", "c", "d"}
WEIGHTS = {kind: 1.0 for kind in sorted(KINDS)}
TREE = spatial.cKDTree(stats.norm.rvs(size=(500, 2), random_state=0))
SCRATCH = tempfile.TemporaryDirectory(prefix="solver_")
DECK = SCRATCH.name + "/in.dat"
def simulate(p, rng):
    assert HERE and TREE and DECK
    return rng.normal(p["x"] * WEIGHTS["a"], scale=len(KINDS), size=3)[:3]
summary = lambda y: [sum(v for v in y) if "a" in {"a", "b"} else 0]
problem = ss.Problem({"x": stats.norm()}, simulate, [0, 1, 2], summary)
ss.sample(problem, 20, max_levels=1, seed=1, backend="serial", run_dir=sys.argv[1])
"""


def test_another_process_resumes_from_a_moved_file_or_from_none(tmp_path):
    """Set SUBSIM_RAY_OTHER_PYTHON to an interpreter with the dependencies to try that too."""
    env = os.environ | {"PYTHONPATH": str(Path(ss.__file__).parents[1])}
    pythons = [sys.executable, os.environ.get("SUBSIM_RAY_OTHER_PYTHON", sys.executable)]
    for seed, python in enumerate(pythons):
        (script := tmp_path / str(seed) / f"fit{seed}.py").parent.mkdir()
        script.write_text("# A comment.\n" * seed + SCRIPT)
        command = [python, "-Wignore", script, tmp_path / "run"]
        subprocess.run(command, env=env | {"PYTHONHASHSEED": str(seed)}, check=True)
    command = [sys.executable, "-Wignore", "-", tmp_path / "run"]
    subprocess.run(command, input=SCRIPT, text=True, env=env, check=True, cwd=script.parent)


def as_format_1(folder):
    path = folder / "manifest.json"
    manifest = json.loads(path.read_text())
    del manifest["problem"]["code"], manifest["problem"]["data"], manifest["changes"]
    del manifest["problem"]["code_version"]
    path.write_text(json.dumps(manifest))


def test_an_old_manifest_is_checked_by_its_own_digest_and_gains_the_new_one(tmp_path):
    options = {"run_dir": tmp_path, **SMALL}
    serial(problem_with(**parts(1)["simulator"]), **options)
    as_format_1(tmp_path)
    with pytest.raises(ss.InputError, match="simulator"):
        serial(problem_with(), **options)
    assert not serial(problem_with(**parts(1)["simulator"]), **options).run.manifest.changes
    with pytest.raises(ss.InputError, match=r"held\.args"):  # The old digest misses this.
        serial(problem_with(**parts(2)["simulator"]), **options)


def test_compare_holds_summaries_to_the_same_check(tmp_path):
    for name, k in {"a": 1, "b": 1, "c": 2}.items():
        serial(problem_with(**parts(k)["summary"]), run_dir=tmp_path / name, **SMALL)
    a, b, c = (tmp_path / name for name in "abc")
    with pytest.raises(ss.InputError, match=r"summary \(held\.args"):
        ss.compare({"a": a, "c": c})
    assert "held.args" in ss.compare({"a": a, "c": c}, allow_changed="summary").warnings[0]
    as_format_1(b)
    assert ss.compare({"a": a, "b": b}).probabilities["a"] == pytest.approx(0.5)


def test_predict_and_calibrate_check_their_own_folders(tmp_path):
    same, edited = (problem_with(**parts(k)["summary"]) for k in (1, 2))
    options = {"seed": 1, "backend": "serial"}
    calls = {
        "predict": lambda p, **more: ss.predict(serial(p, **SMALL), 5, **options, **more),
        "calibrate": lambda p, **more: ss.calibrate(p, 2, settings=SMALL, **options, **more),
    }
    for name, call in calls.items():
        for _ in range(2):
            call(same, run_dir=tmp_path / name)
        with pytest.raises(ss.InputError, match=r"summary \(held\.args"):
            call(edited, run_dir=tmp_path / name)
        result = call(edited, run_dir=tmp_path / name, allow_changed="summary")
        assert any("summary was changed" in text for text in result.notes)


def test_predict_warns_of_an_edit_since_the_posterior():
    setup = {"shift": 0.0}
    result = serial(problem_with(lambda p, rng: noisy(p, rng) + setup["shift"]), **SMALL)
    setup["shift"] = 1.0
    with pytest.warns(ss.InputWarning, match=r"simulator \(setup\['shift'\]\)"):
        ss.predict(result, 5, backend="serial")


def test_adding_changing_or_removing_a_timeout_is_no_change(tmp_path):
    echo = functools.partial(ss.Command, ["echo", "{{m}}"])
    kinds = {
        "python": [noisy, *(PythonSimulator(noisy, timeout=t) for t in (60, None, 90)), noisy],
        "command": [echo(timeout=t) for t in (None, 60, 90, None)],
    }
    for name, simulators in kinds.items():
        first, *later = (
            serial(problem_with(s), run_dir=tmp_path / name, **SMALL) for s in simulators
        )
        for result in later:
            assert_identical(result, first)
            assert not result.run.manifest.changes
