"""The endings of cluster/slurm.sbatch, which take minutes on real Slurm, with stand-ins."""

import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.deploy.command_lines import parse

ROOT = Path(__file__).parents[2]
SCRIPT = ROOT / "cluster/slurm.sbatch"
TOOLS = Path(sys.executable).parent

# Stands in for each program that the script calls, and notes the call.
STAND_IN = """#!/usr/bin/env bash
name=${0##*/}
note() { (IFS='|'; echo "$*") >>"$HERE/calls"; }
trap 'note "$name" ended; exit 143' TERM
case "$name $1" in
  srun*) while [[ $1 == -* ]]; do shift; done; SLURMD_NODENAME=node2 exec "$@" ;;
  squeue*) cat "$HERE/comment"; exit ;;
  ray*) [[ $* != *--head* ]] || { echo $$ >"$HERE/head"; echo "$RAY_TMPDIR" >"$HERE/temporary"; } ;;
esac
note "$name" "$@"
case "$name $1" in
  "ray status") [[ -z $SLOW ]] && grep -q '^ray|start' "$HERE/calls"; exit ;;
  "scontrol update") echo "${3#Comment=}" >"$HERE/comment"; exit ;;
  "scontrol requeue") exit ;;
  "subsim-ray status") echo "\\"n_simulations\\": ${KEPT:-0},"; exit ;;
  "subsim-ray run") [[ -z $OUTCOME ]] || exit "$OUTCOME" ;;
esac
while :; do sleep 0.05; done
"""
REQUEUE = ["scontrol", "requeue", "77"]


class Job:
    def __init__(self, folder):
        self.folder = folder
        folder.mkdir(exist_ok=True)
        for name in ("ray", "srun", "scontrol", "squeue", "subsim-ray"):
            (folder / name).write_text(STAND_IN)
            (folder / name).chmod(0o755)
        (folder / "comment").write_text("(null)\n")

    def attempt(self, *options, then=None, **variables):
        """Run the script, and once all is up, send it a signal or kill its head."""
        calls = self.folder / "calls"
        calls.write_text("")
        environment = {
            "PATH": f"{self.folder}:{TOOLS}:{os.environ['PATH']}",
            "HERE": str(self.folder),
            "HEAD_IP": "127.0.0.1",
            "SLURM_JOB_ID": "77",
            "SLURM_JOB_NODELIST": "node[1-2]",
            "SLURM_JOB_NUM_NODES": "2",
            "SLURM_CPUS_ON_NODE": "5",
            "SLURMD_NODENAME": "node1",
        }
        awaited = [
            "--head",
            *([] if "SLOW" in variables else ["subsim-ray|run", "false|--address"]),
        ]
        command = ["bash", SCRIPT, "my study.toml", *options]
        with subprocess.Popen(
            command, env=environment | variables, stderr=subprocess.PIPE, text=True
        ) as script:
            while then and not all(text in calls.read_text() for text in awaited):
                assert script.poll() is None
                time.sleep(0.05)
            if then == "kill head":
                os.kill(int((self.folder / "head").read_text()), signal.SIGKILL)
            elif then:
                script.send_signal(then)
            self.log = script.communicate()[
                1
            ]  # Returns once every process of the script has ended.
        self.calls = [line.split("|") for line in calls.read_text().splitlines()]
        assert not Path((self.folder / "temporary").read_text().strip()).exists()
        assert "Killed" not in self.log and "Terminated" not in self.log
        return script.returncode

    def options_of(self, *words):
        return parse(next(call for call in self.calls if set(words) <= set(call)))


@pytest.fixture
def job(tmp_path):
    return Job(tmp_path)


def test_the_scripts_pass_shellcheck():
    subprocess.run([TOOLS / "shellcheck", SCRIPT, ROOT / ".ci/run"], check=True)


@pytest.mark.parametrize("folder", [["--run-dir", "a b"], ["--run-dir=a b"]])
def test_the_time_limit_stops_the_run_and_the_nodes_and_then_requeues(job, folder):
    assert job.attempt(*folder, "--seed", "1", then=signal.SIGUSR1) == 143
    ended = [call for call in job.calls if "ended" in call or call == REQUEUE]
    assert ended == [["subsim-ray", "ended"], ["ray", "ended"], ["ray", "ended"], REQUEUE]
    head, run = job.options_of("--head"), job.options_of("subsim-ray", "run")
    worker = job.options_of("start", f"--address=127.0.0.1:{head['port']}")
    assert worker["address"] == run["address"] == job.options_of("ray", "status")["address"]
    assert head["num_cpus"] == worker["num_cpus"] == 5
    assert (run["path"], run["seed"]) == (Path("my study.toml"), 1)
    assert job.options_of("subsim-ray", "status")["run"] == run["run_dir"] == Path("a b")


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"then": signal.SIGUSR1, "SLOW": "1"}, "Ray has not started yet"),
        ({"then": "kill head"}, "node1: Ray has died"),
        ({"then": "kill head", "SLOW": "1"}, "node1: Ray has died"),
    ],
    ids=["warned while starting", "head dies", "head dies while starting"],
)
def test_what_else_requeues(job, options, said):
    assert job.attempt(**options) != 0
    assert said in job.log and REQUEUE in job.calls


@pytest.mark.parametrize(
    ("options", "code", "said"),
    [
        ({"OUTCOME": "0", "SLURM_JOB_NUM_NODES": "1"}, 0, "has finished"),
        ({"OUTCOME": "2"}, 2, "ended with status 2"),
        ({"then": signal.SIGTERM}, 143, "Slurm has ended the job"),
        ({"then": signal.SIGTERM, "SLOW": "1"}, 1, "Slurm has ended the job"),
        ({"then": signal.SIGUSR1, "SLURM_RESTART_COUNT": "20"}, 143, "MOST_REQUEUES is 20"),
    ],
    ids=["finished", "failed", "cancelled", "cancelled while starting", "requeued too often"],
)
def test_what_does_not(job, options, code, said):
    assert job.attempt(**options) == code
    assert said in job.log and REQUEUE not in job.calls


def test_two_attempts_in_a_row_without_progress_end_the_job(job):
    (job.folder / "comment").write_text("the user's own \n")
    requeued = []
    for kept in ("0", "7", "7", "7"):
        job.attempt(then=signal.SIGUSR1, KEPT=kept)
        requeued.append(REQUEUE in job.calls)
    assert requeued == [True, True, True, False]
    assert job.options_of("subsim-ray", "status")["run"] == Path("my study.toml")
    assert "2 attempts in a row have finished no simulation" in job.log
    assert (job.folder / "comment").read_text() == "the user's own [7 simulations, 1 stalls]\n"


def test_two_jobs_on_one_host_share_no_port_and_no_folder(tmp_path):
    jobs = [Job(tmp_path / name) for name in "ab"]
    with ThreadPoolExecutor() as pool:
        assert list(pool.map(lambda job: job.attempt(OUTCOME="0"), jobs)) == [0, 0]
    heads = [job.options_of("--head") for job in jobs]
    assert len({head[name] for head in heads for name in ("port", "ray_client_server_port")}) == 4
    for name in ("min_worker_port", "max_worker_port", "dashboard_agent_listen_port"):
        assert heads[0][name] == 0
    assert len({(job.folder / "temporary").read_text() for job in jobs}) == 2
