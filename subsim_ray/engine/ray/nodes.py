"""Asking a cluster's nodes whether they can run this package, before any simulation is spent."""

import contextlib
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from subsim_ray._version import __version__
from subsim_ray.engine.ray import capacity
from subsim_ray.engine.request import Resources
from subsim_ray.model.errors import SimulatorUnavailable

_PATIENCE = 30.0
_asked: set[tuple[str, str]] = set()


def on_node(node_id: str) -> dict[str, Any]:
    """The options of a task or an actor that runs on this node or fails.

    Not `label_selector`, which some releases of Ray accept and ignore.
    """
    return {"scheduling_strategy": NodeAffinitySchedulingStrategy(node_id, soft=False)}


def check_nodes(needs: Resources) -> None:
    """Refuse a cluster in which a node that would get work lacks a package.

    A node that is slow to answer, or joins later, is taken on trust.
    """

    def lacking(version: str) -> list[str]:  # Nested, so that it travels without this package.
        import importlib
        import importlib.util

        names = ("subsim_ray", "numpy", "scipy", "cloudpickle")
        missing = [name for name in names if importlib.util.find_spec(name) is None]
        if not missing and importlib.import_module("subsim_ray").__version__ != version:
            return [f"subsim_ray {version} (it has another release)"]
        return missing

    context, remote = ray.get_runtime_context(), ray.util.client.ray.is_connected()
    job, here = context.get_job_id(), None if remote else context.get_node_id()
    questions = {}
    for node in ray.nodes():
        key = node["NodeID"]
        drives = remote and "node:__internal_head__" in node["Resources"]
        works = node["Alive"] and (drives or capacity.slots(needs, [node["Resources"]]))
        if works and key != here and (job, key) not in _asked:
            there = ray.remote(num_cpus=0, max_retries=0, **on_node(key))
            questions[there(lacking).remote(__version__)] = node
    if not questions:
        return
    answered, _ = ray.wait(list(questions), num_returns=len(questions), timeout=_PATIENCE)
    for question, node in questions.items():
        with contextlib.suppress(ray.exceptions.RayError):  # The run copes with a lost node.
            if question in answered and (missing := ray.get(question)):
                raise SimulatorUnavailable(_advice(node["NodeManagerHostname"], missing))
        _asked.add((job, node["NodeID"]))


def _advice(host: str, missing: list[str]) -> str:
    cure = "Install what is missing on every node."
    if missing[0].startswith("subsim_ray"):
        cure = (
            "Give `address` instead of calling ray.init yourself, and the package is sent to every "
            'node. Or call ray.init(runtime_env={"py_modules": [subsim_ray]}), or install it there.'
        )
    return f"The Ray node on {host} lacks {', '.join(missing)}. {cure}"
