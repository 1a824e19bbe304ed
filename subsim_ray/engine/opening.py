"""Which plan a stage runs: the one that it was begun with, wherever that can still hold."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from subsim_ray.method.machine import Job, Limits, Method, Plan, Stop
from subsim_ray.method.metrics import fitted_metric
from subsim_ray.model.errors import InputError, RunFolderError
from subsim_ray.model.problem import Problem
from subsim_ray.model.types import Floats
from subsim_ray.store.checkpoint import StoredPlan
from subsim_ray.store.journal import Entries
from subsim_ray.store.run import METRIC, checkpoint_path, with_unfinished
from subsim_ray.store.writer import Writer


def open_stage(
    method: Method, limits: Limits, entries: Entries, writer: Writer
) -> StoredPlan | Stop:
    """The next stage's plan, stored, if the budget can pay for it."""
    run, budget = writer.run, limits.max_simulations
    stored = writer.stored_plan(writer.stage)
    follows = stored is not None and stored.previous == run.digest
    if writer.holds_stray_checkpoint() or (writer.is_rebuilding and stored and not follows):
        raise _mixed(writer, "follows other simulations than the stage before it now holds")
    outside = run.n_unused + entries.n_paid + writer.paid_later
    # A stage that is being rebuilt has fitted a budget once, and later ones rest on it.
    free = budget is None or writer.is_rebuilding
    room = np.inf if free else max((budget or 0) - outside - len(run.history.table), 0)
    told = limits if budget is None else replace(limits, max_simulations=max(budget - outside, 1))
    begun = bool(entries.simulations or writer.paid_later or writer.is_rebuilding)

    def opened(plan: Plan, limits: Limits) -> StoredPlan:
        new = StoredPlan(writer.stage, plan, writer.stage, run.digest, run.digest, limits, budget)
        writer.store_plan(new)
        return new

    if stored and (
        (follows and (begun or stored.limits == told))
        or (stored.plan.lasting and entries.simulations)
    ):
        approved = free or (budget or 0) >= (stored.budget or np.inf)
        if not approved and _replay(method.problem, stored.plan.jobs(), entries)[1] > room:
            return Stop("simulations")
        if not follows:
            writer.store_plan(stored := replace(stored, previous=run.digest))
        return stored

    # With no plan to go by, the limits that it was made under give the best chance of the same.
    earlier = stored.limits if stored else entries.goal
    if begun and earlier and not isinstance(plan := method.plan(run.history, earlier), Stop):
        found, needed = _replay(method.problem, plan.jobs(), entries)
        same = 0 < found == len(entries.simulations)
        if needed <= room and (same or not writer.is_rebuilding):
            return opened(plan, earlier)
        if same:
            return Stop("simulations")
    if writer.is_rebuilding:
        raise _mixed(writer, "is damaged or missing, and its plan and journal cannot rebuild it")

    if isinstance(plan := method.plan(run.history, told), Stop):
        return plan
    if (cost := sum(job.cost for job in plan.jobs())) <= room:
        return opened(plan, told)
    if not len(run.history.table) and not outside:
        raise InputError(
            f"max_simulations is {budget}, and the first stage alone takes {cost}. "
            "Raise max_simulations, or lower n_samples."
        )
    return Stop("simulations")


def restore_metric(method: Method, writer: Writer) -> None:
    """Fit a distance again that is not stored, as in format 1, if that gives the same one."""
    run, problem = writer.run, method.problem
    metric = run.metric or fitted_metric(problem.distance, problem.observed_summary, run.history)
    if metric is None or metric is run.metric:
        return
    if not np.allclose(metric.distances(run.history.table), run.history.table.distance, 1e-6, 1e-9):
        raise RunFolderError(
            f"{writer.folder / METRIC} is damaged or missing, and fitting the distance again gives "
            "another. Restore that file from a copy, or choose another run folder."
        )
    writer.store_metric(metric)


def retry_failed(writer: Writer, budget: int | None) -> str:
    """Strike out every recorded failure, if the budget can pay for it, and say what that costs."""
    run = with_unfinished(writer.run, writer.folder)
    table = run.history.table
    if not len(failed := np.flatnonzero(table.failed)):
        return "retry_failed has nothing to repeat: no simulation of this run has failed."
    # A call that now succeeds changes where its chain goes, and the levels after it.
    stages = np.unique(table.stage[table.stage >= table.stage[failed[0]]]).tolist()
    plans = {number: writer.stored_plan(number) for number in stages}
    fragile = [n for n, stored in plans.items() if not (stored.plan.lasting if stored else n == 0)]
    at_risk = int(np.sum(np.isin(table.stage, fragile) & ~table.failed))
    cost = f"retry_failed makes {len(failed):,} failed simulations again, in their own place."
    if at_risk:
        cost += (
            f" If they succeed, up to {at_risk:,} others that were planned from them no longer "
            "fit. Those stay in the count, and about as many new ones are made."
        )
    needed = len(table) + run.n_unused + at_risk
    if at_risk and budget is not None and budget < needed:
        raise InputError(
            f"{cost} Raise max_simulations to {needed:,} or more. Nothing was changed."
        )
    writer.strike_out(run, failed)
    return cost


class _NotRecorded(Exception):
    pass


def _replay(problem: Problem, jobs: Sequence[Job], entries: Entries) -> tuple[int, int]:
    """How many of the journal's simulations the jobs use, and the most that they still need."""
    found = needed = 0

    def evaluate(chain: int, step: int, u: Floats) -> float | None:
        nonlocal found
        if (known := entries.simulations.get((chain, step))) is not None and known.is_at(u):
            found += 1
            return known.distance
        if problem.constraint is None or problem.allows(problem.prior.values(u)):
            raise _NotRecorded
        return None

    for job in jobs:
        before = found
        try:
            job.run(evaluate)
        except _NotRecorded:
            needed += job.cost - (found - before)
    return found, needed


def _mixed(writer: Writer, fault: str) -> RunFolderError:
    path = checkpoint_path(writer.folder, writer.stage)
    return RunFolderError(
        f"{path} {fault}, so going on would mix two runs. Restore the folder from a copy. Or move "
        f"the files of {path.parent} from {path.name} on out of it: the run then goes on from the "
        "stage before, and uses again what still fits of its journals."
    )
