"""The stages that are under way. They may run together, and are finished in order."""

import contextlib
import time
from dataclasses import dataclass, replace

from subsim_ray.engine import outage, room
from subsim_ray.engine.ledger import StageLedger
from subsim_ray.engine.opening import Opened, Opener
from subsim_ray.engine.progress import Progress
from subsim_ray.engine.request import Request
from subsim_ray.engine.threads import one_thread
from subsim_ray.engine.worker import Order
from subsim_ray.method.chains import ChainStage
from subsim_ray.method.columns import LONG
from subsim_ray.method.machine import Method, Plan, Stop
from subsim_ray.method.metrics import fitted_metric
from subsim_ray.method.records import History, SimulationTable, Stage
from subsim_ray.model.distances import FITTED
from subsim_ray.store.run import tabulate, with_unfinished
from subsim_ray.store.writer import Writer


@dataclass(frozen=True)
class _State:
    """Replaced as a whole, so that another thread can read it."""

    ledgers: tuple[StageLedger, ...] = ()
    spent: int = 0
    """In finished stages, as is `failed`."""
    failed: int = 0
    expected: int | None = None
    since: float = 0.0
    """When a stage last opened with none under way. `made` counts finished stages' calls since."""
    made: int = 0


class Pipeline:
    """Opens stages as the method plans them, and makes a checkpoint of the oldest."""

    def __init__(self, method: Method, request: Request, writer: Writer) -> None:
        self._method, self._request, self._writer = method, request, writer
        self._opener = Opener(method, request.goal, writer)
        self._state, self._last_finish = _State(), time.monotonic()
        self.trusted_until = writer.run.status.trusted_until
        self._watch = outage.OutageWatch(writer.run.history.table, self.trusted_until)

    @property
    def ledgers(self) -> tuple[StageLedger, ...]:
        return self._state.ledgers

    @property
    def expected(self) -> int | None:
        """A guess at the simulations of the finished run."""
        return self._state.expected

    @property
    def has_room(self) -> bool:
        """Whether the method may want a further stage now."""
        return len(self.ledgers) <= (0 if self._writer.is_rebuilding else self._method.lag)

    def order(self, stage: int) -> Order:
        metric = self._writer.run.metric if stage else None
        return Order(self._method.seed, stage, self._request.policy, metric)

    def open_next(self) -> StageLedger | Stop | None:
        """None if the next stage has to wait for those under way."""
        state, run = self._state, self._writer.run
        with one_thread():
            opened = self._opener.open([ledger.opened for ledger in state.ledgers])
        if not isinstance(opened, Opened):
            return opened
        self._require_room(opened)
        found = opened.entries.simulations.values()
        if not state.ledgers:
            state, self.trusted_until = _State(since=time.monotonic()), run.status.trusted_until
            if self._writer.is_rebuilding:  # Later stages rest on its failures as they are.
                self.trusted_until = max([self.trusted_until, *(each.started for each in found)])
            self._watch = outage.OutageWatch(run.history.table, self.trusted_until)
        # A run that was killed in an outage has its failures in the journal.
        if any(each.failure is not None and each.started > self.trusted_until for each in found):
            self._watch.in_doubt = True
        ledger = StageLedger(opened, self.order(opened.stored.number), self._watch, self._writer)
        expected = self._method.expected_simulations(run.history, self._request.goal)
        self._keep(replace(state, ledgers=(*state.ledgers, ledger), expected=expected))
        return ledger

    def may_hold_outage(self) -> bool:
        """Whether the oldest stage, whose jobs are done, has failures in a row to look into."""
        if not (self._watch.suspects(0, at_end=True) or self._watch.in_doubt):
            return False
        writer = self._writer
        table = with_unfinished(writer.run, writer.folder).history.table
        if outage.streak_in(table, [writer.stage], self.trusted_until):
            return True
        if len(self.ledgers) == 1:
            writer.update(trusted_until=outage.trusted_until(table, self.trusted_until))
        return False

    def finish_oldest(self) -> str:
        """Make its checkpoint, and return a line that says how it went."""
        state, writer, problem = self._state, self._writer, self._method.problem
        ledger, history = state.ledgers[0], writer.run.history
        ledger.close()
        found, description = ledger.simulations(), self._request.description
        with one_thread():
            table, failures = tabulate(writer.stage, found, description, ledger.entries)
            if not history.stages:
                data = problem.distance, problem.observed_summary
                if metric := writer.run.metric or fitted_metric(*data, History((), table)):
                    writer.store_metric(metric)
                    table = replace(table, distance=metric.distances(table))
            whole = SimulationTable.joined([history.table, table])
            stage = ledger.plan.finish(History(history.stages, whole))
            writer.commit(stage, table, failures, ledger.entries.n_paid - len(table))
        writer.update()
        made = state.made + ledger.count - ledger.replayed
        self._keep(replace(state, ledgers=state.ledgers[1:], made=made))
        start, self._last_finish = self._last_finish, time.monotonic()
        return _stage_line(ledger.plan, stage, table, self._last_finish - start)

    def close(self) -> None:
        """Close the journals. Their stages open again from the folder, as after a kill."""
        with contextlib.ExitStack() as stack:
            for ledger in self.ledgers:
                stack.callback(ledger.close)
        self._opener = Opener(self._method, self._request.goal, self._writer)
        self._state = replace(self._state, ledgers=())

    def progress(self, before: Progress) -> Progress:
        """`before`, brought up to date. Another thread may ask."""
        state = self._state
        if not (ledgers := state.ledgers):
            return before
        oldest, latest = ledgers[0], max(ledger.latest for ledger in ledgers)
        count = state.spent + sum(ledger.count for ledger in ledgers)
        new = state.made + sum(ledger.count - ledger.replayed for ledger in ledgers)
        pace = (latest - state.since) / new if new else None
        left = [max(ledger.total - ledger.count, 0) for ledger in ledgers]
        in_all = None if state.expected is None else max(state.expected - count, sum(left))
        counted = oldest.count and oldest.plan.tolerance is not None
        return replace(
            before,
            label=oldest.plan.label,
            tolerance=oldest.plan.tolerance,
            done=oldest.count,
            total=oldest.total,
            acceptance_rate=oldest.within / oldest.count if counted else None,
            n_simulations=count,
            n_failed=state.failed + sum(ledger.failed for ledger in ledgers),
            stage_seconds_left=None if pace is None else pace * left[0],
            seconds_left=None if pace is None or in_all is None else pace * in_all,
            quiet_seconds=time.monotonic() - latest,
        )

    def _keep(self, state: _State) -> None:
        run = self._writer.run
        spent = len(run.history.table) + run.n_unused
        self._state = replace(state, spent=spent, failed=len(run.failures))

    def _require_room(self, opened: Opened) -> None:
        """Refuse only what is sure to be made: a budget is often a cap that no run reaches."""
        method, request, known = self._method, self._request, len(opened.entries.simulations)
        goal, made = request.goal, len(self._writer.run.history.table) + known
        sizes = len(request.description.observed), method.problem.prior.dimension
        count = first = opened.outline.cost - known
        if sizes[0] >= LONG and goal.spends_budget and not request.policy.deadline:
            made += sum(ledger.count for ledger in self.ledgers)
            count = max(count, (goal.max_simulations or 0) - made)
        if first > 0:
            pilot = first if not made and method.problem.distance in FITTED else 0
            together = made + count if method.holds_summaries else pilot
            whole = room.needed(made + count, *sizes, together)
            need = replace(whole, disk=room.needed(count, *sizes).disk)
            room.require(need, self._writer.folder, count, sizes[0])


def _stage_line(plan: Plan, stage: Stage, table: SimulationTable, seconds: float) -> str:
    parts = [] if plan.tolerance is None else [f"tolerance {plan.tolerance:.4g}"]
    if isinstance(stage, ChainStage):
        parts.append(f"acceptance {stage.acceptance_rate:.0%}")
    if len(table):
        parts += [f"{len(table):,} simulations", f"{table.failed.sum():,} failed"]
    return f"{plan.label}: {', '.join([*parts, f'{seconds:,.1f} s'])}"
