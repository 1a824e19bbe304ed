"""Which modules, files and functions are the user's own, and which belong to installed packages."""

import functools
import inspect
import os
import site
import sys
import sysconfig
from pathlib import Path
from types import ModuleType
from typing import Any


@functools.cache
def _installed_folders() -> tuple[str, ...]:
    folders = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")]
    folders += [*site.getsitepackages(), site.getusersitepackages()]
    return tuple(os.path.realpath(folder) + os.sep for folder in folders)


def is_users_module(name: str | None) -> bool:
    """Whether a module is the user's own, which a worker may be unable to import."""
    if name is not None and name.partition(".")[0] == "subsim_ray":
        return False
    module = sys.modules.get(name or "")
    if module is None or name == "__main__":
        return True
    # Not getattr, which makes some lazy modules import things.
    file = getattr(module, "__dict__", {}).get("__file__")
    return isinstance(file, str) and is_users_file(file)


@functools.cache
def is_users_file(file: str) -> bool:
    return file.endswith(".py") and not is_installed(file)


@functools.cache
def is_installed(file: str) -> bool:
    """Whether a file belongs to Python itself or to an installed package."""
    if "site-packages" in file or os.path.realpath(file).startswith(_installed_folders()):
        return True
    folders = (entry for entry in sys.path if entry and file.startswith(f"{entry}{os.sep}"))
    return any(file[len(folder) + 1 :] in _recorded_files(folder) for folder in folders)


@functools.cache
def _recorded_files(folder: str) -> frozenset[str]:
    """The files that an installer has put in a folder, as `pip --target` does."""
    records = (path.read_text(errors="replace") for path in Path(folder).glob("*.dist-info/RECORD"))
    return frozenset(line.partition(",")[0] for text in records for line in text.splitlines())


def is_users_function(thing: Any) -> bool:
    """Whether the user wrote it. Its globals tell, since a wrapper copies `__module__`."""
    return inspect.isfunction(thing) and is_users_module(thing.__globals__.get("__name__"))


def is_users_namespace(thing: Any) -> bool:
    """Whether it is a module of the user's, or a folder of them with no `__init__.py`."""
    if not isinstance(thing, ModuleType):
        return False
    own = vars(thing)
    if own.get("__file__") is None and "__path__" in own:
        return not any(map(is_installed, own["__path__"]))
    registered = sys.modules.get(own.get("__name__", "")) is thing
    if isinstance(file := own.get("__file__"), str) and not registered:
        return is_users_file(file)
    made = own.get("__spec__") is None and own.get("__file__") is None  # As by exec.
    return is_users_module(own.get("__name__")) or (made and "." not in own.get("__name__", ""))
