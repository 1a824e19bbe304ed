import io
import json
import os
import zipfile
from pathlib import Path

import numpy as np
import pytest
import tomli
from hypothesis import given
from hypothesis import strategies as st

from subsim_ray.jobs import archives
from subsim_ray.jobs.entry import LAYOUT
from subsim_ray.jobs.job import check_name, default_name
from subsim_ray.store.changes import changes
from subsim_ray.store.description import describe
from subsim_ray.study.loading import load_study
from subsim_ray.study.text import read_study_text

PRIOR = '[prior]\nx = { distribution = "normal", mean = 0, sd = 1 }\n'
PYTHON = f'simulator = "model.py:f"\nobserved = 1.0\n{PRIOR}'
MODEL = "def f(params, rng):\n    return params['x']\n"


def sent(cli, *arguments):
    files = json.loads(cli("submit", *arguments, "--dry-run", "--json").stdout)["files"]
    return {os.path.relpath(path) for path in files}


def pack(path):
    study = load_study(path)
    return archives.pack_study(study.path, read_study_text(study.path).content, study.paths(), [])


def test_what_the_code_imports_or_names_is_sent_and_nothing_else(cli, write, monkeypatch):
    code = """
import pathlib
import numpy
from elsewhere import tools
HERE = pathlib.Path(__file__).parent
print("loading")

def f(params, rng):
    import late
    return numpy.loadtxt(HERE / "tables" / "k.csv") + numpy.loadtxt("../common/c.txt")
"""
    wanted = {
        "fit/study.toml": PYTHON,
        "fit/model.py": code,
        "fit/late.py": "import later\n",
        "fit/later.py": "import late\n",
        "fit/tables/k.csv": "1",
        "common/c.txt": "1",
        "path/elsewhere/__init__.py": "",
        "path/elsewhere/tools.py": "",
        "path/elsewhere/constants.json": "{}",
    }
    others = ["fit/private.txt", "fit/tables/other.csv", "fit/unused.py", "path/unused.py"]
    write(wanted | dict.fromkeys(others, ""))
    monkeypatch.syspath_prepend("path")
    assert sent(cli, "fit") == set(wanted)


def test_a_package_of_the_users_is_sent_when_the_study_names_it(cli, write, monkeypatch):
    study = PYTHON.replace("model.py", "mine.model")
    files = {"fit/study.toml": study, "src/mine/__init__.py": "", "src/mine/model.py": MODEL}
    write(files)
    monkeypatch.syspath_prepend("src")
    load_study("fit")  # So that it is not new to this process.
    assert sent(cli, "fit") == set(files)


def test_a_whole_folder_goes_without_its_runs_environments_and_repository(cli, write):
    wanted = {"study.toml": f'include = ["."]\n{PYTHON}', "model.py": MODEL, "mesh/a.msh": ""}
    junk = [".git/HEAD", ".env", "env/pyvenv.cfg", "runs/a/manifest.json", "runs/a/journal/0.log"]
    write(wanted | dict.fromkeys(junk, ""))
    Path("mesh/loop").symlink_to("..")
    assert sent(cli) == set(wanted)


def test_the_unpacked_study_is_the_same_problem_wherever_its_files_were(cli, write, tmp_path):
    study = f"""observed = "~/data/y.csv"
[simulator]
command = ["./solve", "{tmp_path}/fit/in/mesh.txt"]
templates = ["../decks/deck.txt"]
files = ["{tmp_path}/fit/in/mesh.txt", "linked.txt", "empty"]
output = {{ function = "{tmp_path}/data/reader.py:read" }}
{PRIOR}"""
    files = {"fit/study.toml": study, "fit/solve": "#!/bin/sh\n", "fit/in/mesh.txt": "m"}
    files |= {"decks/deck.txt": "{{x}}", "data/y.csv": "y\n1\n", "data/real.txt": "r"}
    write(files | {"data/reader.py": "def read(folder):\n    return 1\n"})
    Path("fit/linked.txt").symlink_to(tmp_path / "data/real.txt")
    Path("fit/empty").mkdir()
    original, parcel = describe(load_study("fit").problem), pack("fit")
    os.utime("decks/deck.txt", (1e9, 1e9))
    assert pack("fit").archive == parcel.archive

    with zipfile.ZipFile(io.BytesIO(parcel.archive)) as archive:
        for item in archive.infolist():
            Path(archive.extract(item, "far")).chmod(item.external_attr >> 16)
    for folder in ("fit", "decks", "data"):
        Path(folder).rename(f"gone-{folder}")
    moved = describe(
        load_study(Path("far", json.loads(Path("far", LAYOUT).read_text())["folder"])).problem
    )
    assert (changes(original, moved), moved.simulator) == ([], original.simulator)


def test_too_much_is_refused_and_can_be_shared_instead(cli, write, tmp_path, monkeypatch):
    write({"fit/study.toml": f'include = ["{tmp_path}/big/mesh"]\n{PYTHON}', "fit/model.py": MODEL})
    Path("big").mkdir()
    Path("big/mesh").write_bytes(np.random.default_rng(0).bytes(3 * 1024**2))
    monkeypatch.setattr(archives, "MAX_BYTES", 1024**2)
    refusal = cli("submit", "fit", "--dry-run", code=2).stderr
    assert "big/mesh, with 3 MB" in refusal
    assert "--shared" in refusal
    assert sent(cli, "fit", "--shared", "big") == {"fit/study.toml", "fit/model.py"}


def test_the_package_goes_without_bytecode():
    names = zipfile.ZipFile(io.BytesIO(archives.package_archive())).namelist()
    assert {"subsim_ray/__init__.py", "subsim_ray/jobs/entry.py"} <= set(names)
    assert not any(name.endswith(".pyc") for name in names)


LEAVES = st.text() | st.integers() | st.floats(allow_nan=False) | st.booleans() | st.dates()
VALUES = st.recursive(
    LEAVES, lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner), max_leaves=6
)


@given(st.dictionaries(st.text(), VALUES, max_size=3))
def test_a_rewritten_study_keeps_every_value(content):
    assert tomli.loads("\n".join(archives._toml_pairs(content))) == content


@pytest.mark.parametrize(
    ("path", "name"), [("/a/beam/study.toml", "beam"), ("/a/beam/fine.toml", "beam-fine")]
)
def test_a_run_is_named_after_its_study(path, name):
    assert default_name(Path(path)) == name


def test_names_that_need_mending_stay_apart():
    folders = ["梁", "板", "my fit", "my;fit", ".hidden", "x" * 200]
    assert len({check_name(default_name(Path("/", f, "study.toml"))) for f in folders}) == 6
