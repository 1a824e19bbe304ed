import shlex

import click
from ray.scripts.scripts import cli as ray_command

from subsim_ray.cli.main import main


def parse(line):
    """The options that the real command finds in a line."""
    program, *words = shlex.split(line, comments=True) if isinstance(line, str) else line
    command = {"ray": ray_command, "subsim-ray": main}[program]
    context = click.Context(command)
    while isinstance(command, click.Group):
        name, command, words = command.resolve_command(context, words)
    return command.make_context(name, words, parent=context).params
