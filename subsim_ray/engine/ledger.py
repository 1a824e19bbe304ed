"""The account of one stage: what is to be simulated, and what has been."""

import threading
import time
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace

from subsim_ray.engine.opening import Opened
from subsim_ray.engine.outage import OutageWatch
from subsim_ray.engine.worker import Finished, Order
from subsim_ray.method.machine import Job, Plan
from subsim_ray.method.records import Key, Simulation
from subsim_ray.model.errors import SimulatorError
from subsim_ray.model.layout import show_params
from subsim_ray.store.journal import Entries
from subsim_ray.store.writer import KEPT_FAILURES, Writer

HOPELESS_AFTER = 100


class Ledger:
    """Takes in the simulations of some jobs as they arrive, from any thread."""

    def __init__(self, plan: Plan, jobs: Sequence[Job], order: Order, entries: Entries) -> None:
        self.plan, self.jobs, self.stage, self.entries = plan, jobs, order.stage, entries
        self.in_flight = 0
        """How many simulations are running, of any stage."""
        self._order = order
        self._lock = threading.Lock()
        self._by_chain: dict[int, dict[Key, Simulation]] = defaultdict(dict)
        self._used: set[Key] = set()
        self._closed = False
        self.total = sum(job.cost for job in jobs)
        self.count = self.failed = self.within = 0
        self.seconds = 0.0
        for simulation in entries.simulations.values():
            self._enter(simulation)
        self.replayed = self.count
        self.latest = time.monotonic()
        """When a simulation last arrived."""

    @property
    def paused(self) -> bool:
        """Whether no further simulation may start."""
        return False

    def order(self, jobs: Sequence[Job]) -> Order:
        with self._lock:
            known = {k: s for job in jobs for k, s in self._by_chain.get(job.chain, {}).items()}
        return replace(self._order, jobs=jobs, known=known)

    def record(self, finished: Iterable[Finished]) -> None:
        """Take in simulations. One that arrives twice is written once."""
        with self._lock:
            new = [pair for pair in finished if not self._closed and self._is_new(pair[0])]
            if not new:
                return
            for simulation in self._keep(new):
                self.entries.add(simulation)
                self._enter(simulation)
            self.latest = time.monotonic()

    def complete(self, used: Iterable[Key]) -> None:
        """Note that jobs are done, and which simulations they consist of."""
        self._used.update(used)

    def sync(self) -> None:
        """Use a quiet moment to put what has arrived on the disk."""

    def simulations(self) -> list[Simulation]:
        return [self._by_chain[key[0]][key] for key in self._used]

    def _is_new(self, simulation: Simulation) -> bool:
        known = self._by_chain[simulation.chain].get(simulation.key)
        return known is None or not known.is_at(simulation.u)

    def _keep(self, new: Sequence[Finished]) -> list[Simulation]:
        """Those of a test for an outage are kept nowhere."""
        return [simulation for simulation, _ in new]

    def _enter(self, simulation: Simulation) -> None:
        self._by_chain[simulation.chain][simulation.key] = simulation
        self.count += 1
        self.seconds += simulation.seconds
        self.failed += simulation.failure is not None
        if self.plan.tolerance is not None:
            self.within += simulation.distance <= self.plan.tolerance


class StageLedger(Ledger):
    """Journals a stage's simulations, and watches their failures."""

    def __init__(self, opened: Opened, order: Order, watch: OutageWatch, writer: Writer) -> None:
        stored, jobs = opened.stored, opened.stored.plan.jobs()
        # By number, not by arrival: failures tend to come back first.
        self._first = set(range(min(HOPELESS_AFTER, len(jobs))))
        self._may_be_hopeless = bool(jobs) and not len(writer.run.history.table)
        self.opened, self._watch, self._writer = opened, watch, writer
        super().__init__(stored.plan, jobs, order, opened.entries)
        self._journal = writer.journal(self.stage, opened.entries, stored.limits)

    @property
    def paused(self) -> bool:
        return self._watch.paused

    def order(self, jobs: Sequence[Job]) -> Order:
        keep_files = len(self._writer.run.failures) + self.failed < KEPT_FAILURES
        return replace(super().order(jobs), keep_files=keep_files)

    def record(self, finished: Iterable[Finished]) -> None:
        super().record(finished)
        if not self.paused and self._watch.suspects(self.in_flight):
            self._watch.paused = True

    def complete(self, used: Iterable[Key]) -> None:
        super().complete(used)
        if self._may_be_hopeless and not self._first:
            self._give_up()

    def sync(self) -> None:
        with self._lock:
            if not self._closed:
                self._journal.sync()

    def close(self) -> None:
        with self._lock:
            if not self._closed:
                self._closed = True
                self._journal.close()

    def _keep(self, new: Sequence[Finished]) -> list[Simulation]:
        held = self._journal.append(simulation for simulation, _ in new)
        for simulation, files in new:
            if simulation.failure is not None:
                self._writer.keep_failure(self.stage, simulation, files)
        return held

    def _enter(self, simulation: Simulation) -> None:
        super()._enter(simulation)
        self._watch.add(simulation)
        self._first.discard(simulation.chain)
        self._may_be_hopeless &= simulation.failure is not None

    def _give_up(self) -> None:
        first = next(iter(self._by_chain[0].values()))
        params = self._writer.run.manifest.problem.layout.params(first.values)
        with self._lock:
            self._writer.set_journal_aside()
        raise SimulatorError(
            f"The first {min(HOPELESS_AFTER, len(self.jobs))} simulations all failed. The "
            f"first, at {show_params(params)}:\n\n{first.failure}\n\nMend the simulator, or narrow "
            "the prior to where it works."
        )
