"""``subsim-ray init``: a study that runs as it is written, as a starter or from PEST's files."""

from collections.abc import Mapping
from importlib import resources
from pathlib import Path

import click

from subsim_ray.cli.output import command_line, notice
from subsim_ray.model.errors import InputError


@click.command("init")
@click.argument("folder", default=".", type=click.Path(file_okay=False, path_type=Path))
@click.option(
    "--simulator",
    type=click.Choice(["python", "program"]),
    help="A Python function (the default), or an external program with an input deck.",
)
@click.option(
    "--from",
    "control",
    metavar="CASE.pst",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Make the study from a PEST or PEST++ control file.",
)
def command(folder: Path, simulator: str | None, control: Path | None) -> None:
    """Write a commented starter study into FOLDER (default: here).

    It runs as it is. Then put your own simulator, priors and data in. No file is overwritten.
    """
    if control is None:
        _write_starter(folder, simulator or "python")
    elif simulator is None:
        _write_from_pest(folder, control)
    else:
        raise InputError("The control file names the simulator. Leave out --simulator.")
    study = folder / "study.toml"
    click.echo(f"  Try the simulator:  {command_line('check', study)}")
    click.echo(f"  Run the study:      {command_line('run', study)}")


def _write_starter(folder: Path, simulator: str) -> None:
    starters = resources.files("subsim_ray.study") / "starters"
    sources = [starters / "data.csv", *(starters / simulator).iterdir()]
    _write(folder, {source.name: source.read_bytes() for source in sources if source.is_file()})
    click.echo("It runs as it is. Its comments say where your own simulator, priors and data go.")


def _write_from_pest(folder: Path, control: Path) -> None:
    # These load SciPy, which a starter need not wait for.
    from subsim_ray.api.execute import preflight
    from subsim_ray.study.loading import load_inference
    from subsim_ray.study.pest.writing import convert

    conversion = convert(control, folder)
    _write(folder, conversion.files)
    for title, lines in (
        ("Carried over", conversion.contents),
        ("Not carried over", conversion.notes),
    ):
        click.secho(title, bold=True)
        click.echo("".join(f"  - {line}\n" for line in lines))
    try:
        preflight(load_inference(folder / "study.toml")[1])
    except InputError as error:
        notice("Warning", f"Before the study can run, mend this. {error}\n")


def _write(folder: Path, contents: Mapping[str, bytes]) -> None:
    files = {folder / name: data for name, data in contents.items()}
    if taken := sorted(str(path) for path in files if path.exists() or path.is_symlink()):
        raise InputError(
            f"Nothing was written, since these exist: {', '.join(taken)}. "
            "Name a new folder, as in: subsim-ray init my-study"
        )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for path, data in files.items():
            path.write_bytes(data)
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}.") from error
    click.echo(f"Wrote {', '.join(sorted(map(str, files)))}\n")
