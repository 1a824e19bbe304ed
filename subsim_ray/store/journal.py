"""A stage's journal: one line for each finished simulation, written as it arrives.

A line is the CRC-32 of a JSON object in hex, a space, and the object. A line that fails its check
is passed over, which costs that one simulation.
"""

import base64
import json
import os
import sys
import time
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from subsim_ray.method.columns import LONG, Row
from subsim_ray.method.machine import Limits
from subsim_ray.method.records import Key, Simulation
from subsim_ray.model.data.derived import Derived
from subsim_ray.model.types import Floats
from subsim_ray.store.files import OpenFile, sync_folder, writing

_SYNC_SECONDS = 1.0
_STRUCK = b"x"  # in place of a line's space, which its checksum leaves out
_to_json = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode


@dataclass
class Entries:
    """What a journal holds."""

    goal: Limits | None = None
    """The limits under which the stage was planned, to plan it again if its plan is not stored."""
    simulations: dict[Key, Simulation] = field(default_factory=dict)
    """Without their raw outputs, and without long summaries."""
    stored: dict[Key, Row] = field(default_factory=dict)
    """The long summaries."""
    failed_at: dict[Key, int] = field(default_factory=dict)
    """Where the line of the last failure at each place starts."""
    n_displaced: int = 0
    """Simulations whose place a later one, at other parameters, has taken."""
    to_repeat: set[Key] = field(default_factory=set)
    """The places of failed ones that were struck out, and have not been filled again."""
    whole_bytes: int = 0
    """Where the last complete line ends."""

    @property
    def n_paid(self) -> int:
        return len(self.simulations) + self.n_displaced

    def add(self, simulation: Simulation) -> None:
        known = self.simulations.get(simulation.key)
        self.n_displaced += known is not None and not known.is_at(simulation.u)
        self.simulations[simulation.key] = simulation
        self.to_repeat.discard(simulation.key)

    def strike_out(self, key: Key) -> None:
        """An earlier success at that place, which the failure had displaced, stays."""
        if key not in self.simulations or self.simulations[key].failure is not None:
            self.simulations.pop(key, None)
            self.to_repeat.add(key)

    def lightened(self, simulation: Simulation, file: OpenFile, start: int, end: int) -> Simulation:
        """A simulation without what its line, from `start` to `end` in `file`, can hold for it."""
        if simulation.failure is not None:
            self.failed_at[simulation.key] = start
        if len(simulation.summary) >= LONG:
            self.stored[simulation.key] = partial(_summary_in, file, start, end)
            return replace(simulation, summary=np.empty(0), output=None)
        return simulation if simulation.output is None else replace(simulation, output=None)


def read_journal(path: Path) -> Entries:
    entries = Entries()
    if not path.exists():
        return entries
    file = OpenFile(path)
    for record, end in _records(file):
        start, entries.whole_bytes = entries.whole_bytes, end
        if "goal" in record:
            entries.goal = Limits(**record["goal"])
        elif "repeat" in record:
            for chain, step in record["repeat"]:
                entries.strike_out((chain, step))
        elif record and record["failure"] is not None and file.read(start + 8, 1) == _STRUCK:
            entries.strike_out((record["chain"], record["step"]))
        elif record:
            entries.add(entries.lightened(_decode(record), file, start, end))
    return entries


def read_outputs(path: Path) -> dict[Key, Floats | None]:
    """The raw outputs in a journal."""
    records = (record for record, _ in _records(OpenFile(path))) if path.exists() else ()
    simulations = (_decode(record) for record in records if "chain" in record)
    return {simulation.key: simulation.output for simulation in simulations}


def _records(file: OpenFile) -> Iterator[tuple[dict[str, Any], int]]:
    """Each whole line's object, which is empty if the line is damaged, and where the line ends."""
    end = 0
    with file.stream() as lines:
        for line in lines:
            if not line.endswith(b"\n"):
                break
            yield _record(line), (end := end + len(line))


def _record(line: bytes) -> dict[str, Any]:
    sound = line[:8] == b"%08x" % zlib.crc32(line[9:-1]) and len(line) > 10
    return json.loads(line[9:]) if sound else {}


def _summary_in(file: OpenFile, start: int, end: int) -> Floats:
    if not (record := _record(file.read(start, end - start))):
        raise file.damaged()
    return _array(record["summary"])


class Journal:
    """Appends to a journal, after trimming a torn tail."""

    def __init__(self, path: Path, entries: Entries, goal: Limits | None, *, durable: bool) -> None:
        self._path, self._durable = path, durable
        self._synced, self._unsynced = time.monotonic(), False
        self._header = None if goal is None or goal == entries.goal else {"goal": asdict(goal)}
        with writing(path):
            self._file = path.open("ab", buffering=0)
            self._file.truncate(entries.whole_bytes)
            self._entries, self._end, self._reader = entries, entries.whole_bytes, OpenFile(path)
        if durable:
            sync_folder(path.parent)

    def append(self, simulations: Iterable[Simulation]) -> list[Simulation]:
        """Write simulations down, and give them back as the entries should hold them."""
        held = [
            self._entries.lightened(each, self._reader, *self._write(_encode(each)))
            for each in simulations
        ]
        self.sync(now=any(simulation.seconds >= _SYNC_SECONDS for simulation in held))
        return held

    def strike_out(self, keys: list[Key]) -> None:
        """Have the simulations at these places made again. Their lines stay, for the record."""
        self._write({"repeat": keys})
        # Each line is marked too, or a journal that is cut short would bring its failure back.
        with writing(self._path), self._path.open("r+b", buffering=0) as file:
            for key in self._entries.failed_at.keys() & keys:
                os.pwrite(file.fileno(), _STRUCK, self._entries.failed_at[key] + 8)

    def _write(self, record: dict[str, Any]) -> tuple[int, int]:
        """Hand a line to the kernel at once, which keeps it if this process is killed.

        Returns where the line starts and ends.
        """
        if (header := self._header) is not None:
            self._header = None
            self._write(header)
        text = _to_json(record).encode()
        data = b"%08x %b\n" % (zlib.crc32(text), text)
        start, self._end = self._end, self._end + len(data)
        with writing(self._path):
            while data:
                data = data[self._file.write(data) :]
        self._unsynced = True
        return start, self._end

    def sync(self, *, now: bool = False) -> None:
        """Put the lines on the disk itself: for quick simulations, only about once a second."""
        due = now or time.monotonic() - self._synced >= _SYNC_SECONDS
        if self._durable and self._unsynced and due:
            with writing(self._path):
                os.fsync(self._file.fileno())
            self._synced, self._unsynced = time.monotonic(), False

    def close(self) -> None:
        with self._file:
            self.sync(now=True)


def _encode(simulation: Simulation) -> dict[str, Any]:
    record = {
        "chain": simulation.chain,
        "step": simulation.step,
        "u": _text(simulation.u),
        "values": _text(simulation.values),
        "summary": _text(simulation.summary),
        "distance": repr(simulation.distance),  # As text, since JSON has no infinity.
        "failure": simulation.failure,
        "started": simulation.started,
        "seconds": simulation.seconds,
        "worker": simulation.worker,
    }
    if simulation.output is not None:
        record |= {"output": _text(simulation.output), "shape": simulation.output.shape}
    if (derived := simulation.derived) is not None:
        record["derived"] = [derived.labels, _text(derived.values), derived.left_out]
    return record


def _decode(record: dict[str, Any]) -> Simulation:
    for name in ("u", "values", "summary"):
        record[name] = _array(record[name])
    if "output" in record:
        record["output"] = _array(record["output"]).reshape(record.pop("shape"))
    if "derived" in record:
        labels, values, left_out = record["derived"]
        record["derived"] = Derived(tuple(map(sys.intern, labels)), _array(values), tuple(left_out))
    record["distance"] = float(record["distance"])
    return Simulation(**record)


def _text(array: Floats) -> str:
    return base64.b64encode(array.astype("<f8", copy=False).tobytes()).decode()


def _array(text: str) -> Floats:
    return np.frombuffer(base64.b64decode(text), dtype="<f8")
