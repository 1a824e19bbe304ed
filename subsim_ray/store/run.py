"""Reading a run folder, which needs neither Ray nor the user's code."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from subsim_ray.method.records import History, Simulation, SimulationTable
from subsim_ray.model.description import Description
from subsim_ray.model.types import Floats
from subsim_ray.store.checkpoint import Checkpoint, read_checkpoint
from subsim_ray.store.journal import read_journal
from subsim_ray.store.lock import is_locked
from subsim_ray.store.manifest import Manifest, Status, read_manifest, read_status

_WHOLE_MESSAGES = 50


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


def checkpoint_path(folder: Path, stage: int) -> Path:
    return folder / "stages" / f"{stage:06d}.npz"


def journal_path(folder: Path, stage: int) -> Path:
    return folder / "journal" / f"{stage:06d}.log"


def tabulate(
    stage: int, simulations: Sequence[Simulation], problem: Description
) -> tuple[SimulationTable, list[str]]:
    """One stage's table and the messages of its failures; the journal keeps all of those whole."""
    ordered = sorted(simulations, key=lambda simulation: simulation.key)
    messages = [simulation.failure for simulation in ordered if simulation.failure is not None]
    messages[_WHOLE_MESSAGES:] = [m.partition("\n")[0][:200] for m in messages[_WHOLE_MESSAGES:]]
    return SimulationTable.of(
        stage, ordered, problem.layout.dimension, len(problem.observed)
    ), messages


def read_checkpoints(folder: Path, start: int = 0) -> list[Checkpoint]:
    """The checkpoints from stage `start` up to the first that is missing or damaged."""
    found: list[Checkpoint] = []
    while checkpoint := read_checkpoint(checkpoint_path(folder, start + len(found))):
        found.append(checkpoint)
    return found


def empty_run(manifest: Manifest, status: Status, folder: Path) -> Run:
    table, failures = tabulate(0, [], manifest.problem)
    return Run(manifest, status, History((), table), failures, folder)


def extended(run: Run, checkpoints: Sequence[Checkpoint]) -> Run:
    """The run with some more finished stages."""
    if not checkpoints:
        return run
    history = History(
        (*run.history.stages, *(checkpoint.stage for checkpoint in checkpoints)),
        SimulationTable.joined(
            [run.history.table, *(checkpoint.table for checkpoint in checkpoints)]
        ),
    )
    failures = [*run.failures, *(m for checkpoint in checkpoints for m in checkpoint.failures)]
    return replace(run, history=history, failures=failures)


def with_unfinished(run: Run, folder: Path) -> Run:
    """The run with the simulations that only the journal holds."""
    tables, failures = [run.history.table], list(run.failures)
    for path in sorted((folder / "journal").glob("[0-9]" * 6 + ".log")):
        if (stage := int(path.stem)) >= len(run.history.stages):
            found = list(read_journal(path).simulations.values())
            table, messages = tabulate(stage, found, run.manifest.problem)
            tables.append(table)
            failures += messages
    if len(tables) == 1:
        return run
    return replace(
        run, history=History(run.history.stages, SimulationTable.joined(tables)), failures=failures
    )


def read_run(folder: Path) -> Run:
    """Read a finished, running or killed run."""
    manifest = read_manifest(folder)
    # In this order, a run that ends meanwhile is not taken for killed.
    running = is_locked(folder)
    status = read_status(folder)
    if status.state == "running" and not running:
        status = replace(status, state="killed")
    present = sorted((folder / "stages").glob("[0-9]*.npz"))
    run = extended(empty_run(manifest, status, folder), read_checkpoints(folder))
    if len(present) > len(run.history.stages):
        run = replace(run, damaged=checkpoint_path(folder, len(run.history.stages)).name)
    return with_unfinished(run, folder)


def read_outputs(folder: Path, table: SimulationTable) -> list[Floats | None]:
    """The raw output of each simulation in the table, or None where it was not kept."""
    stages = table.stage.tolist()
    journals = {s: read_journal(journal_path(folder, s)).simulations for s in set(stages)}
    keys = zip(stages, table.chain.tolist(), table.step.tolist(), strict=True)
    found = [journals[stage].get((chain, step)) for stage, chain, step in keys]
    return [None if simulation is None else simulation.output for simulation in found]
