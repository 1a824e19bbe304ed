"""The files in cluster/ and docker/, as far as they can be checked without Slurm, Kubernetes,
Docker or a cloud. Command lines are parsed by the real commands, and not run."""

import json
import os
import re
import shlex
import signal
import subprocess
import sys
import time
from importlib import resources
from pathlib import Path

import click
import jsonschema
import pytest
import tomli
import yaml
from ray.scripts.scripts import cli as ray_command

from subsim_ray.cli.main import main

ROOT = Path(__file__).parents[2]
TOOLS = Path(sys.executable).parent
SLURM = ROOT / "cluster/slurm.sbatch"
DOCKERFILE = (ROOT / "docker/Dockerfile").read_text()
COMPOSE = yaml.safe_load((ROOT / "docker/compose.yaml").read_text())
AUTOSCALER = yaml.safe_load((ROOT / "cluster/autoscaler.yaml").read_text())
CLAIM, RAY_JOB = yaml.safe_load_all((ROOT / "cluster/kuberay.yaml").read_text())


def parse(line):
    """The options that the real command finds in a line."""
    program, *words = shlex.split(line, comments=True) if isinstance(line, str) else line
    command = {"ray": ray_command, "subsim-ray": main}[program]
    context = click.Context(command)
    while isinstance(command, click.Group):
        name, command, words = command.resolve_command(context, words)
    return command.make_context(name, words, parent=context).params


def locked(package):
    lines = (ROOT / "requirements.lock").read_text()
    return re.findall(rf"(?m)^{package}==([\d.]+)", lines)[-1]


@pytest.mark.parametrize("line", ["ray start --blocks", "subsim-ray job fetch --into x"])
def test_the_parser_refuses_a_wrong_line(line):
    with pytest.raises(click.UsageError):
        parse(line)


@pytest.mark.parametrize(
    "name", ["cluster/autoscaler.yaml", "docker/compose.yaml", "docs/clusters.md"]
)
def test_the_commands_that_users_are_told_to_type(name):
    lines = re.findall(r"(?m)^(?:#     )?((?:subsim-)?ray .*)$", (ROOT / name).read_text())
    assert lines
    for line in lines:
        parse(line)


def test_the_autoscaler_file():
    schema = json.loads((resources.files("ray.autoscaler") / "ray-schema.json").read_text())
    jsonschema.validate(AUTOSCALER, schema)
    assert parse(AUTOSCALER["head_start_ray_commands"][-1])["head"]
    assert parse(AUTOSCALER["worker_start_ray_commands"][-1])["address"]
    assert f":{locked('ray')}-" in AUTOSCALER["docker"]["image"]
    needed = tomli.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    installed = shlex.split(AUTOSCALER["setup_commands"][0])[2:]
    assert installed == [name for name in needed if not name.startswith(("ray", "tomli"))]


def test_the_compose_file():
    check = [TOOLS / "check-jsonschema", "--builtin-schema", "vendor.compose-spec"]
    subprocess.run([*check, ROOT / "docker/compose.yaml"], check=True)
    head, worker = COMPOSE["services"]["head"], COMPOSE["services"]["worker"]
    joining = parse(re.sub(r"\$\{\w+:-(\w*)\}", r"\1", worker["command"]))
    assert joining["address"] == f"head:{parse(head['command'])['port']}"
    assert parse(head["healthcheck"]["test"][1:])["address"] == joining["address"]
    assert all(port.startswith("127.0.0.1:") for port in head["ports"])
    assert "ports" not in worker  # Or it could not be scaled.
    assert f"SUBSIM_RAY_RUNS={head['volumes'][0].partition(':')[2]} " in DOCKERFILE


def test_the_dockerfile_copies_what_is_there_and_drops_root():
    copied = [
        name for line in re.findall("(?m)^COPY (.*)", DOCKERFILE) for name in line.split()[:-1]
    ]
    let_in = re.findall("(?m)^!(.*)", (ROOT / ".dockerignore").read_text())
    assert sorted(copied) == sorted(let_in)
    assert all((ROOT / name).exists() for name in copied)
    extras = tomli.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    assert set(re.search(r'"\.\[(.*)\]"', DOCKERFILE)[1].split(",")) <= set(extras)
    assert re.findall("(?m)^USER (.*)", DOCKERFILE) == ["1000"]


def test_the_ray_job_keeps_its_run_on_the_volume():
    options, spec = parse(RAY_JOB["spec"]["entrypoint"]), RAY_JOB["spec"]["rayClusterSpec"]
    assert (ROOT / options["path"].relative_to("/opt")).is_file()
    pod = spec["headGroupSpec"]["template"]["spec"]
    (mount,), (volume,) = pod["containers"][0]["volumeMounts"], pod["volumes"]
    assert options["run_dir"].is_relative_to(mount["mountPath"])
    assert mount["name"] == volume["name"]
    assert volume["persistentVolumeClaim"]["claimName"] == CLAIM["metadata"]["name"]
    assert spec["rayVersion"] == locked("ray")
    for group in [spec["headGroupSpec"], *spec["workerGroupSpecs"]]:
        parse(["ray", "start", *(f"--{k}={v}" for k, v in group["rayStartParams"].items())])


def test_the_slurm_script_passes_shellcheck():
    subprocess.run([TOOLS / "shellcheck", SLURM], check=True)


# Stands in for each program that the script calls, and notes the call.
STAND_IN = """#!/usr/bin/env bash
name=${0##*/}
note() { (IFS='|'; echo "$*") >>"$CALLS"; }
trap 'sleep 0.3; note "$name" ended; exit 143' TERM
note "$name" "$@"
case "$name $1" in
  "ray status") grep -q '^ray|start' "$CALLS"; exit ;;
  scontrol*) exit 0 ;;
  subsim-ray*) [ -z "$OUTCOME" ] || exit "$OUTCOME" ;;
esac
while :; do sleep 0.05; done
"""


def run_slurm_script(folder, *, send=None, **variables):
    for name in ("ray", "srun", "scontrol", "subsim-ray"):
        (folder / name).write_text(STAND_IN)
        (folder / name).chmod(0o755)
    calls = folder / "calls"
    calls.touch()
    environment = {
        "PATH": f"{folder}:{os.environ['PATH']}",
        "CALLS": str(calls),
        "HEAD_IP": "127.0.0.1",
        "SLURM_JOB_ID": "77",
        "SLURM_JOB_NUM_NODES": "3",
        "SLURMD_NODENAME": "node1",
    }
    with subprocess.Popen(
        ["bash", SLURM, "my study.toml", "--seed", "1"],
        env=environment | variables,
        stdout=subprocess.PIPE,
    ) as script:
        while send and not all(name in calls.read_text() for name in ("subsim-ray", "srun")):
            assert script.poll() is None
            time.sleep(0.05)
        if send:
            script.send_signal(send)
        script.communicate()  # Returns once every process of the script has ended.
    return script.returncode, [line.split("|") for line in calls.read_text().splitlines()]


def test_the_time_limit_stops_the_run_and_then_requeues(tmp_path):
    code, calls = run_slurm_script(tmp_path, send=signal.SIGUSR1)
    assert code == 143
    assert calls.index(["subsim-ray", "ended"]) < calls.index(["scontrol", "requeue", "77"])
    started = {call[0]: call for call in calls if "start" in call or "run" in call}
    port = parse(started["ray"])["port"]
    assert "--nodes=2" in started["srun"]
    worker = parse(started["srun"][started["srun"].index("ray") :])
    run = parse(started["subsim-ray"])
    status = parse(next(call for call in calls if "status" in call))
    assert worker["address"] == run["address"] == status["address"] == f"127.0.0.1:{port}"
    assert (run["path"], run["seed"]) == (Path("my study.toml"), 1)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"OUTCOME": "0", "SLURM_JOB_NUM_NODES": "1"}, 0),
        ({"OUTCOME": "3"}, 3),
        ({"send": signal.SIGTERM}, 143),
        ({"send": signal.SIGUSR1, "SLURM_RESTART_COUNT": "20"}, 143),
    ],
    ids=["finished", "failed", "cancelled", "requeued too often"],
)
def test_nothing_else_requeues(tmp_path, options, expected):
    code, calls = run_slurm_script(tmp_path, **options)
    assert code == expected
    assert ["ray", "ended"] in calls
    assert not any(call[0] == "scontrol" for call in calls)
