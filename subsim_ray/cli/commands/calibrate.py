"""``subsim-ray calibrate``: check a study's inference on synthetic data."""

from pathlib import Path
from typing import Any

import click

from subsim_ray.api.options import DEFAULTS
from subsim_ray.cli.output import (
    ExitCode,
    command_line,
    json_option,
    print_json,
    study_argument,
)
from subsim_ray.cli.running import option_flags, running, with_flags


@click.command("calibrate")
@study_argument
@click.option(
    "--trials",
    default=DEFAULTS["n_trials"],
    metavar="N",
    show_default=True,
    help="A whole run each.",
)
@click.option("--max-simulations", type=int, metavar="N", help="The budget of each trial.")
@click.option("--adjust", is_flag=True, help="Check the regression-adjusted posterior.")
@click.option(
    "--data-from",
    type=click.Path(path_type=Path),
    metavar="STUDY",
    help="Make the data with the simulator and noise of another study.",
)
@option_flags()
@json_option
def command(
    path: Path,
    trials: int,
    max_simulations: int | None,
    adjust: bool,
    data_from: Path | None,
    as_json: bool,
    **flags: Any,
) -> None:
    """Run STUDY again and again on synthetic data, and see whether it finds the truth.

    The check gets a run folder of its own, beside the study's. The same command resumes, and a
    larger --trials adds to them. The exit status is 6 unless the check is passed.
    """
    from subsim_ray.api.calibrate import calibrate
    from subsim_ray.cli.result_view import result_json, show_summary
    from subsim_ray.cli.run_folder import beside
    from subsim_ray.study.loading import load_inference

    with running(as_json):
        study, problem = load_inference(path)
        settings, options = study.split_options()
        words: list[object] = ["calibrate", *["adjusted"] * adjust]
        if max_simulations is not None:
            settings["max_simulations"] = max_simulations
            words.append(max_simulations)
        words += [data_from.stem] if data_from else []
        options = with_flags({**options, "run_dir": beside(study.run_dir, *words)}, flags)
        check = calibrate(
            problem,
            trials,
            method=study.method,
            settings=settings,
            adjust=adjust,
            data_from=load_inference(data_from)[1] if data_from else None,
            **options,
        )

    if as_json:
        figures = {
            name: getattr(check, name) for name in ("finding", "passed", "n_trials", "ranks")
        }
        print_json(result_json(check) | figures)
    else:
        show_summary(check)
        click.echo(f"\nFor the rank plots: {command_line('report', options['run_dir'])}")
    if not check.passed:
        click.get_current_context().exit(ExitCode.DOUBTFUL)
