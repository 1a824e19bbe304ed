"""``subsim-ray run``: run a study, or resume it."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from subsim_ray.cli.output import ExitCode, command_line, json_option, notice, print_json
from subsim_ray.cli.units import parse_duration
from subsim_ray.model.errors import InputError, ResultWarning

if TYPE_CHECKING:
    from subsim_ray.cli.study import Study

_COUNT = click.IntRange(min=1)


@click.command("run")
@click.argument(
    "study_file", metavar="STUDY", default="study.toml", type=click.Path(path_type=Path)
)
@click.option(
    "--run-dir",
    type=click.Path(file_okay=False, path_type=Path),
    help="The run folder. [default: runs/<study's name>, beside the study]",
)
@click.option("--seed", type=click.IntRange(min=0), metavar="N", help="One seed, one result.")
@click.option("--tolerance", type=float, metavar="X", help="The distance to reach.")
@click.option("--n-samples", type=_COUNT, metavar="N", help="Samples in each level.")
@click.option("--max-levels", type=click.IntRange(min=0), metavar="N", help="The most levels.")
@click.option("--max-simulations", type=_COUNT, metavar="N", help="The budget, never exceeded.")
@click.option(
    "--max-time",
    type=parse_duration,
    metavar="TIME",
    help="Start no simulation after this long: 600, 90min, 12:00:00.",
)
@click.option("--refine/--no-refine", default=None, help="Follow levels by importance sampling.")
@click.option("--target-ess", type=float, metavar="N", help="Refine up to this effective size.")
@click.option("--workers", type=_COUNT, metavar="N", help="Simulations at once.")
@click.option("--backend", type=click.Choice(["ray", "serial"]), help="Serial needs no Ray.")
@click.option("--address", metavar="ADDRESS", help="A Ray cluster to join.")
@click.option(
    "--on-failure",
    type=click.Choice(["raise", "reject"]),
    help="Stop at any failed simulation, or count any exception as one.",
)
@click.option(
    "--allow-changed-simulator",
    is_flag=True,
    default=None,
    help="Resume although the simulator has changed.",
)
@click.option("--dashboard", is_flag=True, default=None, help="Serve Ray's dashboard.")
@click.option("-q", "--quiet", is_flag=True, help="Show no progress.")
@click.option("--strict", is_flag=True, help="Exit with 6 if the result has a warning.")
@json_option
def command(study_file: Path, quiet: bool, strict: bool, as_json: bool, **flags: Any) -> None:
    """Run the STUDY file (default: study.toml), or resume it.

    Every finished simulation is kept in the run folder. The same command goes on from there, and
    a lower tolerance or a larger budget carries a finished run further. Options take the place
    of the study's values.
    """
    from subsim_ray.api.execute import Interrupted
    from subsim_ray.cli.result_view import result_json, show_next_steps, show_summary
    from subsim_ray.cli.study import load_study

    with _stdout_to_stderr() if as_json else nullcontext(), warnings.catch_warnings():
        # The summary shows these, in a better place.
        warnings.simplefilter("ignore", ResultWarning)
        study = load_study(study_file)
        overrides = _overrides(study, flags)
        folder = overrides.get("run_dir", study.run_dir)
        progress = not quiet and study.options.get("progress", True)
        if progress:
            _introduce(study, folder)
        try:
            result = study.run(**overrides, progress=progress)
        except Interrupted as interrupt:
            _say_how_to_resume(interrupt.result, study_file, flags, folder)
            stopped = interrupt
        else:
            stopped = None

    if stopped is not None:
        if as_json:
            state = {"run_dir": folder, "state": "interrupted"}
            print_json(result_json(stopped.result) if stopped.result else state)
        raise stopped
    if as_json:
        print_json(result_json(result) | {"observed": _observed_json(study)})
    else:
        show_summary(result)
        show_next_steps(folder)
    if strict and result.warnings:
        click.get_current_context().exit(ExitCode.DOUBTFUL)


def _overrides(study: "Study", flags: dict[str, Any]) -> dict[str, Any]:
    from subsim_ray.cli.study_schema import METHODS

    given = {name: value for name, value in flags.items() if value is not None}
    if stray := [name for name in given if name not in METHODS[study.method].model_fields]:
        raise InputError(f"{_flag(stray[0])} does not apply to a [{study.method}] study.")
    # A flag also overrides what the file says against it.
    if given.get("backend") == "serial":
        given.setdefault("address", None)
    elif "address" in given:
        given["backend"] = "ray"
    return given


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _introduce(study: "Study", folder: Path) -> None:
    from subsim_ray.store.writer import holds_simulations

    labels = study.prior.layout.labels
    unknowns = ", ".join(labels[:8]) + (f", ... ({len(labels):,} in all)" * (len(labels) > 8))
    resumed = " (going on from what it holds)" * holds_simulations(folder)
    sections = {
        "Study": [f"{study.path} ({study.method})"],
        "Unknowns": [unknowns],
        "Observed": study.observed.describe() if study.observed else [],
        "Run folder": [f"{folder}{resumed}"],
    }
    for title, lines in sections.items():
        for index, line in enumerate(lines):
            heading = click.style(f"{'' if index else title:<11}", bold=True)
            click.echo(f"{heading} {line}", err=True)
    click.echo(err=True)


def _observed_json(study: "Study") -> dict[str, Any] | None:
    return vars(study.observed) if study.observed else None


def _say_how_to_resume(so_far: Any, study_file: Path, flags: dict[str, Any], folder: Path) -> None:
    arguments: list[object] = ["run", study_file]
    for name, value in flags.items():
        if isinstance(value, bool):
            arguments += [_flag(name)] if value else ["--no-refine"] * (name == "refine")
        elif value is not None:
            arguments += [_flag(name), value]
    count = so_far.n_simulations if so_far else 0
    kept = f"The {count:,} finished simulations are kept in {folder}." if count else ""
    click.echo(err=True)
    notice("Interrupted", kept or "No simulation had finished.")
    click.echo(f"  To go on:           {command_line(*arguments)}", err=True)
    if count:
        click.echo(f"  The result so far:  {command_line('status', folder)}", err=True)


@contextmanager
def _stdout_to_stderr() -> Iterator[None]:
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
