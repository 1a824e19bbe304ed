"""What all commands share: exit codes, ``--json``, and how errors and warnings are shown.

Results go to standard output. Progress, notices and errors go to standard error.
"""

import json
import math
import os
import shlex
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stdout
from enum import IntEnum
from pathlib import Path
from typing import Any

import click

from subsim_ray.model import errors

_JSON = "subsim_ray.json"


class ExitCode(IntEnum):
    """What the command's exit status means. A signal gives 128 plus its number."""

    OK = 0
    ERROR = 1
    INPUT = 2
    SIMULATOR = 3
    RUN_FOLDER = 4
    MISSING_EXTRA = 5
    DOUBTFUL = 6


_CODES: dict[type[Exception], ExitCode] = {
    errors.InputError: ExitCode.INPUT,
    errors.SimulatorError: ExitCode.SIMULATOR,
    errors.SimulatorUnavailable: ExitCode.SIMULATOR,
    errors.RunFolderError: ExitCode.RUN_FOLDER,
    errors.MissingExtra: ExitCode.MISSING_EXTRA,
}


def _remember_json(context: click.Context, _: click.Parameter, value: bool) -> bool:
    context.meta[_JSON] = value
    return value


json_option = click.option(
    "--json",
    "as_json",
    is_flag=True,
    is_eager=True,
    callback=_remember_json,
    help="Print one JSON object instead of text.",
)


strict_option = click.option(
    "--strict", is_flag=True, help="Exit with 6 if the result has a warning."
)
adjust_option = click.option(
    "--adjust/--no-adjust",
    default=True,
    help="Also show the adjusted posterior of an ABC run, where that helps.  [default: adjust]",
)
study_argument = click.argument(
    "path", metavar="[STUDY]", default="study.toml", type=click.Path(path_type=Path)
)


def print_json(value: Mapping[str, Any]) -> None:
    """Print strict JSON: arrays become lists, paths text, and NaN or infinity null."""
    click.echo(json.dumps(_plain(value), indent=2, allow_nan=False))


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def command_line(*arguments: object) -> str:
    """A ``subsim-ray`` command that can be pasted into a shell."""
    return shlex.join(["subsim-ray", *map(str, arguments)])


def notice(label: str, message: object, colour: str = "yellow") -> None:
    """Print a labelled message on standard error."""
    click.echo(f"{click.style(label + ':', fg=colour, bold=True)} {message}", err=True)


def show_sections(sections: Mapping[str, Sequence[str]], *, err: bool = False) -> None:
    """Print each section's lines beside its title."""
    for title, lines in sections.items():
        for index, line in enumerate(lines):
            heading = click.style(f"{'' if index else title:<11}", bold=True)
            click.echo(f"{heading} {line}", err=err)


def show_table(rows: Sequence[Sequence[str]], **layout: int) -> None:
    """Print `aligned` rows, the first as their heading."""
    from subsim_ray.findings.summary import aligned  # It imports NumPy.

    for index, line in enumerate(aligned(rows, **layout)):
        click.secho(line, bold=not index)


@contextmanager
def stdout_to_stderr() -> Iterator[None]:
    """Keep what a simulator prints, from Python or from compiled code, out of the JSON."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)


@contextmanager
def reporting(context: click.Context) -> Iterator[None]:
    """Show the package's warnings and errors as plain messages, and exit with the right code."""
    with warnings.catch_warnings():
        show_others = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *where: Any) -> None:
            if issubclass(category, errors.InputWarning | errors.ResultWarning):
                notice("Warning", message)
            else:
                show_others(message, category, *where)

        warnings.showwarning = show  # type: ignore[assignment]
        try:
            yield
        except errors.SubsimError as error:
            code = next((c for k, c in _CODES.items() if isinstance(error, k)), ExitCode.ERROR)
            notice("Error", error, "red")
            if context.meta.get(_JSON):
                print_json({"error": {"kind": code.name.lower(), "message": str(error)}})
            context.exit(code)
        except KeyboardInterrupt as interrupt:
            context.exit(128 + getattr(interrupt, "signal", 2))
