"""`run` and `status`, as a user meets them."""

import json
import shlex
import signal
import subprocess
import sys

import pytest
from click.testing import CliRunner

import subsim_ray as ss
from subsim_ray.cli.main import main

MODEL = """
import os, signal

def simulate(params, rng):
    if os.environ.get("CHATTER"):
        print("solving")
    if params["x"] > float(os.environ.get("RAISE_ABOVE", 9)):
        raise ZeroDivisionError("the solver broke")
    if params["x"] > float(os.environ.get("INTERRUPT_ABOVE", 9)):
        os.kill(os.getpid(), signal.SIGTERM)
    return [params["x"] + 0.1 * rng.standard_normal(), 7.0]
"""
STUDY = """
simulator = "model.py:simulate"
observed = "data.csv"
[prior]
x = { distribution = "uniform", low = 0, high = 1 }
"[bold]é" = { distribution = "integer", low = 1, high = 3 }
[sample]
n_samples = 100
tolerance = 0.05
seed = 3
backend = "serial"
"""


@pytest.fixture(autouse=True)
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "data.csv").write_text("Date;Level\n22.01.1978;0,5\n23.01.1978;\n")
    (tmp_path / "study.toml").write_text(STUDY, encoding="utf-8")
    return tmp_path / "study.toml"


def call(line, code=0, **env):
    result = CliRunner().invoke(main, shlex.split(line), env=env, catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def as_json(line, code=0, **env):
    return json.loads(call(f"{line} --json", code, **env).stdout)


def test_run_shows_the_data_the_levels_the_posterior_and_what_next():
    shown = call("run")
    for text in ("Level: 0.5, missing", "decimal commas", "1 of 2 observed", "level 1: tolerance"):
        assert text in shown.stderr
    for text in ("[bold]é", "evidence:", "subsim-ray report runs/study"):
        assert text in shown.stdout
    assert "level 1" not in call("run --quiet --run-dir other").stderr


def test_json_is_the_run_folder_and_is_not_spoilt_by_prints():
    told = as_json("run", CHATTER="1")
    result = ss.load("runs/study")
    assert told["parameters"]["x"]["mean"] == result.mean["x"]
    assert (told["log_evidence"], told["state"]) == (result.log_evidence, "finished")
    assert told.pop("observed")["values"] == [0.5, None]
    assert as_json("status runs/study") == as_json("status study.toml") == told


def test_flags_override_the_study_and_carry_a_run_further():
    first = as_json("run --seed 5 --tolerance 0.1 --run-dir r")
    assert (first["seed"], first["tolerance"]) == (5, 0.1)
    further = as_json("run --seed 5 --tolerance 0.01 --run-dir r")
    assert further["tolerance"] == 0.01 and further["n_simulations"] > first["n_simulations"]
    assert "seed" in as_json("run --seed 6 --run-dir r", 2)["error"]["message"]


def test_a_changed_simulator_needs_its_flag(study):
    call("run")
    (study.parent / "model.py").write_text(MODEL.replace("0.1 *", "0.2 *"))
    assert "--allow-changed-simulator" in call("run", 2).stderr
    call("run --allow-changed-simulator")


def test_exit_codes():
    assert as_json("run nothing.toml", 2)["error"]["kind"] == "input"
    assert "the solver broke" in call("run", 3, RAISE_ABOVE="0.9").stderr
    assert "error" in call("status").stdout
    assert "not a run folder" in call("status data.csv", 4).stderr
    unreached = "run --tolerance 0 --max-simulations 250"
    assert "was not reached" in call(unreached).stdout
    call(f"{unreached} --strict", 6)
    call("status --strict", 6)


def test_status_of_a_study_that_has_not_run():
    assert "subsim-ray run study.toml" in call("status study.toml", 4).stderr


def test_sigterm_prints_a_command_that_resumes():
    stopped = call(
        "run study.toml --run-dir 'my run' -q", 128 + signal.SIGTERM, INTERRUPT_ABOVE="0.9"
    )
    assert "interrupted" in call("status 'my run'").stdout
    resume = stopped.stderr.split("To go on:")[1].splitlines()[0].strip()
    assert resume == "subsim-ray run study.toml --run-dir 'my run' --quiet"
    resumed = as_json(resume.removeprefix("subsim-ray"))
    assert resumed["parameters"] == as_json("run")["parameters"]


def test_on_ray_from_another_folder_gives_the_serial_result(study, tmp_path_factory):
    command = [sys.executable, "-m", "subsim_ray.cli", "run", study, "--backend", "ray"]
    done = subprocess.run(
        [*command, "--workers", "1", "--json"],
        cwd=tmp_path_factory.mktemp("elsewhere"),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["parameters"] == as_json("run --run-dir serial")["parameters"]


@pytest.mark.parametrize(
    "table", ["[rejection]\ntolerance = 0.05", "[mcmc]\nn_chains = 5\ntolerance = 0.05"]
)
def test_other_methods(study, table):
    study.write_text(STUDY.replace("tolerance = 0.05", "").replace("[sample]", table), "utf-8")
    told = as_json("run")
    assert f"[{told['method']}]" in table and abs(told["parameters"]["x"]["mean"] - 0.5) < 0.15
    assert "[bold]é" in call("status").stdout
    assert "--refine does not apply" in call("run --refine", 2).stderr


def test_failure_probability(study):
    (study.parent / "limit.py").write_text("def level(output): return output[0]")
    text = STUDY.replace('observed = "data.csv"', 'summary = "limit.py:level"')
    text = text.replace("tolerance = 0.05", "threshold = 0.95")
    study.write_text(text.replace("[sample]", "[failure_probability]"), "utf-8")
    told = as_json("run --n-samples 500")
    # P(x + 0.1 z > 0.95) = 0.1 (φ(0.5) + 0.5 Φ(0.5))
    assert told["probability"] == pytest.approx(0.0698, rel=4 * told["cov"])
    assert 0.5 < told["levels"][0]["threshold"] <= 0.95 and "tolerance" not in told
    assert "probability" in call("status").stdout
