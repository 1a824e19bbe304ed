"""What the commands that simulate have in common: their flags, and how they end when stopped."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any, TypeVar

import click
from click.core import ParameterSource

from subsim_ray.cli.output import command_line, notice, print_json, stdout_to_stderr
from subsim_ray.model.checks import parse_duration
from subsim_ray.model.errors import ResultWarning

_Function = TypeVar("_Function", bound=Callable[..., Any])

_OPTIONS = [
    click.option(
        "--run-dir",
        type=click.Path(file_okay=False, path_type=Path),
        metavar="FOLDER",
        help="The run folder, in place of the one in runs/ beside the study.",
    ),
    click.option("--seed", type=int, metavar="N", help="One seed gives one result."),
    click.option(
        "--max-time",
        type=parse_duration,
        metavar="TIME",
        help="Start no simulation after this long: 600, 90min, 12:00:00.",
    ),
    click.option("--workers", type=int, metavar="N", help="Simulations at once."),
    click.option("--backend", type=click.Choice(["ray", "serial"]), help="Serial needs no Ray."),
    click.option("--address", metavar="ADDRESS", help="A Ray cluster to join."),
    click.option(
        "--on-failure",
        type=click.Choice(["raise", "reject"]),
        help="Stop at any failed simulation, or count any exception as one.",
    ),
    click.option(
        "--allow-changed-simulator",
        is_flag=True,
        default=None,
        help="Resume although the simulator has changed.",
    ),
    click.option("--dashboard", is_flag=True, default=None, help="Serve Ray's dashboard."),
    click.option(
        "-q", "--quiet", "progress", flag_value=False, default=None, help="Show no progress."
    ),
]


def run_options(function: _Function) -> _Function:
    """Add the flags that every method takes. Each arrives under the name of its keyword."""
    for option in reversed(_OPTIONS):
        function = option(function)
    return function


def with_flags(options: Mapping[str, Any], flags: Mapping[str, Any]) -> dict[str, Any]:
    """A study's `options`, with the flags that were given in their place."""
    given = {name: value for name, value in flags.items() if value is not None}
    # A flag also overrides what the file says against it.
    if given.get("backend") == "serial":
        given.setdefault("address", None)
    elif "address" in given:
        given["backend"] = "ray"
    return {"progress": True, **options, **given}


@contextmanager
def running(as_json: bool) -> Iterator[None]:
    """Run users' code inside this. If a signal ends the run, it says how to go on."""
    from subsim_ray.api.execute import Interrupted

    try:
        with stdout_to_stderr() if as_json else nullcontext(), warnings.catch_warnings():
            # The summary shows these, in a better place.
            warnings.simplefilter("ignore", ResultWarning)
            yield
    except Interrupted as interrupt:
        so_far = interrupt.result
        count, folder = (so_far.n_simulations, so_far.run_dir) if so_far else (0, None)
        kept = f"Every finished simulation is kept ({count:,} so far)."
        click.echo(err=True)
        notice("Interrupted", kept if count else "Any finished simulation is kept.")
        click.echo(f"  To go on:           {_this_command()}", err=True)
        if count:
            click.echo(f"  The result so far:  {command_line('status', folder)}", err=True)
        if as_json:
            print_json({"run_dir": folder, "state": "interrupted", "n_simulations": count})
        raise


def _this_command() -> str:
    context = click.get_current_context()
    words: list[object] = [context.info_name]
    for parameter in context.command.params:
        name = parameter.name or ""
        if context.get_parameter_source(name) is not ParameterSource.COMMANDLINE:
            continue
        value = context.params[name]
        if not isinstance(parameter, click.Option):
            words.append(value)
        elif parameter.is_flag:
            words.append(((not value and parameter.secondary_opts) or parameter.opts)[-1])
        else:
            words += [parameter.opts[-1], value]
    return command_line(*words)
