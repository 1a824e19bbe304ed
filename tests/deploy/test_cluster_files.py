"""The files in cluster/ and docker/, as far as they can be checked without Kubernetes, Docker
or a cloud. Command lines are parsed by the real commands, and not run."""

import json
import re
import shlex
import subprocess
import sys
from importlib import resources
from pathlib import Path

import click
import jsonschema
import pytest
import tomli
import yaml

from tests.deploy.command_lines import parse

ROOT = Path(__file__).parents[2]
TOOLS = Path(sys.executable).parent
DOCKERFILE = (ROOT / "docker/Dockerfile").read_text()
COMPOSE = yaml.safe_load((ROOT / "docker/compose.yaml").read_text())
AUTOSCALER = yaml.safe_load((ROOT / "cluster/autoscaler.yaml").read_text())
CLAIM, RAY_JOB = yaml.safe_load_all((ROOT / "cluster/kuberay.yaml").read_text())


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
