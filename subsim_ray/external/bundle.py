"""The user's files, held as bytes so that they travel with the simulator."""

import hashlib
import os
import shutil
import stat
import warnings
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import TypeAlias

from subsim_ray.model.errors import InputError, InputWarning

StrPath: TypeAlias = str | os.PathLike[str]

MAX_BYTES = 1024**3
MAX_FILES = 10_000
_NEVER_SENT = {".git", "__pycache__"}
_SMALL = 64 * 1024


def with_slashes(name: StrPath) -> str:
    """A path that may have been written on Windows, where a backslash separates folders."""
    return os.fspath(name).replace("\\", "/")


def source_path(source: StrPath, base: Path) -> Path:
    """Where one of the user's files is."""
    literal = base / Path(source).expanduser()
    return literal if os.path.lexists(literal) else base / Path(with_slashes(source)).expanduser()


def default_target(source: StrPath) -> str:
    """Where a file goes in the scratch folder: its relative path, or else just its name."""
    path = Path(with_slashes(source))
    outside = path.is_absolute() or ".." in path.parts or str(path).startswith("~")
    return Path(os.path.normpath(path)).name if outside else path.as_posix()


def inner_path(name: StrPath, what: str) -> str:
    """`name` in a normal form, if it lies inside the scratch folder."""
    path = PurePosixPath(with_slashes(name))
    if PureWindowsPath(str(path)).root or ".." in path.parts or not path.parts or "\0" in str(path):
        raise InputError(
            f"The {what} {str(name)!r} must be a path inside the scratch folder, such as "
            f"{path.name or 'out.txt'!r}. Simulations run side by side, each in its own folder."
        )
    return str(path)


def read_source(path: Path, what: str) -> bytes:
    """The content of one of the user's files."""
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"The {what} {path} is not an ordinary file.")
        _check_size(status.st_size, 1, path)
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read the {what} {path}: {error.strerror}.") from None


def write_file(path: Path, data: bytes, executable: bool) -> None:
    """Write a new file, and the folders above it."""
    if not path.parent.is_dir():
        path.parent.mkdir(parents=True)
    path.write_bytes(data)
    if executable:
        path.chmod(0o755)


@dataclass(frozen=True)
class File:
    """The content of a file that is sent unchanged."""

    data: bytes = field(repr=False)
    executable: bool
    digest: str
    modified_ns: int
    """Copies keep the date: a program may look for the newest of its restart files."""

    @classmethod
    def read(cls, path: Path) -> "File":
        """The file at `path`."""
        data = read_source(path, "file")
        status = path.stat()
        executable = bool(status.st_mode & stat.S_IXUSR)
        return cls(data, executable, hashlib.sha256(data).hexdigest(), status.st_mtime_ns)

    def as_executable(self) -> "File":
        """The same with the right to run, which archives and some checkouts lose."""
        return replace(self, executable=True)

    def place(self, target: Path, cache: Path) -> None:
        """Put the file at `target`. A large one is linked from `cache`, not written each time.

        A cache serves one run at a time, and a copy that a program has changed is replaced.
        """
        if len(self.data) < _SMALL:
            self._write(target)
            return
        cached = cache / f"{self.digest}-{self.executable:d}-{self.modified_ns}"
        if not self.is_intact(cached):
            cached.unlink(missing_ok=True)
            self._write(cached)
        target.parent.mkdir(parents=True, exist_ok=True)
        if cached.stat().st_nlink == 1:  # Two names for the same content must not be one file.
            try:
                os.link(cached, target)
                return
            except OSError:
                pass
        shutil.copy2(cached, target)

    def is_intact(self, copy: Path) -> bool:
        """Whether nothing has written to a copy, which would have moved its date."""
        if not copy.exists():
            return False
        status = copy.stat()
        rights = 0o700 if self.executable else 0o600
        found = (status.st_size, status.st_mode & 0o700)
        # A disk may keep dates less finely than the original's did, down to whole seconds.
        dates = {self.modified_ns // 10**digits * 10**digits for digits in range(10)}
        return found == (len(self.data), rights) and status.st_mtime_ns in dates

    def _write(self, path: Path) -> None:
        write_file(path, self.data, self.executable)
        os.utime(path, ns=(self.modified_ns, self.modified_ns))


def gather(
    sources: Mapping[str, Path], written: Collection[str]
) -> tuple[dict[str, File], list[str]]:
    """The files and folders in `sources`, by target, but for the files `written` in each run."""
    paths: dict[str, Path] = {}
    folders: list[str] = []
    size = 0
    folded = {name.lower(): name for name in written}
    replaced = set()
    for name, source in sources.items():
        if not source.is_dir() and name in written:
            raise InputError(
                f"{name} is written afresh for each run, so it cannot be among `files`: an old "
                "copy could be taken for the result. Take it out of `files`."
            )
        for target, path in _walk(PurePosixPath(name), source, ()):
            if path.is_dir():
                folders.append(target)
            elif target in written:
                replaced.add(target)
            else:
                paths[target] = path
                size += path.stat().st_size if path.exists() else 0
            _check_size(size, len(paths) + len(folders), source)
    for target in paths:
        if (twin := folded.get(target.lower())) and twin not in replaced:
            warnings.warn(
                f"{twin} is written for each run, and {target} is sent unchanged. They are two "
                "files here, though one on Windows: spell the first as the program does.",
                InputWarning,
                stacklevel=3,
            )
    return {target: File.read(path) for target, path in paths.items()}, folders


def _walk(target: PurePosixPath, path: Path, above: tuple[Path, ...]) -> Iterator[tuple[str, Path]]:
    if not path.is_dir():
        yield inner_path(target, "target"), path
    elif path.resolve() not in above:  # A link may lead back up.
        if target.parts:
            yield inner_path(target, "target"), path
        try:
            children = sorted(path.iterdir())
        except OSError as error:
            raise InputError(f"Cannot read the folder {path}: {error.strerror}.") from None
        for child in children:
            if child.name not in _NEVER_SENT:
                yield from _walk(target / child.name, child, (*above, path.resolve()))


def _check_size(size: int, count: int, source: Path) -> None:
    if size > MAX_BYTES or count > MAX_FILES:
        raise InputError(
            f"With {source}, more than 1 GiB or {MAX_FILES:,} files would be sent to each worker. "
            "Put large data where the workers can read it, and name it by its absolute path."
        )
