"""Checks that the user's functions take the arguments that they will be called with."""

import inspect
from collections.abc import Sequence
from typing import Any

from subsim_ray.model.errors import InputError


def check_arguments(role: str, function: Any, arguments: Sequence[str]) -> None:
    """Refuse a function that cannot be called with these positional arguments."""
    wanted = f"({', '.join(arguments)})"
    if not callable(function):
        raise InputError(f"The {role} must be a function of {wanted}, and is {function!r}.")
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # Many compiled functions do not tell.
        return
    try:
        signature.bind(*arguments)
    except TypeError:
        raise InputError(
            f"The {role} is called as {role}{wanted}, but takes {signature}. Change its "
            "arguments, or bind the others with functools.partial."
        ) from None


def check_simulator(simulator: Any) -> None:
    check_arguments(
        "simulator", simulator, () if isinstance(simulator, type) else ("params", "rng")
    )
