"""Finding the Ray to run on: the one that is connected, a cluster's, or one of our own."""

import contextlib
import math
import os
import sys
from collections.abc import Iterator

from subsim_ray.engine.embedded import local_ray, ray_session
from subsim_ray.engine.request import Request
from subsim_ray.model.errors import InputError, SimulatorUnavailable


def is_remote(address: str | None) -> bool:
    """Whether the driver, and so the run folder, will be on another machine's disk."""
    ray = sys.modules.get("ray")
    if ray is not None and ray.is_initialized():
        return bool(ray.util.client.ray.is_connected())
    return (address or os.environ.get("RAY_ADDRESS", "")).startswith("ray://")


@contextlib.contextmanager
def connected(request: Request, address: str | None, *, dashboard: bool) -> Iterator[bool]:
    """Be connected to Ray for the block. Yields whether it was started for this run alone."""
    import ray

    from subsim_ray.engine import capacity

    if ray.is_initialized():
        if address not in (None, "auto") and not is_remote(None):
            current = ray.get_runtime_context().gcs_address
            if _plain(str(address)) != _plain(current):
                raise InputError(
                    f"This process is connected to the Ray at {current}, not {address}. Leave out "
                    "`address`, or call ray.shutdown() first."
                )
        yield False
        return
    address = address or os.environ.get("RAY_ADDRESS") or "local"
    if address != "local":
        with _joined(address):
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


@contextlib.contextmanager
def _joined(address: str) -> Iterator[None]:
    if address.startswith(("http://", "https://")):
        raise InputError(
            f"{address} is the address of Ray's Jobs API, which `subsim-ray submit` takes. To join "
            'a cluster, give "auto" or HOST:6379 on one of its nodes, or ray://HOST:10001. '
            "(The address may come from RAY_ADDRESS.)"
        )
    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(ray_session(address=address))
        except Exception as error:
            raise SimulatorUnavailable(
                f"Cannot join the Ray cluster at {address}: {error}\nCheck the address and "
                "RAY_AUTH_TOKEN, or leave out the address to run on this machine."
            ) from error
        yield


def _plain(address: str) -> str:
    return address.replace("localhost", "127.0.0.1")
