"""Texts with placeholders. Names are looked up; nothing is evaluated."""

import codecs
import itertools
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from subsim_ray.external.digits import spell
from subsim_ray.external.values import Value, Values
from subsim_ray.model.errors import InputError, InputWarning
from subsim_ray.model.numbers import parse_number

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_FORMAT = re.compile(r"(?:.?[<>=^])?[-+ ]?#?0?(?P<width>\d{1,3})?(?:\.\d{1,3})?[deEfFgG]?")
_BARE_WIDTH = re.compile(r"[1-9]\d*")
_WORST_ROUNDING = 1e-3


def decode(data: bytes) -> tuple[str, str]:
    """A text and its encoding, such that `encode` gives back every byte."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            try:
                return data.decode(encoding), encoding
            except UnicodeDecodeError:
                break
    return data.decode("utf-8", "surrogateescape"), "utf-8"


class InputFile(Protocol):
    """A file that is written afresh for each run."""

    def render(self, values: Values) -> bytes:
        """Its content."""

    def check(self, values: Values) -> set[str]:
        """The names of the numbers that it uses. Raises InputError if it cannot be written."""

    def fingerprint(self) -> Any:
        """What would make it a different one."""


@dataclass(frozen=True)
class Field:
    """The place of one parameter in a text.

    `spec` is empty for the default spelling, a bare width, or a format as Python's `format` takes.
    """

    name: str
    spec: str
    where: str
    max_width: int | None = None
    pad_to: int = 0
    ignore_case: bool = False

    def numbers(self, values: Values) -> Mapping[str, Value]:
        """What goes here."""
        if self.ignore_case:
            return values.look_up(values.in_any_case(self.name), self.where)
        advice = "Nothing is evaluated; if this text is the deck's own, set `delimiters`."
        return values.look_up(self.name, self.where, advice)

    def render(self, values: Values) -> str:
        """The text that takes the placeholder's place."""
        gap = "" if _BARE_WIDTH.fullmatch(self.spec) else " "
        return gap.join(map(self._spell, self.numbers(values).values())).rjust(self.pad_to)

    def check(self, values: Values) -> Iterable[str]:
        """The names of the numbers that go here, once it is known that they can."""
        numbers = self.numbers(values)
        if self.pad_to and len(numbers) != 1:
            raise InputError(f"{self.where}: name one element of the vector, as {self.name}[0].")
        for name, value in numbers.items():
            text = self._spell(value).strip()
            if isinstance(value, str):
                continue
            back = parse_number(text)
            if back is not None and abs(back - value) > _WORST_ROUNDING * abs(value):
                message = f"{self.where}: {name} = {value!r} is written as {text}. Give it room."
                warnings.warn(message, InputWarning, stacklevel=2)
            if self.max_width and isinstance(value, float) and self.spec[-1:] in tuple("eEgG"):
                # Refuse now what would be too long only for some later value.
                self._spell((-1 if value < 0 else 1) * 1.2345678901234567e-10)
        return numbers

    def _spell(self, value: Value) -> str:
        if isinstance(value, str):
            return self._fit(value)
        try:
            if not self.spec:
                return spell(value)
            if _BARE_WIDTH.fullmatch(self.spec):
                width = int(self.spec)
                return spell(value, min(width, self.max_width or width), tight=True).rjust(width)
            text = format(value, self.spec)
        except ValueError as error:
            raise InputError(
                f"{self.where}: cannot write {self.name}: {error}. Change the field's format."
            ) from None
        match = _FORMAT.fullmatch(self.spec)
        if match and match["width"] and len(text) > int(match["width"]):
            raise InputError(
                f"{self.where}: {self.name} = {text} overflows its {match['width']} columns. "
                f"Give just the width, as in {self.name}:{match['width']}, to fill it with digits."
            )
        if self.max_width and len(text.strip()) > self.max_width:
            raise InputError(
                f"{self.where}: the format {self.spec} writes {text.strip()}, but the solver reads "
                f"only {self.max_width} characters of a number. Leave the format out, or use .12e."
            )
        return text

    def _fit(self, text: str) -> str:
        """Text stands at the left of a field, where Fortran's A format expects it."""
        if self.spec and not (_BARE_WIDTH.fullmatch(self.spec) and len(text) <= int(self.spec)):
            raise InputError(
                f"{self.where}: {self.name} is the text {text!r}, which takes no format but a "
                f"width of {len(text)} or more."
            )
        return text.ljust(max(int(self.spec or 0), self.pad_to))


@dataclass(frozen=True)
class Template:
    """Literal pieces of text, with fields between them."""

    parts: tuple[str | Field, ...]
    encoding: str = "utf-8"

    @property
    def fields(self) -> list[Field]:
        """The fields, in order."""
        return [part for part in self.parts if isinstance(part, Field)]

    @property
    def lines(self) -> set[int]:
        """The numbers, from 1, of the lines that hold a field."""
        ends = itertools.accumulate(p.count("\n") if isinstance(p, str) else 0 for p in self.parts)
        return {n + 1 for n, part in zip(ends, self.parts, strict=True) if isinstance(part, Field)}

    def text(self, values: Values) -> str:
        """The text with the values filled in."""
        return "".join(p if isinstance(p, str) else p.render(values) for p in self.parts)

    def render(self, values: Values) -> bytes:
        """The filled text, in the encoding that it came in."""
        return self.text(values).encode(self.encoding, "surrogateescape")

    def check(self, values: Values) -> set[str]:
        """The names of the numbers that it uses. Raises InputError if it cannot be filled."""
        return {name for field in self.fields for name in field.check(values)}

    def fingerprint(self) -> Any:
        """What would make it a different one."""
        return [
            part.encode(self.encoding, "surrogateescape")
            if isinstance(part, str)
            else [part.name, part.spec, part.pad_to]
            for part in self.parts
        ]


def parse_template(
    content: str | bytes, name: str, delimiters: Sequence[str], max_width: int | None = None
) -> Template:
    """Find the placeholders in a file's bytes, or in an argument. `name` is for messages."""
    text, encoding = decode(content) if isinstance(content, bytes) else (content, "utf-8")
    left, right = map(re.escape, delimiters)
    # The look-ahead leaves the outer braces of {{{R}}} to the solver.
    pattern = rf"(?!.{left}){left}((?:(?!{left}|{right})[^\r\n]){{1,200}}){right}"
    parts: list[str | Field] = []
    line = 1
    for index, piece in enumerate(re.split(pattern, text)):
        if index % 2:
            where = f"{name}, line {line}" if isinstance(content, bytes) else name
            parts.append(_field(piece, where, max_width))
            continue
        if len(delimiters[0]) > 1 and (unclosed := re.search(rf"{left} *[^\W\d]\S{{0,30}}", piece)):
            line += piece.count("\n", 0, unclosed.start())
            raise InputError(
                f"{name}, line {line}: {unclosed[0]!r} lacks its closing {delimiters[1]}. "
                "If this text is the deck's own, set `delimiters`."
            )
        parts.append(piece)
        line += piece.count("\n")
    return Template(tuple(parts), encoding)


def _field(body: str, where: str, max_width: int | None) -> Field:
    name, colon, spec = body.rpartition(":")
    if not colon:
        return Field(body.strip(), "", where, max_width)
    if not _FORMAT.fullmatch(spec.strip()):
        raise InputError(
            f"{where}: {spec!r} is not a format for a number. Use a width such as 10, or a form "
            "such as .12e, 12.4f or d. If this text is the deck's own, set `delimiters`."
        )
    return Field(name.strip(), spec.strip(), where, max_width)
