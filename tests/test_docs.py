"""The README and the docs: their code runs, their commands parse and their links lead somewhere."""

import re
import shlex
from pathlib import Path

import click
import matplotlib.pyplot as plt
import pytest
import tomli

from subsim_ray.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, *languages):
    found = re.findall(r"^ *```(\w*)\n(.*?)^ *```", page.read_text("utf-8"), re.S | re.M)
    return [text for language, text in found if language in languages]


def pages_with(*languages):
    chosen = [page for page in PAGES if blocks(page, *languages)]
    return pytest.mark.parametrize("page", chosen, ids=lambda page: page.name)


@pages_with("python")
def test_python_runs(page, tmp_path, monkeypatch, ray_cluster):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for text in blocks(page, "python"):
        exec(compile(text, page.name, "exec"), namespace)
    plt.close("all")


@pages_with("toml")
def test_toml_parses(page):
    for text in blocks(page, "toml"):
        assert tomli.loads(text)


def parse(words):
    """Raises if the command or one of its options does not exist."""
    command, context = main, click.Context(main)
    while isinstance(command, click.Group) and words and not words[0].startswith("-"):
        _, command, words = command.resolve_command(context, words)
    command.make_parser(click.Context(command)).parse_args(words)


def test_commands_parse():
    shell = "\n".join(text for page in PAGES for text in blocks(page, "", "sh", "bash", "console"))
    pattern = r"^(?:\$ )?(?:\.venv/bin/)?subsim-ray ([^|>&;\n]*)"
    lines = re.findall(pattern, shell.replace("\\\n", " "), re.M)
    assert len(lines) > 20
    for line in lines:
        parse(shlex.split(line, comments=True))
    with pytest.raises(click.UsageError):
        parse(["run", "study.toml", "--no-such-flag"])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    text = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.S)
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)", text):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            slugs = [re.sub(r"[^\w\- ]", "", h.lower()).replace(" ", "-") for h in headings]
            assert anchor in slugs, f"{target}#{anchor}"


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []
