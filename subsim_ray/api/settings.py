"""Checks that take more than an option's bounds, made before any simulation is spent."""

import math
import re
import secrets
from collections.abc import Mapping
from typing import Any

import numpy as np

from subsim_ray.api.options import DEFAULTS, MAX_SAMPLES, checked
from subsim_ray.engine.request import Resources
from subsim_ray.method.steps import Step
from subsim_ray.method.subsim.method import CHAINS_A_WORKER
from subsim_ray.model.checks import number, one_of
from subsim_ray.model.errors import InputError
from subsim_ray.model.prior import Prior
from subsim_ray.model.problem import Problem

MAX_VALUES = 200_000_000
_LEVELS_TO_AFFORD = 7  # With P0 = 0.2, such a budget reaches a probability of 1e-5.


def chosen_seed(seed: int | None) -> int:
    """The user's seed, or a fresh one that fits any JSON reader's integers."""
    return secrets.randbits(48) if seed is None else int(checked("seed", seed))


def least_tolerance(problem: Problem) -> float | None:
    """Only a distance of the user's own may be negative."""
    return 0 if isinstance(problem.distance, str) else None


def plain_level_size(p0: Any, parallel: int, budget: int | None) -> int | None:
    """N for levels that are not refined, if `parallel` wants more than the usual."""
    length = round(1 / checked("p0", p0))
    size = min(CHAINS_A_WORKER * parallel * length, (budget or math.inf) / _LEVELS_TO_AFFORD)
    size = int(min(size, MAX_SAMPLES) // length * length)
    return size if parallel > 1 and size > DEFAULTS["n_samples"] else None


def level_shape(n_samples: Any, p0: Any, prior: Prior) -> tuple[int, float]:
    """N and P0, if they give whole chains of whole length."""
    size = checked("n_samples", DEFAULTS["n_samples"] if n_samples is None else n_samples, low=2)
    share = checked("p0", p0)
    length = round(1 / share)
    if abs(length * share - 1) > 2e-3:
        low = int(1 / share)
        raise InputError(
            f"1/p0 is the length of a chain, so it must be a whole number. The nearest values to "
            f"p0={p0} are {1 / (low + 1):.4g} and {1 / low:.4g}."
        )
    if size % length or size < 2 * length:
        below = size // length * length
        near = [n for n in (below, below + length) if n >= 2 * length] or [2 * length]
        raise InputError(
            f"n_samples × p0 is the number of chains, so it must be a whole number of at least 2. "
            f"With p0={p0}, the nearest to n_samples={size}: {' or '.join(map(str, near))}."
        )
    if size * prior.dimension > MAX_VALUES:
        raise InputError(
            f"{size:,} samples of {prior.dimension:,} dimensions are more than the limit of "
            f"{MAX_VALUES:,} values a level. Lower n_samples."
        )
    return size, 1 / length


def step_rule(step: Any, prior: Prior) -> Step:
    """The step rule as plain values."""
    if isinstance(step, str):
        one_of("step", step, ("auto", "paper"))
        return step
    if not isinstance(step, Mapping):
        return _by_level("step", step)
    names = [parameter.name for parameter in prior.layout]
    if set(step) != set(names):
        raise InputError(
            f"step names {', '.join(map(str, step))}, and must name exactly the parameters: "
            f"{', '.join(names)}."
        )
    return {name: _by_level(f"step of {name}", step[name]) for name in names}


def _by_level(name: str, steps: Any) -> list[float]:
    found = [number(name, step, low=0) for step in np.atleast_1d(steps).tolist()]
    if not found or not all(found):
        raise InputError(f"{name} must be above 0, for each level or once for all of them.")
    return found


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
