"""``subsim-ray init``: a starter study that runs as it is written."""

from importlib import resources
from pathlib import Path

import click

from subsim_ray.cli.output import command_line
from subsim_ray.model.errors import InputError


@click.command("init")
@click.argument("folder", default=".", type=click.Path(file_okay=False, path_type=Path))
@click.option(
    "--simulator",
    type=click.Choice(["python", "program"]),
    default="python",
    show_default=True,
    help="A Python function, or an external program with an input deck.",
)
def command(folder: Path, simulator: str) -> None:
    """Write a commented starter study into FOLDER (default: here).

    It runs as it is. Then put your own simulator, priors and data in. No file is overwritten.
    """
    starters = resources.files("subsim_ray.study") / "starters"
    sources = [starters / "data.csv", *(starters / simulator).iterdir()]
    files = {folder / source.name: source for source in sources if source.is_file()}
    if taken := sorted(str(path) for path in files if path.exists() or path.is_symlink()):
        raise InputError(
            f"Nothing was written, since these exist: {', '.join(taken)}. "
            "Name a new folder, as in: subsim-ray init my-study"
        )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for path, source in files.items():
            path.write_bytes(source.read_bytes())
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}.") from error

    study = folder / "study.toml"
    click.echo(f"Wrote {', '.join(sorted(map(str, files)))}\n")
    click.echo("It runs as it is. Its comments say where your own simulator, priors and data go.")
    click.echo(f"  Try the simulator:  {command_line('check', study)}")
    click.echo(f"  Run the study:      {command_line('run', study)}")
