"""Finding the Ray to run on: the one that is connected, a cluster's, or one of our own."""

import contextlib
import importlib.util
import json
import math
import os
import socket
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from subsim_ray.engine.ray.embedded import local_ray, ray_session
from subsim_ray.engine.request import Request
from subsim_ray.model.errors import InputError, MissingExtra, SimulatorUnavailable

_KNOCK_SECONDS = 5.0
_HOW_TO_JOIN = 'give "auto" or HOST:6379 on one of its nodes, or ray://HOST:10001 from elsewhere'
_WHERE_TOKEN = (
    "`ray get-auth-token` prints the token on the head node: put it in RAY_AUTH_TOKEN or "
    "~/.ray/auth_token, and set RAY_AUTH_MODE=token."
)
# How every gRPC connection opens: HTTP/2's preface and an empty frame of settings.
_GREETING = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\4\0\0\0\0\0"


def is_remote(address: str | None) -> bool:
    """Whether the driver, and so the run folder, will be on another machine's disk."""
    ray = sys.modules.get("ray")
    if ray is not None and ray.is_initialized():
        return bool(ray.util.client.ray.is_connected())
    return _chosen(address).startswith("ray://")


@contextlib.contextmanager
def connected(request: Request, address: str | None, *, dashboard: bool) -> Iterator[bool]:
    """Be connected to Ray for the block. Yields whether it was started for this run alone."""
    import ray

    from subsim_ray.engine.ray import capacity
    from subsim_ray.engine.ray.nodes import check_nodes

    if ray.is_initialized():
        if address not in (None, "auto") and not is_remote(None):
            current = ray.get_runtime_context().gcs_address
            if not _same_place(str(address), current):
                raise InputError(
                    f"This process is connected to the Ray at {current}, not {address}. Leave out "
                    "`address`, or call ray.shutdown() first."
                )
        check_nodes(request.resources)
        yield False
        return
    address = _chosen(address)
    if address != "local":
        with _joined(address):
            check_nodes(request.resources)
            yield False
        return
    needs, workers = request.resources, request.workers
    with local_ray(workers and math.ceil(workers * needs.cpus), dashboard=dashboard):
        nodes = capacity.node_resources()
        if not capacity.slots(needs, nodes):
            raise InputError(
                f"{capacity.shortfall(needs, nodes)} Ask for less in `resources`, or run on a "
                "cluster that has it. On one machine, `workers` limits the licences in use."
            )
        yield workers is None or capacity.slots(needs, nodes) <= workers


def _chosen(address: str | None) -> str:
    """As in Ray, RAY_ADDRESS also says what "auto" means."""
    if address and address != "auto":
        return address
    return os.environ.get("RAY_ADDRESS") or address or "local"


@contextlib.contextmanager
def _joined(address: str) -> Iterator[None]:
    source = " (from RAY_ADDRESS)" * (address == os.environ.get("RAY_ADDRESS"))
    if address.startswith(("http://", "https://")):
        raise _jobs_api(address + source)
    if address.startswith("ray://") and importlib.util.find_spec("grpc") is None:
        raise MissingExtra.of("ray[default]", "cluster")
    if address != "auto" and (address.startswith("ray://") or "://" not in address):
        _knock(address, source)
    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(ray_session(address=address, runtime_env=_with_this_package()))
        except Exception as error:
            raise _refused(address + source, error) from error
        yield


def _with_this_package() -> dict[str, Any] | None:
    """Send this package to every node, also to those that join later: it is on no index."""
    job = json.loads(os.environ.get("RAY_JOB_CONFIG_JSON_ENV_VAR", "{}")).get("runtime_env") or {}
    if "py_modules" in job:  # Ray cannot add to a job's own list. `submit` puts the package in it.
        return None
    settings: dict[str, Any] = {"py_modules": [str(Path(__file__).parents[2])]}
    return settings if "excludes" in job else settings | {"excludes": ["__pycache__"]}


def _knock(address: str, source: str) -> None:
    """Ray would go on trying a dead address for minutes."""
    place = _host_and_port(address)
    try:
        connection = socket.create_connection(place, _KNOCK_SECONDS)
    except (OSError, UnicodeError) as error:
        raise SimulatorUnavailable(
            f"No Ray cluster answers at {address}{source}: {error}. Check the address and that "
            "the cluster is up, or leave out the address to run on this machine."
        ) from None
    with connection, contextlib.suppress(OSError):  # Silence may be TLS; Ray will find out.
        connection.sendall(_GREETING)
        if connection.recv(5) == b"HTTP/":
            raise _jobs_api(address + source)


def _host_and_port(address: str) -> tuple[str, int]:
    with contextlib.suppress(ValueError):
        parts = urlsplit(address if "://" in address else f"//{address}")
        if parts.hostname and parts.port:
            return parts.hostname, parts.port
    raise InputError(f"{address!r} is not a Ray address. To join a cluster, {_HOW_TO_JOIN}.")


def _same_place(address: str, current: str) -> bool:
    """Whether `address` is another spelling of the address that Ray reports."""
    import ray

    if "://" in address or address == "local":
        return False
    (host, port), (head, head_port) = _host_and_port(address), _host_and_port(current)
    with contextlib.suppress(OSError, UnicodeError):
        host, head = socket.gethostbyname(host), socket.gethostbyname(head)
    on_head = host.startswith("127.") and head == ray.util.get_node_ip_address()
    return port == head_port and (host == head or on_head)


def _jobs_api(address: str) -> InputError:
    return InputError(
        f"{address} is the address of Ray's dashboard and Jobs API, which `subsim-ray submit` "
        f"takes. To join a cluster, {_HOW_TO_JOIN}."
    )


def _refused(address: str, error: Exception) -> Exception:
    # Ray 2.52 gives the reason only in the error behind its own.
    text = " ".join(f"{type(each).__name__}: {each}" for each in (error, error.__context__)).lower()
    if "authenticat" in text:
        return InputError(
            f"The Ray cluster at {address} does not accept this machine's token, or it has none. "
            f"{_WHERE_TOKEN} For a cluster that takes no token, set RAY_AUTH_MODE=disabled."
        )
    if "ray client connection timeout" in text:  # All that Ray 2.52 says to a wrong token.
        return InputError(
            f"The Ray cluster at {address} does not accept this machine's token, or what listens "
            f"there is not Ray's client server. {_WHERE_TOKEN}"
        )
    return SimulatorUnavailable(
        f"Cannot join the Ray cluster at {address}: {error}\nTo join one, {_HOW_TO_JOIN}, with the "
        "cluster's versions of Ray and Python. Or leave out the address to run on this machine."
    )
