"""Jobs and `address` on one real cluster, whose nodes have Ray but not this package."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import subsim_ray as ss
from subsim_ray.engine.ray.embedded import quiet_ray, ray_session
from subsim_ray.jobs.client import Client
from subsim_ray.model.errors import SimulatorUnavailable
from tests.waiting import wait_for

SETTINGS = """
[prior]
x = { distribution = "normal", mean = 0, sd = 1 }
[sample]
n_samples = 50
max_levels = 2
seed = 3
"""

# With TRACE set, it notes its node, waits until all three have worked, and hangs on the doomed
# one once the 50 simulations of the first stage are over.
SOLVER = """#!/bin/sh
if [ -n "$TRACE" ]; then
  echo "$NODE_NAME" >>"$TRACE/calls"
  until [ "$(sort -u "$TRACE/calls" | wc -l)" -eq 3 ]; do sleep 0.1; done
  if [ "$(wc -l <"$TRACE/calls")" -gt 50 ]; then
    if [ "$NODE_NAME" = doomed ]; then
      echo >>"$TRACE/level"
      if [ "$(wc -l <"$TRACE/level")" -eq 2 ]; then echo $$ >"$TRACE/hung"; exec sleep 600; fi
    else
      until [ -e "$TRACE/hung" ]; do sleep 0.1; done
    fi
  fi
fi
awk '{ srand($2 % 100000); print $1 + 0.2 * rand() }' deck.txt
"""

MODEL = """
import os, pathlib, sys, time
sys.path.append(str(pathlib.Path(__file__).parents[1] / "library"))
from physics import SLOPE

def simulate(params, rng):
    import late
    if trace := os.environ.get("TRACE"):
        calls = pathlib.Path(trace, "calls")
        with calls.open("a") as file:
            file.write(f"{params['x']!r} {os.getcwd()} {late.__file__}\\n")
        while len(calls.read_text().splitlines()) > 70 and not pathlib.Path(trace, "go").exists():
            time.sleep(0.1)
        time.sleep(0.002)  # Long enough to be worth reporting.
    offset = float(pathlib.Path("offset.txt").read_text())
    return SLOPE * params["x"] + offset + late.SPREAD * rng.normal()
"""


@pytest.fixture(scope="module", autouse=True)
def second_node(cluster):
    cluster.add_node("steady")


@pytest.fixture
def job(cli, cluster, monkeypatch):
    """The command, aimed at the cluster."""
    monkeypatch.setenv("RAY_AUTH_TOKEN", cluster.token)

    def call(*arguments, code=0):
        result = cli(*arguments, "--address", cluster.url, code=code)
        assert cluster.token not in result.output
        return result

    return call


@pytest.fixture
def joining(cluster, tmp_path, monkeypatch):
    """This process is ready to join the cluster."""
    monkeypatch.chdir(tmp_path)  # Ray puts the current folder on its workers' import path.
    monkeypatch.setenv("RAY_AUTH_TOKEN", cluster.token)
    monkeypatch.setenv("RAY_TMPDIR", str(cluster.folder))
    with quiet_ray():
        yield


def lines(path):
    return path.read_text().splitlines() if path.exists() else []


def assert_identical(result, serial):
    assert result.run.status.state == "finished"
    for name in ("stage", "chain", "step", "u", "values", "summary", "distance"):
        ours, theirs = (getattr(r.run.history.table, name) for r in (result, serial))
        np.testing.assert_array_equal(ours, theirs)
    np.testing.assert_array_equal(result.samples["x"], serial.samples["x"])
    assert result.log_evidence == serial.log_evidence


def problem(trace=None):
    def simulate(params, rng):
        if trace is not None:
            with trace.open("a") as file:
                print(os.environ["NODE_NAME"], sys.modules["subsim_ray"].__file__, file=file)
        return params["x"] + 0.1 * rng.normal()

    return ss.Problem({"x": stats.norm()}, simulate, 0.5)


def sample(problem, **options):
    # Each further worker costs seconds to start. The first job uses every node.
    return ss.sample(problem, n_samples=50, max_levels=1, seed=3, workers=1, **options)


def test_the_nodes_lack_this_package(cluster):
    def imports(name):
        command = [cluster.python, "-c", f"import {name}"]
        options = {"env": cluster.environment, "cwd": cluster.home, "capture_output": True}
        return subprocess.run(command, **options).returncode == 0

    assert imports("cloudpickle")
    assert not imports("subsim_ray")


def test_a_program_uses_every_node_loses_one_and_matches_the_serial_run(
    cluster, cli, job, write, tmp_path
):
    simulator = '[simulator]\ncommand = ["./solver"]\ntemplates = ["deck.txt"]\n'
    write(
        {
            "beam/study.toml": f'observed = "data.csv"\n{simulator}{SETTINGS}',
            "beam/solver": SOLVER,
            "beam/deck.txt": "{{x}} {{seed}}\n",
            "beam/data.csv": "y\n0.5\n",
            "beam/.gitignore": "*.csv\nsolver\n",
        }
    )
    cli("run", "beam", "--backend", "serial", "--run-dir", "serial")
    job("submit", "beam", "--detach", "--env", f"TRACE={tmp_path}")
    wait_for(lambda: lines(tmp_path / "calls"))
    cluster.add_node("doomed")  # It joins in mid-run.
    try:
        wait_for(lambda: lines(tmp_path / "hung"))
    finally:
        cluster.kill_node("doomed")
    log = job("job", "logs", "beam", "--follow").stdout
    job("job", "fetch", "beam")

    result, serial = ss.load("beam/runs/study"), ss.load("serial")
    assert_identical(result, serial)
    calls = lines(tmp_path / "calls")
    assert set(calls) == {"head", "steady", "doomed"}
    assert len(calls) - serial.n_simulations in (1, 2)  # The hung one, and one too quick to report.
    assert result.run.status.retries >= 1
    assert "repeated with the same seed" in log
    assert (cluster.home / "subsim-runs/beam/manifest.json").exists()
    solver = Path("/proc", lines(tmp_path / "hung")[0], "cmdline")
    assert not solver.exists() or not solver.read_bytes()

    # The copy is a run like any other: it goes on here.
    cli("run", "beam", "--backend", "serial", "--max-levels", "3")
    assert len(ss.load("beam/runs/study").levels) == 3


def test_detach_look_stop_and_resume(cluster, cli, job, write, tmp_path):
    data = tmp_path / "elsewhere/data.csv"
    top = 'simulator = "model.py:simulate"\ninclude = ["signal.py"]\n'
    write(
        {
            "my fit/study.toml": f'{top}observed = "{data}"\n{SETTINGS}',
            "my fit/model.py": MODEL,
            "my fit/late.py": "SPREAD = 0.1\n",
            "my fit/offset.txt": "0.25\n",
            "my fit/signal.py": "raise SystemExit('This must hide no library.')\n",
            "library/physics/__init__.py": "SLOPE = 2\n",
            "elsewhere/data.csv": "y\n0.5\n",
        }
    )
    study, calls = tmp_path / "my fit/study.toml", tmp_path / "calls"
    submit = ["submit", study, "--name", "fit", "--workers", "1", "--env", f"TRACE={tmp_path}"]
    command = [sys.executable, "-m", "subsim_ray.cli", *submit, "--address", cluster.url]
    with subprocess.Popen(
        [*command, "--run-dir", "deep/fit"],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as following:
        wait_for(lambda: len(lines(calls)) > 70 or following.poll() is not None)
        following.send_signal(signal.SIGINT)
        assert "subsim-ray job logs fit --follow" in following.communicate()[1]
    assert following.returncode == 130

    assert "is running on this cluster already" in job(*submit, code=4).stderr
    status = json.loads(job("job", "status", "fit", "--json").stdout)
    assert (status["job"]["state"], status["run"]["state"]) == ("running", "running")
    assert "still running" in job("job", "fetch", "fit").stdout
    snapshot = ss.load("runs/fit")
    assert snapshot.run.status.state == "interrupted"
    assert 50 <= snapshot.n_simulations <= 70
    assert "Stopped fit" in job("job", "stop", "fit").stdout
    assert ss.load(cluster.home / "subsim-runs/deep/fit").run.status.state == "interrupted"

    (tmp_path / "go").touch()
    (tmp_path / "runs/fit/notes.txt").write_text("mine")
    answer = json.loads(job(*submit, "--json").stdout)
    assert answer["job"]["id"] == "subsim-fit-2"
    assert answer["fetched"]["source"] == str(cluster.home / "subsim-runs/deep/fit")
    assert (tmp_path / "runs/fit/notes.txt").read_text() == "mine"

    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(study.parent)
        cli("run", "--backend", "serial")
    serial = ss.load(study.parent / "runs/study")
    assert_identical(ss.load("runs/fit"), serial)
    assert len(lines(calls)) - serial.n_simulations <= 2  # The one held, and one unreported.
    assert not any(str(tmp_path) + "/" in line for line in lines(calls))  # Only what was sent.

    listed = json.loads(job("job", "list", "--json").stdout)["jobs"]
    assert [j["state"] for j in listed if j["name"] == "fit"] == ["stopped", "succeeded"]
    known = Client(cluster.url).call("GET", "")
    assert cluster.token not in json.dumps(known)
    assert not [j for j in known if j["submission_id"] and j["status"] == "RUNNING"]

    refusal = job(*submit, "--seed", "4", code=2)
    assert "seed (3 there, 4 here)" in refusal.stdout


def test_a_large_folder_is_fetched_from_a_cluster_that_has_forgotten_its_job(cluster, job):
    folder = cluster.home / "subsim-runs/old"
    sample(problem(), backend="serial", run_dir=folder)
    noise = np.random.default_rng(0).bytes(20_000_000)
    (folder / "large.bin").write_bytes(noise)
    job("job", "fetch", "old", "--to", "copy")
    assert Path("copy/large.bin").read_bytes() == noise
    assert_identical(ss.load("copy"), ss.load(folder))
    left = cluster.folder.glob("ray/session_latest/logs/job-driver-subsim_send_*.log")
    assert {path.read_bytes()[:1000] for path in left} == {b""}


def test_mistakes_are_named(cluster, cli, job, monkeypatch):
    assert "has no run in" in job("job", "fetch", "absent", code=4).stderr
    assert not Path("runs/absent").exists()
    assert "has no job named absent" in job("job", "stop", "absent", code=2).stderr
    assert "HTTP" in cli("job", "list", "--address", cluster.address, code=1).stderr
    monkeypatch.setenv("RAY_AUTH_TOKEN", "not-the-token")
    refusal = job("job", "list", code=2).stderr
    assert "refuses this token" in refusal
    assert "not-the-token" not in refusal
    monkeypatch.delenv("RAY_AUTH_TOKEN")
    assert "needs its token" in job("job", "list", code=2).stderr
    Path(".ray").mkdir()
    Path(".ray/auth_token").write_text(cluster.token + "\n")
    job("job", "list")


@pytest.mark.filterwarnings("ignore:No Ray node has")
def test_an_unmet_request_is_explained_then_met_by_a_node_that_joins(cluster, joining, tmp_path):
    trace, notices = tmp_path / "calls", []

    def watch(progress):
        if progress.notices and not notices:
            notices.extend(progress.notices)
            cluster.add_node("licensed", licence=1)

    try:
        options = {"address": "auto", "resources": {"licence": 1}, "progress": watch}
        result = sample(problem(trace), **options)
    finally:
        cluster.kill_node("licensed")
    assert "licence 1" in notices[0]
    assert "waits for such a node" in notices[0]
    assert_identical(result, sample(problem(), backend="serial"))
    assert {line.split()[0] for line in lines(trace)} == {"licensed"}
    assert all("py_modules_files" in line for line in lines(trace))


def test_ray_client_keeps_the_run_folder_on_the_head(cluster, joining):
    result = sample(problem(), address=cluster.client_address, run_dir=cluster.home / "client")
    assert_identical(result, sample(problem(), backend="serial"))
    assert_identical(ss.load(cluster.home / "client"), result)


def test_the_users_own_connection_is_checked_used_and_left_open(cluster, joining):
    import ray

    with ray_session(address=cluster.address), pytest.raises(SimulatorUnavailable) as caught:
        sample(problem())
    assert "lacks subsim_ray" in str(caught.value)

    # The cure that the message gives.
    with ray_session(address=cluster.address, runtime_env={"py_modules": [ss]}):
        result = sample(problem(), address=cluster.address.replace("127.0.0.1", "localhost"))
        assert ray.is_initialized()
        with pytest.raises(ss.InputError, match="is connected to the Ray at"):
            sample(problem(), address="127.0.0.1:1")
    assert_identical(result, sample(problem(), backend="serial"))


@pytest.mark.parametrize("kind", ["address", "client_address"])
def test_a_wrong_token_is_named(cluster, joining, monkeypatch, kind):
    with monkeypatch.context() as patch:
        patch.setenv("RAY_AUTH_TOKEN", "not-the-token")
        patch.setattr("ray._private.ray_constants.NUM_REDIS_GET_RETRIES", 1)  # Ray 2.52 tries 20.
        with quiet_ray(), pytest.raises(ss.InputError, match="does not accept this machine's"):
            sample(problem(), address=getattr(cluster, kind))


@pytest.mark.parametrize("scheme", ["http://", ""])
def test_the_dashboard_is_not_joined(cluster, joining, scheme):
    with pytest.raises(ss.InputError, match="subsim-ray submit"):
        sample(problem(), address=scheme + cluster.url.removeprefix("http://"))
