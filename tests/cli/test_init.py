"""The starter studies work as they are written, comments included."""

import json
import re
import sys

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import stats

from benchmarks.few_calls.pest import case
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


@pytest.mark.parametrize(("control", "folder"), [("case.pst", "."), ("case2.pst", "my study")])
def test_a_pest_case_gives_the_likelihood_of_its_model_written_out(control, folder, tmp_path):
    case.write(tmp_path)
    told = call("init", folder, "--from", control)
    assert "45 to infer, 2 fixed, 3 tied" in told and "630 as data, 70 derived" in told
    assert "Prior information (1 equation)" in told
    call("check", folder, "--runs", "1")

    problem, rng = load_study(folder).problem, np.random.default_rng(1)
    u = rng.standard_normal(45)
    values = problem.prior.values(u)
    output = problem.simulate(problem.prior.layout.params(values), rng)
    heads = case.heads(case.adjustable_at(stats.norm.cdf(u[None])))[0]
    assert problem.score(output, values).derived.values == pytest.approx(heads[630:])
    expected = stats.norm(heads[:630], case.SD).logpdf(case.measurements(0)).sum()
    assert -problem.score(output, values).distance == pytest.approx(expected, rel=1e-6)

    again = CliRunner().invoke(main, ["init", folder, "--from", control])
    assert again.exit_code == 2 and "Nothing was written" in again.stderr


def test_a_pest_case_that_cannot_run_yet_says_why(tmp_path):
    case.write(tmp_path)
    (tmp_path / "pest/aquifer.tpl").write_text("ptf ~\n~t1   ~\n")
    result = CliRunner().invoke(main, ["init", "--from", "case.pst"])
    assert result.exit_code == 0 and "Unused parameter: t2, t3" in result.stderr
