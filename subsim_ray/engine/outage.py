"""Telling an outage, such as a licence server that is down, from a region where a solver fails.

Failures in a row that the calls before them make improbable are a suspicion. Calls that are made
again with their own seeds settle it: in a bad region, each does what it did before.
"""

import enum
import functools
import threading
from collections import deque
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import spatial, special

from subsim_ray.method.records import Simulation, SimulationTable
from subsim_ray.model.types import Bools, Floats, Ints

_SHORTEST = 8
"""Longer than a chain of the usual four moves, all of which may fail at a region's edge."""
_LONGEST = 40
"""A judgement. After only a success or two, no streak is improbable, yet a budget is at stake."""
_IMPROBABLE = 1e-6
"""So a million failures by chance raise about one suspicion, which costs three calls."""
_BASELINE = 200
"""The calls before a streak that give the usual rate. Older ones were made in another region."""
_WATCHED = 5 * _BASELINE


class Cause(enum.Enum):
    REGION = enum.auto()
    OUTAGE = enum.auto()
    PAST_OUTAGE = enum.auto()


@dataclass(frozen=True)
class Streak:
    """Failures in a row, as rows of the table in the order of their starts."""

    rows: Ints
    before: Ints
    """The calls before them."""
    worked: Ints
    """Those of `before` that succeeded, the quickest first."""
    touched: Ints
    """Every failure that was under way while an outage may have lasted."""


class OutageWatch:
    """Follows the latest calls as they arrive, of any stage and from any thread, at little cost."""

    def __init__(self, table: SimulationTable, trusted: float) -> None:
        recent = table[-_WATCHED:]
        self._calls = deque(zip(recent.started, recent.failed, strict=True), _WATCHED)
        self._trusted = trusted_until(recent, trusted)
        self._unexamined = 0
        self._lock = threading.Lock()
        self.paused = False
        """No further simulation may start, since the latest failures look like an outage."""
        self.in_doubt = False
        """Whether there has been a streak that only the calls in flight could excuse."""

    def add(self, simulation: Simulation) -> None:
        with self._lock:
            self._calls.append((simulation.started, simulation.failure is not None))
            self._unexamined += simulation.failure is not None

    def suspects(self, in_flight: int, *, at_end: bool = False) -> bool:
        if self._unexamined < (1 if at_end else _SHORTEST):
            return False
        with self._lock:
            self._unexamined = 0
            started, failed = np.array(sorted(self._calls)).T
        streaks = functools.partial(_improbable_streaks, started, failed > 0, self._trusted)
        self.in_doubt = self.in_doubt or any(streaks(0))
        return self.in_doubt and any(streaks(in_flight))


def streak_in(table: SimulationTable, stages: Collection[int], trusted: float) -> Streak | None:
    """The first streak that reaches into one of `stages` and has to be looked into."""
    order = np.argsort(table.started, kind="stable")
    started, failed = table.started[order], table.failed[order]
    for first, end in _improbable_streaks(started, failed, trusted, 0):
        rows, before = order[first:end], order[max(first - _BASELINE, 0) : first]
        reaches = not set(table.stage[rows].tolist()).isdisjoint(stages)
        if not reaches or _lie_among_failures(table, rows, order[:first]):
            continue
        worked = before[~table.failed[before]]
        # It began after the start of the last success, and was over by the end of the next.
        ended = table.started + table.seconds
        over = ended[order[end]] if end < len(order) else np.inf
        touched = table.failed & (ended >= started[first - 1]) & (table.started <= over)
        worked = worked[np.argsort(table.seconds[worked])]
        return Streak(rows, before, worked, np.flatnonzero(touched))
    return None


def trusted_until(table: SimulationTable, trusted: float) -> float:
    """With no streak in `table`: up to its last success, since later failures may begin one."""
    return float(table.started[~table.failed].max(initial=trusted))


def cause_of(streak: Streak, succeeds: Callable[[int], bool]) -> Cause:
    """Make up to three calls again. `succeeds` does so for a row of the table."""
    if succeeds(int(streak.rows[len(streak.rows) // 2])):
        return Cause.PAST_OUTAGE
    if not succeeds(int(streak.worked[0])):
        return Cause.OUTAGE
    # The first may have lain in a bad region as well, or the outage may have just ended.
    return Cause.PAST_OUTAGE if succeeds(int(streak.rows[-1])) else Cause.REGION


def explanation(streak: Streak, cause: Cause, message: str) -> str:
    """Why the run stops. `message` is that of the last failure."""
    sign = (
        "A simulation that worked earlier now fails too"
        if cause is Cause.OUTAGE
        else "That keeps happening, and they work when made again one at a time"
    )
    return (
        f"{len(streak.rows):,} simulations failed in a row, where "
        f"{len(streak.before) - len(streak.worked):,} of the {len(streak.before):,} before them "
        f"did. {sign}, so the cause is an outage (a licence, a disk, a server) and not the "
        f"parameters. The last one said:\n\n{message}\n\nMend that and resume. Those simulations "
        "are then made again, and count neither as failures nor against the budget."
    )


def _lie_among_failures(table: SimulationTable, rows: Ints, earlier: Ints) -> bool:
    """Whether the streak is no surprise, given how the nearest earlier calls fared."""
    some, earlier = rows[:: len(rows) // _BASELINE + 1], earlier[-_WATCHED:]
    nearest = earlier[spatial.distance.cdist(table.u[some], table.u[earlier]).argmin(axis=1)]
    return bool(table.failed[nearest].mean() ** len(rows) > _IMPROBABLE)


def _improbable_streaks(
    started: Floats, failed: Bools, trusted: float, in_flight: int
) -> Iterator[tuple[int, int]]:
    """The first place and the end of each, among calls in the order of their starts."""
    edges = np.flatnonzero(np.diff(failed, prepend=False, append=False)).reshape(-1, 2)
    for first, end in edges[np.diff(edges)[:, 0] >= _SHORTEST].tolist():
        before = failed[max(first - _BASELINE, 0) : first]
        # One that was found to be a bad region is looked into again when it has doubled.
        if first and started[(first + end - 1) // 2] > trusted:
            failures = int(before.sum())
            chance = _chance(end - first, in_flight, failures, len(before) - failures)
            if chance < _IMPROBABLE or (not failures and end - first >= _LONGEST):
                yield first, end


def _chance(count: int, in_flight: int, failures: int, successes: int) -> float:
    """Of so many failures, by the beta-binomial with Jeffreys' prior.

    Failures tend to come back first, so the calls in flight are taken to succeed.
    """
    total, a, b = count + in_flight, failures + 0.5, successes + 0.5
    k = np.arange(count, total + 1)
    ways = -np.log(total + 1) - special.betaln(k + 1, total - k + 1)
    return float(np.exp(ways + special.betaln(a + k, b + total - k) - special.betaln(a, b)).sum())
