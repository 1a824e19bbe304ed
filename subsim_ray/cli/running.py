"""What the commands that simulate have in common: their flags, and how they end when stopped."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any, TypeVar

import click
from click.core import ParameterSource

from subsim_ray.api.options import OPTIONS, RUN_OPTIONS, Kind, Option
from subsim_ray.cli.output import command_line, notice, print_json, stdout_to_stderr
from subsim_ray.model.checks import parse_duration
from subsim_ray.model.errors import ResultWarning

_Function = TypeVar("_Function", bound=Callable[..., Any])

_TYPES: dict[Kind, tuple[Any, str]] = {
    "whole": (int, "N"),
    "number": (float, "N"),
    "seconds": (parse_duration, "TIME"),
    "folder": (click.Path(file_okay=False, path_type=Path), "FOLDER"),
}
_quiet_option = click.option(
    "-q", "--quiet", "progress", flag_value=False, default=None, help="Show no progress."
)


def flag_of(name: str) -> str:
    """The flag that sets the option `name`."""
    return f"--{name.replace('_', '-')}"


def option_flags(*names: str) -> Callable[[_Function], _Function]:
    """Add the flags of these options, and of those that every method takes.

    Each arrives under the name of its keyword, as None unless it is given.
    """

    def decorate(function: _Function) -> _Function:
        function = _quiet_option(function)
        for name in reversed(dict.fromkeys([*names, "seed", *RUN_OPTIONS])):
            if OPTIONS[name].help:
                function = _flag(name, OPTIONS[name])(function)
        return function

    return decorate


def _flag(name: str, option: Option) -> Callable[[_Function], _Function]:
    flag = flag_of(name)
    if option.kind == "switch":
        forms = f"{flag}/--no-{flag[2:]}" if option.negatable else flag
        return click.option(forms, is_flag=True, default=None, help=option.help)
    if option.kind == "choice":
        return click.option(flag, type=click.Choice(option.choices), help=option.help)
    if option.kind == "paths":
        return click.option(
            flag,
            multiple=True,
            metavar="PATH",
            help=option.help,
            callback=lambda context, parameter, paths: paths or None,
        )
    parse, metavar = _TYPES.get(option.kind, (str, name.upper()))
    return click.option(flag, type=parse, metavar=option.metavar or metavar, help=option.help)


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
        context = click.get_current_context()
        again = command_line(context.info_name, *typed_words(context.command.params))
        click.echo(f"  To go on:           {again}", err=True)
        if count:
            click.echo(f"  The result so far:  {command_line('status', folder)}", err=True)
        if as_json:
            print_json({"run_dir": folder, "state": "interrupted", "n_simulations": count})
        raise


def typed_words(parameters: Iterable[click.Parameter]) -> list[str]:
    """Those of the present command's `parameters` that the user gave, to be given again."""
    context, words = click.get_current_context(), []
    for parameter in parameters:
        name = parameter.name or ""
        if context.get_parameter_source(name) is not ParameterSource.COMMANDLINE:
            continue
        value = context.params[name]
        if not isinstance(parameter, click.Option):
            words.append(str(value))
        elif parameter.is_flag:
            words.append(((not value and parameter.secondary_opts) or parameter.opts)[-1])
        else:
            for each in value if parameter.multiple else [value]:
                words += [parameter.opts[-1], str(each)]
    return words
