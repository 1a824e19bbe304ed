"""The one writer of a run folder."""

import contextlib
import time
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from subsim_ray.method.machine import Limits
from subsim_ray.method.records import Simulation
from subsim_ray.model.errors import RunFolderError
from subsim_ray.store import run as runs
from subsim_ray.store.checkpoint import Checkpoint, write_checkpoint
from subsim_ray.store.files import write_files, write_json, writing
from subsim_ray.store.journal import Entries, Journal, read_journal
from subsim_ray.store.manifest import (
    MANIFEST,
    Manifest,
    now,
    read_manifest,
    read_status,
    write_manifest,
    write_status,
)

KEPT_FAILURES = 20


def holds_simulations(folder: Path) -> bool:
    files = [*folder.glob("stages/*.npz"), *folder.glob("journal/*.log")]
    return any(file.stat().st_size for file in files)


def stored_manifest(folder: Path) -> Manifest | None:
    """The manifest that a resumed run must match. A folder without simulations starts afresh."""
    if holds_simulations(folder):
        return read_manifest(folder)
    if (folder / MANIFEST).exists():
        read_manifest(folder)  # Refuses to overwrite a file that is not ours.
    return None


class Writer:
    """Adds to a locked folder, and keeps `run` equal to what the checkpoints hold."""

    def __init__(self, folder: Path, manifest: Manifest, goal: Limits, *, durable: bool) -> None:
        self.folder, self._durable = folder, durable
        with writing(folder):
            for name in ("stages", "journal"):
                (folder / name).mkdir(exist_ok=True)
        write_manifest(folder, manifest, durable=durable)
        self.run = runs.empty_run(manifest, read_status(folder), folder)
        self._since = time.monotonic()
        self._kept = len(list(folder.glob("failures/*/")))
        self.update(state="running", stop_reason=None, message=None, goal=goal)
        self._read_on()

    @property
    def stage(self) -> int:
        """The number of the stage that comes next."""
        return len(self.run.history.stages)

    def entries(self) -> Entries:
        """What the journal already holds of the next stage."""
        return read_journal(runs.journal_path(self.folder, self.stage))

    def journal(self, entries: Entries, goal: Limits) -> Journal:
        path = runs.journal_path(self.folder, self.stage)
        return Journal(path, entries, goal, durable=self._durable)

    def commit(self, checkpoint: Checkpoint) -> None:
        path = runs.checkpoint_path(self.folder, self.stage)
        write_checkpoint(path, checkpoint, durable=self._durable)
        self.run = runs.extended(self.run, [checkpoint])
        self._read_on()

    def update(self, **changes: Any) -> None:
        """Change the status. That file is a courtesy: a full disk is reported by the others."""
        before, self._since = self._since, time.monotonic()
        seconds = self.run.status.seconds + self._since - before
        status = replace(self.run.status, seconds=seconds, updated=now(), **changes)
        self.run = replace(self.run, status=status)
        with contextlib.suppress(RunFolderError):
            write_status(self.folder, status)

    def keep_failure(self, simulation: Simulation, files: Mapping[str, bytes]) -> None:
        """Keep what the first few failed simulations left, for the user to look into."""
        if self._kept >= KEPT_FAILURES:
            return
        self._kept += 1
        name = f"stage{self.stage}-chain{simulation.chain}-step{simulation.step}"
        folder = self.folder / "failures" / name
        params = self.run.manifest.problem.layout.params(simulation.values)
        plain = {key: np.asarray(value).tolist() for key, value in params.items()}
        reason = f"{simulation.failure}\n".encode(errors="replace")
        write_files(folder, {**files, "failure.txt": reason})
        write_json(folder / "parameters.json", plain, durable=False)

    def set_journal_aside(self) -> None:
        """Forget a stage in which nothing worked, so that a mended simulator starts afresh."""
        with writing(self.folder):
            path = runs.journal_path(self.folder, self.stage)
            path.replace(self.folder / "failed-start.log")

    def _read_on(self) -> None:
        # After a damaged checkpoint has been rebuilt, the later ones are good again.
        self.run = runs.extended(self.run, runs.read_checkpoints(self.folder, self.stage))
