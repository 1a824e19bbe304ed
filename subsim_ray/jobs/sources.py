"""Finding the user's own modules, and the data files that they name, by reading the code."""

import ast
import importlib.util
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from subsim_ray.identity.ownership import is_users_file

_NEVER_SENT = {".git", ".hg", ".svn", "__pycache__", ".ipynb_checkpoints", ".env"}
_DEEPEST = 4


@dataclass
class Sources:
    """What has to travel."""

    paths: dict[Path, None] = field(default_factory=dict)
    """Files and folders, in the order of finding."""
    import_path: dict[Path, None] = field(default_factory=dict)
    """The folders in which the modules among them are found."""


def normal(path: str | Path) -> Path:
    """Absolute and without "..", but with links left as the user named them."""
    return Path(os.path.normpath(Path(path).expanduser().absolute()))


def walk(path: Path, above: tuple[Path, ...] = ()) -> Iterator[Path]:
    """`path` and all that is in it, but for repositories, environments and runs."""
    if not path.is_dir():
        if path.is_file():
            yield path
    elif path.resolve() not in above:  # A link may lead back up.
        yield path
        for child in sorted(path.iterdir()):
            is_run = (child / "manifest.json").exists() and (child / "journal").is_dir()
            if child.name not in _NEVER_SENT and not is_run and not (child / "pyvenv.cfg").exists():
                yield from walk(child, (*above, path.resolve()))


def find_sources(base: Path, paths: Iterable[Path], modules: Iterable[str]) -> Sources:
    """`paths`, those of `modules` that are the user's, and all that they import or name.

    The study must have been loaded, since its code may add to the import path.
    """
    found, asked = Sources(), set[str]()
    waiting = [file for path in paths for file in walk(path)]

    def add_modules(names: Iterable[str], beside: Path) -> None:
        for name in sorted(names):
            # A script finds its neighbours, though this process may never have run it.
            waiting.extend(walk(beside / f"{name}.py"))
            if name not in asked:
                asked.add(name)
                for place, files in _users_module(name):
                    found.import_path[place] = None
                    waiting.extend(files)

    add_modules({name.partition(".")[0] for name in modules}, base)
    while waiting:
        path = waiting.pop(0)
        if path not in found.paths:
            found.paths[path] = None
            if path.suffix == ".py" and path.is_file():
                imports, texts = _read_code(path)
                add_modules(imports, path.parent)
                for folder in dict.fromkeys([path.parent, base]):
                    waiting += _named_files(folder, texts, _DEEPEST)
    return found


def _users_module(name: str) -> Iterator[tuple[Path, list[Path]]]:
    """Where a top-level module is found and its files, unless it is installed."""
    if name in sys.stdlib_module_names or name in ("subsim_ray", "__main__", "__mp_main__"):
        return
    try:
        spec = importlib.util.find_spec(name)
    except (ImportError, ValueError):  # Such as a study's own file, which was run and not imported.
        return
    if spec is None:
        return
    for place in spec.submodule_search_locations or filter(None, [spec.origin]):
        path = normal(place)
        if path.exists() and is_users_file(f"{path}.py"):
            # Any folder can be imported, so only the code is taken from one that is no package.
            files = [file for file in walk(path) if spec.origin or file.suffix in (".py", ".so")]
            yield path.parent, files


def _read_code(path: Path) -> tuple[set[str], set[str]]:
    """The modules that a file imports, in its functions too, and the texts that may be paths."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tree = ast.parse(path.read_bytes())
    except (SyntaxError, ValueError):  # A template, say.
        return set(), set()
    imports, texts = set(), set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            imports |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            imports.add(node.module)
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            texts.add(node.value)
    usable = {t for t in texts if 0 < len(t.encode(errors="replace")) < 200 and t.isprintable()}
    return {name.partition(".")[0] for name in imports}, usable


def _named_files(folder: Path, texts: set[str], depth: int) -> Iterator[Path]:
    """The files that the texts name, alone or joined as in `HERE / "tables" / "k.csv"`."""
    for text in sorted(texts):
        path = normal(folder / text)
        if text.startswith("/") or path == folder or path.name in _NEVER_SENT:
            continue
        if os.path.isfile(path):  # noqa: PTH113 (Path.is_file raises where access is denied)
            yield path
        elif depth > 1 and os.path.isdir(path):  # noqa: PTH112
            yield from _named_files(path, texts - {text}, depth - 1)
