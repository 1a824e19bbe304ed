"""``subsim-ray completion``: the script that makes a shell complete commands and options."""

import click
from click.shell_completion import get_completion_class


@click.command("completion")
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
@click.pass_context
def command(context: click.Context, shell: str) -> None:
    """Print the script for shell completion.

    \b
    bash, in ~/.bashrc:   eval "$(subsim-ray completion bash)"
    zsh, in ~/.zshrc:     eval "$(subsim-ray completion zsh)"
    fish, in config.fish: subsim-ray completion fish | source
    """
    script = get_completion_class(shell)
    assert script is not None
    root = context.find_root().command
    click.echo(script(root, {}, "subsim-ray", "_SUBSIM_RAY_COMPLETE").source())
