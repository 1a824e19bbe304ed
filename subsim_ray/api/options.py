"""The options that every method shares, and the checks of what users pass."""

import os
import re
import secrets
from collections.abc import Callable, Mapping
from typing import Any, TypedDict

from subsim_ray.engine.progress import Progress
from subsim_ray.engine.request import Resources
from subsim_ray.model.checks import number, one_of, whole
from subsim_ray.model.errors import InputError


class RunOptions(TypedDict, total=False):
    """Where and how a run is carried out. None of it changes a simulation's answer."""

    run_dir: str | os.PathLike[str] | None
    backend: str
    workers: int | None
    address: str | None
    progress: bool | Callable[[Progress], None] | None
    max_time: float | None
    on_failure: str | None
    resources: Mapping[str, Any] | None
    keep_outputs: bool
    allow_changed_simulator: bool
    dashboard: bool


def chosen_seed(seed: int | None) -> int:
    """The user's seed, or a fresh one that fits any JSON reader's integers."""
    return secrets.randbits(48) if seed is None else whole("seed", seed, least=0)


def check_options(options: RunOptions) -> None:
    for name in options:
        one_of("An option's name", name, list(RunOptions.__annotations__))
    one_of("backend", options.get("backend", "ray"), ("ray", "serial"))
    one_of("on_failure", options.get("on_failure"), (None, "raise", "reject"))
    if options.get("workers") is not None:
        whole("workers", options["workers"])
    if options.get("max_time") is not None:
        number("max_time (in seconds)", options["max_time"], low=0)
    if options.get("backend") == "serial" and options.get("address"):
        raise InputError('backend="serial" runs in this process. Leave it out, or `address`.')
    if options.get("keep_outputs") and options.get("run_dir") is None:
        raise InputError("keep_outputs keeps them in the run folder. Give a run_dir.")


def read_resources(stated: Mapping[str, Any] | None) -> Resources:
    """Any key other than cpus, gpus, memory and custom names a custom resource."""
    if not isinstance(stated or {}, Mapping):
        raise InputError(f'resources must be a dict such as {{"cpus": 4}}, and is {stated!r}.')
    rest = dict(stated or {})
    for name in rest:
        meant = re.fullmatch(r"(?:num_)?(cpu|gpu|mem)(?:s|ory)?", str(name).lower())
        if meant and name not in ("cpus", "gpus", "memory"):
            one_of("A key of resources", name, ("cpus", "gpus", "memory"))
    cpus, gpus = _amount("cpus", rest.pop("cpus", 1)), _amount("gpus", rest.pop("gpus", 0))
    memory = _bytes(rest.pop("memory", 0))
    rest |= rest.pop("custom", {})
    if not cpus:
        raise InputError("resources: cpus must be above 0. For a light task, give a fraction.")
    return Resources(cpus, gpus, memory, {name: _amount(name, rest[name]) for name in rest})


def _amount(name: str, value: Any) -> float:
    amount = number(f"resources: {name}", value, low=0)
    if amount > 1 and amount != int(amount):
        raise InputError(f"resources: {name} is {value}, and Ray takes fractions only below 1.")
    return amount


def _bytes(memory: Any) -> float:
    if not isinstance(memory, str):
        if 0 < number("resources: memory", memory, low=0) < 1e6:
            raise InputError(f'resources: memory is in bytes. Did you mean "{memory} GB"?')
        return float(memory)
    match = re.fullmatch(r"\s*(\d+\.?\d*)\s*([KMGT])(I?)B?\s*", memory.upper())
    if not match:
        raise InputError(f'resources: memory is {memory!r}. Give bytes, or text such as "4 GB".')
    return float(match[1]) * float((1024 if match[3] else 1000) ** ("KMGT".index(match[2]) + 1))
