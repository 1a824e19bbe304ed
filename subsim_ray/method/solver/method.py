"""The loop's steps for a deterministic solver with a noise model.

It explores by a search for every optimum, fits a Gaussian process of the outputs about each, and
tests those on batches of runs that are drawn with known chances.
"""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from subsim_ray.method.forecast import Forecast, Settings, in_rounds
from subsim_ray.method.machine import Limits, Plan, Stop
from subsim_ray.method.records import History
from subsim_ray.method.search import multistart
from subsim_ray.method.search.density import needs_only_summaries
from subsim_ray.method.search.runs import check_repeatable, known_runs
from subsim_ray.method.solver import answer, regions, sampling
from subsim_ray.method.solver.batch import Candidates, Errors
from subsim_ray.method.solver.predictor import Predictor
from subsim_ray.method.solver.records import Batch, BatchStage, SolverState
from subsim_ray.method.solver.regions import RegionPosterior
from subsim_ray.method.solver.sampling import RegionSample
from subsim_ray.method.surrogate.loop import Budget, Iteration, Judgement
from subsim_ray.method.surrogate.method import Emulation
from subsim_ray.method.surrogate.records import (
    Answer,
    Estimate,
    SearchRound,
    SearchStage,
    latest_state,
    reused_runs,
)
from subsim_ray.model.errors import InputError
from subsim_ray.model.problem import Problem

_GROWTH = 0.3  # A batch adds at least this share to those before, so a long run has few rounds.
_MOST_TESTS = 2500  # An emulator cannot learn from many more runs in batches than this.
_GUIDE, _MOST_FOR_A_GUIDE = 0.25, 8  # A proposal may have this error, and take this many batches.
_SAMPLES, _FINAL_SAMPLES, _KEPT_SAMPLES = 3000, 40_000, 10_000
_WORK = 1e7  # A pass of the sampler emulates at most this many numbers, to bound its time.
_USUAL_ROUNDS = 18


@dataclass(frozen=True, eq=False)
class SolverEmulation(Emulation):
    """The posterior of a deterministic solver with a noise model, from an emulator of its outputs.

    Attributes
    ----------
    guiding
        Whether the answer is only to be a proposal, for which less accuracy does.
    """

    name: ClassVar[str] = "emulate"
    guiding: bool = False

    @classmethod
    def suits(cls, problem: Problem | None, settings: Settings) -> bool:
        return bool(settings.get("emulate"))

    @staticmethod
    def usual_budget(dimension: int) -> int:
        return int(np.clip(250 * dimension, 1000, 5000))

    @classmethod
    def forecast(cls, dimension: int, settings: Settings) -> Forecast:
        """The range is a judgement, which spans the runs of docs/benchmarks.md."""
        most = settings.get("max_simulations") or cls.usual_budget(dimension)
        low, high = 50.0 + 20 * dimension, min(100.0 + 100 * dimension, most)
        at_once, parallel = 12 + 3 * dimension, settings.get("parallel") or 1
        basis = f"usual for emulating {dimension:,} unknown{'s' * (dimension > 1)}"
        if parallel > at_once:  # Fuller rounds take no longer, and some are saved.
            low, high = (min(calls * (parallel / at_once) ** 0.5, most) for calls in (low, high))
            at_once = parallel
        if settings.get("reuse"):
            low, basis = 2 * at_once, f"{basis}, fewer if the reused runs fit"
        return Forecast(min(low, most), high, basis, in_rounds(_USUAL_ROUNDS), at_once, "rounds")

    def plan(self, history: History, limits: Limits) -> Plan | Stop:
        if not needs_only_summaries(self.problem, history.table):
            raise InputError(
                "emulate predicts only those parts of the output that the data have, and the noise "
                "function reads more. Make that a parameter, or leave emulate out."
            )
        plan = super().plan(history, limits)
        if plan == Stop("simulations") and not limits.max_simulations:
            return Stop("unconfirmed")
        return plan

    def iteration(self, history: History, budget: Budget, rng: np.random.Generator) -> "_Pass":
        return _Pass(self.problem, history, budget, rng, self.guiding)


@dataclass(frozen=True)
class _Draft:
    """The emulated posterior before the next batch, and the runs that the batch may have."""

    parts: list[RegionSample]
    estimate: Estimate
    errors: Errors | None
    batch_size: int
    candidates: Candidates


class _Pass(Iteration[list[RegionPosterior], _Draft]):
    """One pass of the loop. It takes in the last stage's runs, and each step updates `state`."""

    def __init__(
        self,
        problem: Problem,
        history: History,
        budget: Budget,
        rng: np.random.Generator,
        guiding: bool,
    ) -> None:
        self.problem, self.history, self.budget = problem, history, budget
        self.rng, self.guiding, self.batches = rng, guiding, history.of(BatchStage)
        table, reused, none = history.table, reused_runs(history), np.zeros(0)
        count = len(reused[0]) + len(table)
        # With no state to go on from, every known run is a place that the search may start at.
        fresh = SolverState(multistart.Search(np.arange(count), free_draws=count), none)
        before = latest_state(history, SolverState) or fresh
        self.runs = known_runs(problem, reused, table, before.search.noise, before.log_posteriors)
        search = multistart.updated(problem, self.runs, before.search)
        if len(reused[0]):
            check_repeatable(search.jitter or 0.0)
        if not np.array_equal(search.noise, before.search.noise):
            self.runs = known_runs(problem, reused, table, search.noise, none)
        self.state = SolverState(search, self.runs.log_posteriors, before.regions)
        self.is_test = np.zeros(count, dtype=bool)
        self.is_test[len(reused[0]) + history.rows_of(BatchStage)] = True
        self.most_samples = max(int(_WORK / problem.observed_summary.size), _SAMPLES // 3)

    def explore(self) -> SearchRound | None:
        search, u = multistart.next_round(
            self.problem, self.runs, self.state.search, self.budget, self.rng
        )
        self.state = replace(self.state, search=search)
        label = f"search {len(self.history.of(SearchStage)) + 1}"
        return SearchRound(label, None, u, self.state) if len(u) else None

    def fit(self) -> list[RegionPosterior] | None:
        problem, runs, search = self.problem, self.runs, self.state.search
        if not search.descents:
            return None
        current = regions.current_regions(problem, runs, search, self.state.regions)
        return regions.fit_regions(problem, runs, search, current, self.is_test, self.rng)

    def sample(self, emulator: list[RegionPosterior]) -> _Draft | None:
        size, rng = min(_SAMPLES // (1 + self.guiding), self.most_samples), self.rng
        parts = [sampling.sample_region(posterior, size, rng) for posterior in emulator]
        self.state = replace(self.state, regions=tuple(part.region(rng) for part in parts))
        if not (parts := [part for part in parts if part.sample.log_integral > -np.inf]):
            return None
        last_errors = self.batches[-1].errors if self.batches else None
        estimate = answer.estimate(self.problem, parts, last_errors, 1000, rng)
        errors = answer.latest_errors(self.batches, estimate)
        size = self._batch_size(len(parts[0].posterior.columns.solver), len(parts))
        return _Draft(parts, estimate, errors, size, Candidates.of(parts, size, rng))

    def judge(self, draft: _Draft) -> Judgement | None:
        within = _GUIDE if self.guiding else answer.CONFIRMED
        if answer.is_confirmed(self.batches, draft.errors, draft.candidates.untrusted, within):
            return "confirmed"
        enough = self.guiding and len(self.batches) >= _MOST_FOR_A_GUIDE
        return "unconfirmed" if enough or self.is_test.sum() >= _MOST_TESTS else None

    def test(self, draft: _Draft) -> Batch:
        u, predictions = draft.candidates.choose(draft.batch_size, self.rng)
        label = f"batch {len(self.batches) + 1}"
        return Batch(label, None, u, self.state, draft.estimate, predictions)

    def answer(self, draft: _Draft, stop_reason: str) -> Answer:
        parts, estimate, state = draft.parts, draft.estimate, self.state
        if not self.guiding:
            size = min(_FINAL_SAMPLES, 4 * self.most_samples)
            parts = sampling.final_samples(parts, size, self.rng)
            estimate = answer.estimate(self.problem, parts, draft.errors, _KEPT_SAMPLES, self.rng)
            state = replace(state, predictor=Predictor.of([part.posterior for part in parts]))
        diagnosis = answer.diagnosis(
            self.problem, self.runs, state.search, parts, self.batches, draft.errors
        )
        return Answer("answer", None, state, estimate, diagnosis, stop_reason)

    def _batch_size(self, dimension: int, optima: int) -> int:
        """The next batch's size. A small budget makes three, and a small rest joins the last."""
        so_far, left = int(self.is_test.sum()), max(self.budget.left, 0)
        affordable, parallel = max((so_far + left) / 3, 10), self.budget.parallel
        size = max(min((3 * dimension + 12) * optima**0.5, affordable), _GROWTH * so_far)
        if parallel > 1:  # The last workers' worth takes as long if it is full.
            size = max(size, min(math.ceil(size / parallel) * parallel, affordable))
        return left if left < 1.5 * size else round(size)
