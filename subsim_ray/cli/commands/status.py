"""``subsim-ray status``: how far a run is, and its result so far."""

from pathlib import Path

import click

from subsim_ray.cli.output import ExitCode, adjust_option, json_option, print_json, strict_option


@click.command("status")
@click.argument("run", default=".", type=click.Path(path_type=Path))
@adjust_option
@strict_option
@json_option
def command(run: Path, adjust: bool, strict: bool, as_json: bool) -> None:
    """Show how far the RUN is, and its result so far.

    RUN is a run folder, or the study file that ran in its usual one. The run may be finished,
    running or killed. This needs neither Ray nor the simulator, and changes nothing.
    """
    from subsim_ray.cli.result_view import result_json, show_state, show_summary
    from subsim_ray.cli.run_folder import find_run
    from subsim_ray.results.loading import load

    result = load(find_run(run))
    adjusted = result.shown_adjusted(adjust)
    if as_json:
        print_json(result_json(result, adjusted))
    else:
        show_state(result)
        show_summary(result, adjusted)
    if strict and result.warnings:
        click.get_current_context().exit(ExitCode.DOUBTFUL)
