"""All that the engine needs to know to make a run."""

import secrets
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from subsim_ray.method.machine import Limits, Method
from subsim_ray.store.description import Description
from subsim_ray.store.lock import Owner


@dataclass(frozen=True)
class Resources:
    """What one simulation needs."""

    cpus: float = 1
    gpus: float = 0
    memory: float = 0
    """In bytes."""
    custom: Mapping[str, float] = field(default_factory=dict)

    def by_ray_name(self) -> dict[str, float]:
        needs = {"CPU": self.cpus, "GPU": self.gpus, "memory": self.memory, **self.custom}
        return {name: amount for name, amount in needs.items() if amount}


@dataclass(frozen=True)
class Policy:
    """How a worker treats each call of the simulator."""

    on_failure: str | None = None
    keep_outputs: bool = False
    deadline: float | None = None
    """No simulation starts after this time, in seconds since the epoch."""


@dataclass(frozen=True)
class Request:
    method: Method
    goal: Limits
    description: Description
    folder: Path
    temporary: bool = False
    """The user gave no run folder, so this one is kept only if the run is cut short."""
    inherited: frozenset[str] = frozenset()
    """Settings that the user left open: a resumed run takes them from its folder."""
    allow_changed: frozenset[str] = frozenset()
    retry_failed: bool = False
    name: str = field(default_factory=lambda: secrets.token_hex(8))
    """Tells a restarted driver from a new call, so that `retry_failed` acts once."""
    policy: Policy = field(default_factory=Policy)
    resources: Resources = field(default_factory=Resources)
    workers: int | None = None
    owner: Owner = field(default_factory=Owner)
