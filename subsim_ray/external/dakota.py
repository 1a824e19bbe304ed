"""Analysis drivers written for Dakota's fork interface."""

import json
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from subsim_ray.external import arguments
from subsim_ray.external.bundle import StrPath, inner_path
from subsim_ray.external.child.program import lacks_interpreter
from subsim_ray.external.command import Command, Filled
from subsim_ray.external.output import tokens
from subsim_ray.external.output.readers import Reader
from subsim_ray.external.output.tokens import Unreadable
from subsim_ray.external.templates import InputFile
from subsim_ray.external.values import Value, Values
from subsim_ray.model.checks import one_of, whole
from subsim_ray.model.errors import InputError
from subsim_ray.model.numbers import parse_number
from subsim_ray.model.types import Floats

_APREPRO_TAGS = {
    "variables": "DAKOTA_VARS",
    "functions": "DAKOTA_FNS",
    "derivative_variables": "DAKOTA_DER_VARS",
    "analysis_components": "DAKOTA_AN_COMPS",
    "eval_id": "DAKOTA_EVAL_ID",
    "metadata": "DAKOTA_METADATA",
}
# Dakota would take these for labels: asterisks, a decimal comma, fields that touch.
_BROKEN_NUMBER = re.compile(r"(?=.*[.,*])[-+.,*\deEdD]+")


@dataclass(frozen=True)
class _Parameters:
    """Dakota's parameters file, laid out as strictly as `dakota.interfacing` wants it."""

    format: str
    variables: tuple[str, ...] | None
    responses: tuple[str, ...]
    components: tuple[str, ...]
    seed_name: str | None
    driver: str

    def render(self, values: Values) -> bytes:
        # Dakota calls the elements of a vector x_1, x_2 and so on.
        variables = {
            _descriptor(label): value for label, value in values.chosen(self.variables).items()
        }
        if self.seed_name:
            variables[self.seed_name] = values.seed
        places = [(i, name) for i, (name, x) in enumerate(variables.items(), 1) if _is_real(x)]
        if self.format == "json":
            return self._json(variables, [place for place, _ in places], values.seed)
        blocks: dict[str, list[tuple[str, Value]]] = {
            "variables": list(variables.items()),
            "functions": [(f"ASV_{i}:{name}", 1) for i, name in enumerate(self.responses, 1)],
            "derivative_variables": [(f"DVV_{k}:{n}", i) for k, (i, n) in enumerate(places, 1)],
            "analysis_components": [
                (f"AC_{i}:{self.driver}", text) for i, text in enumerate(self.components, 1)
            ],
            "eval_id": [],
            "metadata": [],
        }
        lines = []
        for title, rows in blocks.items():
            figure = values.seed if title == "eval_id" else len(rows)
            heading = _APREPRO_TAGS[title] if self.format == "aprepro" else title
            lines.append(self._line(heading, figure))
            lines += [self._line(tag, value) for tag, value in rows]
        return "".join(lines).encode()

    def _json(self, variables: Mapping[str, Value], reals: list[int], seed: int) -> bytes:
        document = {
            "variables": [{"label": name, "value": value} for name, value in variables.items()],
            "responses": [{"label": name, "active_set": 1} for name in self.responses],
            "derivative_variables": reals,
            "analysis_components": [
                {"driver": self.driver, "component": text} for text in self.components
            ],
            "eval_id": str(seed),
            "metadata": [],
        }
        return json.dumps(document, indent=4, sort_keys=True, ensure_ascii=False).encode()

    def _line(self, tag: str, value: Value) -> str:
        text = f"{value:.15e}" if _is_real(value) else str(value)
        if self.format == "standard":
            return f"{text:>43} {tag}\n"
        text = f'"{text}"' if isinstance(value, str) else text
        return f"{'':20}{{ {tag:<15} = {text:>22} }}\n"

    def check(self, values: Values) -> set[str]:
        chosen = values.chosen(self.variables)
        tags = [*map(_descriptor, chosen), *filter(None, [self.seed_name])]
        for tag in (*tags, *self.responses):
            if re.search(r"\s", tag) or tags.count(tag) > 1:
                raise InputError(f"Dakota's names are unique and have no blanks: rename {tag!r}.")
        for name, value in chosen.items():
            if self.format != "json" and isinstance(value, str) and not value.isprintable():
                raise InputError(f"{name} is {value!r}, but must be one line of plain text.")
        return set(chosen)

    def fingerprint(self) -> Any:
        # In the form that run folders hold from before there were three formats.
        fields = asdict(self)
        form = fields.pop("format")
        return {"aprepro": {"standard": False, "aprepro": True}.get(form, form)} | fields


def _is_real(value: Value) -> bool:
    return isinstance(value, float)


def _descriptor(label: str) -> str:
    if match := re.fullmatch(r"(.+)\[([\d,]+)\]", label):
        return "_".join([match[1], *(str(int(index) + 1) for index in match[2].split(","))])
    return label


@dataclass(frozen=True)
class Results(Reader):
    """Dakota's results file: a number for each response, with or without labels, or JSON."""

    _: KW_ONLY
    responses: tuple[str, ...]
    labeled: bool = False

    def read(self, data: bytes) -> Floats:
        """The responses, in the order of their names."""
        text = tokens.text_of(data).strip()
        if text[:4].lower() == "fail":
            raise Unreadable(f"the driver reported {text.splitlines()[0][:200]!r}")
        if text.startswith("{"):
            return self._from_json(text)
        values: list[float] = []
        labels: list[str] = []
        # Gradients and Hessians, which some drivers write unasked, start at the first bracket.
        for token in re.split(r"(?<!\S)\[", text, maxsplit=1)[0].split():
            is_word = parse_number(token) is None and not _BROKEN_NUMBER.fullmatch(token)
            if values and not labels[-1] and (is_word or token in self.responses):
                labels[-1] = token
            else:
                values.append(tokens.number(token))
                labels.append("")
        if len(values) != len(self.responses):
            raise Unreadable(f"it holds {len(values)} values for {len(self.responses)} responses")
        if sorted(labels) == sorted(self.responses):
            by_label = dict(zip(labels, values, strict=True))
            return np.array([by_label[name] for name in self.responses])
        pairs = zip(labels, self.responses, strict=True)
        # Other labels are mere comments, unless one names the response of another place.
        if self.labeled or any(label != own and label in self.responses for label, own in pairs):
            raise Unreadable(f"its labels are {labels}, not {list(self.responses)}")
        return np.array(values)

    def _from_json(self, text: str) -> Floats:
        try:
            document = json.loads(text, parse_int=float)
        except (ValueError, RecursionError) as error:
            raise Unreadable(f"it is not JSON: {error}") from None
        if str(document.get("fail")).lower() in ("true", "1.0"):
            raise Unreadable("the driver reported a failure")
        functions = document.get("functions")
        if not isinstance(functions, dict):
            raise Unreadable('it has no object "functions"')
        if absent := [name for name in self.responses if name not in functions]:
            raise Unreadable(f"its functions are {list(functions)[:20]}, without {absent[:20]}")
        # Dakota takes numbers in quotes too, which is how JSON can hold NaN.
        return np.array([tokens.number(str(functions[name])) for name in self.responses])


class Dakota(Command):
    """Runs a Dakota analysis driver, as ``driver [arguments] params.in results.out``.

    Parameters
    ----------
    argv
        The driver and its own arguments. ``{PARAMETERS}`` and ``{RESULTS}`` become the two names.
    responses
        The names of the responses, or how many there are.
    format
        "standard", "aprepro" or "json": that of the parameters file. Results may be JSON or not.
    variables
        The parameters to write, in order. By default all, in the prior's order.
    labeled
        Require the responses' names as labels. Values that have them are always matched by them.
    seed_name
        Add an integer variable of this name that holds the simulation's seed.
    components
        The analysis components.
    parameters_file, results_file
        The names of the two files.
    verbatim
        Do not append those names to the command.
    **options
        As for `Command`: `files`, `timeout`, `exit_codes` and the rest, but not `output`.

    Notes
    -----
    The scratch folder is first on the driver's PATH, and ``DAKOTA_PARAMETERS_FILE`` and
    ``DAKOTA_RESULTS_FILE`` hold the two names. A vector ``x`` becomes ``x_1``, ``x_2``, ..., and a
    constant text a string variable. ``eval_id`` is the simulation's seed, and gradients are never
    asked for. A driver that calls ``dprepro`` needs it on the workers.

    A simulation fails if its results start with ``fail``, have ``"fail": true``, or have one
    response's name in another's place. Data without names must be in the order of `responses`.
    """

    def __init__(
        self,
        argv: Sequence[StrPath],
        responses: Sequence[str] | int,
        *,
        format: str = "standard",
        variables: Sequence[str] | None = None,
        labeled: bool = False,
        seed_name: str | None = None,
        components: Sequence[str] = (),
        parameters_file: str = "params.in",
        results_file: str = "results.out",
        verbatim: bool = False,
        **options: Any,
    ) -> None:
        one_of("format", format, ("standard", "aprepro", "json"))
        if isinstance(responses, int):
            count = whole("responses", responses)
            self.labels = tuple(f"response_fn_{i + 1}" for i in range(count))
        else:
            self.labels = self.output_names = arguments.names(responses, "responses")
        words = arguments.words(argv)
        self._parameters_file = inner_path(parameters_file, "parameters file")
        self._parameters = _Parameters(
            format,
            None if variables is None else arguments.names(variables, "variables"),
            self.labels,
            tuple(components),
            seed_name,
            Path(words[0]).name,
        )
        names = {"PARAMETERS": parameters_file, "RESULTS": results_file}
        env = {f"DAKOTA_{key}_FILE": name for key, name in names.items()}
        for key, name in names.items():
            words = [word.replace(f"{{{key}}}", name) for word in words]
        super().__init__(
            words if verbatim else [*words, *names.values()],
            output=Results(results_file, responses=self.labels, labeled=labeled),
            **{"n_values": len(self.labels), **options, "env": env | (options.get("env") or {})},
        )
        target = self._program.target or ""
        if (driver := self._files.get(target)) and lacks_interpreter(driver.data):
            # Dakota starts drivers with execvp, which takes such a file for a shell script.
            self._files[target] = replace(driver, data=b"#!/bin/sh\n" + driver.data)

    def _read_inputs(self, templates: Mapping[str, Path]) -> dict[str, InputFile]:
        return super()._read_inputs(templates) | {self._parameters_file: self._parameters}

    def _cure_for_unused(self) -> str:
        return "Add it to `variables`"

    def _environment(self, filled: Filled, folder: Path) -> dict[str, str]:
        """As under Dakota, a driver finds the scripts beside it by name alone."""
        env = super()._environment(filled, folder)
        return env | {"PATH": f"{folder}{os.pathsep}{env.get('PATH', os.defpath)}"}
