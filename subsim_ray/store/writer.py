"""The one writer of a run folder."""

import contextlib
import shutil
import sys
import time
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from subsim_ray.method.columns import StoredRows
from subsim_ray.method.machine import Limits
from subsim_ray.method.metrics import FittedMetric
from subsim_ray.method.records import Key, Simulation, SimulationTable, Stage
from subsim_ray.model.errors import RunFolderError
from subsim_ray.model.types import Ints
from subsim_ray.store import run as runs
from subsim_ray.store.archive import read_arrays, record_of, write_record
from subsim_ray.store.checkpoint import Checkpoint, StoredPlan, chained, read_checkpoint
from subsim_ray.store.files import sync_folder, write_files, write_json, writing
from subsim_ray.store.journal import Entries, Journal, read_journal
from subsim_ray.store.manifest import (
    MANIFEST,
    Manifest,
    Status,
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

    run: runs.Run

    def __init__(self, folder: Path, manifest: Manifest, goal: Limits, *, durable: bool) -> None:
        self.folder, self._durable = folder, durable
        with writing(folder):
            if not holds_simulations(folder):  # What is there may be of another problem or seed.
                for number in runs.numbers_in(folder, "plans"):
                    runs.plan_path(folder, number).unlink()
                (folder / runs.METRIC).unlink(missing_ok=True)
                for failure in folder.glob("failures/stage*-chain*-step*"):
                    shutil.rmtree(failure, ignore_errors=True)
            for name in ("plans", "journal", "stages"):
                (folder / name).mkdir(exist_ok=True)
        write_manifest(folder, manifest, durable=durable)
        self._since = time.monotonic()
        self._read(manifest, read_status(folder))
        self.update(state="running", stop_reason=None, message=None, goal=goal)

    @property
    def stage(self) -> int:
        """The number of the stage that comes next."""
        return len(self.run.history.stages)

    @property
    def is_rebuilding(self) -> bool:
        """Whether checkpoints of later stages wait for the next one."""
        return self._last_checkpoint > self.stage

    def paid_after(self, stage: int) -> int:
        """The simulations in the journals of later stages, with those to be made again."""
        return sum(count for number, count in self._journaled.items() if number > stage)

    def count_journals(self) -> None:
        """Bring `paid_after` up to date."""
        self._journaled: dict[int, int] = {}
        for number in runs.numbers_in(self.folder, "journal"):
            if number > self.stage:
                entries = self.entries(number)
                self._journaled[number] = entries.n_paid + len(entries.to_repeat)

    def entries(self, stage: int) -> Entries:
        """What a stage's journal already holds."""
        return read_journal(runs.journal_path(self.folder, stage))

    def journal(self, stage: int, entries: Entries, goal: Limits) -> Journal:
        return Journal(runs.journal_path(self.folder, stage), entries, goal, durable=self._durable)

    def stored_plan(self, number: int) -> StoredPlan | None:
        found = record_of(read_arrays(runs.plan_path(self.folder, number)), StoredPlan)
        return found if found is not None and found.number == number else None

    def store_plan(self, stored: StoredPlan) -> None:
        write_record(runs.plan_path(self.folder, stored.number), stored, durable=self._durable)

    def store_manifest(self, manifest: Manifest) -> None:
        write_manifest(self.folder, manifest, durable=self._durable)
        self.run = replace(self.run, manifest=manifest)

    def store_metric(self, metric: FittedMetric) -> None:
        write_record(self.folder / runs.METRIC, metric, durable=self._durable)
        self.run = replace(self.run, metric=metric)

    def commit(
        self, stage: Stage, table: SimulationTable, failures: list[str], n_unused: int
    ) -> None:
        previous, path = self.run.digest, runs.checkpoint_path(self.folder, self.stage)
        digest = chained(previous, stage, table)
        checkpoint = Checkpoint(stage, table, tuple(failures), n_unused, previous, digest)
        write_record(path, checkpoint, durable=self._durable)
        if isinstance(table.summary, StoredRows):  # They are quicker to fetch than from a journal.
            checkpoint = read_checkpoint(path, previous, thorough=False) or checkpoint
        # After a damaged checkpoint has been rebuilt, the later ones are good again.
        self.run = runs.read_on(runs.extended(self.run, [checkpoint]), self.folder)

    def holds_stray_checkpoint(self) -> bool:
        """Whether the next stage has a sound checkpoint, which then follows some other stage."""
        path = runs.checkpoint_path(self.folder, self.stage)
        return read_checkpoint(path, self.run.digest) is not None

    def strike_out(self, run: runs.Run, rows: Ints) -> None:
        """Have some failed simulations of `run` made again, and their stages finished anew.

        A kill at any point leaves a folder that resumes, since the journals hold everything.
        """
        table = run.history.table
        stages = np.unique(table.stage[rows]).tolist()
        first = min((number for number in stages if number != self.stage), default=sys.maxsize)
        for number in range(first, self.stage):
            self._complete_journal(run, number)
        with writing(self.folder):
            for number in reversed(runs.numbers_in(self.folder, "stages")):
                if number >= first:
                    runs.checkpoint_path(self.folder, number).unlink()
            # A distance was fitted without them, and no later result rests on it yet.
            if first == 0 and table.failed[table.stage > 0].all():
                (self.folder / runs.METRIC).unlink(missing_ok=True)
        sync_folder(self.folder / "stages")
        for number in stages:
            own = table[rows[table.stage[rows] == number]]
            keys = list(zip(own.chain.tolist(), own.step.tolist(), strict=True))
            with self._appending(number) as (journal, _):
                journal.strike_out(keys)
            for key in keys:  # Their messages stay in the journal.
                shutil.rmtree(self._failure_folder(number, key), ignore_errors=True)
        self._read(self.run.manifest, self.run.status)
        self.update(repeated=self.run.status.repeated + len(rows))

    def update(self, **changes: Any) -> None:
        """Change the status. That file is a courtesy: a full disk is reported by the others."""
        before, self._since = self._since, time.monotonic()
        seconds = self.run.status.seconds + self._since - before
        status = replace(self.run.status, seconds=seconds, updated=now(), **changes)
        self.run = replace(self.run, status=status)
        with contextlib.suppress(RunFolderError):
            write_status(self.folder, status)

    def keep_failure(self, stage: int, simulation: Simulation, files: Mapping[str, bytes]) -> None:
        """Keep what the first few failed simulations left, for the user to look into."""
        if self._kept >= KEPT_FAILURES:
            return
        self._kept += 1
        folder = self._failure_folder(stage, simulation.key)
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

    def _read(self, manifest: Manifest, status: Status) -> None:
        self.run = runs.finished_stages(manifest, status, self.folder, thorough=True)
        self._kept = len(list(self.folder.glob("failures/*/")))
        self._last_checkpoint = max(runs.numbers_in(self.folder, "stages"), default=-1)
        self.count_journals()

    def _failure_folder(self, stage: int, key: Key) -> Path:
        return self.folder / "failures" / f"stage{stage}-chain{key[0]}-step{key[1]}"

    @contextlib.contextmanager
    def _appending(self, number: int) -> Iterator[tuple[Journal, Entries]]:
        entries = read_journal(path := runs.journal_path(self.folder, number))
        with contextlib.closing(Journal(path, entries, None, durable=self._durable)) as journal:
            yield journal, entries

    def _complete_journal(self, run: runs.Run, number: int) -> None:
        """Put back what a damaged journal lacks and its checkpoint holds."""
        table = run.history.table
        messages = dict(zip(np.flatnonzero(table.failed).tolist(), run.failures, strict=True))
        rows = np.flatnonzero(table.stage == number).tolist()
        found = (table.simulation(row, messages.get(row)) for row in rows)
        with self._appending(number) as (journal, entries):
            journal.append(each for each in found if each.key not in entries.simulations)
