import contextlib
import functools
import json
import os
import secrets
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import venv
from pathlib import Path

import psutil
import pytest
from click.testing import CliRunner

import subsim_ray
from subsim_ray.cli.main import main


def python_without_this_package(folder):
    """An environment with Ray and the other dependencies, and no subsim_ray."""
    venv.create(folder, symlinks=True)
    (packages,) = folder.glob("lib/*/site-packages")
    for entry in Path(sysconfig.get_path("purelib")).iterdir():
        if "subsim_ray" not in entry.name:
            (packages / entry.name).symlink_to(entry)
    return folder / "bin" / "python"


class Cluster:
    """Real Ray nodes of one CPU each, with a token, a home and a Python of their own."""

    def __init__(self, folder):
        self.folder, self.token = folder, secrets.token_hex(16)
        self.python = python_without_this_package(folder / "env")
        self.home = folder / "home"
        self.home.mkdir()
        # Ray's Python is not on the PATH, as when its environment was never activated.
        self.environment = {
            "PATH": "/usr/bin:/bin",
            "HOME": str(self.home),
            "RAY_TMPDIR": str(folder),
            "RAY_AUTH_TOKEN": self.token,
            "OMP_NUM_THREADS": "1",
            # Ray's client server forks beside gRPC's threads, and now and then the child dies.
            "GRPC_ENABLE_FORK_SUPPORT": "0",
            "RAY_DASHBOARD_STARTUP_TIMEOUT_S": "240",
            "RAY_DASHBOARD_SUBPROCESS_MODULE_WAIT_READY_TIMEOUT": "240",
        }
        script = Path(__file__).with_name("cluster_process.py")
        self._process = subprocess.Popen(
            [self.python, script, Path(subsim_ray.__file__).parents[1]],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=self.environment,
            cwd=self.home,
            text=True,
        )
        self.address, self.url = json.loads(self._process.stdout.readline())

    @functools.cached_property
    def client_address(self):
        return self._order("client", None, None)

    def add_node(self, name, **resources):
        self._order("add", name, resources)

    def kill_node(self, name):
        self._order("kill", name, None)

    def _order(self, *order):
        print(json.dumps(order), file=self._process.stdin, flush=True)
        return json.loads(self._process.stdout.readline())

    def close(self):
        family = psutil.Process(self._process.pid).children(recursive=True)
        with contextlib.suppress(BrokenPipeError):
            self._process.stdin.close()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(60)
        for process in [self._process, *family]:
            with contextlib.suppress(psutil.Error):
                process.kill()
        self._process.wait()
        self._process.stdout.close()


@pytest.fixture(scope="module")
def cluster():
    # Short, for the sake of Ray's sockets.
    folder = Path(tempfile.mkdtemp(prefix="ssc", dir="/tmp"))
    try:
        with contextlib.closing(Cluster(folder)) as running:
            yield running
    finally:
        shutil.rmtree(folder, ignore_errors=True)


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Calls the command in a scratch folder, with none of this machine's tokens or clusters."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setattr(sys, "path", list(sys.path))
    for name in list(os.environ):
        if name.startswith(("RAY_AUTH", "RAY_API")):
            monkeypatch.delenv(name)

    def call(*arguments, code=0):
        result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
        assert result.exit_code == code, result.output
        return result

    yield call
    for name, module in list(sys.modules.items()):
        if str(getattr(module, "__dict__", {}).get("__file__")).startswith(str(tmp_path)):
            del sys.modules[name]


@pytest.fixture
def write(tmp_path):
    """Writes files by their paths in the scratch folder. Scripts may be run."""

    def write_files(files):
        for name, text in files.items():
            path = tmp_path / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text)
            if text.startswith("#!"):
                path.chmod(0o755)

    return write_files
