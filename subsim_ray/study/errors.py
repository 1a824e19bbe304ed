"""Turn the faults that validation finds in a study file into lines that say what to change."""

import typing
from collections.abc import Iterator, Sequence
from typing import Any

from pydantic import BaseModel, ValidationError

from subsim_ray.model.spelling import did_you_mean
from subsim_ray.study.schema import ExperimentTable, StudyFile
from subsim_ray.study.text import StudyText

_MOST = 8
# What other tools, and the paper, call the same things.
_SYNONYMS = {
    **dict.fromkeys(("epsilon", "eps", "minimum_epsilon", "tol"), "tolerance"),
    **dict.fromkeys(("n", "samples", "particles", "population_size"), "n_samples"),
    **dict.fromkeys(("parameters", "params", "variables"), "prior"),
    **dict.fromkeys(("data", "observations"), "observed"),
    **dict.fromkeys(("run", "settings", "options", "sampler"), "sample"),
    **dict.fromkeys(("cores", "n_jobs", "processes"), "workers"),
    **{"model": "simulator", "path": "file", "budget": "max_simulations"},
}
_EXAMPLES = {
    "prior": 'Add [prior] with a line such as x = { distribution = "uniform", low = 0, high = 1 }',
}


def explain(error: ValidationError, text: StudyText) -> str:
    """One line for each faulty key, with its line in the file."""
    faults = error.errors(include_url=False)
    # A value that fits no member of a union is reported once for each member.
    by_key: dict[tuple[Any, ...], list[Any]] = {}
    for fault in faults:
        by_key.setdefault(_keys(fault, text.content), []).append(fault)
    lines = [f"{text.place(keys)}: {_message(keys, found)}" for keys, found in by_key.items()]
    # A misspelt or misplaced key is also a missing one, which needs no line of its own.
    unknown = " ".join(line for line in lines if "Did you mean" in line or "belongs" in line)
    absent = [
        found[0]["type"] == "missing" and f"'{keys[-1]}'" in unknown
        for keys, found in by_key.items()
    ]
    lines = [line for line, repeated in zip(lines, absent, strict=True) if not repeated]
    more = [f"... and {len(lines) - _MOST} more."] * (len(lines) > _MOST)
    return "\n".join(lines[:_MOST] + more)


def _keys(fault: Any, content: Any) -> tuple[Any, ...]:
    """The part of a fault's location that is written in the file, and the key that is missing."""
    keys = []
    for key in fault["loc"]:
        if isinstance(content, dict) and key in content:
            keys.append(key)
            content = content[key]
        elif isinstance(content, list) and isinstance(key, int):
            content = content[key]
    return (*keys, fault["loc"][-1]) if fault["type"] == "missing" else tuple(keys)


def _message(keys: tuple[Any, ...], faults: list[Any]) -> str:
    fault = faults[0]
    table = f" in [{'.'.join(keys[:-1])}]" if len(keys) > 1 else ""
    if fault["type"] == "extra_forbidden":
        return f"Unknown key '{keys[-1]}'{table}. {_cure(keys)}".rstrip()
    if fault["type"] == "missing":
        return f"The key '{keys[-1]}' is missing{table}. {_EXAMPLES.get(keys[-1], '')}".rstrip()
    name = ".".join(keys)
    if fault["type"] == "value_error":
        return f"{name}{': ' * bool(name)}{fault['ctx']['error']}."
    if fault["type"] == "too_short":
        return f"{name} is empty. {_EXAMPLES.get(name, '')}".rstrip()
    wanted = " or ".join(dict.fromkeys(_wanted(each) for each in faults))
    return f"{name} must be {wanted}, not {fault['input']!r:.60}."


def _wanted(fault: Any) -> str:
    kinds = {"int": "a whole number", "float": "a number", "bool": "true or false"}
    kinds |= {"string": "text in quotes", "list": "a list", "dict": "a table", "model": "a table"}
    said = str(fault["msg"]).removeprefix("Input should be ")
    return kinds.get(fault["type"].split("_")[0], said)


def _cure(keys: Sequence[str]) -> str:
    key, here = keys[-1], tuple(keys[:-1])
    tables = dict(_tables(StudyFile, ()))
    # An experiment's tables go under its name, and are no home for a key from elsewhere.
    tables = {path: names for path, names in tables.items() if path[:1] != ("experiments",)}
    if here[:1] == ("experiments",):
        own = dict(_tables(ExperimentTable, ()))[here[2:]]
        return did_you_mean(key, own) or f"The keys are: {', '.join(own)}."
    known = tables.get(here, [])
    if homes := [path for path, names in tables.items() if key in names and path != here]:
        if () in homes:
            return "It belongs at the top of the file, above the first [table]."
        if key != "model":
            # Of several, the method's table is the likeliest.
            home = min(homes, key=lambda path: (path[0] in ("simulator", "observed"), len(path)))
            return f"It belongs in [{'.'.join(home)}]."
    synonym = _SYNONYMS.get(key.lower())
    return did_you_mean(synonym if synonym in known else key, known) or (
        f"The keys are: {', '.join(known)}."
    )


def _tables(annotation: Any, path: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], list[str]]]:
    """Every table of the schema, with its keys."""
    if typing.get_origin(annotation):
        for argument in typing.get_args(annotation):
            yield from _tables(argument, path)
    elif isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield path, list(annotation.model_fields)
        for name, field in annotation.model_fields.items():
            yield from _tables(field.annotation, (*path, name))
