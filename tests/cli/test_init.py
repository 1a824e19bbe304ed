"""The starter studies work as they are written, comments included."""

import json
import re
import sys

import pytest
from click.testing import CliRunner

from subsim_ray.cli.main import main
from subsim_ray.study.loading import load_study


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))


def call(*words):
    result = CliRunner().invoke(main, words, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


@pytest.mark.parametrize("simulator", ["python", "program"])
def test_starter_checks_and_recovers_the_values_behind_its_data(simulator):
    assert "run 'my study/study.toml'" in call("init", "my study", "--simulator", simulator)
    call("check", "my study/study.toml")
    told = call("run", "my study", "--backend", "serial", "--json")
    found = json.loads(told)["parameters"]
    for name, truth, widest in (("start", 80, 4), ("rate", 0.1, 0.02)):
        assert abs(found[name]["mean"] - truth) < 3 * found[name]["sd"] < 3 * widest


@pytest.mark.parametrize("simulator", ["python", "program"])
def test_the_keys_in_comments_are_valid(simulator, tmp_path):
    call("init", "--simulator", simulator)
    study = tmp_path / "study.toml"
    offered = r"^# (?!summary|constraint)(\w+ = |\[)"
    text, count = re.subn(offered, r"\1", study.read_text(), flags=re.MULTILINE)
    study.write_text(text)
    assert count > 5 and "max_time" in load_study(study).options


def test_nothing_is_overwritten(tmp_path):
    (tmp_path / "data.csv").write_text("mine")
    result = CliRunner().invoke(main, ["init"])
    assert result.exit_code == 2 and "data.csv" in result.stderr
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
