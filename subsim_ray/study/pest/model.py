"""How a control file runs its model, as the keys of `[simulator]`."""

import os
import re
import shlex
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath

from subsim_ray.external.bundle import read_source
from subsim_ray.external.child.program import lacks_interpreter
from subsim_ray.model.errors import InputError
from subsim_ray.study.pest.control import Control, words_of
from subsim_ray.study.pest.paths import on_disk
from subsim_ray.study.records import Record

SCRIPT = "study-model.sh"

_NEEDS_A_SHELL = re.compile(r"[<>|&;$`*?(){}~\\]|^\w+=")
_PATH = re.compile(r""""[^"]*"|[^\s"'<>|&;=]+""")
_FOR_WINDOWS = re.compile(r"\S+\.(bat|cmd|exe)\b", re.IGNORECASE)
# What PEST writes beside `case.pst`, as far as no model would have an input of that name.
_PRODUCTS = (".jco", ".jcb", ".rns", ".rnj", ".rei", ".rmr", ".seo", ".iobj", ".ipar", ".isen")


@dataclass(frozen=True)
class Model:
    """Targets are paths in the scratch folder, and sources start from the study's folder."""

    argv: list[str]
    script: str | None
    """The text of `SCRIPT`, if the model needs a shell, which PEST always gives it."""
    templates: dict[str, str]
    instructions: dict[str, list[str]]
    files: dict[str, str]
    notes: list[str]


def model_of(control: Control, study_folder: Path, own_files: Collection[str]) -> Model:
    """The model of a study in `study_folder`, whose `own_files` the model does not get."""
    home, study_folder = control.path.parent.resolve(), study_folder.resolve()
    commands, notes = _commands(control, home)
    inputs = [_pair(record, home) for record in control.templates]
    outputs = [_pair(record, home) for record in control.instructions]
    written = [target for _, target in (*inputs, *outputs)]
    named = (word for line in commands for word in words_of(line) if word.startswith("../"))
    reached = [*written, *(_normal(home / word) for word in named)]
    # The scratch folder stands for the lowest folder that holds all that the model reaches.
    root = Path(os.path.commonpath([home, *(path.parent for path in reached)]))

    def source(path: Path) -> str:
        return os.path.relpath(path, study_folder)

    templates: dict[str, str] = {}
    for record, (template, target) in zip(control.templates, inputs, strict=True):
        if templates.setdefault(os.path.relpath(target, root), source(template)) != source(
            template
        ):
            raise InputError(f"{record.where}: {target.name} has a template already.")
    instructions: dict[str, list[str]] = {}
    for instruction, target in outputs:
        instructions.setdefault(os.path.relpath(target, root), []).append(source(instruction))

    kept_back = {*written, *(path for path, _ in (*inputs, *outputs))}
    kept_back |= {table.parent.resolve() / table.name for table in control.tables}
    kept_back |= {(home / control.path.name).with_suffix(suffix) for suffix in _PRODUCTS}
    kept_back |= {home / name for name in own_files}
    sent = list(_entries(home, study_folder))
    for branch in dict.fromkeys(_branch(p, home) for p in reached if not p.is_relative_to(home)):
        sent += _entries(branch, study_folder) if study_folder.is_relative_to(branch) else [branch]
    files = {
        os.path.relpath(path, root): source(path)
        for path in sent
        if path not in kept_back and path.exists() and path.suffix.lower() != ".pst"
    }
    if root == home and len(commands) == 1 and _runs_without_shell(commands[0], home):
        return Model(words_of(commands[0]), None, templates, instructions, files, notes)
    start = [] if root == home else [f"cd {shlex.quote('./' + os.path.relpath(home, root))}"]
    lines = ["#!/bin/sh", "set -e", *start, 'PATH="$PWD:$PATH"', *commands, ""]
    return Model(["sh", SCRIPT], "\n".join(lines), templates, instructions, files, notes)


def _commands(control: Control, home: Path) -> tuple[list[str], list[str]]:
    """The lines to run in order, and what the user should know about them."""
    lines, notes = control.commands, []
    # PEST++ runs every line. PEST runs the first, and others for derivatives where DERCOM says.
    if len(lines) > 1 and any(row.number("dercom", 1) > 1 for row in control.parameters):
        notes.append("The commands after the first, which DERCOM marks as for derivatives.")
        lines = lines[:1]
    lines = [_PATH.sub(lambda word: _respelt(word[0], home), line) for line in lines]
    notes += [
        f"{found[0]} is for Windows. Put what runs the model on the workers in its place."
        for line in lines
        if (found := _FOR_WINDOWS.match(line))
    ]
    return lines, notes


def _respelt(word: str, home: Path) -> str:
    """A word of a command, as the disk spells it if it starts with something that is there."""
    bare = word.strip('"')
    path = on_disk(bare, home)
    is_path = "." in bare or "\\" in bare
    if not is_path or path.startswith("/") or not os.path.lexists(home / path.partition("/")[0]):
        return word
    here = "./" * bare.startswith(("./", ".\\"))
    return word.replace(bare, here + path + "/" * bare.endswith(("/", "\\")))


def _runs_without_shell(line: str, home: Path) -> bool:
    if _NEEDS_A_SHELL.search(line) or re.search(r"""\S["']\S""", line):
        return False
    program = home / words_of(line)[0]
    is_own = not Path(words_of(line)[0]).is_absolute() and os.path.isfile(program)  # noqa: PTH113
    return not (is_own and lacks_interpreter(read_source(program, "program")))


def _pair(record: Record, home: Path) -> tuple[Path, Path]:
    """A template or instruction file, and the model's file that goes with it."""
    own, models = record.text("pest_file"), record.text("model_file")
    if PureWindowsPath(models).root:
        raise InputError(
            f"{record.where}: {models} is an absolute path, which simulations that run side by "
            "side cannot share. Make it relative, here and for the model."
        )
    path = _normal(home / on_disk(own, home))
    if not os.path.isfile(path):  # noqa: PTH113 (Path raises on a name that is too long.)
        raise InputError(f"{record.where}: there is no file {own} in {home}.")
    return path, _normal(home / on_disk(models, home))


def _normal(path: Path) -> Path:
    return Path(os.path.normpath(path))


def _branch(path: Path, home: Path) -> Path:
    """The highest folder or file on the way to `path` that does not hold `home`."""
    return next((p for p in (*reversed(path.parents), path) if not home.is_relative_to(p)), home)


def _entries(folder: Path, study_folder: Path) -> Iterator[Path]:
    """What is in a folder, but for hidden files and studies' folders, which change as they run."""
    for path in sorted(folder.iterdir()):
        is_study = path == study_folder or any(path.glob("study.toml"))
        is_run = path.name == "runs" and any(path.glob("study*"))
        if path.name.startswith((".", "__pycache__")) or is_study or is_run:
            continue
        if study_folder.is_relative_to(path) or any(path.rglob("study.toml")):
            yield from _entries(path, study_folder)
        else:
            yield path
