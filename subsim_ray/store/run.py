"""Reading a run folder, which needs neither Ray nor the user's code."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from subsim_ray.method.columns import StoredRows
from subsim_ray.method.metrics import FittedMetric
from subsim_ray.method.records import History, Simulation, SimulationTable
from subsim_ray.model.problem import Problem
from subsim_ray.model.types import Floats
from subsim_ray.store import journal
from subsim_ray.store.archive import read_arrays, record_of
from subsim_ray.store.checkpoint import Checkpoint, read_checkpoint
from subsim_ray.store.description import Description
from subsim_ray.store.journal import Entries, read_journal
from subsim_ray.store.lock import is_locked
from subsim_ray.store.manifest import Manifest, Status, read_manifest, read_status

METRIC = "distance.npz"
_WHOLE_MESSAGES = 50
_FEW_VALUES = 4_000_000  # A judgement: 32 MB of summaries are not worth keeping files open for.


@dataclass(frozen=True)
class Run:
    """Everything recorded of a run. The table ends with the simulations of unfinished stages."""

    manifest: Manifest
    status: Status
    history: History
    failures: list[str]
    """Why each failed simulation of the table failed, in order."""
    folder: Path | None
    damaged: str | None = None
    """The checkpoint at which reading had to stop."""
    n_unused: int = 0
    """Simulations that were paid for, and fit no plan. Only the journal holds them."""
    metric: FittedMetric | None = None
    """The fitted distance, as it was stored."""
    digests: tuple[str, ...] = ("",)
    """Of the run with no stage finished, with one, and so on."""

    @property
    def digest(self) -> str:
        """That of the finished stages."""
        return self.digests[-1]

    @property
    def reads_folder(self) -> bool:
        """Whether it fetches its summaries from files, which it keeps open."""
        return isinstance(self.history.table.summary, StoredRows)

    def detached(self) -> "Run":
        """With its summaries in memory, if they are few."""
        table = self.history.table
        if not self.reads_folder or table.summary.size > _FEW_VALUES:
            return self
        table = replace(table, summary=table.summary[:])
        return replace(self, history=replace(self.history, table=table))


def checkpoint_path(folder: Path, stage: int) -> Path:
    return folder / "stages" / f"{stage:06d}.npz"


def plan_path(folder: Path, stage: int) -> Path:
    return folder / "plans" / f"{stage:06d}.npz"


def numbers_in(folder: Path, name: str) -> list[int]:
    """The stages that have a file in "plans", "journal" or "stages"."""
    paths = (folder / name).glob("[0-9]" * 6 + (".log" if name == "journal" else ".npz"))
    return sorted(int(path.stem) for path in paths)


def journal_path(folder: Path, stage: int) -> Path:
    return folder / "journal" / f"{stage:06d}.log"


def tabulate(
    stage: int, simulations: Sequence[Simulation], problem: Description, entries: Entries
) -> tuple[SimulationTable, list[str]]:
    """One stage's table and the messages of its failures; the journal keeps all of those whole."""
    ordered = sorted(simulations, key=lambda simulation: simulation.key)
    messages = [simulation.failure for simulation in ordered if simulation.failure is not None]
    messages[_WHOLE_MESSAGES:] = [m.partition("\n")[0][:200] for m in messages[_WHOLE_MESSAGES:]]
    sizes = problem.layout.dimension, len(problem.observed)
    return SimulationTable.of(stage, ordered, *sizes, entries.stored), messages


def read_on(run: Run, folder: Path, *, thorough: bool = True) -> Run:
    """The run with its further checkpoints, up to one that is damaged or does not follow."""
    found: list[Checkpoint] = []
    while True:
        previous = found[-1].digest if found else run.digest
        path = checkpoint_path(folder, len(run.history.stages) + len(found))
        checkpoint = read_checkpoint(path, previous, thorough=thorough)
        if checkpoint is None or checkpoint.previous != previous:
            return extended(run, found)
        found.append(checkpoint)


def finished_stages(manifest: Manifest, status: Status, folder: Path, *, thorough: bool) -> Run:
    """The run as its checkpoints hold it. `thorough` also checks all long summaries."""
    table, failures = tabulate(0, [], manifest.problem, Entries())
    metric = record_of(read_arrays(folder / METRIC), FittedMetric)
    start = f"{manifest.method} {manifest.settings.get('seed')}"
    run = Run(manifest, status, History((), table), failures, folder, metric=metric)
    return read_on(replace(run, digests=(start,)), folder, thorough=thorough)


def extended(run: Run, checkpoints: Sequence[Checkpoint]) -> Run:
    """The run with some more finished stages."""
    if not checkpoints:
        return run
    history = History(
        (*run.history.stages, *(checkpoint.stage for checkpoint in checkpoints)),
        SimulationTable.joined(
            [run.history.table, *(checkpoint.simulations for checkpoint in checkpoints)]
        ),
    )
    failures = [*run.failures, *(m for checkpoint in checkpoints for m in checkpoint.failures)]
    unused = run.n_unused + sum(checkpoint.n_unused for checkpoint in checkpoints)
    digests = (*run.digests, *(checkpoint.digest for checkpoint in checkpoints))
    return replace(run, history=history, failures=failures, n_unused=unused, digests=digests)


def with_unfinished(run: Run, folder: Path) -> Run:
    """The run with the simulations that only the journal holds."""
    tables, failures, unused = [run.history.table], list(run.failures), run.n_unused
    for stage in numbers_in(folder, "journal"):
        if stage >= len(run.history.stages):
            entries = read_journal(journal_path(folder, stage))
            found = [*entries.simulations.values()]
            table, messages = tabulate(stage, found, run.manifest.problem, entries)
            tables.append(table)
            failures, unused = failures + messages, unused + entries.n_displaced
    if len(tables) == 1:
        return run
    history = History(run.history.stages, SimulationTable.joined(tables))
    return replace(run, history=history, failures=failures, n_unused=unused)


def read_run(folder: Path) -> Run:
    """Read a finished, running or killed run."""
    manifest = read_manifest(folder)
    # In this order, a run that ends meanwhile is not taken for killed.
    running = is_locked(folder)
    status = read_status(folder)
    if status.state == "running" and not running:
        status = replace(status, state="killed")
    present = numbers_in(folder, "stages")
    run = finished_stages(manifest, status, folder, thorough=False)
    if max(present, default=-1) >= len(run.history.stages):
        run = replace(run, damaged=checkpoint_path(folder, len(run.history.stages)).name)
    return with_unfinished(run, folder).detached()


def count_breaking(problem: Problem, folder: Path) -> int:
    """How many of a folder's simulations the problem's constraint rules out."""
    return (
        problem.count_breaking(read_run(folder).history.table.values) if problem.constraint else 0
    )


def read_outputs(folder: Path, table: SimulationTable) -> list[Floats | None]:
    """The raw output of each simulation in the table, or None where it was not kept."""
    stages = table.stage.tolist()
    journals = {s: journal.read_outputs(journal_path(folder, s)) for s in set(stages)}
    keys = zip(stages, table.chain.tolist(), table.step.tolist(), strict=True)
    return [journals[stage].get((chain, step)) for stage, chain, step in keys]
