"""Imports run one way, and the mathematics stays pure."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import subsim_ray as ss

PACKAGE = Path(ss.__file__).parent
MAY_IMPORT = {
    "model": set(),
    "readers": {"model"},
    "external": {"model"},
    "stats": {"model"},
    "method": {"model", "stats"},
    "adjust": {"model", "stats", "method"},
    "store": {"model", "stats", "method"},
    "results": {"model", "stats", "method", "adjust", "store"},
    "engine": {"model", "method", "store"},
    "api": {"model", "stats", "method", "store", "results", "engine"},
    "study": {"model", "readers", "external", "method", "store", "engine", "api"},
    "jobs": {"model", "store", "engine"},
}
MAY_IMPORT["cli"] = set(MAY_IMPORT)


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def imported_by(folder):
    return {name for path in (PACKAGE / folder).rglob("*.py") for name in imports(path)}


def test_every_folder_has_its_rule():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(MAY_IMPORT)


@pytest.mark.parametrize("folder", sorted(set(MAY_IMPORT) - {"cli"}))
def test_imports_run_one_way(folder):
    ours = {name.split(".")[1] for name in imported_by(folder) if name.startswith("subsim_ray.")}
    assert ours - {folder, "_version"} <= MAY_IMPORT[folder]


@pytest.mark.parametrize("folder", ["stats", "method", "adjust"])
def test_the_mathematics_has_no_ray_no_files_and_no_clock(folder):
    roots = {name.partition(".")[0] for name in imported_by(folder)}
    assert "numpy" in roots
    assert not roots & {"ray", "os", "io", "pathlib", "shutil", "tempfile", "time", "datetime"}


def test_only_the_engine_and_the_jobs_import_ray():
    users = {f for f in MAY_IMPORT if any(n.partition(".")[0] == "ray" for n in imported_by(f))}
    assert {"engine"} <= users <= {"engine", "jobs"}


def test_every_public_name_exists_and_none_imports_ray_or_matplotlib():
    code = (
        "import sys; from subsim_ray import *; "
        "print([name for name in ('ray', 'matplotlib') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
