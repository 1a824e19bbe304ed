"""The one loop that drives every method, in the user's process or in the driver actor."""

import contextlib
import shutil
import time
from collections import Counter
from dataclasses import replace
from functools import partial
from typing import Protocol

import numpy as np

from subsim_ray.engine import outage, room
from subsim_ray.engine.ledger import Ledger, StageLedger
from subsim_ray.engine.opening import open_stage, restore_metric, retry_failed
from subsim_ray.engine.progress import Progress
from subsim_ray.engine.request import Request
from subsim_ray.engine.threads import one_thread
from subsim_ray.engine.worker import Order, OutOfTime
from subsim_ray.method.chains import ChainStage
from subsim_ray.method.columns import LONG
from subsim_ray.method.machine import Draw, Method, Plan, Stop
from subsim_ray.method.metrics import fitted_metric
from subsim_ray.method.records import History, SimulationTable, Stage
from subsim_ray.model.distances import FITTED
from subsim_ray.model.errors import InputError, SimulatorUnavailable
from subsim_ray.store.files import writing
from subsim_ray.store.journal import Entries
from subsim_ray.store.lock import locked
from subsim_ray.store.manifest import Manifest, Status, read_status
from subsim_ray.store.run import Run, count_breaking, tabulate, with_unfinished
from subsim_ray.store.writer import Writer, holds_simulations, stored_manifest

_MOST_OUTAGES = 2
"""In one stage, that are over by the time they are looked into. More have a lasting cause."""


class Executor(Protocol):
    """A place to run jobs."""

    def run(self, ledger: Ledger, loop: "Loop") -> None:
        """Complete every job of the ledger's plan, or raise."""


class Halted(BaseException):
    """The run was told to stop."""


class NeedsWorkers(BaseException):
    """There is something to simulate, and this executor cannot."""


class Loop:
    """Plan, simulate, finish, checkpoint; and again."""

    def __init__(self, request: Request, executor: Executor) -> None:
        self.request, self._executor = request, executor
        self.retries = 0
        self._progress = Progress()
        self._outages: Counter[int] = Counter()
        self._open: tuple[Ledger, Progress, int | None] | None = None

    def run(self) -> Run:
        """Go on from whatever the folder holds, until the method or a limit says stop."""
        return tidied(self.run_in_folder(), temporary=self.request.temporary)

    def run_in_folder(self, *, handover: bool = False) -> Run:
        """As `run`, but a temporary folder stays."""
        request, folder = self.request, self.request.folder
        with writing(folder):
            folder.mkdir(0o700 if request.temporary else 0o777, parents=True, exist_ok=True)
        with locked(folder, request.owner, handover=handover):
            method, manifest = self._resume()
            before = read_status(folder)
            writer = Writer(folder, manifest, request.goal, durable=not request.temporary)
            retries = writer.run.status.retries
            work = _work_of(writer) if before.state == "finished" else None
            try:
                reason = self._settled(before, writer) or self._advance(method, writer)
            except BaseException as error:
                state = "error" if isinstance(error, Exception) else "interrupted"
                message = str(error) if state == "error" else None
                writer.update(state=state, message=message, retries=retries + self.retries)
                if isinstance(error, NeedsWorkers | InputError) and _work_of(writer) == work:
                    # Nothing was added, so the run is still the finished one that it was.
                    kept = ("state", "stop_reason", "message", "goal")
                    writer.update(**{name: getattr(before, name) for name in kept})
                if request.temporary and not holds_simulations(folder):
                    shutil.rmtree(folder, ignore_errors=True)
                raise
            retries += self.retries
            writer.update(
                state="finished", stop_reason=reason, stages=writer.stage, retries=retries
            )
            return with_unfinished(writer.run, folder).detached()

    def progress(self) -> Progress:
        """A snapshot, which another thread may ask for."""
        current, stage = self._progress, self._open
        found = current if stage is None else stage[0].progress(*stage[1:])
        return replace(found, retries=self.retries, notices=current.notices)

    def notify(self, notice: str) -> None:
        """Tell the user something, once."""
        if notice not in self._progress.notices:
            self._progress = replace(self._progress, notices=(*self._progress.notices, notice))

    def _resume(self) -> tuple[Method, Manifest]:
        request, method = self.request, self.request.method
        stored = stored_manifest(request.folder)
        if stored is not None and stored.method == method.name:
            taken = {name: stored.settings[name] for name in request.inherited}
            method = method.resumed(taken)
        manifest = Manifest(method.name, method.settings(), request.description)
        if stored is not None:
            breaking = partial(count_breaking, method.problem, request.folder)
            manifest = stored.resumed_as(manifest, request.folder, request.allow_changed, breaking)
        return method, manifest

    def _settled(self, before: Status, writer: Writer) -> str | None:
        """A run that its method has ended stays ended, whatever a later release would judge."""
        whole = writer.stage == (before.stages or writer.stage) > 0 and not writer.entries().n_paid
        same = before.goal == self.request.goal and not self.request.retry_failed
        judged = before.stop_reason in ("acceptance", "stalled", "ess")
        return (
            before.stop_reason if judged and same and whole and not writer.is_rebuilding else None
        )

    def _advance(self, method: Method, writer: Writer) -> str:
        request = self.request
        restore_metric(method, writer)
        if request.retry_failed and writer.run.status.retried_for != request.name:
            self.notify(retry_failed(writer, request.goal.max_simulations))
            writer.update(retried_for=request.name)
        while True:
            entries, start = writer.entries(), time.monotonic()
            with one_thread():
                stored = open_stage(method, request.goal, entries, writer)
            if isinstance(stored, Stop):
                return stored.reason
            self._require_room(method, stored.plan, entries, writer)
            ledger = StageLedger(stored, self._order(method, writer, writer.stage), entries, writer)
            try:
                self._simulate(method, ledger, writer)
                if not self._found_outage(method, ledger, writer) and not ledger.paused:
                    with one_thread():
                        self._finish(method, ledger, writer, start)
            except OutOfTime:
                return "time"

    def _require_room(self, method: Method, plan: Plan, entries: Entries, writer: Writer) -> None:
        """Refuse only what is sure to be made: a budget is often a cap that no run reaches."""
        goal, made = self.request.goal, len(writer.run.history.table) + len(entries.simulations)
        sizes = len(self.request.description.observed), method.problem.prior.dimension
        count = first = sum(job.cost for job in plan.jobs()) - len(entries.simulations)
        if sizes[0] >= LONG and goal.spends_budget and not self.request.policy.deadline:
            count = max(count, (goal.max_simulations or 0) - made)
        if first > 0:
            pilot = first if not made and method.problem.distance in FITTED else 0
            together = made + count if method.holds_summaries else pilot
            whole = room.needed(made + count, *sizes, together)
            need = replace(whole, disk=room.needed(count, *sizes).disk)
            room.require(need, writer.folder, count, sizes[0])

    def _order(self, method: Method, writer: Writer, stage: int) -> Order:
        return Order(method.seed, stage, self.request.policy, writer.run.metric if stage else None)

    def _simulate(self, method: Method, ledger: StageLedger, writer: Writer) -> None:
        """Run the stage's jobs until they are done, or the ledger pauses them."""
        run = writer.run
        spent, failed = len(run.history.table) + run.n_unused, len(run.failures)
        before = replace(self._progress, n_simulations=spent, n_failed=failed)
        self._open = ledger, before, method.expected_simulations(run.history, self.request.goal)
        with contextlib.closing(ledger):
            try:
                self._executor.run(ledger, self)
            except OutOfTime:
                if not ledger.paused:
                    raise

    def _found_outage(self, method: Method, ledger: StageLedger, writer: Writer) -> bool:
        """Look into failures in a row. Those of an outage are struck out; if it lasts, stop."""
        if not ledger.may_hold_outage():
            return False
        run = with_unfinished(writer.run, writer.folder)
        table = run.history.table
        streak = outage.streak_in(table, writer.stage, ledger.trusted_until)
        if streak is None:
            writer.update(trusted_until=outage.trusted_until(table, ledger.trusted_until))
            return False

        def succeeds(row: int) -> bool:
            job = Draw(int(table.chain[row]), table.u[row], int(table.step[row]))
            order = self._order(method, writer, int(table.stage[row]))
            test = Ledger(ledger.plan, [job], order, Entries())
            self._executor.run(test, self)
            self.retries += 1
            return all(simulation.failure is None for simulation in test.simulations())

        if (cause := outage.cause_of(streak, succeeds)) is outage.Cause.REGION:
            writer.update(trusted_until=float(table.started.max()))
            return False
        message = run.failures[np.count_nonzero(table.failed[: streak.rows[-1]])]
        self._outages[writer.stage] += 1
        lasts = cause is outage.Cause.OUTAGE or self._outages[writer.stage] > _MOST_OUTAGES
        writer.strike_out(run, streak.touched)
        if lasts:
            raise SimulatorUnavailable(outage.explanation(streak, cause, message))
        self.notify(
            f"{len(streak.rows):,} simulations failed in a row, and one of them works now. All are "
            f"made again. The last said: {message.partition(chr(10))[0][:200]}"
        )
        return True

    def _finish(self, method: Method, ledger: StageLedger, writer: Writer, start: float) -> None:
        history, problem, plan = writer.run.history, method.problem, ledger.plan
        found, description = ledger.simulations(), self.request.description
        table, failures = tabulate(writer.stage, found, description, ledger.entries)
        if not history.stages:
            data = problem.distance, problem.observed_summary
            if metric := writer.run.metric or fitted_metric(*data, History((), table)):
                writer.store_metric(metric)
                table = replace(table, distance=metric.distances(table))
        stage = plan.finish(History(history.stages, SimulationTable.joined([history.table, table])))
        writer.commit(stage, table, failures, ledger.entries.n_paid - len(table))
        writer.update()
        line = _stage_line(plan, stage, table, time.monotonic() - start)
        self._progress = replace(self.progress(), finished=(*self._progress.finished, line))
        self._open = None


def tidied(run: Run, *, temporary: bool) -> Run:
    """Remove the folder if it is temporary. Files that the run holds open stay readable."""
    if not temporary or run.folder is None:
        return run
    shutil.rmtree(run.folder, ignore_errors=True)
    return replace(run, folder=None)


def _work_of(writer: Writer) -> tuple[int, int, int]:
    """It changes with every simulation that is added to a folder, or struck out of it."""
    return writer.stage, writer.entries().n_paid, writer.run.status.repeated


def _stage_line(plan: Plan, stage: Stage, table: SimulationTable, seconds: float) -> str:
    parts = [] if plan.tolerance is None else [f"tolerance {plan.tolerance:.4g}"]
    if isinstance(stage, ChainStage):
        parts.append(f"acceptance {stage.acceptance_rate:.0%}")
    if len(table):
        parts += [f"{len(table):,} simulations", f"{table.failed.sum():,} failed"]
    return f"{plan.label}: {', '.join([*parts, f'{seconds:,.1f} s'])}"
