"""From a finished run's folder to the simulator's output."""

import copy
import math
import os
import pickle
import tempfile
import traceback
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import numpy as np

from subsim_ray.external.bundle import File, StrPath
from subsim_ray.external.child.process import Outcome
from subsim_ray.external.output.readers import Json, Npy, Numbers, Reader
from subsim_ray.external.output.tokens import Unreadable
from subsim_ray.model.errors import InputError, SimulationFailed
from subsim_ray.model.types import Floats

Source: TypeAlias = Reader | Callable[[Path], Any]
Output: TypeAlias = StrPath | Source | Sequence[StrPath | Source] | None
C = TypeVar("C", bound="Counted")

MAX_ANSWER_BYTES = 256 * 1024**2
# What code raises on a missing or cut-off file. Anything else is a mistake in that code.
_SIGNS_OF_BAD_OUTPUT = (OSError, ValueError, LookupError, EOFError, StopIteration)


def as_sources(output: Output) -> tuple[Source, ...]:
    """The readers and functions that `output` stands for."""
    if isinstance(output, list | tuple) and output:
        return tuple(source for item in output for source in as_sources(item))
    if output is None:
        return (Numbers(),)
    if isinstance(output, str | os.PathLike):
        kinds: dict[str, type[Reader]] = {".json": Json, ".npy": Npy}
        return (kinds.get(Path(output).suffix.lower(), Numbers)(output),)
    if isinstance(output, Reader) or (callable(output) and not isinstance(output, type)):
        return (output,)
    raise InputError(
        "`output` must be a file name, a reader such as external.Table(...), a function of the "
        f"scratch folder, or a list of these, not {output!r}."
    )


def read_part(
    source: Source, folder: Path, outcome: Outcome, sent: Mapping[str, File], decks: Collection[str]
) -> Any:
    """What one reader or function finds. `sent` and `decks` were there before the program ran."""
    if not isinstance(source, Reader):
        found = _call(source, folder, outcome)
        # Nobody knows which files a function reads, so their old copies could not be held back.
        old = [name for name, file in sent.items() if file.is_intact(folder / name)]
        if (
            old
            and _finds_in(source, folder, [*decks, *old], found)
            and not _finds_in(source, folder, decks, found)
        ):
            raise Unreadable(
                "The output function's answer is an old one: it comes from files that were sent "
                f"and that the program did not write (among {', '.join(old[:10])})."
            )
        return found
    try:
        if source.file is None:
            if not outcome.stdout.whole:
                raise Unreadable(f"it is longer than {MAX_ANSWER_BYTES >> 20} MiB")
            return source.read(outcome.stdout.data)
        path = folder / source.file
        if not path.is_file():
            there = ", ".join(sorted(item.name for item in folder.iterdir())[:20]) or "nothing"
            raise Unreadable(f"the program did not write it (its folder holds {there})")
        if path.stat().st_size > MAX_ANSWER_BYTES:
            raise Unreadable(f"it is longer than {MAX_ANSWER_BYTES >> 20} MiB")
        return source.read(path.read_bytes())
    except (Unreadable, OSError) as error:
        raise Unreadable(f"Cannot read {source.file or 'standard output'}: {error}.") from None


def _call(function: Callable[[Path], Any], folder: Path, outcome: Outcome) -> Any:
    for name, stream in (("stdout.txt", outcome.stdout), ("stderr.txt", outcome.stderr)):
        if not os.path.lexists(folder / name):
            (folder / name).write_bytes(stream.data)
    try:
        found = function(folder)
    except _SIGNS_OF_BAD_OUTPUT as error:
        frames = error.__traceback__.tb_next if error.__traceback__ else None
        trace = "".join(traceback.format_exception(type(error), error, frames)).rstrip()
        raise Unreadable(f"The output function could not read the results:\n{trace}") from None
    return _plain(found)


def _plain(found: Any) -> Any:
    """A memory map would outlive its file."""
    return np.array(found) if isinstance(found, np.memmap) else found


def _finds_in(
    function: Callable[[Path], Any], folder: Path, names: Collection[str], answer: Any
) -> bool:
    """Whether `function` gives `answer` from these files alone, and with nothing printed."""
    with tempfile.TemporaryDirectory(dir=folder.parent) as place:
        view = Path(place)
        for name in names:
            (view / name).parent.mkdir(parents=True, exist_ok=True)
            (view / name).symlink_to(folder / name)
        for name in {"stdout.txt", "stderr.txt"}.difference(names):
            (view / name).touch()
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return pickle.dumps(_plain(function(view))) == pickle.dumps(answer)
        except (Exception, SystemExit):  # As it should: what it reads is not there.
            return False


class Counted:
    """A simulator that knows how many values make a whole answer."""

    _shape: tuple[int, ...] | None = None

    def expecting(self: C, shape: tuple[int, ...]) -> C:
        """A copy whose output has `shape`. Any other count of values is a failed simulation."""
        if self._shape is not None and math.prod(self._shape) != math.prod(shape):
            raise InputError(
                f"The simulator gives {math.prod(self._shape)} values, "
                f"but {math.prod(shape)} are needed, to match the shape {shape}."
            )
        shaped = copy.copy(self)
        shaped._shape = tuple(shape)
        return shaped

    def _assemble(self, parts: Sequence[Any]) -> Any:
        """The parts as one output, if they are finite and as many as expected."""
        if len(parts) == 1 and not _is_numeric(parts[0]):
            return parts[0]  # Only the user's summary can make sense of it.
        arrays = [np.asarray(part, dtype=float) for part in parts]
        values = _join(arrays, self._shape)
        if self._shape is not None:
            if values.size != math.prod(self._shape):
                raise SimulationFailed(
                    f"Read {values.size} values, but expected {math.prod(self._shape)}."
                )
            # A table is never poured into another shape; the caller reports the mismatch.
            if np.squeeze(values).ndim <= 1 or len(self._shape) <= 1:
                values = values.reshape(self._shape)
        if not values.size:
            raise SimulationFailed("Read no values.")
        if (bad := np.flatnonzero(~np.isfinite(values))).size:
            raise SimulationFailed(f"Value {bad[0] + 1} of {values.size} is {values.flat[bad[0]]}.")
        return values


def _is_numeric(value: Any) -> bool:
    try:
        return np.asarray(value).dtype.kind in "biuf"
    except ValueError:
        return False


def _join(arrays: list[Floats], shape: tuple[int, ...] | None) -> Floats:
    """Side by side if each has a row for each observed row; otherwise end to end."""
    if len(arrays) == 1:
        return arrays[0]
    if shape and len(shape) == 2 and all(a.ndim <= 2 and a.shape[:1] == shape[:1] for a in arrays):
        return np.column_stack(arrays)
    return np.concatenate([array.ravel() for array in arrays])
