"""Keeping a command's output off the files of a study, without loading the user's code."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from subsim_ray.model.errors import InputError
from subsim_ray.study.text import read_study_text, study_path

_FOLDER_KEYS = {"files", "include"}  # These may name whole folders, and the second patterns.
_LEVELS = 3  # A study lies two folders above its usual run folder, and its data often one below.


def spare_inputs(output: Path | None, source: Path) -> None:
    """Refuse an `output` that a study names. `source` is the study or run folder at hand.

    A run folder does not know its study, so those that lie about it or about `output` count too.
    """
    if output is None or not (target := output.expanduser()).is_file():
        return
    folders = [Path(), *source.resolve().parents[:_LEVELS], *target.resolve().parents[:_LEVELS]]
    nearby = (study for folder in dict.fromkeys(folders) for study in folder.glob("*.toml"))
    for study in dict.fromkeys([study_path(source), *nearby]):
        if _names(study, target.resolve()):
            raise InputError(
                f"{output} is one of the files of {study}, and was left as it is. Choose "
                "another name for the output."
            )


def _names(study: Path, target: Path) -> bool:
    try:
        content = read_study_text(study).content
    except InputError:
        return False
    for keys, text in _texts(content, ()) if "prior" in content else ():
        with contextlib.suppress(OSError, ValueError, RuntimeError, NotImplementedError):
            path = (study.parent / Path(text).expanduser()).resolve()
            if path.is_file() and path.samefile(target):
                return True
            if _FOLDER_KEYS.intersection(keys):
                found = [path] if path.exists() else [p.resolve() for p in study.parent.glob(text)]
                if any(each == target or each in target.parents for each in found):
                    return True
    return False


def _texts(value: Any, keys: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], str]]:
    """Each text in a study, any of which may be a path, with the keys that lead to it."""
    if isinstance(value, str):
        yield keys, value
    elif isinstance(value, dict):
        for key, part in value.items():
            yield from _texts(part, (*keys, key))
    elif isinstance(value, list):
        for part in value:
            yield from _texts(part, keys)
