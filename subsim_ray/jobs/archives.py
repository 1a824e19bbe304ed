"""The two zip files that a job gets: this package, and the study with all that it needs.

They are made here, since Ray would leave out whatever git ignores, which users' data often is.
"""

import io
import json
import os
import stat
import zipfile
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import subsim_ray
from subsim_ray.jobs.entry import LAYOUT
from subsim_ray.jobs.sources import find_sources, normal, walk
from subsim_ray.model.errors import InputError

MAX_BYTES = 99 * 1024**2
"""The Jobs API takes requests of up to 100 MiB."""

# Not a name that can be imported, as Ray puts the archive's root first on the import path.
_TOP = "study-files"
# Keys whose texts are handed on as they are, even if they spell the path of a file that travels.
_VERBATIM = {"env", "args", "kwargs", "config", "run_dir", "scratch"}


@dataclass(frozen=True)
class Parcel:
    """A study, packed."""

    archive: bytes
    files: dict[Path, int]
    """The size of each file in it, by its path on this machine."""


def package_archive() -> bytes:
    """This copy of subsim_ray, so that the cluster needs none and runs the same release."""
    root = Path(subsim_ray.__file__).parent
    return _zipped({path.relative_to(root.parent).as_posix(): path for path in walk(root)})


def pack_study(
    study: Path,
    content: Mapping[str, Any],
    paths: Iterable[Path],
    modules: Iterable[str],
    shared: Collection[Path] = (),
) -> Parcel:
    """Pack a study so that its files keep their places relative to each other.

    Parameters
    ----------
    study, content
        The study file, and its parsed text.
    paths, modules
        The files and folders that it names, and the modules that loading it imported.
    shared
        Folders that the cluster has too. What the study names in them by absolute path stays.
    """
    study = normal(study)
    stated = {path for text in _texts(content) if (path := _absolute_path(text))}
    staying = {path for path in stated if any(path.is_relative_to(normal(s)) for s in shared)}
    named = [path for path in paths if path not in staying]
    references = [text.partition(":")[0] for text in _texts(content) if ":" in text]
    packages = [name for name in references if not name.endswith(".py")]
    try:
        sources = find_sources(study.parent, named, [*modules, *filter(_is_dotted, packages)])
        folders = [study.parent, *(path.parent for path in sources.paths), *sources.import_path]
        root = Path(os.path.commonpath(folders))

        def inside(path: Path) -> str:
            return Path(_TOP, path.relative_to(root)).as_posix()

        members: dict[str, Path | bytes] = {inside(path): path for path in sources.paths}
        # By way of the root: a path with ".." puts a file in a scratch folder as an absolute does.
        climb = "../" * len(Path(inside(study.parent)).parts)
        moved = {path: climb + inside(path) for path in stated.intersection(named)}
        if (changed := _relocated(content, moved)) != content:
            members[inside(study)] = "\n".join(_toml_pairs(changed)).encode()
        import_path = [inside(folder) for folder in sources.import_path]
        layout = {"folder": inside(study.parent), "import_path": import_path}
        archive = _zipped(members | {LAYOUT: json.dumps(layout).encode()})
        return Parcel(archive, {p: p.stat().st_size for p in sources.paths if p.is_file()})
    except OSError as error:
        raise InputError(f"Cannot read {error.filename}: {error.strerror}.") from error


def _zipped(members: Mapping[str, Path | bytes]) -> bytes:
    """The same bytes for the same files, so that the cluster recognises what it has."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, source in sorted(members.items()):
            is_folder = isinstance(source, Path) and source.is_dir()
            item = zipfile.ZipInfo(name + "/" * is_folder)
            runs = isinstance(source, Path) and source.stat().st_mode & stat.S_IXUSR
            item.external_attr = (0o755 if runs else 0o644) << 16
            if is_folder:
                archive.writestr(item, b"")
                continue
            item.compress_type = zipfile.ZIP_DEFLATED
            with (
                source.open("rb") if isinstance(source, Path) else io.BytesIO(source) as file,
                archive.open(item, "w", force_zip64=True) as member,
            ):
                while chunk := file.read(1024**2):
                    member.write(chunk)
                    if buffer.tell() > MAX_BYTES:
                        raise _too_large(members)
    return buffer.getvalue()


def _too_large(members: Mapping[str, Path | bytes]) -> InputError:
    sizes = {path: path.stat().st_size for path in members.values() if isinstance(path, Path)}
    largest = max(sizes, key=sizes.__getitem__)
    return InputError(
        f"The study's files take more than the {MAX_BYTES // 1024**2} MiB, compressed, that a job "
        f"can be sent. The largest is {largest}, with {sizes[largest] / 1e6:,.0f} MB. Copy large "
        "files to the same place on the cluster, name them by absolute path, and give their "
        "folder as --shared."
    )


def _is_dotted(name: str) -> bool:
    return all(part.isidentifier() for part in name.split("."))


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping | list):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _texts(item)


def _split(text: str) -> tuple[str, str]:
    """A path, and the ":function" after it, if any."""
    path, colon, name = text.rpartition(":")
    return (path, colon + name) if path.lower().endswith(".py") else (text, "")


def _absolute_path(text: str) -> Path | None:
    return normal(_split(text)[0]) if text.startswith(("/", "~/")) else None


def _relocated(value: Any, moved: Mapping[Path, str]) -> Any:
    """A study's content, with relative paths in place of the absolute ones that travel."""
    if isinstance(value, Mapping):
        return {k: v if k in _VERBATIM else _relocated(v, moved) for k, v in value.items()}
    if isinstance(value, list):
        return [_relocated(item, moved) for item in value]
    if isinstance(value, str) and (path := _absolute_path(value)) and path in moved:
        return moved[path] + _split(value)[1]
    return value


def _toml_pairs(table: Mapping[str, Any]) -> list[str]:
    return [f"{_toml(key)} = {_toml(value)}" for key, value in table.items()]


def _toml(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"{{{', '.join(_toml_pairs(value))}}}"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, str | bool):
        return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    return str(value)  # Python spells numbers and dates as TOML does.
