"""``subsim-ray run``: run a study, or resume it."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from subsim_ray.api.options import SETTINGS
from subsim_ray.cli.output import (
    ExitCode,
    adjust_option,
    json_option,
    print_json,
    show_sections,
    strict_option,
    study_argument,
)
from subsim_ray.cli.running import flag_of, option_flags, running, with_flags
from subsim_ray.model.errors import InputError

if TYPE_CHECKING:
    from subsim_ray.study.loading import Study


@click.command("run")
@study_argument
@option_flags(*SETTINGS)
@adjust_option
@strict_option
@json_option
def command(path: Path, adjust: bool, strict: bool, as_json: bool, **flags: Any) -> None:
    """Run the STUDY file (default: study.toml), or resume it.

    Every finished simulation is kept in the run folder. The same command goes on from there, and
    a lower tolerance or a larger budget carries a finished run further. Options take the place
    of the study's values.
    """
    from subsim_ray.cli.result_view import result_json, show_next_steps, show_summary
    from subsim_ray.study.loading import load_study

    with running(as_json):
        study = load_study(path)
        _refuse_stray(flags, study.method)
        options = with_flags({"run_dir": study.run_dir, **study.options}, flags)
        if options["progress"]:
            _introduce(study, options["run_dir"])
        result = study.run(**options)
        adjusted = result.shown_adjusted(adjust, keep=True)

    if as_json:
        read = {name: account.facts() for name, account in study.accounts.items()}
        print_json(result_json(result, adjusted) | {"observed": read.get("", read or None)})
    else:
        show_summary(result, adjusted)
        show_next_steps(options["run_dir"])
    if strict and result.warnings:
        click.get_current_context().exit(ExitCode.DOUBTFUL)


def _refuse_stray(flags: dict[str, Any], method: str) -> None:
    from subsim_ray.api.methods import settings_of

    for name, value in flags.items():
        if value is not None and name in SETTINGS and name not in settings_of(method):
            raise InputError(f"{flag_of(name)} does not apply to a [{method}] study.")


def _introduce(study: "Study", folder: Path) -> None:
    from subsim_ray.store.writer import holds_simulations

    labels = study.prior.layout.labels
    unknowns = ", ".join(labels[:8]) + (f", ... ({len(labels):,} in all)" * (len(labels) > 8))
    resumed = " (going on from what it holds)" * holds_simulations(folder)
    sections = {
        "Study": [f"{study.path} ({study.method})"],
        "Unknowns": [unknowns],
        "Observed": study.describe_data(),
        "Run folder": [f"{folder}{resumed}"],
    }
    show_sections(sections, err=True)
    click.echo(err=True)
