"""Load the Python objects that a study file names as ``file.py:name``."""

import importlib
import importlib.util
import sys
import traceback
from collections.abc import Collection
from pathlib import Path
from types import ModuleType
from typing import Any

from subsim_ray.model.errors import InputError
from subsim_ray.model.spelling import did_you_mean

# The source that each module was run from. A file is run once, however many objects come from it.
_loaded: dict[Path, tuple[bytes, ModuleType]] = {}


def load_object(reference: str, base: Path) -> Any:
    """The function or class that `reference` names.

    Parameters
    ----------
    reference
        ``file.py:name``, or ``package.module:name`` for an installed package.
    base
        The folder that the file's path is relative to.
    """
    source, name = _split(reference)
    path = source_path(reference, base)
    module = _import_installed(source) if path is None else _run_file(path)
    found: Any = module
    for part in name.split("."):
        if not hasattr(found, part):
            names = [k for k, v in vars(found).items() if callable(v) and not k.startswith("_")]
            cure = did_you_mean(part, names) or f"It has: {', '.join(names[:12])}."
            raise InputError(f"{source} defines no '{name}'. {cure if names else ''}".strip())
        found = getattr(found, part)
    if not callable(found):
        raise InputError(f"{reference} is of type {type(found).__name__}, not a function.")
    return found


def source_path(reference: str, base: Path) -> Path | None:
    """The file that `reference` names, or None if it names an installed package."""
    source, _ = _split(reference)
    return (base / Path(source).expanduser()).absolute() if source.lower().endswith(".py") else None


def imported_from(folder: Path) -> list[Path]:
    """The files of the modules that have been imported with `folder` as their search path."""
    files = []
    for name, module in list(sys.modules.items()):
        file = getattr(module, "__dict__", {}).get("__file__")
        top = folder / name.partition(".")[0]
        if isinstance(file, str) and (
            Path(file).with_suffix("") == top or top in Path(file).parents
        ):
            files.append(Path(file))
    return files


def own_trace(error: BaseException, files: Collection[Path]) -> str | None:
    """The traceback from where it enters one of the user's `files`; None if it never does."""
    frames = error.__traceback__
    while frames and Path(frames.tb_frame.f_code.co_filename) not in files:
        frames = frames.tb_next
    if frames is None and not isinstance(error, SyntaxError):
        return None
    return "".join(traceback.format_exception(type(error), error, frames)).rstrip()


def _split(reference: str) -> tuple[str, str]:
    source, _, name = (part.strip() for part in reference.rpartition(":"))
    if not source or not all(part.isidentifier() for part in name.split(".")):
        raise InputError(
            f"'{reference}' does not name a function. Write the file, a colon and the name, "
            'as in "model.py:simulate".'
        )
    return source, name


def _import_installed(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except Exception as error:
        raise InputError(
            f"The package '{name}' cannot be imported ({error}). "
            f"For a file of your own, write its whole name: {name}.py"
        ) from error


def _run_file(path: Path) -> ModuleType:
    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(
            f"Cannot read {path}: {error.strerror}. Paths are relative to the study file."
        ) from error
    if path in _loaded and _loaded[path][0] == source:
        module = sys.modules[_loaded[path][1].__name__] = _loaded[path][1]
        return module

    module = ModuleType(_module_name(path))
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    # Last on the path: the file finds its neighbours, and they hide no library from Ray.
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    try:
        # Not through the import system, whose cached bytecode misses edits within one second.
        exec(compile(source, path, "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        del sys.modules[module.__name__]
        trace = own_trace(error, [path]) or repr(error)
        raise InputError(f"{path.name} fails when it is loaded:\n{trace}") from error
    _loaded[path] = (source, module)
    return module


def _module_name(path: Path) -> str:
    """The file's own name, unless that would take the place of a library such as `signal`."""
    name = path.stem
    if any(module is sys.modules.get(name) for _, module in _loaded.values()):
        return name
    if name.isidentifier() and name not in sys.stdlib_module_names:
        spec = None if name in sys.modules else importlib.util.find_spec(name)
        origin = spec.origin if spec else getattr(sys.modules.get(name), "__file__", None)
        if origin in (None, str(path)):
            return name
    return "study_" + "".join(c if c.isalnum() else "_" for c in name)
