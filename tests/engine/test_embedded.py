"""Runs in processes of their own, each with its embedded Ray, and the signals that end them."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

import subsim_ray as ss
from benchmarks.faults import chaos
from subsim_ray.engine.ray.cpus import usable_cpus
from tests.support import assert_identical, problem_with, serial
from tests.waiting import wait_for

ROOT = Path(__file__).parents[2]

# The 30th call starts a solver that never ends. The run is then looked at, and sent a signal.
STOPPED = """
import json, os, signal, sys, psutil
from pathlib import Path
import subsim_ray as ss
from tests.support import *
from tests.waiting import wait_for

folder, (sigint, options) = Path(sys.argv[1]), json.loads(sys.argv[2])
signal.signal(signal.SIGINT, getattr(signal, sigint))
serial(problem_with(), max_levels=1)
imported = [name for name in ("ray", "matplotlib") if name in sys.modules]
if options["backend"] == "ray":
    import ray
def settings():
    hooks = sys.excepthook, signal.getsignal(signal.SIGTERM), signal.getsignal(signal.SIGINT)
    return dict(os.environ), hooks
before, seen = settings(), {"imported": imported}

def simulate(params, rng):
    import time
    with open(folder / "calls", "a") as calls:
        calls.write("x")
    if os.path.getsize(folder / "calls") == 30:
        wait_for(lambda: options["backend"] == "serial" or (folder / "looked").exists())
        ss.Command(["sh", "-c", f"echo $$ > '{folder}/solver'; exec sleep 600"])({}, rng)
    time.sleep(0.01)
    return noisy(params, rng)

def look(progress):
    if progress.workers and "cpus" not in seen and options["backend"] == "ray":
        seen["cpus"] = ray.cluster_resources()["CPU"]
        (folder / "looked").touch()

try:
    serial(problem_with(simulate), tolerance=0.01, run_dir=folder / "run", progress=look, **options)
except ss.Interrupted as interrupt:
    seen |= {"signal": interrupt.signal, "said": str(interrupt)}
seen["changed"] = sorted(set(before[0].items()) ^ set(os.environ.items()))
seen["hooks"] = settings()[1] == before[1]
seen["running"] = options["backend"] == "ray" and ray.is_initialized()
print(json.dumps(seen))
"""


def runs(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE


def stop_a_run(folder, number, sigint, one_cpu=False, **options):
    """What a run with nothing of Ray's in its environment did, and left after this signal."""
    home, solver = folder / "home", folder / "solver"
    home.mkdir()
    environment = {k: v for k, v in os.environ.items() if not k.startswith("RAY_")}
    pinned = ["taskset", "--cpu-list", str(max(os.sched_getaffinity(0)))] if one_cpu else []
    command = [*pinned, sys.executable, "-c", STOPPED, folder, json.dumps([sigint, options])]
    with subprocess.Popen(
        command,
        cwd=ROOT,
        env=environment | {"HOME": str(home)},
        stdout=subprocess.PIPE,
        start_new_session=True,
    ) as client:
        try:
            while not (solver.exists() and solver.read_text()):
                assert client.poll() is None
                time.sleep(0.05)
            family = psutil.Process(client.pid).children(recursive=True)
            family.append(psutil.Process(int(solver.read_text())))
            commands, links = [], []
            for process in family:
                with contextlib.suppress(psutil.NoSuchProcess):
                    commands.append(" ".join(process.cmdline()))
                    links += process.net_connections("inet")
        finally:
            # Ctrl-C goes to the whole process group.
            if client.poll() is None:
                (os.killpg if number == signal.SIGINT else os.kill)(client.pid, number)
        seen = json.loads(client.communicate()[0])
    wait_for(lambda: not any(map(runs, family)))  # No process is left.
    hosts = {end.ip for link in links for end in (link.laddr, link.raddr) if end}
    return seen | {"commands": commands, "hosts": hosts, "left": list(home.iterdir())}


@pytest.mark.parametrize(
    ("number", "sigint", "options"),
    [
        (signal.SIGINT, "default_int_handler", {"backend": "ray", "workers": 1}),
        # As a batch job: with SIGINT ignored, and on the one CPU that it was given.
        (signal.SIGTERM, "SIG_IGN", {"backend": "ray", "one_cpu": True}),
        (signal.SIGTERM, "SIG_IGN", {"backend": "serial"}),
    ],
    ids=["ctrl-c", "batch job", "serial"],
)
def test_a_run_is_a_quiet_guest_and_resumes_after_a_signal(tmp_path, number, sigint, options):
    seen = stop_a_run(tmp_path, number, sigint, **options)
    if options["backend"] == "ray":
        assert seen["cpus"] == 1
        assert seen["hosts"] and seen["hosts"] <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}
        assert any("raylet" in command for command in seen["commands"])
        assert not any("dashboard/dashboard.py" in command for command in seen["commands"])
    assert (seen["imported"], seen["changed"], seen["left"]) == ([], [], [])
    assert seen["hooks"] and not seen["running"]

    assert seen["signal"] == number and "run the same again" in seen["said"]
    so_far = ss.load(tmp_path / "run")
    assert so_far.stop_reason == "interrupted" and so_far.n_simulations > 0
    again = {"run_dir": tmp_path / "run", "allow_changed_simulator": True}
    resumed = serial(problem_with(), tolerance=0.01, **again)
    assert_identical(resumed, serial(problem_with(), tolerance=0.01))
    assert set(so_far.simulations["started"]) < set(resumed.simulations["started"])


@pytest.mark.parametrize("version", ["2.51.2", "2.62.0", "3.0.0.dev0"])
def test_a_ray_that_may_not_be_quiet_is_not_started(monkeypatch, version):
    monkeypatch.setattr("ray.__version__", version)
    monkeypatch.setattr("ray.init", pytest.fail)
    with pytest.raises(ss.SimulatorUnavailable, match=rf"Ray {version}\..*2\.52 to 2\.61.*address"):
        serial(problem_with(), backend="ray")


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/job/step", {"job/cpu.max": "350000 100000", "job/step/cpu.max": "max 100000"}, 3),
        ("0::/outside/the/container", {"cpu.max": "50000 100000"}, 1),
        ("0::/job", {"job/cpu.max": "3200000 100000"}, 8),
        ("2:cpu,cpuacct:/a", {"cpu/a/cpu.cfs_quota_us": "20", "cpu/a/cpu.cfs_period_us": "10"}, 2),
        ("2:cpu:/\n1:memory:/a", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "10"}, 8),
    ],
)
def test_cpus_follow_the_tightest_limit(tmp_path, monkeypatch, groups, files, expected):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)), raising=False)
    texts = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (texts | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert usable_cpus(tmp_path) == expected


@pytest.mark.slow
def test_a_killed_client_loses_only_what_was_in_flight_and_leaves_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    found = chaos.trial(tmp_path, seed=0, budget=40, faults=["kill client"], workers=1)
    assert found.faults == {"kill client": 1} and found.identical
    assert found.repeated <= 2 and found.left == 0
