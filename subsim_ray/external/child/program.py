"""Find the program that a command names, and say why it cannot start."""

import errno
import os
import re
import shutil
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from subsim_ray.external.bundle import File, StrPath
from subsim_ray.model.errors import SimulatorUnavailable

_INSTALL = {"ngspice": "apt-get install ngspice", "ccx": "apt-get install calculix-ccx"}
_SCRIPTS = {".py", ".sh", ".r", ".jl", ".pl", ".awk"}
_CAUSES: dict[int | None, str] = {
    errno.ENOENT: " The interpreter on its first line, or its loader, is missing.",
    errno.EACCES: " If the scratch disk forbids programs (noexec), set `scratch`.",
    errno.ENOEXEC: " It is built for another kind of machine, or lacks a #! line.",
}


def _is_own_program(name: StrPath, base: Path) -> bool:
    """Whether the program is one of the study's files, which travels, and not an installed one."""
    path = base / name
    if Path(name).is_absolute() or not path.is_file():
        return False
    if (path.parent.parent / "pyvenv.cfg").exists():  # It works only where it lies.
        return False
    return os.sep in str(name) or os.access(path, os.X_OK)


def own_files(argv: Sequence[str], base: Path) -> list[str]:
    """The words that name the study's own program or scripts, which travel without being listed."""
    scripts = [
        word
        for word in argv[1:]
        if Path(word).suffix.lower() in _SCRIPTS and not Path(word).is_absolute()
        if os.path.isfile(base / word)  # noqa: PTH113 (Path raises on a word that is too long.)
    ]
    return [word for word in argv[:1] if _is_own_program(word, base)] + scripts


@dataclass(frozen=True)
class Program:
    """`name` is the command's first word, and `target` its place if it travels with the files."""

    name: str
    target: str | None = None

    @classmethod
    def named(cls, word: str, base: Path, targets: Collection[str]) -> "Program":
        """The program that a user means by `word`."""
        if (target := Path(word).as_posix()) in targets:
            return cls(f"./{target}", target)
        return cls(str(base / Path(word).expanduser()) if os.sep in word else word)

    def path(self, folder: Path, env: Mapping[str, str]) -> str:
        """The file to run. Raises `SimulatorUnavailable` if this machine lacks it."""
        if self.target is not None:
            return str(folder / self.target)
        if found := shutil.which(self.name, path=env.get("PATH")):
            return str(Path(found).absolute())
        host = os.uname().nodename
        if os.sep in self.name and Path(self.name).is_file():
            cause = f"is not executable on {host}. Mend that with chmod +x."
        elif os.sep in self.name:
            cause = f"was not found on {host}."
        elif re.search(r"\s", self.name):
            cause = "was not found. No shell is used, so list each argument apart."
        else:
            how = f" ({_INSTALL[self.name]})" if self.name in _INSTALL else ""
            cause = f"was not found on the PATH of {host}. Install it{how}, or give its path."
        raise SimulatorUnavailable(f"The program {self.name!r} {cause}")

    def cannot_start(self, error: OSError) -> SimulatorUnavailable:
        """The error for a program that is there and will not start."""
        return SimulatorUnavailable(
            f"Cannot start {self.name} on {os.uname().nodename}: "
            f"{error.strerror}.{_CAUSES.get(error.errno, '')}"
        )

    def script_fault(self, content: bytes) -> str | None:
        """Why the system would refuse to run the program's file, if its first line shows it."""
        first_line = content[:4096].partition(b"\n")[0]
        if first_line.startswith(b"#!") and first_line.endswith(b"\r"):
            return f"{self.name} has Windows line ends, so it cannot start. Save it with Unix ones."
        if lacks_interpreter(content):
            return (
                f"{self.name} does not say what runs it. Give it a first line such as #!/bin/sh, "
                "or put its interpreter first in the command."
            )
        return None


def lacks_interpreter(content: bytes) -> bool:
    """Whether a program's file is text with no #! line."""
    return not content.startswith(b"#!") and b"\0" not in content[:4096]


def script_digest(word: str) -> str | None:
    """The digest of a script that is named by its absolute path, so that a change is noticed."""
    path = Path(word)
    if path.is_absolute() and path.suffix.lower() in _SCRIPTS and os.access(path, os.R_OK):
        return File.read(path).digest if path.is_file() else None
    return None


def with_decimal_points(env: dict[str, str]) -> dict[str, str]:
    """`env`, changed so that programs which follow the locale read and write 0.5, not 0,5."""
    if everything := env.pop("LC_ALL", None):  # It would override LC_NUMERIC.
        env = {name: value for name, value in env.items() if not name.startswith("LC_")}
        env["LANG"] = everything
    return env | {"LC_NUMERIC": "C"}
