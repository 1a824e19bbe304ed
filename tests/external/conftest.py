import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest

from tests.waiting import wait_for


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def here(tmp_path, monkeypatch):
    """A current folder with a space in its path."""
    folder = tmp_path / "my study"
    folder.mkdir()
    monkeypatch.chdir(folder)
    return folder


@pytest.fixture
def script(here):
    """Writes a shell script into the current folder, and gives its relative path."""

    def write(body, name="solver.sh"):
        (here / name).write_text(f"#!/bin/sh\n{body}\n")
        (here / name).chmod(0o755)
        return f"./{name}"

    return write


@pytest.fixture(scope="session")
def need():
    """Skips a test whose solver is missing, or fails it where solvers are required."""

    def check(program):
        if shutil.which(program) is None:
            reason = f"{program} is missing: apt-get install ngspice calculix-ccx"
            (pytest.fail if os.environ.get("SUBSIM_RAY_REQUIRE_SOLVERS") else pytest.skip)(reason)

    return check


@pytest.fixture
def pids(tmp_path):
    """A file to which programs add their process ids, one a line."""

    class Pids:
        path = tmp_path / "pids"

        def all(self):
            return [int(x) for x in self.path.read_text().split()] if self.path.exists() else []

        def alive(self):
            return [pid for pid in self.all() if self._runs(pid)]

        def _runs(self, pid):
            try:
                return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
            except psutil.NoSuchProcess:
                return False

    return Pids()


@pytest.fixture(scope="session")
def examples():
    return Path(__file__).parents[2] / "examples"


@pytest.fixture(scope="session")
def bridge():
    """A real UM-Bridge server on loopback, which a test may stop and start."""

    class Server:
        def __init__(self):
            with socket.create_server(("127.0.0.1", 0)) as free:
                self.port = free.getsockname()[1]
            self.url = f"http://127.0.0.1:{self.port}"

        def start(self):
            script = Path(__file__).with_name("bridge_server.py")
            self.process = subprocess.Popen([sys.executable, script, str(self.port)])
            wait_for(self._listens)

        def stop(self):
            self.process.kill()
            self.process.wait()

        def _listens(self):
            assert self.process.poll() is None
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", self.port)) == 0

    server = Server()
    try:
        server.start()
        yield server
    finally:
        server.stop()


@pytest.fixture
def stubborn(script, pids):
    """A solver with a child, a detached grandchild, and no respect for SIGTERM."""
    return script(
        f"trap '' TERM; echo started; echo $$ >> {pids.path}; sleep 600 & echo $! >> {pids.path}\n"
        f"(setsid sleep 600 & echo $! >> {pids.path}); wait"
    )
