"""cluster/slurm.sbatch on real Slurm, with real Ray nodes."""

import contextlib
import os
import re
import shutil
import tempfile
from pathlib import Path

import pytest

import subsim_ray as ss
from subsim_ray.study.loading import load_study
from tests.deploy.slurm import Slurm, obstacle
from tests.support import assert_identical

SCRIPT = Path(__file__).parents[2] / "cluster/slurm.sbatch"

STUDY = """
observed = [0.5]
[simulator]
command = ["./solver", "{{x}}", "{{seed}}"]
[prior]
x = { distribution = "normal", mean = 0, sd = 1 }
[sample]
n_samples = 20
max_levels = 1
seed = 3
"""

# In a job's first attempt it waits for the other node, and hangs in the midst of the first level.
SOLVER = """#!/bin/sh
if [ -n "$CALLS" ]; then
  attempt=${SLURM_RESTART_COUNT:-0}
  if [ "$attempt" = 0 ] && [ "$(wc -l <"$CALLS")" -ge 26 ]; then
    exec srun sh -c 'echo $$ >>"$CALLS.hung"; exec sleep 600'
  fi
  echo "$attempt $SLURMD_NODENAME $(srun printenv SLURMD_NODENAME)" >>"$CALLS"
  until grep -q first "$CALLS" && grep -q second "$CALLS"; do sleep 0.2; done
fi
awk -v x="$1" -v seed="$2" 'BEGIN { srand(seed % 100000); print x + 0.2 * rand() }'
"""


@pytest.fixture
def slurm():
    if reason := obstacle():
        (pytest.fail if os.environ.get("SUBSIM_RAY_REQUIRE_SLURM") else pytest.skip)(reason)
    # Short, for the sake of the daemons' sockets.
    folder = Path(tempfile.mkdtemp(prefix="slurm", dir="/tmp"))
    try:
        with contextlib.closing(Slurm(folder)) as running:
            running.start()
            yield running
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def lines(path):
    return path.read_text().splitlines() if path.exists() else []


def test_a_study_is_requeued_at_its_time_limit_and_equals_the_serial_run(slurm, tmp_path):
    study, calls = tmp_path / "my study.toml", tmp_path / "calls"
    study.write_text(STUDY)
    (tmp_path / "solver").write_text(SOLVER)
    (tmp_path / "solver").chmod(0o755)
    calls.touch()
    earlier = set(Path("/tmp").glob("ray-1-*"))

    options = ["--parsable", "--nodes=2", "--time=60", f"--export=ALL,CALLS={calls}"]
    job = slurm("sbatch", *options, SCRIPT, study, "--run-dir", tmp_path / "run")
    log = slurm.folder / f"slurm-{job}.out"
    serial = load_study(study).run(backend="serial", run_dir=tmp_path / "serial")
    slurm.wait_for(lambda: len(lines(tmp_path / "calls.hung")) == 2)
    # The script asks for three minutes' warning, so that is now due. Slurm itself sends it.
    slurm("scontrol", "update", f"JobId={job}", "TimeLimit=3")
    slurm.wait_for(lambda: slurm.state(job) != "RUNNING")
    slurm("scontrol", "update", f"JobId={job}", "TimeLimit=60")
    slurm.wait_for(lambda: slurm.state(job) in ("COMPLETED", "FAILED"))

    said = log.read_text()
    assert slurm.state(job) == "COMPLETED", said
    assert_identical(ss.load(tmp_path / "run"), serial)
    assert len(lines(calls)) - serial.n_simulations in range(3)  # Those too quick to be reported.
    assert {"0 first first", "0 second second"} <= set(lines(calls))  # Each srun stays on its node.
    story = [
        "attempt 1",
        "second: Starting Ray with 1 CPU",
        "Ray has 2 nodes",
        "The time limit is near",
        r"Requeueing, with 2\d simulations kept",
        "attempt 2",
        "going on from what it holds",
        "The run has finished",
    ]
    assert re.search(".*".join(story), said, re.DOTALL), said
    assert not re.search("Killed|Terminated|Traceback|srun: error|has died", said), said
    assert set(Path("/tmp").glob("ray-1-*")) <= earlier
    slurm.wait_for(lambda: not slurm.left_by_jobs())
