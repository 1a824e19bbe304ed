import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from subsim_ray.cli.main import main

EXAMPLES = Path(__file__).parents[2] / "examples"
MODEL = """
def simulate(params, rng):
    return [params["m"], 2 * params["m"]]

def later(params, rng):
    return 3 * params["m"]
"""
STUDY = """
simulator = "line.py:simulate"
observed = [0.4, 1.1]
prior.m = {{ distribution = "normal", mean = 0, sd = 1 }}
noise = {{ model = "gaussian", sd = {sd} }}
sample = {{ max_simulations = 250, seed = 1, backend = "serial" }}
"""


def call(*arguments, code=0):
    done = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert done.exit_code == code, done.output
    return json.loads(done.stdout) if "--json" in arguments else done.output


@pytest.fixture
def studies(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("line.py").write_text(MODEL)
    Path("study.toml").write_text(STUDY.format(sd=0.2))
    Path("noisier.toml").write_text(STUDY.format(sd=2))


def test_the_model_choice_example_agrees_with_rejection(tmp_path):
    folder = tmp_path / "example"
    shutil.copytree(EXAMPLES / "model_choice", folder, ignore=shutil.ignore_patterns("runs"))
    files = [folder / "poisson.toml", folder / "geometric.toml"]
    for file in files:
        call("run", file, "--backend", "serial", "--max-simulations", 2500)
    found = call("compare", *files, "--json")
    # 400,000 draws from each prior, made without this package, gave 0.336 ± 0.006.
    assert abs(found["probabilities"]["poisson"] - 0.336) < 3.5 * found["errors"]["poisson"] < 0.25
    assert found["curve"]["tolerances"][0] == found["tolerance"] == 0.3
    text = call("compare", f"P={files[0]}", files[1], "--odds", "P", 99, "--curve")
    assert "most probable: P\n" in text and text.startswith("tolerance")
    assert "Two runs are called" in call("compare", files[0], files[0], code=2)
    assert "the models are poisson, geometric" in call("compare", *files, "--odds", "x", 1, code=2)


def test_predict_follows_a_run(studies):
    assert "has no run" in call("predict", code=4)
    call("run")
    found = call("predict", "--draws", 60, "-o", "draws.csv", "--json")
    assert found["points"]["y[1]"]["5%"] < 1.1 < found["points"]["y[1]"]["95%"]
    assert np.loadtxt("draws.csv", delimiter=",", skiprows=1).shape == (60, 2)
    assert "in the 90% band" in call("status", found["run_dir"])
    forecast = call("predict", "--draws", 40, "--simulator", "line.py:later", "--json")
    assert forecast["points"]["y"]["50%"] == pytest.approx(3 * 0.516, abs=0.2)


def test_calibrate_exits_with_its_finding(studies):
    found = call("calibrate", "--trials", 6, "--data-from", "noisier.toml", "--json", code=6)
    assert (found["finding"], len(found["ranks"]["m"])) == ("overconfident", 6)
    assert "too narrow" in call("status", found["run_dir"])
