"""Real Slurm daemons for two nodes of one CPU, in a network that has nothing but loopback."""

import contextlib
import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import psutil

INSTALL = "apt-get install slurmctld slurmd slurm-client munge iproute2"
PROGRAMS = ("slurmctld", "slurmd", "sbatch", "munged", "ip", "unshare", "nsenter")
PATH = f"{Path(sys.executable).parent}:{os.environ['PATH']}:/usr/sbin"
PATIENCE = 150  # Slurm looks at time limits every 30 s, and the machine may be busy.

# Slurm resolves no address at all while 127.0.0.1 is the only one.
NETWORK = "ip link set lo up && ip address add 127.0.0.2/8 dev lo && echo up && exec cat"
# With the settings that keep it quiet, `ray start` makes heads only.
RAY = """#!/bin/sh
case "$*" in start*--address=*) exec "{python}" "{joining}" "$@" ;; esac
exec "{tools}/ray" "$@"
"""


def obstacle():
    """Why there can be no Slurm here, if so."""
    if missing := [name for name in PROGRAMS if shutil.which(name, path=PATH) is None]:
        return f"{missing[0]} is missing: {INSTALL}"
    if subprocess.run(["unshare", "--net", "true"], capture_output=True).returncode:
        return f"Slurm's daemons need root and a network namespace, besides: {INSTALL}"
    return None


def configuration(folder, cpus):
    host = socket.gethostname().partition(".")[0]
    settings = {
        "ClusterName": "tests",
        "SlurmctldHost": f"{host}(127.0.0.1)",
        "SlurmUser": "root",
        # A requeued job waits until its credential has expired.
        "AuthInfo": f"socket={folder}/munge,cred_expire=5",
        "SchedulerParameters": "sched_interval=1,batch_sched_delay=0",
        "SelectType": "select/cons_tres",
        "SlurmdParameters": "config_overrides",
        "ProctrackType": "proctrack/linuxproc",  # It needs no cgroup.
        "MailProg": shutil.which("true"),
        "StateSaveLocation": folder,
        "SlurmdSpoolDir": folder / "spool-%n",
        "SlurmctldPidFile": folder / "controller.pid",
        "SlurmdPidFile": folder / "%n.pid",
    }
    node = f"NodeHostname={host} NodeAddr=127.0.0.1 CPUs={cpus} RealMemory=2000"
    lines = [f"{name}={value}" for name, value in settings.items()]
    lines += [f"NodeName=first {node} Port=6821", f"NodeName=second {node} Port=6822"]
    return "\n".join([*lines, "PartitionName=all Nodes=ALL Default=YES\n"])


class Slurm:
    def __init__(self, folder):
        self.folder, self._started = folder, []
        self.environment = {
            "PATH": f"{folder}:{PATH}",
            "PYTHONPATH": str(Path(__file__).parents[2]),
            "SLURM_CONF": str(folder / "slurm.conf"),
            "SUBSIM_RAY_ADJUST": "0",
            "HEAD_IP": "127.0.0.1",
            # What `quiet_ray` does, for a Ray that is started by its command.
            "HOME": str(folder),
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
            "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
        }
        (folder / "ray_bootstrap_config.yaml").write_text("{}\n")
        places = {"python": sys.executable, "tools": Path(sys.executable).parent}
        joining = Path(__file__).with_name("joining_node.py")
        (folder / "ray").write_text(RAY.format(joining=joining, **places))
        (folder / "ray").chmod(0o755)

    def start(self, cpus=1):
        (self.folder / "slurm.conf").write_text(configuration(self.folder, cpus))
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        command = ["unshare", "--net", "sh", "-c", NETWORK]
        self._started.append(holder := subprocess.Popen(command, env=self.environment, **pipes))
        assert holder.stdout.readline() == b"up\n"
        self._inside = ["nsenter", f"--net=/proc/{holder.pid}/ns/net"]

        (self.folder / "key").touch(mode=0o600)
        (self.folder / "key").write_bytes(os.urandom(128))
        files = {"key-file": "key", "socket": "munge", "pid-file": "munge.pid", "seed-file": "seed"}
        options = [f"--{option}={self.folder / name}" for option, name in files.items()]
        self._daemon("munged", "--foreground", "--force", *options)
        self.wait_for((self.folder / "munge").exists)
        self._daemon("slurmctld", "-D")
        for node in ("first", "second"):
            self._daemon("slurmd", "-D", "-N", node)
        self.wait_for(lambda: self("sinfo", "-h", "-o", "%t %D", check=False) == "idle 2")

    def __call__(self, *command, check=True):
        """What one of Slurm's commands prints."""
        options = {"env": self.environment, "cwd": self.folder, "text": True}
        done = subprocess.run([*self._inside, *command], capture_output=True, **options)
        assert not (check and done.returncode), done.stderr
        return done.stdout.strip()

    def state(self, job):
        return self("squeue", "--noheader", "--states=all", f"--jobs={job}", "--format=%T")

    def wait_for(self, condition):
        deadline = time.monotonic() + PATIENCE
        while not condition():
            running = all(process.poll() is None for process in self._started)
            assert running and time.monotonic() < deadline, self._logs()
            time.sleep(0.2)

    def left_by_jobs(self):
        # slurmscriptd is the controller's own helper.
        return [p.info["name"] for p in self._offspring() if p.info["name"] != "slurmscriptd"]

    def close(self):
        # While the holder lives, its namespace cannot be mistaken for a later one.
        holding = self._started and self._started[0].poll() is None
        apart = holding and self._network_of(self._started[0].pid) != self._network_of("self")
        for process in self._offspring() if apart else []:
            with contextlib.suppress(psutil.Error):
                process.kill()
        for process in reversed(self._started):
            process.kill()
            process.communicate()

    def _offspring(self):
        """All that the daemons and their jobs have started, whoever is its parent now."""
        network, ours = self._network_of(self._started[0].pid), {p.pid for p in self._started}
        others = [process for process in psutil.process_iter(["name"]) if process.pid not in ours]
        return [process for process in others if self._network_of(process.pid) == network]

    def _daemon(self, *command):
        with (self.folder / "daemons.log").open("a") as log:
            options = {"env": self.environment, "stdout": log, "stderr": log}
            self._started.append(subprocess.Popen([*self._inside, *command], **options))

    def _logs(self):
        paths = [self.folder / "daemons.log", *self.folder.glob("slurm-*.out")]
        logs = [path.read_text()[-3000:] for path in paths]
        return "\n".join([*logs, f"Running: {self.left_by_jobs()}"])

    @staticmethod
    def _network_of(pid):
        with contextlib.suppress(OSError):  # It has ended.
            return Path(f"/proc/{pid}/ns/net").readlink()
