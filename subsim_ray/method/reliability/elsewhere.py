"""A look for failures that the levels did not lead to.

Levels follow the slope of the performance, and so can miss a region that no slope points at. The
look is a second estimate that follows no slope: annealed importance sampling (Neal, 2001). It
draws from a much wider normal, and chains carry some of the draws that fail back to the prior. It
is rough but unbiased, so it seldom lies far above a right answer, and hardly ever twice in a row.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from subsim_ray.method.machine import Draw, Draws, Evaluate, Job, Plan
from subsim_ray.method.prior_draws import constraint_trials
from subsim_ray.method.records import History, Stage
from subsim_ray.method.streams import stream
from subsim_ray.method.subsim.levels import levels_within, log_evidence_sd
from subsim_ray.model.problem import Problem
from subsim_ray.model.types import Floats, Ints

MOST_DIMENSIONS = 20
"""With more inputs, short chains cannot bring a wide draw back, and the look would find nothing."""
_LEAST_INDEX = 2.5  # A likelier failure shows in level 0 itself, wherever it lies.
_REACH = 1.8  # The wide normal has the reliability index at this many of its sd.
_DRAWS, _CHAINS = 0.15, 0.012  # These are shares of n_samples. A second look has twice as many.
_SUSPECT = 1.5  # A first look that is this many times the answer calls for a second.


@dataclass(frozen=True)
class FarDraw(Draw):
    """A draw far out, where the user's code need not work."""

    may_raise: ClassVar[bool] = True


@dataclass(frozen=True)
class Narrowing:
    """A chain that stays among the failures while its normal narrows through `widths`."""

    chain: int
    start: Floats
    widths: Floats
    tolerance: float
    failures_inside: bool
    address: tuple[int, int]
    may_raise: ClassVar[bool] = True

    @property
    def cost(self) -> int:
        return len(self.widths) - 2

    def run(self, evaluate: Evaluate) -> None:
        self.walk(evaluate)

    def walk(self, evaluate: Evaluate) -> tuple[float, Floats]:
        """The log of its importance weight, and where it ends."""
        rng, u, step, log_weight = stream(*self.address, self.chain), self.start, 0.6, 0.0
        for number, (before, width) in enumerate(
            zip(self.widths, self.widths[1:], strict=False), 1
        ):
            log_weight += len(u) * math.log(before / width) - u @ u * (width**-2 - before**-2) / 2
            if number > self.cost:
                break
            there = math.sqrt(1 - step**2) * u + step * width * rng.standard_normal(len(u))
            distance = evaluate(self.chain, number, there)
            taken = distance is not None and (
                distance <= self.tolerance or (distance == math.inf and self.failures_inside)
            )
            u = there if taken else u
            step = min(step * (1.15 if taken else 0.9), 0.9)
        return log_weight, u


@dataclass(frozen=True, eq=False)
class LookStage(Stage):
    """A stage of a look at `tolerance`. Its population is that of the stage before."""

    tolerance: float


@dataclass(frozen=True, eq=False)
class WideStage(LookStage):
    """`count` draws from the normal of this `width`."""

    kind: ClassVar[str] = "wide draws"
    width: float
    count: int


@dataclass(frozen=True, eq=False)
class NarrowedStage(LookStage):
    """The look's estimate, and the scores at which its weightiest chain ended."""

    kind: ClassVar[str] = "narrowed"
    probability: float
    heaviest: Floats


@dataclass(frozen=True, eq=False)
class WideDraws(Draws):
    kind: ClassVar[str] = "wide draws"
    bound: float
    width: float

    def jobs(self) -> Sequence[Job]:
        return [FarDraw(index, row) for index, row in enumerate(self.u)]

    def finish(self, history: History) -> Stage:
        return WideStage(history.stages[-1].population, self.bound, self.width, len(self.u))


@dataclass(frozen=True, eq=False)
class NarrowingChains(Plan):
    """`share` is the probability, under the wide normal, that each chain stands for."""

    kind: ClassVar[str] = "narrowing"
    bound: float
    chains: tuple[Narrowing, ...]
    share: float

    def jobs(self) -> Sequence[Job]:
        return self.chains

    def finish(self, history: History) -> Stage:
        table, rows = history.table, history.latest_rows()
        made = {(table.chain[row], table.step[row]): float(table.distance[row]) for row in rows}
        ends = [each.walk(lambda chain, step, u: made.get((chain, step))) for each in self.chains]
        found = self.share * sum(math.exp(log_weight) for log_weight, _ in ends)
        heaviest = max(ends, key=lambda end: end[0])[1] if ends else np.zeros(0)
        return NarrowedStage(history.stages[-1].population, self.bound, found, heaviest)


def without_looks(history: History) -> History:
    """The levels alone, so that their random streams do not depend on the looks between them."""
    return History(tuple(s for s in history.stages if not isinstance(s, LookStage)), history.table)


def rows_of_looks(history: History) -> Ints:
    return history.rows_of(LookStage)


def looks_at(history: History, tolerance: float) -> list[NarrowedStage]:
    return [stage for stage in history.of(NarrowedStage) if stage.tolerance == tolerance]


def is_needed(probability: float) -> bool:
    return 0 < probability < float(special.ndtr(-_LEAST_INDEX))


def missed(history: History, tolerance: float) -> NarrowedStage | None:
    """The second look, if the two together lie well above the levels' interval."""
    looks = looks_at(history, tolerance)
    if len(looks) < 2:
        return None
    levels = without_looks(history)
    answer = math.exp(levels_within(levels, tolerance).log_evidence)
    high = answer * math.exp(1.96 * log_evidence_sd(levels, tolerance))
    first, second = (look.probability for look in looks[:2])
    return looks[1] if second > _SUSPECT * answer and first + 2 * second > 4.5 * high else None


def next_look(
    problem: Problem, history: History, tolerance: float, size: int, seed: int, inside: bool
) -> Plan | None:
    """The next stage of a look; None if it is done. `history` is as the levels count it."""
    dimension, looks = problem.prior.dimension, looks_at(history, tolerance)
    answer = math.exp(levels_within(without_looks(history), tolerance).log_evidence)
    if dimension > MOST_DIMENSIONS or not is_needed(answer) or len(looks) > 1:
        return None
    if looks and looks[0].probability <= _SUSPECT * answer:
        return None
    address, last = (seed, history.next_number), history.stages[-1]
    rng, size, label = stream(*address, 0, 0), size * (1 + len(looks)), "looking elsewhere"
    if not isinstance(last, WideStage) or last.tolerance != tolerance:
        width = -float(special.ndtri(answer)) / _REACH
        u = width * rng.standard_normal((max(round(_DRAWS * size), 10), dimension))
        return WideDraws(label, None, u, tolerance, width)
    table = history.table
    failing = np.flatnonzero(
        (table.stage == len(history.stages) - 1) & (table.distance <= tolerance)
    )
    starts = table.u[failing[: max(round(_CHAINS * size), 2)]]
    widths = np.geomspace(last.width, 1, min(6 + 3 * dimension, 40))
    chains = [Narrowing(i, u, widths, tolerance, inside, address) for i, u in enumerate(starts)]
    met, tried = constraint_trials(problem, 1000, rng)
    share = len(failing) / last.count / max(len(starts), 1) * tried / max(met, 1)
    return NarrowingChains(label, None, tolerance, tuple(chains), share)
