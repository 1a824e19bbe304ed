"""The files of the study that a control file stands for."""

import csv
import io
import json
import os
import re
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from subsim_ray.study.pest.control import read_control
from subsim_ray.study.pest.inference import Inference, Row, inference_of
from subsim_ray.study.pest.model import SCRIPT, Model, model_of

_PRIORS, _DATA = "study-priors.csv", "study-data.csv"
_PRIOR_COLUMNS = ("name", "distribution", "low", "high", "value", "tied", "scale", "group")
_STUDY = """\
# Made from {control} by `subsim-ray init --from`. Paths are relative to this file.
#     subsim-ray check study.toml     shows the filled input files, the values read, and the cost
#     subsim-ray run study.toml       runs the study; the same command resumes it
#
# Not carried over:
{notes}

# PEST's bounds, as uniform or log-uniform priors, and its fixed and tied parameters.
prior = "{priors}"

# The observations that have a weight. The others are derived quantities.
[observed]
file = "{data}"
columns = ["value"]
names = "name"

# Each sd is 1 / weight. If the weights only balance the groups, put real errors in the table.
[noise]
model = "gaussian"
sd = {{ column = "sd" }}

[sample]
emulate = true             # far fewer runs, for a model that is deterministic
seed = 1
{run_dir}# max_simulations = 2000   # the budget, never exceeded; raise it and run again to go on
# workers = 4              # simulations at once; by default one for each CPU

[simulator]
pest = {argv}
# timeout = "2 h"          # a simulation that takes longer counts as failed
"""


@dataclass(frozen=True)
class Conversion:
    """A study's files by name, what they hold in words, and what could not be carried over."""

    files: dict[str, bytes]
    contents: list[str]
    notes: list[str]


def convert(path: Path, folder: Path) -> Conversion:
    """The study for the control file at `path`, to be written into `folder`."""
    control = read_control(path)
    inference = inference_of(control)
    model = model_of(control, folder, ["study.toml", _PRIORS, _DATA, SCRIPT])
    notes = [_one_line(note) for note in (*model.notes, *inference.notes)]
    wrapped = (textwrap.fill(n, 98, initial_indent="# - ", subsequent_indent="#   ") for n in notes)
    study = _STUDY.format(
        control=_one_line(os.path.relpath(path, folder)),
        notes="\n".join(wrapped),
        priors=_PRIORS,
        data=_DATA,
        argv=_value(model.argv),
        run_dir='run_dir = "study-run"\n' * ("runs" in model.files.values()),  # The model's own.
    )
    texts = {
        "study.toml": study + _simulator_tables(model, inference),
        _PRIORS: _csv(_PRIOR_COLUMNS, inference.priors),
        _DATA: _csv(("name", "value", "sd", "group"), inference.data),
    }
    if model.script is not None:
        texts[SCRIPT] = model.script
    files = {name: text.encode(errors="replace") for name, text in texts.items()}
    return Conversion(files, _contents(inference), notes)


def _contents(inference: Inference) -> list[str]:
    kinds = {"distribution": "to infer", "value": "fixed", "tied": "tied"}
    counts = {words: sum(key in row for row in inference.priors) for key, words in kinds.items()}
    return [
        "parameters: " + ", ".join(f"{count:,} {words}" for words, count in counts.items()),
        f"observations: {len(inference.data):,} as data, {len(inference.derived):,} derived",
    ]


def _simulator_tables(model: Model, inference: Inference) -> str:
    instructions = {k: v if len(v) > 1 else v[0] for k, v in model.instructions.items()}
    tables: list[tuple[str, str, Mapping[str, Any]]] = [
        ("templates", "The model's input files, and their templates.", model.templates),
        ("instructions", "Its output files, and how to read them.", instructions),
        ("files", "What else it gets. Take out what it does not need.", model.files),
        ("scale", "The templates get value * scale + offset.", inference.scale),
        ("offset", "The templates get value * scale + offset.", inference.offset),
    ]
    return "".join(
        f"\n# {comment}\n[simulator.{name}]\n"
        + "".join(f"{_key(key)} = {_value(value)}\n" for key, value in entries.items())
        for name, comment, entries in tables
        if entries
    )


def _key(key: str) -> str:
    return key if re.fullmatch(r"[\w-]+", key, re.ASCII) else _value(key)


def _value(value: Any) -> str:
    """JSON's texts, finite numbers and lists are TOML's too, but for one character."""
    return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")


def _one_line(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)


def _csv(columns: Sequence[str], rows: Sequence[Row]) -> str:
    out = io.StringIO()
    plain = csv.writer(out, lineterminator="\n")
    quoted = csv.writer(out, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    for cells in (columns, *([row.get(column, "") for column in columns] for row in rows)):
        # Without quotes, a name such as %sat would make its row a comment.
        (plain if cells[0][0].isalnum() else quoted).writerow(cells)
    return out.getvalue()
