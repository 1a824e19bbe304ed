"""Read a study file as TOML, and find the line that a key is on."""

import hashlib
import re
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from subsim_ray.model.errors import InputError
from subsim_ray.readers.files import (
    LINE_END,
    MAX_NESTING,
    MIB,
    TOO_DEEP,
    check_nesting,
    decode,
    read_bytes,
)

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

MAX_STUDY_BYTES = MIB

_KEY = r"""(?:[\w-]+|"[^"]*"|'[^']*')"""
_DOTTED = rf"{_KEY}(?:\s*\.\s*{_KEY})*"
_TABLE_LINE = re.compile(rf"\s*\[\[?\s*({_DOTTED})\s*\]\]?\s*(#|$)")
_KEY_LINE = re.compile(rf"\s*({_DOTTED})\s*=")
_HINTS = {
    r"^[^#]*\ufffd": "Save the file as UTF-8.",
    r"[“”‘’]": "Use straight quotes.",
    r'"[^"]*\\': "Put a path or a pattern that has backslashes in single quotes.",
    r"=\s*(True|False|TRUE|FALSE)\b": "Write true and false in small letters.",
    r"=\s*-?\d+,\d": "Write numbers with a decimal point, and without thousands commas.",
    r"[=,\[]\s*-?(\.\d|\d+\.(?!\d))": "Write a digit on each side of the point: 0.5, 2.0.",
    r"=\s*(#|$)": "Give the key a value, or remove the line.",
    r"=\s*(?!true|false|inf|nan)[^\W\d]|=\s*[\d.]+ ?[a-df-zA-DF-Z]": "Put text in quotes.",
    r"^\s*[\w-]+\s*:": "Write = between a key and its value.",
    r"^[^=\"'#]*[^\x00-\x7f].*=": "Put quotes around a key with letters outside A to Z.",
    r"\{[^}]*$": "A { table } must end on its line. For more room, use a [table] heading.",
}


@dataclass(frozen=True)
class StudyText:
    """A study file's content, with the lines to point at in messages."""

    path: Path
    lines: list[str]
    content: dict[str, Any]
    digest: str = ""

    def place(self, keys: Sequence[object]) -> str:
        """The file, and the line on which most of the path `keys` is written."""
        wanted = [key for key in keys if isinstance(key, str)]
        table: list[str] = []
        best, depth = 0, 0
        for number, line in enumerate(self.lines, 1):
            if heading := _TABLE_LINE.match(line):
                table = found = _parts(heading[1])
            elif key := _KEY_LINE.match(line):
                found = table + _parts(key[1])
            else:
                continue
            shared = min(len(found), len(wanted))
            if shared > depth and found[:shared] == wanted[:shared]:
                best, depth = number, shared
        return f"{self.path}, line {best}" if best else str(self.path)


def _parts(dotted: str) -> list[str]:
    return [part.strip("\"'") for part in re.findall(_KEY, dotted)]


def read_study_text(path: Path) -> StudyText:
    """Parse the TOML file at `path`, however an editor has saved it."""
    try:
        text, encoding = decode(data := read_bytes(path, MAX_STUDY_BYTES))
        lines = ["" if line.startswith("```") else line for line in LINE_END.split(text)]
        content = _parse(lines)
        check_nesting(content)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    # Bytes of an unknown code page do no harm in comments, but would change a name.
    if "\ufffd" in repr(content):
        number = next((i for i, line in enumerate(lines, 1) if re.match(r"[^#]*\ufffd", line)), 1)
        raise InputError(f"{path}, line {number}: The file is in {encoding}. Save it as UTF-8.")
    return StudyText(path, lines, content, hashlib.sha256(data).hexdigest())


def _parse(lines: list[str]) -> dict[str, Any]:
    # The parser's memory grows with the square of a dotted key's length.
    keys = (line.split("=")[0] for line in lines if re.match(r"\s*(\[*\s*[^\W\d]|\S*\s*=)", line))
    if any(key.split("#")[0].count(".") > MAX_NESTING for key in keys):
        raise InputError(TOO_DEEP)
    text = "\n".join(lines)
    try:
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            # Text copied from a web page has no-break spaces, which look like any other.
            return tomllib.loads(text.replace("\u00a0", " "))
    except RecursionError:
        raise InputError(TOO_DEEP) from None
    except ValueError as error:
        raise InputError(_syntax_message(str(error), lines)) from None


def _syntax_message(error: str, lines: list[str]) -> str:
    place = re.search(r" \(at (?:line (\d+), column \d+|end of document)\)", error)
    if place is None:
        return f"This is not valid TOML: {error}."
    cause = error[: place.start()]
    number = int(place[1]) if place[1] else len("\n".join(lines).rstrip().split("\n"))
    line = lines[number - 1].strip()[:200]
    hint = next((hint for pattern, hint in _HINTS.items() if re.search(pattern, line)), "")
    if "overwrite" in cause or "twice" in cause:
        hint = "Each key and each [table] may appear only once."
    shown = "".join(c if c.isprintable() else " " for c in line)
    return f"Line {number} is not valid TOML ({cause}). {hint}".rstrip() + f"\n    {shown}"


def study_path(path: Path) -> Path:
    """`path`, or the `study.toml` in it if it is a folder."""
    return path / "study.toml" if path.is_dir() else path


def run_dir_of(text: StudyText) -> Path:
    """The run folder that a study names, or else ``runs/<name of the file>`` beside it."""
    tables = [t for key, t in text.content.items() if key != "prior" and isinstance(t, dict)]
    named = next((t["run_dir"] for t in tables if isinstance(t.get("run_dir"), str)), None)
    return text.path.parent / (Path(named).expanduser() if named else Path("runs", text.path.stem))
