"""Readers: where the answer is in a program's output."""

import dataclasses
import io
import json
import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from subsim_ray.external.bundle import StrPath, inner_path
from subsim_ray.external.output import tokens
from subsim_ray.external.output.tokens import Unreadable
from subsim_ray.model.account import Account
from subsim_ray.model.errors import InputError
from subsim_ray.model.types import Floats
from subsim_ray.presentation.code import call


@dataclass(frozen=True)
class Reader(ABC):
    """Reads numbers from `file` in the scratch folder, or from standard output if that is None."""

    file: StrPath | None = None

    def __post_init__(self) -> None:
        if self.file is not None:
            self._set("file", inner_path(self.file, "output file"))

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    @abstractmethod
    def read(self, data: bytes) -> Floats:
        """The values in `data`. Raises `SimulationFailed`, and nothing else, if there are none."""

    def fingerprint(self) -> Any:
        """What would make it a different one."""
        return [type(self).__name__, dataclasses.asdict(self)]

    def account(self) -> Account:
        """For a report: the file, and the settings that were given."""
        own = [f.name for f in dataclasses.fields(self) if f.name not in ("file", "lines")]
        given = {key: value for key in own if (value := getattr(self, key))}
        place = self.file or "standard output"
        return Account({"output read": f"{place}, by {call(type(self).__name__, (), given)}"})


@dataclass(frozen=True)
class Numbers(Reader):
    """Every number of a text, in order. Words and `#` comments are passed over.

    Parameters
    ----------
    file
        A file that the program writes. None is standard output.
    after, before
        Read only the lines after the one that holds the text `after`, and before the next
        that holds `before`.
    last
        Take the last line that holds `after`, not the first.
    """

    _: KW_ONLY
    after: str | None = None
    before: str | None = None
    last: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.last and not self.after:
            raise InputError("`last` chooses among the lines that hold `after`, so give that too.")

    def read(self, data: bytes) -> Floats:
        """The numbers, as a vector."""
        lines = self._section(data)[1]
        if (plain := tokens.plain_table(lines)) is not None:
            return plain.ravel()
        values: list[float] = []
        for line in lines:
            if fields := list(filter(tokens.is_numeric, tokens.fields_of(line))):
                tokens.refuse_decimal_commas(line)
                values += map(tokens.number, fields)
        if not values:
            raise Unreadable("it holds no numbers")
        return np.array(values)

    def _section(self, data: bytes) -> tuple[str, list[str]]:
        """The marker line, and the lines to read."""
        marker, lines = "", tokens.text_of(data).split("\n")
        if self.after:
            places = _lines_holding(self.after, lines)
            start = places[-1 if self.last else 0]
            marker, lines = lines[start], lines[start + 1 :]
        if self.before:
            lines = lines[: _lines_holding(self.before, lines)[0]]
        return marker, lines


def _lines_holding(text: str, lines: list[str]) -> list[int]:
    if places := [index for index, line in enumerate(lines) if text in line]:
        return places
    raise Unreadable(f"no line holds {text!r}")


@dataclass(frozen=True, init=False)
class Regex(Reader):
    """The groups of every match of a regular expression, or the whole matches if it has none.

    Parameters
    ----------
    pattern
        Such as ``r"vpeak\\s*=\\s*(\\S+)"``. ``^`` and ``$`` match at each line.
    file
        A file that the program writes. None is standard output.
    last
        Keep only the last match, as for a value printed at each iteration.
    """

    pattern: str = ""
    last: bool = False

    def __init__(self, pattern: str, file: StrPath | None = None, *, last: bool = False) -> None:
        super().__init__(file)
        self._set("pattern", checked_pattern(pattern))
        self._set("last", last)

    def read(self, data: bytes) -> Floats:
        """The numbers, as a vector."""
        text = tokens.text_of(data)
        matches = list(re.finditer(self.pattern, text, re.MULTILINE))
        if not matches:
            raise Unreadable(f"nothing matches '{self.pattern}'")
        values = []
        for match in matches[-1:] if self.last else matches:
            for group in range(1, match.re.groups + 1) or [0]:
                if match[group] is not None:
                    values.append(tokens.number(match[group]))
                    _refuse_part_of_a_number(text, *match.span(group))
        return np.array(values)


def _refuse_part_of_a_number(text: str, start: int, end: int) -> None:
    before, found, after = text[max(start - 3, 0) : start], text[start:end], text[end : end + 5]
    lost_front = re.search(r"(?:(?<![\w-])-|[\d.][eEdD][-+]?|(?<![\w.])\.|\d\.)\Z", before)
    lost_back = re.match(r"\.?[eEdDqQ][-+]?\d|[-+][1-9]\d\d(?![\d.])|\.\d", after)
    if (lost_front and found[0].isdigit()) or (lost_back and not found[-1].isspace()):
        raise Unreadable(
            f"the pattern takes only {found!r} from {before + found + after!r}: "
            r"use (\S+) for a whole number"
        )


def checked_pattern(pattern: str) -> str:
    """`pattern`, if it is a regular expression."""
    try:
        re.compile(pattern)
    except (re.error, TypeError) as error:
        raise InputError(
            f"'{pattern}' is not a regular expression: {error}. "
            r"Put a backslash before a literal * ( ) [ ] + ? or ., as in '\*ERROR'."
        ) from None
    return pattern


@dataclass(frozen=True)
class Json(Reader):
    """Numbers in a JSON document.

    Parameters
    ----------
    file
        A file that the program writes. None is standard output.
    keys
        Paths such as ``"modes.0.hz"``. Without any, the document is a number or an array.
    """

    keys: Sequence[str] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("keys", (self.keys,) if isinstance(self.keys, str) else tuple(self.keys))

    def read(self, data: bytes) -> Floats:
        """The array at the one key, or those at several keys end to end."""
        try:
            document = json.loads(data, parse_int=float)
        except (ValueError, RecursionError) as error:
            raise Unreadable(f"it is not JSON: {error}") from None
        parts = [json_numbers(_descend(document, key)) for key in self.keys or [""]]
        return parts[0] if len(parts) == 1 else np.concatenate([p.ravel() for p in parts])


def _descend(value: Any, path: str) -> Any:
    if isinstance(value, dict) and path in value:
        return value[path]
    for step in path.split(".") if path else ():
        try:
            value = value[int(step) if isinstance(value, list) else step]
        except (LookupError, TypeError, ValueError):
            raise Unreadable(f"it has no key {path!r}") from None
    return value


def json_numbers(value: Any) -> Floats:
    """A number or a regular array of numbers, from JSON whose integers were read as floats."""
    if isinstance(value, dict):
        raise Unreadable(f"it is an object: choose with `keys` among {list(value)[:20]}")
    pending = [value]
    while pending:
        item = pending.pop()
        if isinstance(item, list):
            pending += item
        elif not isinstance(item, float):
            kind = "an object" if isinstance(item, dict) else json.dumps(item)[:40]
            raise Unreadable(f"{kind} is not a number")
    try:
        return np.array(value, dtype=float)
    except ValueError:
        raise Unreadable("its rows differ in length") from None


@dataclass(frozen=True)
class Npy(Reader):
    """An array of real numbers in `file`, in NumPy's .npy format. Pickles are never loaded."""

    def read(self, data: bytes) -> Floats:
        """The array."""
        try:
            array = np.lib.format.read_array(io.BytesIO(data), allow_pickle=False)
        except Exception as error:  # NumPy's parser raises many kinds on a damaged header.
            raise Unreadable(f"it is not a whole .npy file: {error}") from None
        if array.dtype.kind not in "biuf":
            raise Unreadable(f"it holds {array.dtype}, not real numbers")
        return np.asarray(array, dtype=float)
