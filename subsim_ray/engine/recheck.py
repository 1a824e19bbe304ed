"""Testing a change that the user has vouched for, by making stored simulations again."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from subsim_ray.engine.ledger import Ledger
from subsim_ray.engine.request import Policy
from subsim_ray.engine.worker import Order
from subsim_ray.method.machine import Draw, Method
from subsim_ray.method.records import Simulation, SimulationTable
from subsim_ray.method.repeats import Calls
from subsim_ray.model.distances import FITTED
from subsim_ray.model.problem import Problem
from subsim_ray.store.changes import Recheck
from subsim_ray.store.journal import Entries
from subsim_ray.store.run import with_unfinished
from subsim_ray.store.writer import Writer

_ROUNDING = 1e-8  # A judgement: the relative error that sums in another order may leave.


def recheck(
    method: Method, policy: Policy, writer: Writer, simulate: Callable[[list[Ledger]], None]
) -> None:
    """Settle the changes whose recheck is due, and record the outcome in the manifest.

    Each simulation gets the random stream that it had. `simulate` runs the ledgers' jobs. If it is
    cut short, the recheck stays due, and the next attempt makes it before any new simulation.
    """
    manifest, problem = writer.run.manifest, method.problem
    if not any(change.recheck == "due" for change in manifest.changes):
        return
    table = with_unfinished(writer.run, writer.folder).history.table
    stored = {row: table.simulation(row, None) for row in _rows(table, problem)}
    jobs = defaultdict(list)
    for row, each in stored.items():
        jobs[int(table.stage[row])].append(Draw(each.chain, each.u, each.step))
    plan = Calls("recheck", None, table.u[list(stored)])
    ledgers = [
        Ledger(plan, own, Order(method.seed, stage, policy, None), Entries())
        for stage, own in jobs.items()
    ]
    simulate(ledgers)
    made = {(own.stage, each.key): each for own in ledgers for each in own.simulations()}
    if len(made) < len(stored):
        return
    same = all(
        _agree(old, made[int(table.stage[row]), old.key], problem) for row, old in stored.items()
    )
    outcome: Recheck | None = None if not stored else "agreed" if same else "differed"
    changes = [replace(c, recheck=outcome) if c.recheck == "due" else c for c in manifest.changes]
    writer.store_manifest(replace(manifest, changes=changes))


def _rows(table: SimulationTable, problem: Problem) -> list[int]:
    """Of the simulations that succeeded, the closest to the data and the farthest from them."""
    good = np.flatnonzero(~table.failed)
    ranked = good[np.argsort(table.distance[good], kind="stable")].tolist()
    # A constraint may have changed too, and a worker would skip what it now rules out.
    ends = (
        (row for row in rows if problem.allows(problem.prior.values(table.u[row])))
        for rows in (ranked, ranked[::-1])
    )
    return sorted({row for end in ends for row in islice(end, 1)})


def _agree(old: Simulation, new: Simulation, problem: Problem) -> bool:
    """Whether they have the same summary, distance and derived quantities, but for rounding."""
    pairs: list[tuple[Any, Any]] = [(old.summary, new.summary)]
    if problem.distance not in FITTED:  # A fitted one follows from the summary.
        pairs.append((old.distance, new.distance))
    if old.derived is not None and new.derived is not None:
        before = dict(zip(old.derived.labels, old.derived.values.ravel(), strict=True))
        after = zip(new.derived.labels, new.derived.values, strict=True)
        pairs += [(before[label], value) for label, value in after if label in before]
    return new.failure is None and all(
        np.allclose(one, other, rtol=_ROUNDING, atol=0, equal_nan=True) for one, other in pairs
    )
