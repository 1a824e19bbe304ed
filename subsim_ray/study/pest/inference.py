"""What a control file says of parameters and observations, as priors and data."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from subsim_ray.model.errors import InputError
from subsim_ray.model.numbers import parse_number
from subsim_ray.model.spelling import listed
from subsim_ray.study.pest.control import Control
from subsim_ray.study.records import Record

Row = dict[str, Any]

_WIDEST = 1e10
"""A ratio of bounds, or a bound, from which on they are likely just a fence. A judgement."""
_SD = "standard_deviation"
_FORMULA = re.compile(r"[-+=@].*[(|!]")
_INEQUALITIES = ("less", "greater", "<@", ">@")
_SHORT_INEQUALITIES = ("l_", "g_")
_CARRIED_SECTIONS = (
    *("control data", "parameter data", "observation data", "observation groups"),
    *("model command line", "model input", "model output", "model input/output"),
    "prior information",
)
_OPTIONS_THAT_MATTER = {
    "parcov": "the prior's covariance. The priors here are independent",
    "obscov": "the noise's covariance. The errors here are independent",
    "par_sigma_range": "which makes normal priors of the bounds",
    "tie_by_group": "so the members of a group vary apart. Tie them in the table of priors",
    "additional_ins_delimiters": "so only blanks, tabs and commas end a number",
}
_ENSEMBLES = re.compile(r"(ies|da)_(par(ameter)?|obs(ervation)?|weight)s?_en(semble)?")


@dataclass
class Inference:
    """The rows of the two tables, the parameters' scales and offsets, and what is left behind."""

    priors: list[Row] = field(default_factory=list)
    data: list[Row] = field(default_factory=list)
    derived: list[str] = field(default_factory=list)
    scale: dict[str, float] = field(default_factory=dict)
    offset: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def inference_of(control: Control) -> Inference:
    """Bounds as priors, and weights as 1 / sd."""
    found = Inference()
    _add_priors(_by_name(control.parameters, "parnme"), found)
    _add_data(_by_name(control.observations, "obsnme"), control, found)
    found.notes += _left_behind(control)
    return found


def _by_name(records: Sequence[Record], key: str) -> dict[str, Record]:
    named: dict[str, Record] = {}
    for record in records:
        name = _name(record, key)
        if named.setdefault(name, record) is not record:
            raise InputError(f"{record.where}: {name} is listed twice.")
    return named


def _name(record: Record, key: str) -> str:
    name = record.text(key).lower()
    if _FORMULA.match(name) or not name.isprintable():
        raise InputError(
            f"{record.where}: {name!r} has an invisible character, or a spreadsheet would take "
            "it for a formula. Rename it."
        )
    return name


def _group(record: Record, key: str) -> str:
    return _name(record, key) if key in record.cells else ""


def _add_priors(records: dict[str, Record], found: Inference) -> None:
    for name, record in records.items():
        found.priors.append(
            {"name": name, "group": _group(record, "pargp")} | _prior(record, records)
        )
        if (scale := record.number("scale", 1.0)) != 1:
            found.scale[name] = scale
        if offset := record.number("offset", 0.0):
            found.offset[name] = offset
    found.priors.sort(key=lambda row: "tied" in row)  # A tie follows its parent.
    adjustable = [row for row in found.priors if "distribution" in row]
    if not adjustable:
        raise InputError("Every parameter is fixed or tied, so there is nothing to infer.")
    if wide := [row["name"] for row in adjustable if _is_wide(row)]:
        found.notes.append(
            f"The bounds of {listed(wide, 3)} are very wide. They are priors now, and the model "
            "will be run all over them: narrow them to what is plausible."
        )
    if spread := [row["name"] for row in adjustable if _has(records[row["name"]], _SD)]:
        found.notes.append(f"The {_SD} of {listed(spread, 3)}: the priors are flat between bounds.")


def _transform(record: Record) -> str:
    transform = record.text("partrans").lower()
    if transform not in ("none", "log", "fixed", "tied"):
        raise InputError(f"{record.where}: partrans is none, log, fixed or tied, not {transform}.")
    return transform


def _prior(record: Record, records: dict[str, Record]) -> Row:
    start = record.number("parval1")
    if _transform(record) == "fixed":
        return {"value": start}
    if _transform(record) == "tied":
        name = record.cells.get("partied", "").lower()
        parent = records.get(name)
        if parent is None or _transform(parent) == "tied" or not parent.number("parval1"):
            raise InputError(
                f"{record.where}: a tied parameter needs a parent that is not tied itself, and "
                f"whose initial value is not 0. It has {name or 'none'}."
            )
        return {"tied": name, "scale": start / parent.number("parval1")}
    low, high = record.number("parlbnd"), record.number("parubnd")
    is_log = _transform(record) == "log"
    if low > high or (is_log and low <= 0):
        raise InputError(
            f"{record.where}: the bounds {low:g} and {high:g} must be in order, and above 0 for "
            "a log parameter."
        )
    if low == high:
        return {"value": low}
    return {"distribution": "loguniform" if is_log else "uniform", "low": low, "high": high}


def _is_wide(row: Row) -> bool:
    is_log = row["distribution"] == "loguniform"
    return bool((row["high"] / row["low"] if is_log else row["high"] - row["low"]) >= _WIDEST)


def _has(record: Record, key: str) -> bool:
    """PEST++ passes over an optional cell that holds no number."""
    value = parse_number(record.cells.get(key, ""))
    return value is not None and math.isfinite(value)


def _add_data(records: dict[str, Record], control: Control, found: Inference) -> None:
    unused: dict[str, list[str]] = {}
    own_sd = []
    for name, record in records.items():
        weight = record.number("weight")
        if weight < 0:
            raise InputError(f"{record.where}: the weight of {name} is negative.")
        if not weight:
            found.derived.append(name)
        elif role := _other_role(record, control):
            found.derived.append(name)
            unused.setdefault(role, []).append(name)
        else:
            sd = record.number(_SD) if _has(record, _SD) else 1 / weight
            if not 0 < sd < math.inf:
                raise InputError(f"{record.where}: the sd of {name} would be {sd:g}.")
            own_sd += [name] * _has(record, _SD)
            row = {"name": name, "value": record.number("obsval"), "sd": sd}
            found.data.append(row | {"group": _group(record, "obgnme")})
    if not found.data:
        raise InputError(f"{control.path}: no measurement has a weight above 0.")
    found.notes += [
        f"The values and weights of {listed(names, 3)}, which are {role}. They are derived "
        "quantities."
        for role, names in unused.items()
    ]
    if own_sd:
        found.notes.append(f"The weights of {listed(own_sd, 3)}: their {_SD} is the noise's sd.")


def _other_role(record: Record, control: Control) -> str | None:
    """What an observation with a weight is, if it is no measurement."""
    group, mode = _group(record, "obgnme"), control.settings.get("pestmode", "").lower()
    if group.startswith("regul") and mode.startswith("regul"):
        return "regularisation"
    if group == "predict" and mode.startswith("predict"):
        return "the prediction"
    prefixes = _INEQUALITIES + _SHORT_INEQUALITIES * control.is_plus
    if group.startswith(prefixes) or _has(record, "less_than") or _has(record, "greater_than"):
        return "inequalities"
    return None


def _left_behind(control: Control) -> Iterator[str]:
    if count := control.n_equations:
        yield (
            f"Prior information ({count:,} equation{'s' * (count != 1)}). Where it says more "
            "than the bounds do, put that into the priors."
        )
    groups = [line.split() for line in control.sections.get("observation groups", [])]
    if named := [g[0] for g in groups if any(parse_number(word) is None for word in g[1:])]:
        yield (
            f"The covariance files of the groups {listed(named, 3)}. PEST ignores the weights of "
            "such a group, and they are used here."
        )
    for option, value in control.settings.items():
        if option in _OPTIONS_THAT_MATTER and value.lower() != "false":
            yield f"The option {option}, {_OPTIONS_THAT_MATTER[option]}."
        elif _ENSEMBLES.fullmatch(option):
            yield f"The ensemble {value} ({option})."
    for key, records in (("npar", control.parameters), ("nobs", control.observations)):
        if (stated := parse_number(control.settings.get(key, ""))) not in (None, len(records)):
            yield f"{key.upper()} is {stated:g}, but {len(records):,} are listed, and all are used."
    others = "".join(f", * {title}" for title in control.sections if title not in _CARRIED_SECTIONS)
    yield f"What only steers PEST's own search: initial values, * control data{others}."
