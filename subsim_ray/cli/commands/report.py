"""``subsim-ray report``: a run as one HTML page."""

from dataclasses import asdict
from pathlib import Path

import click

from subsim_ray.cli.output import adjust_option, json_option, print_json


@click.command("report")
@click.argument("run", default=".", type=click.Path(path_type=Path))
@click.option(
    "-o",
    "--output",
    type=click.Path(path_type=Path),
    help="The page to write.  [default: report.html in the run folder]",
)
@click.option("--title", help="The page's heading.  [default: the run folder's name]")
@click.option("--open", "open_it", is_flag=True, help="Open the page in a browser.")
@adjust_option
@json_option
def command(
    run: Path, output: Path | None, title: str | None, open_it: bool, adjust: bool, as_json: bool
) -> None:
    """Write the RUN's report: its verdict, what was run on what, and the answer, as one HTML page.

    RUN is a run folder, or the study file that ran in its usual one. The run may be finished,
    running or killed. The page needs no other file and no network, so it can be sent on as it is.
    """
    from subsim_ray.cli.run_folder import find_run
    from subsim_ray.results.loading import load
    from subsim_ray.study.inputs import spare_inputs

    spare_inputs(output, run)
    result = load(find_run(run))
    page, verdict = result.report(output, title=title, adjust=adjust), result.verdict
    if as_json:
        print_json({"path": page, "verdict": asdict(verdict)})
    else:
        click.echo(f"{verdict.headline}\nWrote {page}")
    if open_it:
        click.launch(page.absolute().as_uri())
