"""A finished stage and its simulations, as one .npz file."""

import json
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from subsim_ray.method.records import Population, SimulationTable, Stage
from subsim_ray.store.files import replacing
from subsim_ray.store.format1 import read_stage, stage_parts

_SCALARS = ("tolerance", "log_evidence", "log_evidence_se")


@dataclass(frozen=True)
class Checkpoint:
    stage: Stage
    table: SimulationTable
    """The stage's own simulations."""
    failures: list[str]
    """Why each of the failed ones failed, in order."""


def write_checkpoint(path: Path, checkpoint: Checkpoint, *, durable: bool) -> None:
    stage = checkpoint.stage
    found = stage_parts(stage)
    own = {name: found.pop(name) for name in list(found) if isinstance(found[name], np.ndarray)}
    notes = {"kind": stage.kind, "info": found, "failures": checkpoint.failures}
    arrays: dict[str, Any] = {"notes": np.frombuffer(json.dumps(notes).encode(), dtype=np.uint8)}
    for prefix, parts in (
        ("simulations", vars(checkpoint.table)),
        ("population", vars(stage.population)),
        ("stage", own),
    ):
        arrays |= {f"{prefix}.{name}": array for name, array in parts.items()}
    with replacing(path, durable=durable) as file:
        np.savez(file, **arrays)


def read_checkpoint(path: Path) -> Checkpoint | None:
    """None if the file is missing or damaged: each array in it has a checksum."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            if archive.zip.testzip() is not None:
                return None
            arrays = dict(archive)
        notes = json.loads(arrays["notes"].tobytes())
        table = SimulationTable(
            **{f.name: arrays[f"simulations.{f.name}"] for f in fields(SimulationTable)}
        )
        population = {f.name: arrays[f"population.{f.name}"] for f in fields(Population)}
        population |= {name: float(population[name]) for name in _SCALARS}
    except Exception:  # Damage surfaces as any of a dozen errors of zipfile, zlib and NumPy.
        return None
    own = {name[6:]: array for name, array in arrays.items() if name.startswith("stage.")}
    stage = read_stage(notes["kind"], Population(**population), notes["info"] | own)
    return Checkpoint(stage, table, notes["failures"])
