"""Checks of the settings of the levels, made before any simulation is spent."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from subsim_ray.method.steps import Step
from subsim_ray.model.checks import number, one_of, whole
from subsim_ray.model.errors import InputError
from subsim_ray.model.prior import Prior

MAX_SAMPLES = 10_000_000
MAX_VALUES = 200_000_000


def level_shape(n_samples: Any, p0: Any, prior: Prior) -> tuple[int, float]:
    """N and P0, if they give whole chains of whole length."""
    size = whole("n_samples", n_samples, least=2, most=MAX_SAMPLES)
    share = number("p0", p0, low=1e-4, high=0.5)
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
    if set(step) != set(prior):
        raise InputError(
            f"step names {', '.join(map(str, step))}, and must name exactly the parameters: "
            f"{', '.join(prior)}."
        )
    return {name: _by_level(f"step of {name}", step[name]) for name in prior}


def _by_level(name: str, steps: Any) -> list[float]:
    found = [number(name, step, low=0) for step in np.atleast_1d(steps).tolist()]
    if not found or not all(found):
        raise InputError(f"{name} must be above 0, for each level or once for all of them.")
    return found
