"""Folders that releases 0.1.0 and 0.2.0 wrote resume with their own code, and with no other."""

import json
import shutil
from pathlib import Path

import pytest

import subsim_ray as ss
from subsim_ray.identity import format2
from tests.identity.edits import loaded
from tests.identity.released import SIMULATORS, run
from tests.identity.test_fingerprint import run as call_as_a_run
from tests.support import assert_identical

# What format 2 stored of these cannot be matched without following each call. It digested a large
# cache in batches and an array with zeros where calls write, and it saw writes through an alias.
REFUSED_UNCHANGED = {"big cache", "buffer after a first state", "nested settings"}
# These are refused only once another run in the same process has added to their sets.
REFUSED_AFTER_A_RUN = {"set of points seen", "member of a set that calls add to"}


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    root = tmp_path_factory.mktemp("released")
    shutil.unpack_archive(Path(__file__).with_name("released.tar.xz"), root)
    return root


@pytest.mark.parametrize("name", SIMULATORS)
@pytest.mark.parametrize("form", ["format1", "format2"])
def test_a_folder_resumes_unless_its_simulator_was_edited(released, tmp_path, form, name):
    folder = shutil.copytree(released / form / name, tmp_path / "run")
    text, stored = (folder / "model.txt").read_text(), ss.load(folder).simulations["started"]
    same, edited = (text.replace("VALUE", value) for value in ("2.0", "3.0"))
    for attempt in "ab":  # The second meets today's digests.
        with pytest.raises(ss.InputError, match="differs in: simulator"):
            run(edited, tmp_path / f"edited-{attempt}", folder, 1)
        result = run(same, tmp_path / attempt, folder, 1)
        assert not result.run.manifest.changes and result.run.manifest.problem.code_version > 2
        assert set(stored) < set(result.simulations["started"])


@pytest.mark.parametrize("form", ["format1", "format2"])
@pytest.mark.parametrize("name", ["settings", "counting object", "class"])
def test_a_timeout_may_be_added_to_an_older_run(released, tmp_path, form, name):
    folder = shutil.copytree(released / form / name, tmp_path / "run")
    text, before = (folder / "model.txt").read_text().replace("VALUE", "2.0"), ss.load(folder)
    text += "\nsimulator = PythonSimulator(simulator, timeout=60)"
    assert_identical(run(text, tmp_path / "code", folder, 0), before)


def test_the_digests_of_format_2_tell_every_edit_and_refuse_few_others(released, tmp_path):
    refused = [set(), set()]
    cases = json.loads((released / "format2" / "digests.json").read_text())
    del cases["library's solver"]  # Its private state differs between versions of SciPy.
    for name, (text, edit, stored) in cases.items():
        same, edited = loaded(text, tmp_path / name), loaded(edit, tmp_path / name / "edited")
        for own in refused:
            assert format2.differing(stored, edited, ["x", "y"]), name
            if format2.differing(stored, same, ["x", "y"]):
                own.add(name)
            call_as_a_run(same)
            call_as_a_run(edited)
    assert refused == [REFUSED_UNCHANGED, REFUSED_UNCHANGED | REFUSED_AFTER_A_RUN]


def test_a_refusal_of_unchanged_code_is_cured_without_doubt(released, tmp_path):
    folder = shutil.copytree(released / "format2" / "buffer", tmp_path / "run")
    text = (folder / "model.txt").read_text().replace("VALUE", "2.0")
    with pytest.raises(ss.InputError, match=r"simulator \(Y\)"):
        run(text, tmp_path / "code", folder, 0)
    before = ss.load(folder).warnings
    assert run(text, tmp_path / "code", folder, 0, allow_changed="simulator").warnings == before
