"""``subsim-ray compare``: weigh several models against each other."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

import click

from subsim_ray.cli.output import ExitCode, json_option, print_json, strict_option
from subsim_ray.model.errors import InputError

if TYPE_CHECKING:
    from subsim_ray.results.compare import Comparison

_CURVE_STRIDE = 3


@click.command("compare")
@click.argument("runs", metavar="[NAME=]RUN ...", nargs=-1, required=True, type=click.Path())
@click.option(
    "--odds",
    type=(str, float),
    multiple=True,
    metavar="NAME WEIGHT",
    help="A model's prior weight; 1 unless given.",
)
@click.option("--tolerance", type=float, metavar="X", help="Default: the lowest that all reached.")
@click.option("--curve", is_flag=True, help="Also print the probabilities against tolerance.")
@click.option(
    "--report",
    type=click.Path(dir_okay=False, path_type=Path),
    metavar="FILE.html",
    help="Also write the comparison as one HTML page.",
)
@click.option(
    "--allow-changed",
    default="",
    metavar="PARTS",
    help="Compare although the summary or distance is written differently.",
)
@strict_option
@json_option
def command(
    runs: tuple[str, ...],
    odds: tuple[tuple[str, float], ...],
    tolerance: float | None,
    curve: bool,
    report: Path | None,
    allow_changed: str,
    strict: bool,
    as_json: bool,
) -> None:
    """Print the posterior probability of each model, from runs on the same data.

    Each RUN is a run folder, or a study file that has been run. Nothing is simulated.
    """
    from subsim_ray.cli.run_folder import find_run
    from subsim_ray.results.compare import compare
    from subsim_ray.study.inputs import spare_inputs

    spare_inputs(report, Path())
    folders = {name: find_run(path) for name, path in _named(runs).items()}
    if len(folders) < 2:
        raise InputError("Give at least two runs.")
    if strangers := [name for name, _ in odds if name not in folders]:
        raise InputError(f"--odds names {strangers[0]!r}, and the models are {', '.join(folders)}.")
    weights = dict.fromkeys(folders, 1.0) | dict(odds)
    comparison = compare(folders, weights, tolerance, allow_changed=allow_changed)

    if as_json:
        names = ["tolerance", "best", "prior", "probabilities", "errors", "intervals"]
        names += ["log_evidence", "log_evidence_se", "warnings", "advice"]
        points = None if comparison.tolerance is None else asdict(comparison.curve())
        print_json({name: getattr(comparison, name) for name in names} | {"curve": points})
    else:
        click.echo((_curve_text(comparison) if curve else "") + repr(comparison))
    if report is not None:
        click.echo(f"\nWrote {comparison.report(report)}", err=True)
    if strict and comparison.warnings:
        click.get_current_context().exit(ExitCode.DOUBTFUL)


def _named(runs: tuple[str, ...]) -> dict[str, Path]:
    found: dict[str, Path] = {}
    for run in runs:
        name, _, place = run.partition("=")
        path = Path(place) if place and not Path(run).exists() else Path(run)
        if path == Path(run):
            parts = [part.removesuffix(".toml") for part in path.resolve().parts]
            name = next(part for part in reversed(parts) if part not in ("study", "runs"))
        if name in found:
            raise InputError(f"Two runs are called {name!r}. Name them, as in: first={runs[0]}")
        found[name] = path
    return found


def _curve_text(comparison: "Comparison") -> str:
    curve = comparison.curve()
    width = max(19, *map(len, curve.probabilities)) + 2
    lines = ["tolerance " + "".join(name.rjust(width) for name in curve.probabilities)]
    for index in range(0, len(curve.tolerances), _CURVE_STRIDE)[::-1]:
        cells = [
            f"{found[index]:.3f} ({curve.low[name][index]:.2f} to {curve.high[name][index]:.2f})"
            for name, found in curve.probabilities.items()
        ]
        lines.append(f"{curve.tolerances[index]:<10.4g}" + "".join(c.rjust(width) for c in cells))
    return "\n".join([*lines, "", ""])
