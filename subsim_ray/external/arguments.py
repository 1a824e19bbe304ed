"""Checks of what users pass to the external simulators."""

import math
import numbers
import os
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from subsim_ray.external.bundle import StrPath, default_target, source_path, with_slashes
from subsim_ray.external.output.readers import checked_pattern
from subsim_ray.model.errors import InputError


def words(argv: Sequence[StrPath]) -> list[str]:
    """The program and its arguments, as text."""
    if isinstance(argv, str | os.PathLike) or not argv:
        raise InputError(
            "Give the program and its arguments as a list, such as ['ccx', '-i', 'beam']. "
            "No shell is used."
        )
    found = [_text(word, "An argument") for word in argv]
    if not found[0]:
        raise InputError("The program's name is empty.")
    return found


def environment(env: Mapping[str, str] | None) -> dict[str, str]:
    """Variables and their values, as text."""
    for name in env or ():
        if not _text(name, "A variable's name") or "=" in name:
            raise InputError(f"{name!r} cannot be the name of an environment variable.")
    return {name: _text(value, f"The variable {name}") for name, value in (env or {}).items()}


def _text(value: Any, what: str) -> str:
    if not isinstance(value, str | os.PathLike | int | float) or "\0" in str(value):
        raise InputError(f"{what} must be text, a path or a number, not {value!r}.")
    return str(value)


def by_target(sources: Mapping[str, StrPath] | Sequence[StrPath], base: Path) -> dict[str, Path]:
    """Paths by their names in the scratch folder."""
    if isinstance(sources, Mapping):
        pairs = [(Path(with_slashes(t)).as_posix(), source) for t, source in sources.items()]
    else:
        listed = [sources] if isinstance(sources, str | os.PathLike) else sources or ()
        pairs = [(default_target(source), source) for source in listed]
    found: dict[str, Path] = {}
    for target, source in pairs:
        path = source_path(source, base)
        if Path(os.path.realpath(base)).is_relative_to(os.path.realpath(path)):
            raise InputError(
                f"{path} holds the study itself, whose results change as it runs. List what the "
                "program needs, or move that into a folder and give {'.': 'its name'}."
            )
        if found.setdefault(target, path) != path:
            raise InputError(
                f"{found[target]} and {path} would both be {target} in the scratch folder. "
                "Name their targets, as {target: source}."
            )
    return found


def delimiters(pair: Sequence[str]) -> tuple[str, str]:
    """What opens and closes a placeholder."""
    if len(pair) != 2 or not all(isinstance(mark, str) and mark.strip() for mark in pair):
        raise InputError(f"`delimiters` must be two texts, such as ['<<', '>>'], not {pair!r}.")
    return pair[0], pair[1]


def exit_codes(codes: Collection[int] | int) -> tuple[int, ...]:
    """The accepted exit codes, in order."""
    listed = [codes] if isinstance(codes, int) else list(codes)
    if not listed or not all(isinstance(code, int) and 0 <= code < 256 for code in listed):
        raise InputError(f"`exit_codes` must list whole numbers from 0 to 255, not {codes!r}.")
    return tuple(sorted(listed))


def patterns(given: Sequence[str]) -> tuple[str, ...]:
    """One regular expression or several."""
    return tuple(map(checked_pattern, [given] if isinstance(given, str) else given))


def timeout(seconds: float | None) -> float | None:
    """A time limit, or None."""
    if seconds is not None and not (isinstance(seconds, numbers.Real) and seconds > 0):
        raise InputError(f"`timeout` must be a positive number of seconds, not {seconds!r}.")
    return seconds


def names(given: Sequence[str], name: str) -> tuple[str, ...]:
    """One name or several, all different."""
    listed = (given,) if isinstance(given, str) else tuple(given)
    if not listed or len(set(listed)) < len(listed) or not all(isinstance(n, str) for n in listed):
        raise InputError(f"`{name}` must list different names, not {given!r}.")
    return listed


def numbers_by_name(given: Mapping[str, float] | None, name: str) -> dict[str, float]:
    """Finite numbers, by names that may be written in any case."""
    if not isinstance(given, Mapping | None):
        raise InputError(f"`{name}` must give a number for each parameter's name, not {given!r}.")
    found: dict[str, float] = {}
    for key, value in (given or {}).items():
        if not (isinstance(value, numbers.Real) and math.isfinite(value)):
            raise InputError(f"`{name}` of {key} must be a finite number, not {value!r}.")
        if str(key).lower() in found:
            raise InputError(f"`{name}` names {key} twice.")
        found[str(key).lower()] = float(value)
    return found
