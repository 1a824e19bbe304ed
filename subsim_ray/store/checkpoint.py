"""The two files of a stage: its plan, written as it opens, and its checkpoint, as it ends."""

import hashlib
import itertools
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from subsim_ray.method.columns import blocks
from subsim_ray.method.machine import Limits, Plan
from subsim_ray.method.records import SimulationTable, Stage
from subsim_ray.store import format1
from subsim_ray.store.archive import read_arrays, record_of


@dataclass(frozen=True)
class StoredPlan:
    """A plan, and what it was made from."""

    number: int
    plan: Plan
    planned_from: int
    """How many stages were finished when it was made."""
    planned_digest: str
    """The digest of the last of those."""
    previous: str
    """The digest of that stage now, which is another if its failures have been made again."""
    limits: Limits
    """What the method was told. Its budget leaves out what was spent outside those stages."""
    budget: int | None
    """The run's whole budget, which the plan was found to fit."""


@dataclass(frozen=True)
class Checkpoint:
    stage: Stage
    simulations: SimulationTable
    """The stage's own."""
    failures: tuple[str, ...]
    """Why each of the failed ones failed, in order."""
    n_unused: int
    """Simulations in the stage's journal that were made for another plan."""
    previous: str
    digest: str


def chained(previous: str, stage: Stage, table: SimulationTable) -> str:
    """The digest of a stage and of all before it.

    It covers what later stages build on, and not times or workers, so that a stage that has to be
    made again fits back in. Distances are rounded: machines differ in a fitted one's last digit.
    """
    with np.errstate(over="ignore"):
        rounded = table.distance.astype("<f4")
    found = hashlib.sha256(f"{previous} {stage.kind}".encode())
    first = table.chain, table.step, table.u
    for column in itertools.chain(first, blocks(table.summary), [rounded]):
        found.update(np.ascontiguousarray(column).data if column.size else b"")
    return found.hexdigest()[:32]


def read_checkpoint(path: Path, previous: str, *, thorough: bool = True) -> Checkpoint | None:
    """None if it is missing or damaged. One of format 1 is taken to follow `previous`."""
    arrays = read_arrays(path, "simulations.summary", thorough=thorough)
    if arrays is None or "record" in arrays:
        return record_of(arrays, Checkpoint)
    if (found := format1.read_checkpoint(arrays)) is None:
        return None
    stage, table, failures = found
    return Checkpoint(stage, table, failures, 0, previous, chained(previous, stage, table))
