"""Runs in processes of their own, each with its embedded Ray, and the signals that end them."""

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
from benchmarks import chaos
from tests.support import assert_identical, problem_with, serial

ROOT = Path(__file__).parents[2]


def python(code, *arguments, **options):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, cwd=ROOT, **pipes, **options)


GUEST = """
import json, os, signal, sys, psutil
import subsim_ray as ss
from tests.support import *

serial(problem_with(), max_levels=1)
imported = [name for name in ("ray", "matplotlib") if name in sys.modules]
import ray
def settings():
    return dict(os.environ), sys.excepthook, signal.getsignal(signal.SIGTERM)
before, seen = settings(), {}

def look(progress):
    if progress.n_simulations and not seen:
        family = psutil.Process().children(recursive=True)
        links = [link for p in family for link in p.net_connections("inet")]
        seen["hosts"] = [end.ip for link in links for end in (link.laddr, link.raddr) if end]
        seen["commands"] = [" ".join(p.cmdline()) for p in family]
        seen["pids"] = [p.pid for p in family]
        seen["cpus"] = ray.cluster_resources()["CPU"]

result = serial(problem_with(), max_levels=1, backend="ray", workers=1, progress=look)
assert_identical(result, serial(problem_with(), max_levels=1))
changed = sorted(set(before[0].items()) ^ set(os.environ.items()))
print(json.dumps({**seen, "imported": imported, "changed": changed,
                  "hooks": settings()[1:] == before[1:], "running": ray.is_initialized()}))
"""


def test_an_embedded_ray_is_a_quiet_guest(tmp_path):
    environment = {k: v for k, v in os.environ.items() if not k.startswith("RAY_")}
    out, err = python(GUEST, env=environment | {"HOME": str(tmp_path)}).communicate()
    assert out, err
    seen = json.loads(out)
    assert seen["cpus"] == 1
    assert seen["hosts"] and set(seen["hosts"]) <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}
    assert any("raylet" in command for command in seen["commands"])
    assert not any("dashboard/dashboard.py" in command for command in seen["commands"])
    assert (seen["imported"], seen["changed"]) == ([], [])
    assert seen["hooks"] and not seen["running"]
    assert not list(tmp_path.iterdir())
    family = [process for process in psutil.process_iter() if process.pid in seen["pids"]]
    _, alive = psutil.wait_procs(family, timeout=20)
    assert [process for process in alive if process.status() != psutil.STATUS_ZOMBIE] == []


SLOW = """
import sys, time
from tests.support import *
def slow(params, rng):
    time.sleep(0.1)
    return noisy(params, rng)
try:
    serial(problem_with(slow), tolerance=0.01, run_dir=sys.argv[1], backend=sys.argv[2], workers=2)
except ss.Interrupted as interrupt:
    sys.exit(f"signal {interrupt.signal}: {interrupt}")
"""


@pytest.mark.parametrize(
    ("number", "backend"),
    [(signal.SIGINT, "ray"), (signal.SIGTERM, "ray"), (signal.SIGTERM, "serial")],
)
def test_a_signal_leaves_a_run_that_resumes_and_says_how(tmp_path, number, backend):
    # A shell's background jobs ignore SIGINT, and hand that down.
    prelude = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    client = python(prelude + SLOW, tmp_path, backend, start_new_session=True)
    journal = tmp_path / "journal" / "000000.log"
    while not (journal.exists() and journal.stat().st_size > 1000) and client.poll() is None:
        time.sleep(0.05)
    # Ctrl-C goes to the whole process group.
    (os.killpg if number == signal.SIGINT else os.kill)(client.pid, number)
    said = client.communicate()[1]
    assert f"signal {int(number)}: " in said and "run the same again" in said
    so_far = ss.load(tmp_path)
    assert so_far.stop_reason == "interrupted"
    resumed = serial(problem_with(), tolerance=0.01, run_dir=tmp_path, allow_changed_simulator=True)
    assert_identical(resumed, serial(problem_with(), tolerance=0.01))
    assert set(so_far.simulations["started"]) < set(resumed.simulations["started"])


def test_chaos_loses_only_what_was_in_flight(tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    found = chaos.trial(tmp_path, seed=0, budget=60, faults=chaos.KILLS)
    assert found.faults == dict.fromkeys(chaos.KILLS, 1)
    assert found.identical
    assert 0 < found.repeated <= 1 + 2 * 2 * chaos.WORKERS
    assert found.left == 0
