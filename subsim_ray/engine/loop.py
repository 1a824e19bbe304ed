"""The one loop that drives every method, in the user's process or in the driver actor."""

import contextlib
import shutil
import time
from dataclasses import replace
from typing import Protocol

import numpy as np

from subsim_ray.engine.ledger import Ledger
from subsim_ray.engine.progress import Progress
from subsim_ray.engine.request import Request
from subsim_ray.engine.worker import Order, OutOfTime
from subsim_ray.method.chains import ChainStage
from subsim_ray.method.machine import Limits, Method, Plan, Stop
from subsim_ray.method.metrics import FittedMetric, fitted_metric
from subsim_ray.method.records import History, SimulationTable, Stage
from subsim_ray.model.errors import InputError
from subsim_ray.store.checkpoint import Checkpoint
from subsim_ray.store.files import writing
from subsim_ray.store.journal import Entries
from subsim_ray.store.lock import locked
from subsim_ray.store.manifest import Manifest
from subsim_ray.store.run import Run, tabulate, with_unfinished
from subsim_ray.store.writer import Writer, holds_simulations, stored_manifest


class Executor(Protocol):
    """A place to run jobs."""

    def run(self, ledger: Ledger, loop: "Loop") -> None:
        """Complete every job of the ledger's plan, or raise."""


class Halted(BaseException):
    """The run was told to stop."""


class Loop:
    """Plan, simulate, finish, checkpoint; and again."""

    def __init__(self, request: Request, executor: Executor) -> None:
        self.request, self._executor = request, executor
        self.retries = 0
        self._progress = Progress()
        self._open: tuple[Ledger, Progress, int | None] | None = None

    def run(self, *, handover: bool = False) -> Run:
        """Go on from whatever the folder holds, until the method or a limit says stop."""
        request, folder = self.request, self.request.folder
        with writing(folder):
            folder.mkdir(0o700 if request.temporary else 0o777, parents=True, exist_ok=True)
        with locked(folder, request.owner, handover=handover):
            method, manifest = self._resume()
            writer = Writer(folder, manifest, request.goal, durable=not request.temporary)
            retries = writer.run.status.retries
            try:
                reason = self._advance(method, writer)
            except BaseException as error:
                state = "error" if isinstance(error, Exception) else "interrupted"
                message = str(error) if state == "error" else None
                writer.update(state=state, message=message, retries=retries + self.retries)
                if request.temporary and not holds_simulations(folder):
                    shutil.rmtree(folder, ignore_errors=True)
                raise
            writer.update(state="finished", stop_reason=reason, retries=retries + self.retries)
            run = with_unfinished(writer.run, folder)
        if request.temporary:
            shutil.rmtree(folder, ignore_errors=True)
            return replace(run, folder=None)
        return run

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
            allow = request.allow_changed_simulator
            manifest = stored.resumed_as(manifest, request.folder, allow_changed=allow)
        return method, manifest

    def _advance(self, method: Method, writer: Writer) -> str:
        budget = self.request.goal.max_simulations
        while True:
            history, entries = writer.run.history, writer.entries()
            # A stage that was begun is finished as it was planned, or its simulations were lost.
            goal = entries.goal if entries.goal and entries.simulations else self.request.goal
            plan = method.plan(history, goal)
            if isinstance(plan, Stop):
                return plan.reason
            cost = sum(job.cost for job in plan.jobs())
            if budget is not None and cost and len(history.table) + cost > budget:
                if not history.stages and not entries.simulations:
                    raise InputError(
                        f"max_simulations is {budget}, and the first stage alone takes {cost}. "
                        "Raise max_simulations, or lower n_samples."
                    )
                return "simulations"
            try:
                self._run_stage(method, plan, goal, entries, writer)
            except OutOfTime:
                return "time"

    def _run_stage(
        self, method: Method, plan: Plan, goal: Limits, entries: Entries, writer: Writer
    ) -> None:
        history, start = writer.run.history, time.monotonic()
        order = Order(method.seed, writer.stage, self.request.policy, _metric(method, history))
        ledger = Ledger(plan, order, entries, writer.journal(entries, goal), writer)
        counts = {"n_simulations": len(history.table), "n_failed": len(writer.run.failures)}
        before = replace(self._progress, **counts)  # type: ignore[arg-type]
        self._open = ledger, before, method.expected_simulations(history, self.request.goal)
        with contextlib.closing(ledger):
            self._executor.run(ledger, self)

        table, failures = tabulate(writer.stage, ledger.simulations(), self.request.description)
        if not history.stages and (metric := _metric(method, History((), table))):
            distances = np.full(len(table), np.inf)
            distances[~table.failed] = metric(table.summary[~table.failed])
            table = replace(table, distance=distances)
        stage = plan.finish(History(history.stages, SimulationTable.joined([history.table, table])))
        writer.commit(Checkpoint(stage, table, failures))
        writer.update()
        line = _stage_line(plan, stage, table, time.monotonic() - start)
        self._progress = replace(self.progress(), finished=(*before.finished, line))
        self._open = None


def _metric(method: Method, history: History) -> FittedMetric | None:
    return fitted_metric(method.problem.distance, method.problem.observed_summary, history)


def _stage_line(plan: Plan, stage: Stage, table: SimulationTable, seconds: float) -> str:
    parts = [] if plan.tolerance is None else [f"tolerance {plan.tolerance:.4g}"]
    if isinstance(stage, ChainStage):
        parts.append(f"acceptance {stage.acceptance_rate:.0%}")
    parts += [f"{len(table):,} simulations", f"{table.failed.sum():,} failed", f"{seconds:,.1f} s"]
    return f"{plan.label}: {', '.join(parts)}"
