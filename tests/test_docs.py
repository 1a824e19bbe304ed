"""The README and the manual: their code runs, their links hold and the reference is complete."""

import inspect
import re
import shlex
from pathlib import Path

import click
import matplotlib.pyplot as plt
import pytest
import tomli

import subsim_ray as ss
from subsim_ray.api.methods import METHODS
from subsim_ray.cli.main import main
from subsim_ray.study.priors import _PLAIN_FORMS
from subsim_ray.study.schema import StudyFile
from subsim_ray.study.tables import StudyTable

ROOT = Path(__file__).parents[1]
MANUAL = sorted(set((ROOT / "docs").glob("*.md")) - {ROOT / "docs" / "changelog.md"})
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *MANUAL]
REFERENCE = (ROOT / "docs" / "reference.md").read_text("utf-8")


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


@pytest.mark.parametrize("page, count", [("README.md", 1), ("docs/solver.md", 2)])
def test_the_study_that_is_shown_is_the_example(page, count):
    def holds(whole, part):
        if not isinstance(part, dict):
            return whole == part
        return all(holds(whole[key], value) for key, value in part.items())

    shown = tomli.loads("".join(blocks(ROOT / page, "toml")[:count]))
    example = tomli.loads((ROOT / "examples" / "cantilever" / "study.toml").read_text("utf-8"))
    assert shown.keys() == example.keys()
    assert holds(example, shown)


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
    assert len(lines) > 15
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
    assert [page.name for page in MANUAL if f"docs/{page.name}" not in readme] == []


def test_the_manual_stays_short():
    assert len(MANUAL) <= 14
    assert sum(len(page.read_text("utf-8").split()) for page in MANUAL) < 18_500


def test_the_pages_that_the_code_names_exist():
    for folder in ("subsim_ray", "benchmarks", "examples", "cluster", "docker"):
        for path in (ROOT / folder).rglob("*"):
            if path.suffix in (".py", ".toml", ".ipynb", ".yaml", ".sbatch"):
                for name in re.findall(r"docs/[\w-]+\.md", path.read_text("utf-8")):
                    assert (ROOT / name).exists(), path


def public():
    for module in (ss, ss.noise, ss.external, ss.plots):
        for name in set(module.__all__) - {"__version__"}:
            yield module, name, getattr(module, name)


def test_the_reference_has_every_public_name():
    directives = " ".join(re.findall(r"```\{eval-rst\}(.*?)```", REFERENCE, re.S))
    listed = set(re.findall(r"\w+", directives))
    # The plots are taken whole.
    assert f"automodule:: {ss.plots.__name__}\n   :members:\n" in directives
    assert [name for module, name, _ in public() if name not in {*listed, *ss.plots.__all__}] == []
    assert [name for _, name, value in public() if not value.__doc__] == []


def is_error(value):
    return isinstance(value, type) and issubclass(value, BaseException)


def test_the_docstrings_explain_every_argument():
    missing = []
    for module, name, value in public():
        if module is ss.plots or value is ss.Result or not callable(value) or is_error(value):
            continue
        text = inspect.getdoc(value)
        explained = re.findall(r"`(\w+)`", text) + re.findall(r"(?m)(?:^|, )\**(\w+)(?=,|$)", text)
        keys = inspect.signature(value).parameters.keys() - {"options"}
        missing += [(name, key) for key in keys - set(explained)]
    assert missing == []


def test_the_reference_has_every_study_key():
    rows = re.findall(r"^\|([^|]*)\|([^|]*)\|", REFERENCE.split("## Study keys")[1], re.M)
    listed = set(re.findall(r"\w+", " ".join(" ".join(row) for row in rows)))
    tables = [StudyFile, *StudyTable.__subclasses__()]
    assert {table.__name__ for table in tables} > {"NoiseTable", "OutputSpec", *METHODS}
    assert {key for table in tables for key in table.model_fields} - listed == set()

    page = (ROOT / "docs" / "study-file.md").read_text("utf-8")
    assert [name for name in (*_PLAIN_FORMS, *ss.noise.MODELS) if f"`{name}`" not in page] == []
