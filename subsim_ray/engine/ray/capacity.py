"""How many simulations a Ray cluster can run at once."""

import math
from collections.abc import Mapping

import ray

from subsim_ray.engine.request import Resources


def node_resources() -> list[Mapping[str, float]]:
    return [node["Resources"] for node in ray.nodes() if node["Alive"]]


def slots(needs: Resources, nodes: list[Mapping[str, float]]) -> int:
    wanted = needs.by_ray_name().items()
    return sum(
        min(math.floor(node.get(name, 0) / amount + 1e-9) for name, amount in wanted)
        for node in nodes
    )


def shortfall(needs: Resources, nodes: list[Mapping[str, float]]) -> str:
    """Why no node can run a simulation."""
    wanted = needs.by_ray_name()
    most = {name: max((node.get(name, 0) for node in nodes), default=0) for name in wanted}
    return (
        f"No Ray node has what one simulation asks for: {_listed(wanted)}. "
        f"The most that any node has: {_listed(most)}."
    )


def _listed(amounts: Mapping[str, float]) -> str:
    return ", ".join(
        f"memory {amount / 1e9:.3g} GB" if name == "memory" else f"{name} {amount:g}"
        for name, amount in amounts.items()
    )
