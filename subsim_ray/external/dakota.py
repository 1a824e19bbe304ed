"""Analysis drivers written for Dakota's fork interface."""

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
from subsim_ray.external.values import Number, Values
from subsim_ray.model.checks import one_of, whole
from subsim_ray.model.errors import InputError
from subsim_ray.model.types import Floats

_APREPRO_TAGS = {
    "variables": "DAKOTA_VARS",
    "functions": "DAKOTA_FNS",
    "derivative_variables": "DAKOTA_DER_VARS",
    "analysis_components": "DAKOTA_AN_COMPS",
    "eval_id": "DAKOTA_EVAL_ID",
    "metadata": "DAKOTA_METADATA",
}


@dataclass(frozen=True)
class _Parameters:
    """Dakota's parameters file, laid out as strictly as `dakota.interfacing` wants it."""

    aprepro: bool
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
        blocks: dict[str, list[tuple[str, Number | str]]] = {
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
            lines.append(self._line(_APREPRO_TAGS[title] if self.aprepro else title, figure))
            lines += [self._line(tag, value) for tag, value in rows]
        return "".join(lines).encode()

    def _line(self, tag: str, value: Number | str) -> str:
        text = f"{value:.15e}" if _is_real(value) else str(value)
        if not self.aprepro:
            return f"{text:>43} {tag}\n"
        text = f'"{text}"' if isinstance(value, str) else text
        return f"{'':20}{{ {tag:<15} = {text:>22} }}\n"

    def check(self, values: Values) -> set[str]:
        chosen = values.chosen(self.variables)
        tags = [*map(_descriptor, chosen), *filter(None, [self.seed_name])]
        for tag in (*tags, *self.responses):
            if re.search(r"\s", tag) or tags.count(tag) > 1:
                raise InputError(f"Dakota's names are unique and have no blanks: rename {tag!r}.")
        return set(chosen)

    def fingerprint(self) -> Any:
        return asdict(self)


def _is_real(value: Number | str) -> bool:
    return isinstance(value, float)


def _descriptor(label: str) -> str:
    if match := re.fullmatch(r"(.+)\[([\d,]+)\]", label):
        return "_".join([match[1], *(str(int(index) + 1) for index in match[2].split(","))])
    return label


@dataclass(frozen=True)
class Results(Reader):
    """Dakota's results file: a number for each response, each with or without a label."""

    _: KW_ONLY
    responses: tuple[str, ...]
    labeled: bool = False

    def read(self, data: bytes) -> Floats:
        """The responses, in the order of their names."""
        text = tokens.text_of(data).strip()
        if text[:4].lower() == "fail":
            raise Unreadable(f"the driver reported {text.splitlines()[0][:200]!r}")
        values: list[float] = []
        labels: list[str] = []
        # Gradients and Hessians, which some drivers write unasked, start at the first bracket.
        for token in re.split(r"(?<!\S)\[", text, maxsplit=1)[0].split():
            if (
                values
                and not labels[-1]
                and (token in self.responses or not tokens.is_numeric(token))
            ):
                labels[-1] = token
            else:
                values.append(tokens.number(token))
                labels.append("")
        if len(values) != len(self.responses):
            raise Unreadable(f"it holds {len(values)} values for {len(self.responses)} responses")
        if not self.labeled:
            return np.array(values)
        if sorted(labels) != sorted(self.responses):
            raise Unreadable(f"its labels are {labels}, not {list(self.responses)}")
        return np.array([values[labels.index(name)] for name in self.responses])


class Dakota(Command):
    """Runs a Dakota analysis driver, as ``driver [arguments] params.in results.out``.

    Parameters
    ----------
    argv
        The driver and its own arguments. ``{PARAMETERS}`` and ``{RESULTS}`` become the two names.
    responses
        The names of the responses, or how many there are.
    format
        "standard" or "aprepro".
    variables
        The parameters to write, in order. By default all, in the prior's order.
    labeled
        Require labels in the results, and match the values by them.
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
        one_of("format", format, ("standard", "aprepro"))
        if isinstance(responses, int):
            count = whole("responses", responses)
            responses = [f"response_fn_{i + 1}" for i in range(count)]
        self.labels = arguments.names(responses, "responses")
        words = arguments.words(argv)
        self._parameters_file = inner_path(parameters_file, "parameters file")
        self._parameters = _Parameters(
            format == "aprepro",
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
