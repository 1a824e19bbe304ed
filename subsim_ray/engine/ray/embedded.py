"""A Ray of our own, which listens on loopback only, contacts nobody, and is gone afterwards."""

import contextlib
import importlib.util
import logging
import os
import re
import secrets
import signal
import site
import subprocess
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any
from unittest import mock

from subsim_ray.engine.ray.cpus import usable_cpus
from subsim_ray.model.errors import InputError, MissingExtra, SimulatorUnavailable

# `quiet_ray` rests on Ray's private names, and a new release may contact something new. Each
# release in this range was traced through a run, and used no address but loopback.
_OLDEST_QUIET, _NEWEST_QUIET = (2, 52), (2, 61)


@contextlib.contextmanager
def quiet_ray(*, dashboard: bool = False) -> Iterator[None]:
    """Keep any Ray head that is started in this block from contacting the outside.

    By default Ray probes the route to a public address, and its API server asks the cloud metadata
    addresses where it runs, even with the dashboard and statistics off.
    """
    import ray._private.node
    from ray._private import ray_constants

    settings = {
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        # Under `uv run`, Ray would upload this folder and build an environment for each worker.
        "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": os.environ.get("RAY_AUTH_TOKEN") or secrets.token_hex(32),
    }
    with contextlib.ExitStack() as stack:
        stack.callback(_reload_token)
        stack.enter_context(_environment(settings))
        _reload_token()
        for name in ("ENABLE_RAY_CLUSTER", "RAY_ENABLE_UV_RUN_RUNTIME_ENV"):  # Read at import.
            stack.enter_context(mock.patch.object(ray_constants, name, False))
        node = ray._private.node.Node
        start = _without_cloud_probe(node.start_api_server, stack) if dashboard else _do_nothing
        stack.enter_context(mock.patch.object(node, "start_api_server", start))
        yield


@contextlib.contextmanager
def local_ray(
    workers: int | None = None,
    *,
    resources: Mapping[str, float] | None = None,
    dashboard: bool = False,
) -> Iterator[None]:
    """Keep one embedded Ray for all the runs in a block, which saves each its start of 3 s.

    Parameters
    ----------
    workers
        How many CPUs Ray may hand out; by default those that this process may use.
    resources
        Custom resources, such as ``{"licence": 2}``.
    dashboard
        Serve Ray's dashboard on 127.0.0.1. It needs the ``cluster`` extra.
    """
    import ray

    if ray.is_initialized():
        raise InputError("Ray is already running in this process. Runs use it without local_ray.")
    _need_quiet_release(ray.__version__)
    if dashboard:
        _need_dashboard()
    users_token = bool(os.environ.get("RAY_AUTH_TOKEN"))
    # Only the dashboard reads these, and every task and idle worker pays for them.
    unread = {"enable_metrics_collection": False, "task_events_report_interval_ms": 0}
    config: dict[str, Any] = {} if dashboard else unread
    workers = usable_cpus() if workers is None else workers
    if workers > usable_cpus():
        # Ray would start them a few at a time, and warn at length of there being so many.
        config["worker_maximum_startup_concurrency"] = workers
    options = {"num_cpus": workers, "resources": dict(resources or {}), "_system_config": config}
    with (
        quiet_ray(dashboard=dashboard),
        _started(include_dashboard=dashboard, **options) as context,
    ):
        if dashboard:
            # The user's own token may open their cluster too, so it stays out of logs.
            token = "in RAY_AUTH_TOKEN" if users_token else os.environ["RAY_AUTH_TOKEN"]
            print(f"Ray dashboard: http://{context.dashboard_url} (token {token})", file=sys.stderr)
        yield


@contextlib.contextmanager
def _started(**options: Any) -> Iterator[Any]:
    """A new local Ray. It gives itself 30 s to start, which a busy machine can miss."""
    # Ray puts sockets in its folder, whose paths have to be short.
    parent = tempfile.gettempdir() if len(tempfile.gettempdir()) <= 24 else "/tmp"
    for attempts_left in (2, 1, 0):
        with contextlib.ExitStack() as stack:
            folder = tempfile.mkdtemp(prefix="ssray", dir=parent)
            stack.enter_context(_cleared_afterwards(folder))
            try:
                with _children_heed_sigint():
                    context = stack.enter_context(
                        ray_session(address="local", _temp_dir=folder, **options)
                    )
            except Exception as error:
                if attempts_left and "timed out" in str(error).lower():
                    continue
                raise SimulatorUnavailable(
                    f"Ray could not start on this machine: {error}\nIf the machine is overloaded, "
                    'try again later. backend="serial" needs no Ray.'
                ) from error
            yield context
            return


@contextlib.contextmanager
def ray_session(**options: Any) -> Iterator[Any]:
    """`ray.init` and `ray.shutdown`, leaving the process's hooks as they were."""
    import ray

    hook, on_term = sys.excepthook, signal.getsignal(signal.SIGTERM)
    try:
        with _environment({}, also_restored=["PYTHONBREAKPOINT"]), warnings.catch_warnings():
            # Older releases announce a change to tasks without GPUs, at every start.
            warnings.filterwarnings("ignore", "Tip: In future versions of Ray", FutureWarning)
            context = ray.init(logging_level=logging.ERROR, **options)
        sys.excepthook = hook
        if on_term is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, on_term)
        yield context
    finally:
        ray.shutdown()


@contextlib.contextmanager
def _children_heed_sigint() -> Iterator[None]:
    """A script's background jobs ignore SIGINT, and workers that inherit that cannot be cancelled.

    A handler is not inherited. Ray blocks the signal itself, so Ctrl-C still passes them by.
    """
    in_main = threading.current_thread() is threading.main_thread()
    with contextlib.ExitStack() as stack:
        if in_main and signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
            signal.signal(signal.SIGINT, _do_nothing)
            stack.callback(signal.signal, signal.SIGINT, signal.SIG_IGN)
        yield


@contextlib.contextmanager
def _cleared_afterwards(folder: str) -> Iterator[None]:
    """Have a process of its own clear up, since this one may be killed."""
    command = [sys.executable, "-I", "-S", str(Path(__file__).with_name("janitor.py"))]
    with subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True) as janitor:
        assert janitor.stdin is not None
        janitor.stdin.write(os.fsencode(folder) + b"\n")
        janitor.stdin.flush()
        try:
            yield
        finally:
            # Closing the pipe would not do: a child that the user forked holds it open.
            janitor.communicate(b"\n")


@contextlib.contextmanager
def _environment(settings: Mapping[str, str], also_restored: Iterable[str] = ()) -> Iterator[None]:
    """Set some variables, and put back those alone: the user may change others meanwhile."""
    before = {name: os.environ.get(name) for name in (*settings, *also_restored)}
    os.environ.update(settings)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


def _reload_token() -> None:
    """Ray reads its token and mode once, and ours are not those of the user's cluster."""
    core = importlib.import_module("ray._raylet")
    core.Config.initialize("")
    core.AuthenticationTokenLoader.instance().reset_cache()


def _do_nothing(*args: Any, **kwargs: Any) -> None:
    pass


def _without_cloud_probe(start: Any, stack: contextlib.ExitStack) -> Any:
    """The API server asks no metadata address if its home holds a cluster's configuration."""
    home = stack.enter_context(tempfile.TemporaryDirectory(prefix="subsim-ray-home"))
    Path(home, "ray_bootstrap_config.yaml").write_text("{}\n")

    def start_api_server(*args: Any, **kwargs: Any) -> None:
        # Packages installed for the user alone are found through the real home.
        with _environment({"PYTHONUSERBASE": site.getuserbase(), "HOME": home}):
            start(*args, **kwargs)

    return start_api_server


def _need_quiet_release(version: str) -> None:
    release = tuple(map(int, re.findall(r"\d+", version)[:2]))
    if not _OLDEST_QUIET <= release <= _NEWEST_QUIET:
        oldest, newest = (".".join(map(str, each)) for each in (_OLDEST_QUIET, _NEWEST_QUIET))
        raise SimulatorUnavailable(
            f"This is Ray {version}. subsim_ray starts a Ray of its own with {oldest} to {newest} "
            "only, which it can keep from contacting other hosts. Install one of those (pip "
            f'install "ray=={newest}.*"), start Ray yourself and give its `address`, or use '
            'backend="serial".'
        )


def _need_dashboard() -> None:
    if importlib.util.find_spec("aiohttp_cors") is None:
        raise MissingExtra.of("ray[default]", "cluster")
