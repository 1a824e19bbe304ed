"""Find the program that a command names, and say why it cannot start."""

import errno
import os
import re
import shutil
from collections.abc import Mapping
from pathlib import Path

from subsim_ray.external.bundle import StrPath

_INSTALL = {"ngspice": "apt-get install ngspice", "ccx": "apt-get install calculix-ccx"}


def is_own_program(name: StrPath, base: Path) -> bool:
    """Whether the program is one of the study's files, which travels, and not an installed one."""
    path = base / name
    if Path(name).is_absolute() or not path.is_file():
        return False
    if (path.parent.parent / "pyvenv.cfg").exists():  # It works only where it lies.
        return False
    return os.sep in str(name) or os.access(path, os.X_OK)


def find_installed(name: str, env: Mapping[str, str]) -> str | None:
    """The absolute path of an installed program."""
    found = shutil.which(name, path=env.get("PATH"))
    return found and str(Path(found).absolute())


def not_found(name: str) -> str:
    """What to say about a program that is missing."""
    if os.sep in name:
        state = "is not executable" if Path(name).is_file() else "was not found"
        return f"The program {name} {state} on {os.uname().nodename}."
    if re.search(r"\s", name):
        return f"The program {name!r} was not found. No shell is used: list each argument apart."
    install = f" ({_INSTALL[name]})" if name in _INSTALL else ""
    return (
        f"The program {name} was not found on the PATH of {os.uname().nodename}. "
        f"Install it{install}, or give its path."
    )


def script_fault(name: str, content: bytes) -> str | None:
    """Why the system would refuse to run this file, if its first line shows it."""
    first_line = content[:4096].partition(b"\n")[0]
    if first_line.startswith(b"#!") and first_line.endswith(b"\r"):
        return f"{name} has Windows line ends, so it cannot start. Save it with Unix ones."
    if not first_line.startswith(b"#!") and b"\0" not in content[:4096]:
        return (
            f"{name} does not say what runs it. Give it a first line such as #!/bin/sh, or put "
            "its interpreter first in the command and list it in `files`."
        )
    return None


def cannot_start(name: str, error: OSError) -> str:
    """What to say about a program that is there and will not start."""
    causes: dict[int | None, str] = {
        errno.ENOENT: " The interpreter on its first line, or its loader, is missing.",
        errno.EACCES: " If the scratch disk forbids programs (noexec), set `scratch`.",
        errno.ENOEXEC: " It is built for another kind of machine, or lacks a #! line.",
    }
    cause = causes.get(error.errno, "")
    return f"Cannot start {name} on {os.uname().nodename}: {error.strerror}.{cause}"


def with_decimal_points(env: dict[str, str]) -> dict[str, str]:
    """`env`, changed so that programs which follow the locale read and write 0.5, not 0,5."""
    if everything := env.pop("LC_ALL", None):  # It would override LC_NUMERIC.
        env = {name: value for name, value in env.items() if not name.startswith("LC_")}
        env["LANG"] = everything
    return env | {"LC_NUMERIC": "C"}
