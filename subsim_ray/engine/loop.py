"""The one loop that drives every method, in the user's process or in the driver actor."""

import contextlib
import shutil
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Protocol, TypeVar

import numpy as np

from subsim_ray.engine import outage
from subsim_ray.engine.idle import IdleWatch
from subsim_ray.engine.ledger import Ledger
from subsim_ray.engine.opening import restore_metric, retry_failed
from subsim_ray.engine.pipeline import Pipeline
from subsim_ray.engine.progress import Occupancy, Progress
from subsim_ray.engine.recheck import recheck
from subsim_ray.engine.request import Request
from subsim_ray.engine.worker import OutOfTime
from subsim_ray.method.machine import Draw, Method, Stop
from subsim_ray.model.errors import InputError, SimulatorUnavailable
from subsim_ray.store.files import writing
from subsim_ray.store.journal import Entries
from subsim_ray.store.lock import locked
from subsim_ray.store.manifest import Manifest, Status, read_status
from subsim_ray.store.run import Run, count_breaking, with_unfinished
from subsim_ray.store.writer import Writer, holds_simulations, stored_manifest

_MOST_OUTAGES = 2
"""In one stage, that are over by the time they are looked into. More have a lasting cause."""

T = TypeVar("T")


class Executor(Protocol):
    """A place to run jobs. One that runs them one at a time needs only `wait`."""

    def submit(self, ledger: Ledger) -> None:
        """Its jobs may start, after those submitted before."""
        return

    def wait(self, ledger: Ledger, loop: "Loop") -> None:
        """Complete every job of a submitted ledger, or raise."""

    def meanwhile(self, work: Callable[[], T], loop: "Loop") -> T:
        """Do `work`, while submitted jobs go on."""
        return work()

    def drain(self, loop: "Loop") -> None:
        """Let the simulations under way finish, and forget all other jobs."""
        return


class Halted(BaseException):
    """The run was told to stop."""


class NeedsWorkers(BaseException):
    """There is something to simulate, and this executor cannot."""


class Loop:
    """Plan as far ahead as the method will, simulate, finish the oldest stage; and again."""

    def __init__(self, request: Request, executor: Executor) -> None:
        self.request, self._executor = request, executor
        self.retries, self.parallel = 0, request.method.parallel
        self._progress = Progress()
        self._notices: tuple[str, ...] = ()
        self._outages: Counter[int] = Counter()
        self._pipeline: Pipeline | None = None
        self.occupancy = Occupancy()
        """The executor keeps it up to date."""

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
            before, self.parallel = read_status(folder), method.parallel
            writer = Writer(folder, manifest, request.goal, durable=not request.temporary)
            retries = writer.run.status.retries
            work = _work_of(writer) if before.state == "finished" else None
            try:
                restore_metric(method, writer)
                recheck(method, request.policy, writer, self._simulate_again)
                stop = self._settled(before, writer) or self._advance(method, writer)
            except BaseException as error:
                state = "error" if isinstance(error, Exception) else "interrupted"
                message = str(error) if state == "error" else None
                writer.update(state=state, message=message, retries=retries + self.retries)
                if isinstance(error, NeedsWorkers | InputError) and _work_of(writer) == work:
                    # Nothing was added, so the run is still the finished one that it was.
                    kept = ("state", "stop_reason", "final", "message", "goal")
                    writer.update(**{name: getattr(before, name) for name in kept})
                if request.temporary and not holds_simulations(folder):
                    shutil.rmtree(folder, ignore_errors=True)
                raise
            retries += self.retries
            ended = {"stop_reason": stop.reason, "final": stop.final, "stages": writer.stage}
            writer.update(state="finished", retries=retries, **ended)
            return with_unfinished(writer.run, folder).detached()

    def progress(self) -> Progress:
        """A snapshot, which another thread may ask for."""
        found = self._progress
        found = found if self._pipeline is None else self._pipeline.progress(found)
        return replace(found, retries=self.retries, notices=self._notices, **vars(self.occupancy))

    def notify(self, notice: str) -> None:
        """Tell the user something, once."""
        if notice not in self._notices:
            self._notices += (notice,)

    def _resume(self) -> tuple[Method, Manifest]:
        request, method = self.request, self.request.method
        stored = stored_manifest(request.folder)
        if stored is not None and stored.method == method.name:
            taken = {name: stored.setting(name) for name in request.inherited}
            method = method.resumed(taken)
        manifest = Manifest(method.name, method.settings(), request.description)
        if stored is not None:
            breaking = partial(count_breaking, method.problem, request.folder)
            allowed, problem = request.allow_changed, method.problem
            manifest = stored.resumed_as(
                manifest, request.folder, allowed, breaking, problem, reuses=method.reuses
            )
        return method, manifest

    def _simulate_again(self, ledgers: list[Ledger]) -> None:
        """Run jobs that belong to no stage. They count as retries, outside the budget."""
        try:
            for ledger in ledgers:
                self._executor.submit(ledger)
            for ledger in ledgers:
                self._executor.wait(ledger, self)
        except OutOfTime:
            self._executor.drain(self)
        finally:
            self.retries += sum(ledger.count for ledger in ledgers)

    def _settled(self, before: Status, writer: Writer) -> Stop | None:
        """A run that its method has ended stays ended, whatever a later release would judge."""
        # An older folder has no count of its stages, but one that is lost leaves its plan behind.
        count = before.stages or writer.stage + (writer.stored_plan(writer.stage) is not None)
        whole = writer.stage == count > 0 and not writer.entries(writer.stage).n_paid
        same = before.goal == self.request.goal and not self.request.retry_failed
        settled = before.is_final and same and whole and not writer.is_rebuilding
        return Stop(str(before.stop_reason)) if settled else None

    def _advance(self, method: Method, writer: Writer) -> Stop:
        request = self.request
        if request.retry_failed and writer.run.status.retried_for != request.name:
            self.notify(retry_failed(writer, request.goal.max_simulations))
            writer.update(retried_for=request.name)
        pipeline = self._pipeline = Pipeline(method, request, writer)
        idle = IdleWatch(method, request.goal)
        with contextlib.closing(pipeline):
            try:
                while (stop := self._open_stages(pipeline, idle)) is None:
                    self._run_oldest(pipeline, writer)
            except OutOfTime:
                return Stop("time", final=False)
            finally:
                self._progress = pipeline.progress(self._progress)
        return stop

    def _open_stages(self, pipeline: Pipeline, idle: IdleWatch) -> Stop | None:
        while pipeline.has_room:
            ledger = self._executor.meanwhile(pipeline.open_next, self)
            if not isinstance(ledger, Ledger):
                return ledger
            self._executor.submit(ledger)
            if advice := idle.advice(ledger.plan, self.occupancy, pipeline.expected):
                self.notify(advice)
        return None

    def _run_oldest(self, pipeline: Pipeline, writer: Writer) -> None:
        """Finish it, or else close every stage, to look into failures in a row."""
        executor, ledger = self._executor, pipeline.ledgers[0]
        try:
            executor.wait(ledger, self)
        except OutOfTime:
            if not ledger.paused:
                raise
        self._progress = pipeline.progress(self._progress)
        if ledger.paused or executor.meanwhile(pipeline.may_hold_outage, self):
            executor.drain(self)
            self._look_for_outage(pipeline, writer)
        else:
            line = executor.meanwhile(pipeline.finish_oldest, self)
            self._progress = replace(self._progress, finished=(*self._progress.finished, line))

    def _look_for_outage(self, pipeline: Pipeline, writer: Writer) -> None:
        """The failures of one are struck out. If it lasts, the run stops."""
        ledgers = pipeline.ledgers
        pipeline.close()
        writer.count_journals()
        run = with_unfinished(writer.run, writer.folder)
        table = run.history.table
        streak = outage.streak_in(table, [each.stage for each in ledgers], pipeline.trusted_until)
        if streak is None:
            writer.update(trusted_until=outage.trusted_until(table, pipeline.trusted_until))
            return

        def succeeds(row: int) -> bool:
            job = Draw(int(table.chain[row]), table.u[row], int(table.step[row]))
            test = Ledger(ledgers[0].plan, [job], pipeline.order(int(table.stage[row])), Entries())
            self._executor.submit(test)
            self._executor.wait(test, self)
            self.retries += 1
            return all(simulation.failure is None for simulation in test.simulations())

        if (cause := outage.cause_of(streak, succeeds)) is outage.Cause.REGION:
            writer.update(trusted_until=float(table.started.max()))
            return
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


def tidied(run: Run, *, temporary: bool) -> Run:
    """Remove the folder if it is temporary. Files that the run holds open stay readable."""
    if not temporary or run.folder is None:
        return run
    shutil.rmtree(run.folder, ignore_errors=True)
    return replace(run, folder=None)


def _work_of(writer: Writer) -> tuple[int, int, int]:
    """It changes with every simulation that is added to a folder, or struck out of it."""
    return writer.stage, writer.entries(writer.stage).n_paid, writer.run.status.repeated
