"""The phases of an emulated run: the search, batches that test and train, and the answer."""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from subsim_ray.method.emulate import answer, batch, regions, sampling
from subsim_ray.method.emulate.density import needs_only_summaries
from subsim_ray.method.emulate.records import (
    Answer,
    AnswerStage,
    Batch,
    BatchStage,
    Reuse,
    ReuseStage,
    SearchRound,
    SearchStage,
    State,
    own_stages,
)
from subsim_ray.method.emulate.runs import EarlierRuns, Runs, check_repeatable, known_runs
from subsim_ray.method.emulate.search import multistart
from subsim_ray.method.machine import Limits, Method, Plan, Stop
from subsim_ray.method.records import History
from subsim_ray.method.streams import stream
from subsim_ray.model.errors import InputError

_GROWTH = 0.3  # A batch adds at least this share to those before, so a long run has few rounds.
_MOST_TESTS = 2500  # runs in batches; an emulator cannot learn from many more
_GUIDE, _MOST_FOR_A_GUIDE = 0.25, 8  # the error that a proposal may have, and the batches for it
_SAMPLES, _FINAL_SAMPLES, _KEPT_SAMPLES = 3000, 40_000, 10_000
_WORK = 1e7  # emulated outputs in one pass of the sampler, which bounds its time for long ones


@dataclass(frozen=True, eq=False)
class Emulation(Method):
    """The posterior of a deterministic solver with a noise model, from an emulator of its outputs.

    Attributes
    ----------
    earlier
        Runs to learn from for free. They are stored with the first stage, so a run that is resumed
        does not look at them again.
    guiding
        Whether the answer is only to be a proposal, for which less accuracy does.
    """

    name: ClassVar[str] = "emulate"
    holds_summaries: ClassVar[bool] = True
    earlier: EarlierRuns | None = None
    guiding: bool = False

    def settings(self) -> dict[str, Any]:
        return {"seed": self.seed, "parallel": self.parallel}

    def plan(self, history: History, limits: Limits) -> Plan | Stop:
        problem = self.problem
        if self.earlier is not None and not history.stages:
            return Reuse.of(problem.prior, self.earlier)
        if not needs_only_summaries(problem, history.table):
            raise InputError(
                "emulate predicts only those parts of the output that the data have, and the noise "
                "function reads more. Make that a parameter, or leave emulate out."
            )
        budget = limits.max_simulations or usual_budget(problem.prior.dimension)
        plan = self.within(history, budget, budget - len(history.table))
        if isinstance(plan, Stop) and plan.reason == "simulations" and not limits.max_simulations:
            return Stop("unconfirmed")
        return plan

    def within(self, history: History, budget: int, left: int) -> Plan | Stop:
        """What comes next, if the search and the batches have `left` of a `budget`."""
        rng, (runs, state) = stream(self.seed, len(history.stages)), self._taken_in(history)
        means = multistart.Means(budget, left, self.parallel)
        found, u = multistart.next_round(self.problem, runs, state.search, means, rng)
        state = replace(state, search=found)
        if len(u):
            return SearchRound(f"search {len(history.of(SearchStage)) + 1}", None, u, state)
        if not found.descents:
            return Stop("stalled")
        last = next(reversed(own_stages(history)), None)
        if isinstance(last, AnswerStage) and (left < 1 or last.stop_reason != "simulations"):
            return Stop(last.stop_reason)
        return self._emulated(history, runs, state, left, rng)

    def _taken_in(self, history: History) -> tuple[Runs, State]:
        """Every run, and the state after the last stage's."""
        problem, table, none = self.problem, history.table, np.zeros(0)
        reused = history.of(ReuseStage)
        earlier = (reused[0].u, reused[0].outputs) if reused else (table.u[:0], table.summary[:0])
        own = own_stages(history)
        given = len(earlier[0]) + len(table)
        first = multistart.Search(np.arange(given), given=given)
        state = own[-1].state if own else State(first, none)
        found = state.search
        runs = known_runs(problem, earlier, table, found.noise, state.heights)
        found = multistart.taken_in(problem, runs, found)
        if len(earlier[0]):
            check_repeatable(found.jitter or 0.0)
        if not np.array_equal(found.noise, state.search.noise):
            runs = known_runs(problem, earlier, table, found.noise, none)
        return runs, State(found, runs.heights, state.regions)

    def _emulated(
        self, history: History, runs: Runs, state: State, left: int, rng: np.random.Generator
    ) -> Plan | Stop:
        problem, columns, batches = self.problem, state.search.columns, history.of(BatchStage)
        assert columns is not None
        tests = np.zeros(len(runs), dtype=bool)
        tests[len(runs) - len(history.table) + history.rows_of(BatchStage)] = True
        laid_out = regions.laid_out(problem, runs, state.search, state.regions)
        most = max(int(_WORK / problem.observed_summary.size), _SAMPLES // 3)
        patches = regions.patches(problem, runs, state.search, laid_out, tests, rng)
        parts = [
            sampling.sampled(patch, min(_SAMPLES // (1 + self.guiding), most), rng)
            for patch in patches
        ]
        state = replace(state, regions=tuple(part.region(rng) for part in parts))
        if not (parts := [part for part in parts if part.sample.log_integral > -np.inf]):
            return Stop("stalled")
        rough = answer.estimate(problem, parts, batches[-1].errors if batches else None, 1000, rng)
        errors = answer.latest_errors(batches, rough)
        size = self._size(len(columns.solver), len(parts), int(tests.sum()), max(left, 0))
        candidates = batch.Candidates.of(parts, size, rng)

        within = _GUIDE if self.guiding else answer.CONFIRMED
        if answer.is_confirmed(batches, errors, candidates.withheld, within):
            reason = "confirmed"
        elif tests.sum() >= _MOST_TESTS or (self.guiding and len(batches) >= _MOST_FOR_A_GUIDE):
            reason = "unconfirmed"
        elif left < 1:
            reason = "simulations"
        else:
            u, said = candidates.chosen(size, rng)
            return Batch(f"batch {len(batches) + 1}", None, u, state, rough, said)
        final = rough
        if not self.guiding:
            parts = sampling.resampled(parts, min(_FINAL_SAMPLES, 4 * most), rng)
            final = answer.estimate(problem, parts, errors, _KEPT_SAMPLES, rng)
        diagnosis = answer.diagnosis(problem, runs, state.search, parts, batches, errors)
        return Answer("answer", None, state, final, diagnosis, reason)

    def _size(self, dimension: int, optima: int, so_far: int, left: int) -> int:
        """Of the next batch. A small budget is spread over three, and a remainder is taken in."""
        affordable = max((so_far + left) / 3, 10)
        size = max(min((3 * dimension + 12) * optima**0.5, affordable), _GROWTH * so_far)
        if self.parallel > 1:  # The last workers' worth takes as long if it is full.
            size = max(size, min(math.ceil(size / self.parallel) * self.parallel, affordable))
        return left if left < 1.5 * size else round(size)


def usual_budget(dimension: int) -> int:
    """What a run without a budget spends at most."""
    return int(np.clip(250 * dimension, 1000, 5000))
