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
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from subsim_ray.method.machine import Limits
from subsim_ray.method.records import Key, Simulation
from subsim_ray.model.data.derived import Derived
from subsim_ray.model.types import Floats
from subsim_ray.store.files import sync_folder, writing

_SYNC_SECONDS = 1.0
_to_json = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode


@dataclass
class Entries:
    """What a journal holds."""

    goal: Limits | None = None
    """The limits under which the stage was planned, to plan it again if its plan is not stored."""
    simulations: dict[Key, Simulation] = field(default_factory=dict)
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


def read_journal(path: Path) -> Entries:
    entries = Entries()
    if not path.exists():
        return entries
    with path.open("rb") as file:
        for line in file:
            if not line.endswith(b"\n"):
                break
            entries.whole_bytes += len(line)
            if line[:8] != b"%08x" % zlib.crc32(line[9:-1]) or len(line) < 11:
                continue
            record = json.loads(line[9:])
            if "goal" in record:
                entries.goal = Limits(**record["goal"])
            elif "repeat" in record:
                for chain, step in record["repeat"]:
                    entries.simulations.pop((chain, step), None)
                    entries.to_repeat.add((chain, step))
            else:
                entries.add(_decode(record))
    return entries


class Journal:
    """Appends to a journal, after trimming a torn tail."""

    def __init__(self, path: Path, entries: Entries, goal: Limits | None, *, durable: bool) -> None:
        self._path, self._durable = path, durable
        self._synced, self._unsynced = time.monotonic(), False
        self._header = None if goal is None or goal == entries.goal else {"goal": asdict(goal)}
        with writing(path):
            self._file = path.open("ab", buffering=0)
            self._file.truncate(entries.whole_bytes)
        if durable:
            sync_folder(path.parent)

    def append(self, simulations: list[Simulation]) -> None:
        self._write([_encode(simulation) for simulation in simulations])
        self.sync(now=any(simulation.seconds >= _SYNC_SECONDS for simulation in simulations))

    def strike_out(self, keys: Iterable[Key]) -> None:
        """Have the simulations at these places made again. Their lines stay, for the record."""
        self._write([{"repeat": list(keys)}])

    def _write(self, records: list[dict[str, Any]]) -> None:
        """Hand the lines to the kernel at once, which keeps them if this process is killed."""
        if self._header is not None:
            records, self._header = [self._header, *records], None
        texts = [_to_json(record).encode() for record in records]
        data = b"".join(b"%08x %b\n" % (zlib.crc32(text), text) for text in texts)
        with writing(self._path):
            while data:
                data = data[self._file.write(data) :]
        self._unsynced = True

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
