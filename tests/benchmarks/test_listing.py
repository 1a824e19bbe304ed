import re
import runpy
import sys

import pytest

from benchmarks.__main__ import headline, main, scripts
from benchmarks.paths import ROOT

SCRIPTS = scripts(ROOT / "benchmarks")


def test_every_script_is_listed_with_a_sentence(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["benchmarks"])
    main()
    listed = dict(re.findall(r"^  (\S+) +(.*)", capsys.readouterr().out, re.M))
    assert listed.keys() == SCRIPTS.keys() - {"benchmarks"}
    assert [name for name, line in listed.items() if not line.endswith((".", "?"))] == []


@pytest.mark.filterwarnings("ignore:.*found in sys.modules:RuntimeWarning")
@pytest.mark.parametrize("name", SCRIPTS)
def test_a_script_answers_help(name, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [name, "--help"])
    with pytest.raises(SystemExit, match="0"):
        runpy.run_module(name, run_name="__main__")
    assert headline(SCRIPTS[name]).split()[0] in capsys.readouterr().out


def test_the_manual_names_only_scripts_that_exist():
    page = (ROOT / "docs" / "benchmarks.md").read_text("utf-8")
    named = set(re.findall(r"(?:-m |`)(benchmarks(?:\.\w+)+)", page))
    assert len(named) > 20
    assert named - SCRIPTS.keys() == set()
