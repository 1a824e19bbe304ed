"""``subsim-ray export``: a run's samples or simulations, as CSV or for ArviZ."""

from pathlib import Path

import click

from subsim_ray.cli.output import json_option, notice, print_json
from subsim_ray.model.errors import InputError

_FORMATS = {".csv": "csv", ".nc": "netcdf", ".netcdf": "netcdf"}


@click.command("export")
@click.argument("run", default=".", type=click.Path(path_type=Path))
@click.option(
    "-o",
    "--output",
    type=click.Path(path_type=Path),
    help="The file to write, ending in .csv or .nc.  [default: TABLE.csv in the run folder]",
)
@click.option(
    "--table",
    type=click.Choice(["samples", "draws", "simulations", "summary", "levels"]),
    default="samples",
    show_default=True,
    help="Samples have weights; draws are equally weighted.",
)
@click.option(
    "--format",
    "form",
    type=click.Choice(["csv", "netcdf"]),
    help="netcdf is for ArviZ.  [default: by the ending of --output, else csv]",
)
@json_option
def command(run: Path, output: Path | None, table: str, form: str | None, as_json: bool) -> None:
    """Write the RUN's samples, or another of its tables, as CSV or as netCDF for ArviZ.

    RUN is a run folder, or the study file that ran in its usual one. A netCDF file holds draws and
    weighted samples both, and with --table simulations every simulation as well.
    """
    from subsim_ray.cli.run_folder import find_run
    from subsim_ray.report.tables import columns_of, is_even, n_rows, write_csv
    from subsim_ray.results.loading import load
    from subsim_ray.study.inputs import spare_inputs

    if output is not None and output.suffix.lower() not in _FORMATS:
        raise InputError(f"Give --output a file that ends in .csv or .nc, which {output} does not.")
    form = form or ("csv" if output is None else _FORMATS[output.suffix.lower()])
    if form == "netcdf" and table in ("summary", "levels"):
        raise InputError(f"The table of {table} is only written as CSV. Leave out one of the two.")
    spare_inputs(output, run)
    folder = find_run(run)
    result = load(folder)
    if form == "netcdf":
        path = result.to_netcdf(
            output or folder / f"{table}.nc", simulations=table == "simulations"
        )
        rows = result.n_simulations if table == "simulations" else len(result.weights)
    else:
        columns = columns_of(result, table)
        path, rows = write_csv(columns, output or folder / f"{table}.csv"), n_rows(columns)
    weighted = not is_even(result.weights) and (form, table) == ("csv", "samples")
    for warning in result.warnings:
        notice("Warning", warning)
    if weighted:
        notice("Note", "These samples have unequal weights. For equal ones, add --table draws.")
    if as_json:
        found = {"path": path, "format": form, "table": table, "rows": rows, "weighted": weighted}
        print_json(found | {"warnings": result.warnings})
    else:
        click.echo(f"Wrote {path} ({table}: {rows:,})")
