"""A run folder's way from the head node to its place here, without the cluster between."""

import io
import shutil
import zipfile

import numpy as np
import pytest
from scipy import stats

import subsim_ray as ss
from subsim_ray.jobs.fetch import place
from subsim_ray.jobs.transfer import receive, send, unpack
from subsim_ray.model.errors import RunFolderError
from subsim_ray.store.lock import Owner, locked

PROBLEM = ss.Problem({"x": stats.norm()}, lambda params, rng: params["x"], 0.5)


def run(folder, levels=1, seed=1):
    ss.sample(PROBLEM, n_samples=50, max_levels=levels, seed=seed, backend="serial", run_dir=folder)
    return folder


def contents(folder):
    paths = [path for path in folder.rglob("*") if path.is_file() and path.name != "lock"]
    return {path.relative_to(folder): path.read_bytes() for path in paths}


def log_of(folder):
    log = io.BytesIO()
    send(folder, log)
    return log.getvalue().splitlines(keepends=True)


def test_a_folder_survives_the_log_and_links_are_not_followed(tmp_path):
    there = run(tmp_path / "there")
    (there / "große Datei").write_bytes(np.random.default_rng(0).bytes(500_000))
    expected = contents(there)
    (tmp_path / "private").write_text("private")
    (there / "link").symlink_to(tmp_path / "private")
    (there / ".status.json.part").touch()
    lines = log_of(there)
    lines.insert(2, b"Running entrypoint for job\n")
    notes = receive(lines, io.BytesIO(), tmp_path / "here")
    assert (notes["folder"], notes["running"]) == (str(there), False)
    assert contents(tmp_path / "here") == expected


@pytest.mark.parametrize("lost", [0, 2, -2, -1])
def test_a_lost_line_is_noticed(tmp_path, lost):
    there = run(tmp_path / "there")
    (there / "large").write_bytes(np.random.default_rng(0).bytes(500_000))
    lines = log_of(there)
    del lines[lost]
    with (tmp_path / "zip").open("w+b") as scratch, pytest.raises(RunFolderError, match="damaged"):
        receive(lines, scratch, tmp_path / "here")


@pytest.mark.parametrize("name", ["../outside", "a/../../outside", "{tmp}/outside"])
def test_nothing_is_unpacked_outside_the_folder(tmp_path, name):
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as zipped:
        zipped.writestr(name.format(tmp=tmp_path), "x")
    with pytest.raises(ValueError, match="outside the run folder"):
        unpack(archive, tmp_path / "here")
    assert not list(tmp_path.iterdir())


def test_an_earlier_copy_with_a_torn_line_is_brought_up_to_date(tmp_path):
    there = run(tmp_path / "there")
    here = shutil.copytree(there, tmp_path / "here")
    with (here / "journal/000001.log").open("ab") as journal:
        journal.write(b"torn")
    expected = contents(run(there, levels=2))
    place(there, here)
    assert contents(here) == expected


@pytest.mark.parametrize("case", ["another run", "gone further", "not a run", "in use"])
def test_nothing_is_overwritten(tmp_path, case):
    there, here = run(tmp_path / "there"), tmp_path / "here"
    if case == "another run":
        run(here, seed=2)
    elif case == "not a run":
        here.mkdir()
        (here / "status.json").write_text("mine")
    else:
        run(shutil.copytree(there, here), levels=2 if case == "gone further" else 1)
    before = contents(here)
    message = "the cluster's run does not" if case == "gone further" else case
    with (
        locked(here if case == "in use" else tmp_path, Owner()),
        pytest.raises(RunFolderError, match=message),
    ):
        place(there, here)
    assert contents(here) == before
