"""Checks of single values that users pass."""

import math
import numbers
import re
from typing import Any

from subsim_ray.model.errors import InputError
from subsim_ray.model.spelling import did_you_mean

_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400}
_PART = r"(\d+(?:\.\d+)?) ?(s(?:ec(?:ond)?s?)?|m(?:in(?:ute)?s?)?|h(?:ours?)?|d(?:ays?)?) ?"


def whole(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    """`value` as an int. 1e4 is a fair way to write one."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not real or not least <= value < math.inf or value > most or value != int(value):
        span = f"of at least {least}" if math.isinf(most) else f"from {least} to {most:,}"
        raise InputError(f"{name} must be a whole number {span}, and is {value!r}.")
    return int(value)


def number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """`value` as a float from `low` to `high`."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not real or not math.isfinite(value) or not low <= value <= high:
        span = "" if math.isinf(low) else f" of at least {low:g}"
        span += "" if math.isinf(high) else f" and at most {high:g}"
        raise InputError(f"{name} must be a finite number{span}, and is {value!r}.")
    return float(value)


def one_of(name: str, value: Any, choices: Any) -> None:
    if value not in list(choices):
        hint = did_you_mean(str(value), [choice for choice in choices if choice])
        listed = ", ".join(repr(choice) for choice in choices)
        raise InputError(f"{name} cannot be {value!r}. {hint}The choices are {listed}.")


def parse_duration(value: object) -> float:
    """Seconds, from a number of them or from text such as "90 min", "1h30m" or "12:00:00"."""
    text = str(value).strip().lower()
    seconds = math.nan
    if re.fullmatch(r"\d+(\.\d*)?(e[-+]?\d+)?", text):
        seconds = float(text)
    elif re.fullmatch(f"({_PART})+", text):
        seconds = sum(float(count) * _SECONDS[unit[0]] for count, unit in re.findall(_PART, text))
    elif clock := re.fullmatch(r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)", text):  # as Slurm writes it
        days, hours, minutes, rest = (float(part or 0) for part in clock.groups())
        seconds = ((days * 24 + hours) * 60 + minutes) * 60 + rest
    if not 0 < seconds < math.inf:
        raise ValueError(f'Give seconds, or a time such as "90 min" or "12:00:00", not {value!r}')
    return seconds


CHANGEABLE = ("simulator", "summary", "distance", "noise", "constraint", "prior")
"""The parts of a problem that are code, for a change in which the user may vouch."""


def changeable(stated: Any, simulator: bool = False) -> frozenset[str]:
    """The parts that `allow_changed` names, with the simulator if its own option is set."""
    if stated is True or stated == "all":
        return frozenset(CHANGEABLE)
    words = stated.replace(",", " ").split() if isinstance(stated, str) else stated or []
    if not isinstance(words, list | tuple | set | frozenset):
        raise InputError(f'allow_changed must be a list such as ["summary"], and is {stated!r}.')
    for word in words:
        one_of("A part in allow_changed", word, CHANGEABLE)
    return frozenset([*words, *["simulator"] * bool(simulator)])
