"""Models wrapped for PEST, with its template and instruction files."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from subsim_ray.external import arguments
from subsim_ray.external.bundle import StrPath, read_source
from subsim_ray.external.command import Command
from subsim_ray.external.pest_instructions import DIALECTS, parse_instructions
from subsim_ray.external.templates import Field, InputFile, Template, decode
from subsim_ray.external.values import Values
from subsim_ray.model.account import UsedFile
from subsim_ray.model.checks import one_of
from subsim_ray.model.errors import InputError
from subsim_ray.model.types import Params


def parse_pest_template(data: bytes, name: str) -> Template:
    """A .tpl file. Each field is as wide as its text with both delimiters."""
    text, encoding = decode(data)
    mark = "\ufeff" if text.startswith("\ufeff") else ""
    first, _, body = text.removeprefix(mark).partition("\n")
    header = re.fullmatch(r"[pj]tf\s+([^\w\s]|_)", first.strip(), re.IGNORECASE)
    if not header:
        raise InputError(
            f"{name}, line 1: a PEST template starts with 'ptf' and a delimiter: ptf ~"
        )
    parts: list[str | Field] = [mark]
    for number, line in enumerate(re.split(r"(?<=\n)", body), 2):
        where = f"{name}, line {number}"
        pieces = line.split(header[1])
        if len(pieces) % 2 == 0:
            raise InputError(f"{where}: a {header[1]} lacks its partner.")
        for index, piece in enumerate(pieces):
            if index % 2 == 0:
                parts.append(piece)
            elif len(piece.split()) != 1:
                raise InputError(f"{where}: the field {piece!r} must hold one parameter's name.")
            else:
                parts.append(
                    Field(piece.strip(), "", where, pad_to=len(piece) + 2, ignore_case=True)
                )
    return Template(tuple(parts), encoding)


class Pest(Command):
    """Runs a model through its PEST template and instruction files.

    Parameters
    ----------
    argv
        The model's command line, as a list.
    templates
        ``{model input file: template file}``.
    instructions
        ``{model output file: instruction file}``, or a list of them where several read one file.
    observations
        The observations to return, in order. By default all, as the instructions read them.
    scale, offset
        By parameter: the templates get ``value * scale + offset``, as under PEST.
    dialect
        "pest" or "pest++": whose reading of the instructions counts. By default an output is
        read in both ways, and refused if that gives different values.
    **options
        As for `Command`: `files`, `timeout` and the rest, but not `output`.

    Notes
    -----
    Names match in any case, and outputs carry the observations' names in lower case. All copies of
    a parameter get the text that fits its narrowest field. The instructions are ``lN``, primary and
    secondary markers, ``w``, ``tN``, ``!name!``, ``!dum!``, ``[name]a:b``, ``(name)a:b`` and ``&``.
    Columns count bytes, markers are case-sensitive, and a comma ends a number.

    The dialects differ in these:

    - A tab reaches to the next multiple of 8 columns in PEST, and is one column in PEST++.
    - ``!a! @%@`` reads ``21.5%`` only in PEST, and only PEST knows ``tN``.
    - ``l1 @K=@`` on a line without ``K=`` fails in PEST. PEST++ repeats the ``l1``.
    - ``(a)5:9`` on a word that starts before column 5 takes all of it in PEST. PEST++ takes the
      rest, which is refused here if it is the rest of a number.
    """

    def __init__(
        self,
        argv: Sequence[StrPath],
        templates: Mapping[str, StrPath],
        instructions: Mapping[str, StrPath | Sequence[StrPath]],
        *,
        observations: Sequence[str] | None = None,
        scale: Mapping[str, float] | None = None,
        offset: Mapping[str, float] | None = None,
        dialect: str | None = None,
        **options: Any,
    ) -> None:
        if not all(isinstance(given, Mapping) and given for given in (templates, instructions)):
            raise InputError(
                "Give `templates` as {model input file: template file} and `instructions` as "
                "{model output file: instruction file}."
            )
        if dialect is not None:
            one_of("dialect", dialect, DIALECTS)
        self._scale = arguments.numbers_by_name(scale, "scale")
        self._offset = arguments.numbers_by_name(offset, "offset")
        base = Path(options.get("base", ".")).absolute()
        read = [
            (read_source(path, "instruction file"), path.name, target)
            for output, given in instructions.items()
            for source in ([given] if isinstance(given, str | os.PathLike) else given)
            for target, path in arguments.by_target({output: source}, base).items()
        ]
        readers = [parse_instructions(*each, dialect) for each in read]
        places: dict[str, int] = {}
        for name in (name for reader in readers for name in reader.names):
            if name in places:
                raise InputError(f"The instructions read the observation {name} twice.")
            places[name] = len(places)
        self.labels = arguments.names(observations or list(places), "observations")
        self.output_names = self.labels
        if unknown := [name for name in self.labels if name.lower() not in places]:
            raise InputError(f"No instruction reads {', '.join(unknown)}, named in `observations`.")
        self._order = [places[name.lower()] for name in self.labels]
        options = {"n_values": len(self.labels), **options}
        super().__init__(argv, templates, output=readers, **options)
        self._decks += [UsedFile.of("instructions", name, content) for content, name, _ in read]

    def _read_inputs(self, templates: Mapping[str, Path]) -> dict[str, InputFile]:
        parsed = {
            target: parse_pest_template(read_source(path, "template"), path.name)
            for target, path in templates.items()
        }
        # Every copy of a parameter is the text that fits its narrowest field, so all are equal.
        widths: dict[str, int] = {}
        for field in (field for template in parsed.values() for field in template.fields):
            key = field.name.lower()
            widths[key] = min(field.pad_to, widths.get(key, field.pad_to))

        def sized(part: str | Field) -> str | Field:
            if isinstance(part, str):
                return part
            return replace(part, spec=str(widths[part.name.lower()]), max_width=self._max_width)

        return {
            target: replace(template, parts=tuple(map(sized, template.parts)))
            for target, template in parsed.items()
        }

    def _values(self, params: Params, seed: int) -> Values:
        values = super()._values(params, seed)
        changed = dict(params)
        for name in dict.fromkeys([*self._scale, *self._offset]):
            own = values.in_any_case(name)
            if own not in params or isinstance(params[own], str):
                raise InputError(f"`scale` or `offset` names {name!r}, no number of the prior.")
            changed[own] = np.multiply(changed[own], self._scale.get(name, 1.0))
            changed[own] += self._offset.get(name, 0.0)
        return Values(changed, seed) if self._scale or self._offset else values

    def _cure_for_unused(self) -> str:
        return "Give it a field in a template"

    def _assemble(self, parts: Sequence[Any]) -> Any:
        return super()._assemble([np.concatenate(parts)[self._order]])

    def fingerprint(self) -> Any:
        """What decides the output. Time-outs and places are left out."""
        changes = {"scale": self._scale, "offset": self._offset}
        stated = {key: sorted(given.items()) for key, given in changes.items() if given}
        return super().fingerprint() | {"observations": self._order} | stated
