"""``subsim-ray predict``: simulate from a run's posterior."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from subsim_ray.api.options import DEFAULTS
from subsim_ray.cli.output import (
    ExitCode,
    command_line,
    json_option,
    print_json,
    strict_option,
    study_argument,
)
from subsim_ray.cli.running import option_flags, running, with_flags

if TYPE_CHECKING:
    from subsim_ray.results.prediction import Prediction


@click.command("predict")
@study_argument
@click.option(
    "--draws",
    default=DEFAULTS["n_draws"],
    metavar="N",
    show_default=True,
    help="One simulation each.",
)
@click.option(
    "--from",
    "source",
    type=click.Path(path_type=Path),
    metavar="RUN",
    help="The posterior's run folder, if it is not the study's.",
)
@click.option("--adjust", is_flag=True, help="Use the regression-adjusted posterior.")
@click.option(
    "--simulator",
    metavar="FILE",
    help="Forecast with another simulator: FILE.py:FUNCTION, or that of another study file.",
)
@click.option("--shape", type=int, multiple=True, metavar="N", help="Its output's size, by axis.")
@click.option(
    "-o",
    "--output",
    type=click.Path(dir_okay=False, path_type=Path),
    metavar="FILE.csv",
    help="Write the draws, one a row.",
)
@option_flags()
@strict_option
@json_option
def command(
    path: Path,
    draws: int,
    source: Path | None,
    adjust: bool,
    simulator: str | None,
    shape: tuple[int, ...],
    output: Path | None,
    strict: bool,
    as_json: bool,
    **flags: Any,
) -> None:
    """Simulate at samples of the posterior of STUDY, and hold that against the data.

    The draws get a run folder of their own, beside the study's. The same command resumes, and a
    larger --draws adds to them.
    """
    from subsim_ray.api.predict import predict
    from subsim_ray.cli.result_view import result_json, show_summary
    from subsim_ray.cli.run_folder import beside, find_run
    from subsim_ray.results.loading import load
    from subsim_ray.study.inputs import spare_inputs
    from subsim_ray.study.loading import load_inference

    spare_inputs(output, path)
    with running(as_json):
        study, problem = load_inference(path)
        folder = find_run(source or path)
        stated = with_flags(study.split_options()[1], flags)
        allowed = {key: value for key, value in stated.items() if key.startswith("allow_changed")}
        result = load(folder, problem, **allowed)
        # A run that has since been carried further is another posterior, with another folder.
        words = ["predict", result.n_simulations, *["adjusted"] * adjust]
        words += [Path(simulator).name.replace(":", "-")] if simulator else []
        options = with_flags({**study.split_options()[1], "run_dir": beside(folder, *words)}, flags)
        prediction = predict(
            result.adjusted() if adjust else result,
            draws,
            simulator=_simulator(simulator) if simulator else None,
            shape=shape,
            **options,
        )

    if as_json:
        found = result_json(prediction)
        print_json({"points": found.pop("parameters"), "p_value": prediction.p_value, **found})
    else:
        show_summary(prediction)
        click.echo(f"\nFor a plot of the band: {command_line('report', options['run_dir'])}")
    if output is not None:
        _write(prediction, output)
    if strict and prediction.warnings:
        click.get_current_context().exit(ExitCode.DOUBTFUL)


def _simulator(reference: str) -> Any:
    from subsim_ray.study.loading import load_study
    from subsim_ray.study.user_code import load_object

    if reference.lower().endswith(".toml"):
        return load_study(reference).simulator
    return load_object(reference, Path.cwd())


def _write(prediction: "Prediction", path: Path) -> None:
    from subsim_ray.report.tables import write_csv

    labels = list(prediction.summary())
    write_csv(dict(zip(labels, prediction.draws.reshape(-1, len(labels)).T, strict=True)), path)
