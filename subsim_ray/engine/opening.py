"""Which plan a stage runs: the one that it was begun with, wherever that can still hold."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from subsim_ray.method.machine import Limits, Method, Plan, Stop, distance_for
from subsim_ray.method.metrics import fitted_metric
from subsim_ray.method.records import OpenStage
from subsim_ray.model.errors import InputError, RunFolderError
from subsim_ray.model.problem import Problem
from subsim_ray.model.types import Floats
from subsim_ray.store.checkpoint import StoredPlan
from subsim_ray.store.journal import Entries
from subsim_ray.store.run import METRIC, Run, checkpoint_path, with_unfinished
from subsim_ray.store.writer import Writer


@dataclass(frozen=True)
class Opened:
    """A stage that may run."""

    stored: StoredPlan
    entries: Entries
    outline: OpenStage
    most_paid: int
    """What its journal may come to hold, with simulations that the plan has no use for."""


class Opener:
    """Gives each stage in turn its plan, stored, if the budget can pay for it.

    A method that overlaps stages is asked for the next after each one that is finished, until it
    gives a plan. If that plan is lost, asking again in the same order gives the same.
    """

    def __init__(self, method: Method, limits: Limits, writer: Writer) -> None:
        self._method, self._limits, self._writer = method, limits, writer
        self._declined = (-1, -1)
        """The stage that the method last had no plan for, and how many were finished then."""

    def open(self, before: Sequence[Opened]) -> Opened | Stop | None:
        """The stage after those that are open. With none open, it is never None."""
        writer, number = self._writer, self._writer.stage + len(before)
        entries = writer.entries(number)
        found = self._plan(number, before, entries)
        if not isinstance(found, StoredPlan):
            return None if before else found or Stop("simulations")
        outline = found.plan.outline()
        used = _replay(self._method.problem, found.plan, entries)[0] if entries.n_paid else 0
        return Opened(found, entries, outline, outline.cost + entries.n_paid - used)

    def _plan(
        self, number: int, before: Sequence[Opened], entries: Entries
    ) -> StoredPlan | Stop | None:
        writer, problem, limits = self._writer, self._method.problem, self._limits
        run, budget, stored = writer.run, limits.max_simulations, writer.stored_plan(number)
        follows = stored is not None and _follows(stored, run)
        if writer.holds_stray_checkpoint() or (writer.is_rebuilding and stored and not follows):
            raise _mixed(writer, "follows other simulations than the stage before it now holds")
        later = writer.paid_after(number)
        outside = run.n_unused + entries.n_paid + later
        inside = len(run.history.table) + sum(each.most_paid for each in before)
        # A stage that is being rebuilt has fitted a budget once, and later ones rest on it.
        free = budget is None or writer.is_rebuilding
        room = np.inf if free else max((budget or 0) - outside - inside, 0)
        told = replace(limits, max_simulations=budget and max(budget - outside, 1))
        begun = bool(entries.simulations or later or writer.is_rebuilding)

        if stored and begun and stored.planned_from > writer.stage:
            return None  # What it was planned from is being finished again.
        if stored and (
            (follows and (begun or stored.limits == told))
            or (stored.plan.lasting and entries.simulations)
        ):
            approved = free or (budget or 0) >= (stored.budget or np.inf)
            if not approved and _replay(problem, stored.plan, entries)[1] > room:
                return None
            if not follows:
                stored = replace(stored, previous=run.digests[stored.planned_from])
                writer.store_plan(stored)
            return stored

        # With no plan to go by, the limits that it was made under give the best chance of the same.
        earlier = stored.limits if stored else self._limits_of(number, entries)
        if begun and earlier and isinstance(made := self._made(number, earlier), StoredPlan):
            found, needed = _replay(problem, made.plan, entries)
            same = 0 < found == len(entries.simulations)
            if needed <= room and (same or not writer.is_rebuilding):
                return self._stored(made)
            if same:
                return None
        if writer.is_rebuilding:
            raise _mixed(
                writer, "is damaged or missing, and its plan and journal cannot rebuild it"
            )
        if before and entries.n_paid:
            return None  # Its own plan may come again once more stages are finished.

        if not isinstance(made := self._made(number, told), StoredPlan):
            return made
        if (cost := made.plan.outline().cost) <= room:
            return self._stored(made)
        if not inside and not outside:
            raise InputError(
                f"max_simulations is {budget}, and the first stage alone takes {cost}. "
                "Raise max_simulations, or lower n_samples."
            )
        return None

    def _made(self, number: int, limits: Limits) -> StoredPlan | Stop | None:
        """The method's plan for a stage, from the fewest finished stages for which it has one."""
        method, run, finished = self._method, self._writer.run, min(self._writer.stage, number)
        first = number
        if method.lag and number and (last := self._earlier(number - 1, limits)):
            # Under other limits it was not asked before, and should use all that is known now.
            alike = limits in (last.limits, self._limits_of(number, self._writer.entries(number)))
            first = max(last.planned_from, number - method.lag) if alike else finished
        if self._declined[0] == number:
            first = max(first, min(self._declined[1] + 1, finished))
        for count in range(min(first, finished), finished + 1):
            others = [self._earlier(other, limits) for other in range(count, number)]
            outlines = tuple(other.plan.outline() for other in others if other)
            if len(outlines) < len(others):
                continue
            history = replace(run.history.up_to(count), under_way=outlines)
            plan = (method.plan_ahead if outlines else method.plan)(history, limits)
            if isinstance(plan, Plan):
                digest, budget = run.digests[count], self._limits.max_simulations
                return StoredPlan(number, plan, count, digest, digest, limits, budget)
            if plan is not None:
                return plan
        self._declined = number, finished
        return None

    def _limits_of(self, number: int, entries: Entries) -> Limits | None:
        """Of a stage whose plan is lost: its journal's, or else those of the next with a plan."""
        later = range(number + 1, number + 2 * self._method.lag + 1)
        plans = filter(None, map(self._writer.stored_plan, later))
        return entries.goal or next((each.limits for each in plans), None)

    def _earlier(self, number: int, limits: Limits) -> StoredPlan | None:
        """The plan of a stage that is finished or open, made again if it is lost."""
        if stored := self._writer.stored_plan(number):
            return stored
        made = self._made(number, self._limits_of(number, self._writer.entries(number)) or limits)
        return made if isinstance(made, StoredPlan) else None

    def _stored(self, plan: StoredPlan) -> StoredPlan:
        self._writer.store_plan(plan)
        return plan


def _follows(stored: StoredPlan, run: Run) -> bool:
    """Whether the stages that it was planned from are as they were."""
    return run.digests[stored.planned_from :][:1] == (stored.previous,)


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


def _replay(problem: Problem, plan: Plan, entries: Entries) -> tuple[int, int]:
    """How many of the journal's simulations a plan uses, and the most that it still needs."""
    found = needed = 0

    def evaluate(chain: int, step: int, u: Floats) -> float | None:
        nonlocal found
        if (known := entries.simulations.get((chain, step))) is not None and known.is_at(u):
            found += 1
            return distance_for(job, known)
        if problem.constraint is None or problem.allows(problem.prior.values(u)):
            raise _NotRecorded
        return None

    for job in plan.jobs():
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
