"""The ``subsim-ray`` command. It imports a subcommand only when that one is called."""

import importlib
import io
import sys
from typing import Any

import click
from click.shell_completion import CompletionItem

from subsim_ray._version import __version__
from subsim_ray.cli.output import reporting
from subsim_ray.model.spelling import did_you_mean

# In the order of use. Each is the `command` of the module of that name in commands/.
COMMANDS = {
    "init": "Write a commented starter study.",
    "check": "Try a study's simulator a few times, and estimate the cost.",
    "run": "Run a study, or resume it.",
    "status": "Show how far a run is, and its result so far.",
    "report": "Write a run's report as one HTML page.",
    "export": "Write a run's samples as CSV or for ArviZ.",
    "compare": "Weigh several models against each other.",
    "predict": "Simulate from a run's posterior, and hold that against the data.",
    "calibrate": "Check a study's inference on synthetic data.",
    "submit": "Run a study as a job on a Ray cluster.",
    "job": "Follow, stop or fetch a submitted job.",
    "completion": "Print the script for shell completion.",
}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name in COMMANDS:
            module = importlib.import_module(f"{__package__}.commands.{cmd_name}")
            command: click.Command = module.command
            return command
        if ctx.resilient_parsing:
            return None
        if cmd_name.lower().endswith(".toml"):
            ctx.fail(f"Say what to do with the study, as in: subsim-ray run {cmd_name}")
        ctx.fail(f"No such command '{cmd_name}'. {did_you_mean(cmd_name, COMMANDS)}".rstrip())

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(COMMANDS.items()))

    def shell_complete(self, ctx: click.Context, incomplete: str) -> list[CompletionItem]:
        names = [CompletionItem(k, help=v) for k, v in COMMANDS.items() if k.startswith(incomplete)]
        return names + click.Command.shell_complete(self, ctx, incomplete)

    def invoke(self, ctx: click.Context) -> Any:
        # Users' names can hold letters that the locale cannot, which must not end a run.
        if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
            sys.stdout.reconfigure(errors="backslashreplace")
        with reporting(ctx):
            return super().invoke(ctx)


@click.group(
    "subsim-ray",
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="New here? Run 'subsim-ray init my-study', and follow what it prints.",
)
@click.version_option(__version__, prog_name="subsim-ray")
def main() -> None:
    """Bayesian inference for expensive simulators: ABC by Subset Simulation, on Ray."""
