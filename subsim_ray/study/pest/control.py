"""A PEST control file as it is written: PEST's own form, or PEST++'s with external tables."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from subsim_ray.model.errors import InputError
from subsim_ray.model.numbers import parse_number
from subsim_ray.readers.files import LINE_END
from subsim_ray.study.pest.paths import on_disk
from subsim_ray.study.records import Record, read_records, read_text


class _Kind(NamedTuple):
    """A section that is a table: its columns in PEST's order, and what PEST++ calls them too."""

    columns: Sequence[str]
    needed: Sequence[str]
    aliases: Mapping[str, str]


_PARAMETERS = _Kind(
    (
        *("parnme", "partrans", "parchglim", "parval1", "parlbnd", "parubnd", "pargp"),
        *("scale", "offset", "dercom"),
    ),
    ("parnme", "partrans", "parval1", "parlbnd", "parubnd"),
    {"name": "parnme", "transform": "partrans", "value": "parval1", "group": "pargp"}
    | {"lower_bound": "parlbnd", "upper_bound": "parubnd"},
)
_OBSERVATIONS = _Kind(
    ("obsnme", "obsval", "weight", "obgnme"),
    ("obsnme", "obsval", "weight"),
    {"name": "obsnme", "value": "obsval", "group": "obgnme"},
)
_FILES = _Kind(("pest_file", "model_file"), ("pest_file", "model_file"), {})
_EQUATIONS = _Kind((), ("pilbl",), {})
_POSITIONS = (("rstfle", "pestmode"), ("npar", "nobs"), ("ntplfle", "ninsfle"))
_SPELLINGS = {"model inputoutput": "model input/output", "regularization": "regularisation"}
_WORD = re.compile(r""""([^"]*)"|'([^']*)'|(\S+)""")
_OPTION = re.compile(r"(\w+)\s*\(([^)]*)\)")
_COMMENT = re.compile(r"^[#~].*|\s#.*")


@dataclass(frozen=True)
class Control:
    """What a control file says.

    Attributes
    ----------
    settings
        Its control data and PEST++'s options, by their names in lower case.
    is_plus
        Whether anything in it is for PEST++ alone.
    sections
        The lines of each section, by its title.
    tables
        The external files that were read.
    """

    path: Path
    parameters: list[Record]
    observations: list[Record]
    commands: list[str]
    templates: list[Record]
    instructions: list[Record]
    n_equations: int
    settings: dict[str, str]
    is_plus: bool
    sections: dict[str, list[str]]
    tables: list[Path]


def read_control(path: Path) -> Control:
    """Read a control file and its external tables. Raises `InputError` with the line at fault."""
    return _Reader(path).control()


def words_of(line: str) -> list[str]:
    """A line's words. Quotes hold blanks, and a backslash is an ordinary character."""
    return ["".join(groups) for groups in _WORD.findall(line)]


class _Line(NamedTuple):
    where: str
    text: str


class _Reader:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._sections: dict[str, list[_Line]] = {}
        self._external: set[str] = set()
        self._settings: dict[str, str] = {}
        self._tables: list[Path] = []
        self._has_keywords = False
        lines = self._lines()
        if not re.match(r"pcf\b", next(lines, _Line("", "")).text, re.IGNORECASE):
            raise InputError(f"{path} is not a PEST control file, which starts with 'pcf'.")
        section: list[_Line] = []
        for line in lines:
            if line.text.startswith("*"):
                section = self._open(line)
            else:
                section.append(line)

    def _lines(self) -> Iterator[_Line]:
        """Those that are neither blank, nor comments, nor PEST++'s options."""
        text = read_text(self._path).partition("\x1a")[0]
        for number, written in enumerate(LINE_END.split(text), 1):
            line = _COMMENT.sub("", written.strip()).strip()
            if line.startswith("++"):
                found = _OPTION.findall(line.partition("#")[0])
                self._settings |= {key.lower(): value.strip() for key, value in found}
            elif line:
                yield _Line(f"{self._path}, line {number}", line)

    def _open(self, line: _Line) -> list[_Line]:
        words = line.text[1:].partition("~")[0].lower().split()
        title = " ".join(word for word in words if word not in ("external", "keyword"))
        title = _SPELLINGS.get(title, title)
        if title in self._sections:
            raise InputError(f"{line.where}: this is the second section '* {title}'.")
        if "external" in words:
            self._external.add(title)
        self._has_keywords |= "keyword" in words
        return self._sections.setdefault(title, [])

    def control(self) -> Control:
        is_plus = bool(self._settings or self._external or self._has_keywords)
        for index, line in enumerate(self._needed("control data")):
            words = line.text.split()
            if self._has_keywords:
                self._settings[words[0].lower()] = " ".join(words[1:]).partition("~")[0].strip()
            elif index < len(_POSITIONS):
                self._settings |= zip(_POSITIONS[index], words, strict=False)
        return Control(
            self._path,
            self._parameters(),
            self._observations(),
            [line.text for line in self._needed("model command line")],
            *self._model_files(),
            self._count_equations(),
            self._settings,
            is_plus,
            {title: [line.text for line in lines] for title, lines in self._sections.items()},
            self._tables,
        )

    def _needed(self, title: str) -> list[_Line]:
        if not self._sections.get(title):
            raise InputError(f"{self._path}: the section '* {title}' is missing or empty.")
        return self._sections[title]

    def _table(self, title: str, kind: _Kind) -> list[Record]:
        lines = self._needed(title)
        if title in self._external:
            return [record for line in lines for record in self._external_table(line, kind)]
        return [_record(line, kind) for line in lines]

    def _external_table(self, line: _Line, kind: _Kind) -> list[Record]:
        name, *rest = words_of(line.text)
        options = {key.lower(): value for key, value in zip(rest[::2], rest[1::2], strict=False)}
        mark = options.get("sep", ",")
        if len(rest) % 2 or len(mark) != 1 or options.keys() - {"sep", "missing_values"}:
            raise InputError(
                f"{line.where}: a table's name may be followed by 'sep' and one character, and by "
                "'missing_values' and a word. Put a name with blanks in quotes."
            )
        self._tables.append(self._path.parent / on_disk(name, self._path.parent))
        # PEST++ reads commas unless it is told otherwise. Here the heading tells.
        delimiter = None if "sep" not in options else " " if mark in "wW" else mark
        missing = options.get("missing_values", "").lower()
        return [
            Record(row.where, {k: text for k, text in row.cells.items() if text.lower() != missing})
            for row in read_records(self._tables[-1], kind.needed, delimiter, kind.aliases)
        ]

    def _parameters(self) -> list[Record]:
        records = self._table("parameter data", _PARAMETERS)
        if "parameter data" in self._external:
            return records
        # After the parameters come lines of two names: a tied one, and its parent.
        rows = [record for record in records if len(record.cells) != 2]
        by_name = {row.text("parnme").lower(): row for row in rows}
        for tie in (record for record in records if len(record.cells) == 2):
            child, parent = tie.cells.values()
            row = by_name.get(child.lower())
            if row is None or row.text("partrans").lower() != "tied" or "partied" in row.cells:
                raise InputError(f"{tie.where}: {child} is no tied parameter that lacks a parent.")
            row.cells["partied"] = parent
        return rows

    def _observations(self) -> list[Record]:
        records = self._table("observation data", _OBSERVATIONS)
        if "observation data" not in self._external:
            for line in self._sections["observation data"]:
                words = line.text.split()
                if len(words) > 4 and parse_number(words[3]) is not None:
                    raise InputError(f"{line.where}: give a name, two numbers and a group.")
        return records

    def _model_files(self) -> tuple[list[Record], list[Record]]:
        if "model input/output" not in self._sections:
            return self._table("model input", _FILES), self._table("model output", _FILES)
        records = self._table("model input/output", _FILES)
        count = self._settings.get("ntplfle", "")
        if not (count.isdecimal() and 0 < int(count[:9]) < len(records)):
            raise InputError(
                f"{self._path}: NTPLFLE in the control data must say how many of the "
                f"{len(records)} lines of '* model input/output' are templates."
            )
        return records[: int(count)], records[int(count) :]

    def _count_equations(self) -> int:
        lines = self._sections.get("prior information", [])
        if lines and "prior information" in self._external:
            return len(self._table("prior information", _EQUATIONS))
        return sum(not line.text.startswith("&") for line in lines)


def _record(line: _Line, kind: _Kind) -> Record:
    return Record(line.where, dict(zip(kind.columns, words_of(line.text), strict=False)))
