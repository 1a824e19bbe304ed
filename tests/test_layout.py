"""Imports run one way, and the mathematics stays pure."""

import ast
import graphlib
import importlib
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

import subsim_ray as ss
from subsim_ray.model import errors

PACKAGE = Path(ss.__file__).parent
MOST_FILES = 16
_BASE = {"identity", "model"}
_RUNS = _BASE | {"stats", "method", "store"}
MAY_IMPORT = {
    "identity": set(),
    "model": {"identity"},
    "shipping": _BASE,
    "presentation": _BASE,
    "readers": {"model"},
    "external": {"model", "shipping", "presentation"},
    "stats": {"model"},
    "method": {"model", "stats"},
    "adjust": {"model", "stats", "method"},
    "store": _BASE | {"presentation", "stats", "method"},
    "findings": {"model", "stats", "method", "store"},
    "report": {"model", "presentation", "stats", "method", "store", "findings"},
    "results": _RUNS | {"adjust", "findings", "report"},
    "engine": {"model", "shipping", "method", "store"},
    "api": _RUNS | {"shipping", "readers", "results", "engine"},
    "study": {"model", "shipping", "presentation", "readers", "external", "method", "store"}
    | {"results", "engine", "api"},
    "jobs": _BASE | {"store", "engine"},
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
    """Of a folder, or of a file that lies beside the folders."""
    paths = [*(PACKAGE / folder).rglob("*.py"), *PACKAGE.glob(f"{folder}.py")]
    return {name for path in paths for name in imports(path)}


def modules(package):
    paths = sorted(package.rglob("*.py"))
    names = [".".join(path.relative_to(package.parent).with_suffix("").parts) for path in paths]
    return {name.removesuffix(".__init__"): path for name, path in zip(names, paths, strict=True)}


def import_graph(package):
    """The modules that each one imports: anywhere, for typing alone, or on the way to another."""
    files = modules(package)
    graph = {module: set() for module in files}
    for module, path in files.items():
        for name in imports(path):
            parts = name.split(".")
            steps = [".".join(parts[: count + 1]) for count in range(len(parts))]
            if found := [step for step in steps if step in files]:
                # The packages around a file have begun before it, so passing them runs nothing.
                passed = [step for step in found[:-1] if not f"{module}.".startswith(f"{step}.")]
                graph[module] |= {*passed, found[-1]}
    return graph


def circle(package):
    try:
        graphlib.TopologicalSorter(import_graph(package)).prepare()
    except graphlib.CycleError as error:
        return error.args[1][::-1]
    return []


def test_no_files_import_each_other_in_a_circle():
    assert "subsim_ray.report.plots.fit" in import_graph(PACKAGE)["subsim_ray.results.result"]
    assert circle(PACKAGE) == []


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("b.py", "import pack.a"),
        ("b.py", "def late():\n    from pack import a"),
        ("b.py", "if TYPE_CHECKING:\n    from pack.a import A"),
        ("b.py", "from pack import A"),
        ("inner/__init__.py", "from pack.a import A"),
    ],
    ids=["plain", "lazy", "typing", "a package's name", "a package on the way"],
)
def test_a_circle_is_found(tmp_path, name, text):
    package = tmp_path / "pack"
    (package / "inner").mkdir(parents=True)
    for empty in ("b.py", "inner/__init__.py", "inner/c.py"):
        (package / empty).touch()
    (package / "__init__.py").write_text("from pack.a import A")
    (package / "a.py").write_text("from pack import b\nfrom pack.inner.c import C")
    assert circle(package) == []
    (package / name).write_text(text)
    assert "pack.a" in circle(package)


def test_no_folder_is_crowded():
    files = [path for path in PACKAGE.rglob("*") if path.is_file() and path.suffix != ".pyc"]
    counts = Counter(str(path.parent) for path in files if path.name != "__init__.py")
    assert {folder: count for folder, count in counts.items() if count > MOST_FILES} == {}


def test_every_error_and_warning_can_be_caught_by_a_public_name():
    public = {getattr(ss, name) for name in ss.__all__} - {ss.SubsimError}
    stated = [kind for kind in vars(errors).values() if isinstance(kind, type)]
    assert {kind for kind in stated if issubclass(kind, Exception)} - public == {ss.SubsimError}
    for module, path in modules(PACKAGE).items():
        if "(SubsimError" in path.read_text("utf-8"):
            importlib.import_module(module)
    assert ss.ClusterError in set(ss.SubsimError.__subclasses__()) <= public


def test_every_folder_has_its_rule():
    folders = {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    assert folders | {path.stem for path in PACKAGE.glob("[!_]*.py")} == set(MAY_IMPORT)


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
