"""``subsim-ray run``: run a study, or resume it."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from subsim_ray.cli.output import ExitCode, json_option, print_json, show_sections
from subsim_ray.cli.running import run_options, running, with_flags
from subsim_ray.model.errors import InputError

if TYPE_CHECKING:
    from subsim_ray.study.loading import Study


@click.command("run")
@click.argument("path", metavar="[STUDY]", default="study.toml", type=click.Path(path_type=Path))
@click.option("--tolerance", type=float, metavar="X", help="The distance to reach.")
@click.option("--n-samples", type=int, metavar="N", help="Samples in each level.")
@click.option("--max-levels", type=int, metavar="N", help="The most levels.")
@click.option("--max-simulations", type=int, metavar="N", help="The budget, never exceeded.")
@click.option("--refine/--no-refine", default=None, help="Follow levels by importance sampling.")
@click.option("--target-ess", type=float, metavar="N", help="Refine up to this effective size.")
@run_options
@click.option("--strict", is_flag=True, help="Exit with 6 if the result has a warning.")
@json_option
def command(path: Path, strict: bool, as_json: bool, **flags: Any) -> None:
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

    if as_json:
        print_json(result_json(result) | {"observed": study.observed and vars(study.observed)})
    else:
        show_summary(result)
        show_next_steps(options["run_dir"])
    if strict and result.warnings:
        click.get_current_context().exit(ExitCode.DOUBTFUL)


def _refuse_stray(flags: dict[str, Any], method: str) -> None:
    from subsim_ray.study.schema import METHODS

    for name, value in flags.items():
        if value is not None and name not in METHODS[method].model_fields:
            raise InputError(f"--{name.replace('_', '-')} does not apply to a [{method}] study.")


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
    show_sections(sections, err=True)
    click.echo(err=True)
