"""The command's frame: help, completion and slips."""

import subprocess
import sys

import pytest
from click.testing import CliRunner

from subsim_ray.cli.main import COMMANDS, main


def test_help_of_every_command_imports_nothing_heavy():
    script = """
import sys
from subsim_ray.cli.main import COMMANDS, main
for words in [[], *([name] for name in COMMANDS)]:
    assert main([*words, "--help"], standalone_mode=False) == 0
    heavy = {"numpy", "scipy", "pydantic", "ray", "matplotlib"} & set(sys.modules)
    assert not heavy, (words, heavy)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Usage:") == 1 + len(COMMANDS)


@pytest.mark.parametrize(
    ("word", "cure"), [("stauts", "Did you mean 'status'"), ("a.toml", "subsim-ray run a.toml")]
)
def test_slips(word, cure):
    result = CliRunner().invoke(main, [word])
    assert result.exit_code == 2 and cure in result.stderr


@pytest.mark.parametrize(
    ("typed", "offered"),
    [("sta", "status"), ("run --tol", "--tolerance"), ("run --backend s", "serial")],
)
def test_completion(typed, offered):
    assert "_SUBSIM_RAY_COMPLETE" in CliRunner().invoke(main, ["completion", "bash"]).stdout
    env = {"COMP_WORDS": f"subsim-ray {typed}", "COMP_CWORD": str(len(typed.split()))}
    result = CliRunner().invoke(main, env=env | {"_SUBSIM_RAY_COMPLETE": "bash_complete"})
    assert result.stdout.split() == [f"plain,{offered}"]
