"""The loop's steps for a random simulator.

It explores by draws from the prior. Each later round fits the likelihood to the runs near the last
proposal, tests it on runs that were held out, and draws from the prior times the root of that
likelihood. The parameters' distribution does not enter a likelihood, so no run needs a weight.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from subsim_ray.method.forecast import Forecast, Settings, in_rounds
from subsim_ray.method.likelihood import answer, calibration, learning
from subsim_ray.method.likelihood.answer import Draft
from subsim_ray.method.likelihood.blocks import MOST_COLUMNS, Block, blocks_of
from subsim_ray.method.likelihood.density import FOLDS
from subsim_ray.method.likelihood.learning import Lesson, Likelihood
from subsim_ray.method.likelihood.posterior import Posterior
from subsim_ray.method.likelihood.records import LearningRound, LikelihoodState
from subsim_ray.method.likelihood.region import Coordinates, Region
from subsim_ray.method.machine import Limits, Plan, Stop
from subsim_ray.method.prior_draws import draw_prior
from subsim_ray.method.records import History
from subsim_ray.method.search.starts import latin_hypercube
from subsim_ray.method.surrogate.loop import Budget, Iteration, Judgement
from subsim_ray.method.surrogate.method import Emulation
from subsim_ray.method.surrogate.records import (
    Answer,
    SearchRound,
    SearchStage,
    latest_estimate,
    latest_state,
    reused_runs,
)
from subsim_ray.model.errors import InputError
from subsim_ray.model.problem import Problem
from subsim_ray.model.types import Floats, Ints
from subsim_ray.stats.classifier import Classifier
from subsim_ray.stats.mixture import Mixture
from subsim_ray.stats.weights import resample

ROUNDS = 8
USUAL_BUDGET = 1000
FEWEST_RUNS = 25
"""That did not fail. With fewer, a fold is too small to test a likelihood on."""
_FEWEST_AFTER_REUSE = 200  # The reused runs may lie far from where the new data lead.
_FIRST_ROUND = 100  # runs, if a third of the budget allows: fewer may not show where the data lie
_SMALLEST_ROUND = 20
_GROWING_FROM = 3000  # From this budget on, the rounds grow: the first need not be so large.
_REPEATS = 3  # runs of the first round that are made twice, to notice a deterministic simulator
_PROPOSAL_POWER = 0.5  # of the likelihood: the runs then also cover the posterior's tails
_NEW_CONTEST = 1.7  # The forms compete again when the runs have grown by this factor.
_ROUND_EFFORT, _FINAL_EFFORT = 0.5, 1.5
_SAMPLING_WORK = 1.2e6  # in one pass of the sampler, in units of `Density.cost`
_KEPT_SAMPLES, _DRAFT_SAMPLES = 20_000, 500
_LARGEST_OUTPUT = 1e100  # A run may blow up far from the data, and a square must stay finite.
_MOST_CLASSIFIED = 400  # runs, whose cube a classifier of failures costs


@dataclass(frozen=True, eq=False)
class LearnedLikelihood(Emulation):
    """The posterior of a random simulator, from a likelihood that is learned from its runs.

    Attributes
    ----------
    blocks
        The data's tables. They are found in the user's process, which knows a file's times.
    structure
        The form that the user asks for, or "auto".
    """

    name: ClassVar[str] = "likelihood"
    blocks: tuple[Block, ...] = ()
    structure: str = "auto"

    @classmethod
    def suits(cls, problem: Problem | None, settings: Settings) -> bool:
        return bool(settings.get("emulate")) and problem is not None and problem.noise is None

    def configured(self, settings: Settings) -> "LearnedLikelihood":
        blocks, structure = blocks_of(self.problem), settings.get("structure") or "auto"
        budget = settings.get("max_simulations") or USUAL_BUDGET
        if budget < FEWEST_RUNS + _REPEATS and not settings.get("reuse"):
            raise InputError(
                f"Learning a likelihood takes at least {FEWEST_RUNS + _REPEATS} simulations, and "
                f"usually {USUAL_BUDGET:,}. Raise max_simulations from {budget}."
            )
        if structure in ("series", "replicates") and not any(block.has_rows for block in blocks):
            raise InputError(
                f"structure={structure!r} needs data with several rows of at most {MOST_COLUMNS} "
                "values each. Give the data that shape, or leave structure out."
            )
        return replace(self, blocks=blocks, structure=structure)

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"structure": self.structure}

    @staticmethod
    def usual_budget(dimension: int) -> int:
        return USUAL_BUDGET

    @classmethod
    def forecast(cls, dimension: int, settings: Settings) -> Forecast:
        calls = settings.get("max_simulations") or USUAL_BUDGET
        fewest = (
            _FEWEST_AFTER_REUSE
            if settings.get("reuse") and "max_simulations" not in settings
            else calls
        )
        basis = "usual for learning the likelihood of a random simulator"
        return Forecast(fewest, calls, basis, in_rounds(ROUNDS), max(calls / ROUNDS, 1), "rounds")

    def expected_simulations(self, history: History, limits: Limits) -> int:
        """Without a budget, reused runs count towards the usual one."""
        usual = max(USUAL_BUDGET - len(reused_runs(history)[0]), _FEWEST_AFTER_REUSE)
        return limits.max_simulations or usual

    def plan(self, history: History, limits: Limits) -> Plan | Stop:
        budget = self.expected_simulations(history, limits)
        return super().plan(history, replace(limits, max_simulations=budget))

    def iteration(self, history: History, budget: Budget, rng: np.random.Generator) -> "_Pass":
        return _Pass(self, history, budget, rng)


def round_size(budget: Budget) -> int:
    """The runs of the next round: up to the next of eight marks, in whole workers' worths."""
    total, spent = budget.total, budget.total - budget.left
    if total < _GROWING_FROM:
        marks = np.linspace(max(total / ROUNDS, min(total / 3, _FIRST_ROUND)), total, ROUNDS)
    else:
        marks = np.geomspace(total / 20, total, ROUNDS)
    passed = np.append(-np.inf, (marks[:-1] + marks[1:]) / 2)
    mark = marks[min(int(np.searchsorted(passed, spent)) * (spent > 0), ROUNDS - 1)]
    size = max(mark - spent, _SMALLEST_ROUND if spent else FEWEST_RUNS + _REPEATS)
    if budget.parallel <= budget.total / 3:
        size = max(round(size / budget.parallel), 1) * budget.parallel
    else:  # So many workers still get three rounds.
        size = max(size, budget.total / 3)
    return budget.left if budget.left < 1.4 * size else round(size)


class _Pass(Iteration[tuple[Posterior, Lesson], Draft]):
    """Takes in all runs, and keeps `state` up to date from step to step."""

    def __init__(
        self, method: LearnedLikelihood, history: History, budget: Budget, rng: np.random.Generator
    ) -> None:
        self.method, self.history, self.budget, self.rng = method, history, budget, rng
        problem = self.problem = method.problem
        self.coordinates, self.reused = Coordinates(problem.prior), reused_runs(history)
        self.u = np.vstack([self.reused[0], history.table.u])
        self.failed = np.append(np.isnan(self.reused[1]).any(axis=1), history.table.failed)
        everywhere = self.coordinates.ellipsoid(self.coordinates.of_prior)
        self.fresh = LikelihoodState(everywhere, Mixture.standard(problem.prior.dimension))
        self.state = latest_state(history, LikelihoodState) or self.fresh
        self.size = round_size(budget) if budget.left > 0 else 0
        self.is_deterministic = self._repeats_agree()
        self.is_last = budget.left < 1 or self.is_deterministic

    def explore(self) -> SearchRound | None:
        """Draws from the prior: at first, and while too few runs have succeeded or differed."""
        begun, good = bool(self.history.of(SearchStage)), np.flatnonzero(~self.failed)
        is_enough = len(good) >= FEWEST_RUNS and (
            bool(latest_estimate(self.history)) or np.ptp(self._outputs(good[-2000:]), axis=0).any()
        )
        if not self.size or (begun and is_enough):
            return None
        size = self.size
        if not begun and len(good) >= _FIRST_ROUND:  # Reused runs show much of the prior already.
            size = min(size, max(self.budget.total // ROUNDS, _SMALLEST_ROUND))
        repeats = 0 if begun or size < 4 * _REPEATS else _REPEATS
        u = latin_hypercube(self.problem, size - repeats, self.rng)
        return SearchRound(self._label, None, np.vstack([u, u[:repeats]]), self.state)

    def fit(self) -> tuple[Posterior, Lesson] | None:
        good, points = np.flatnonzero(~self.failed), self.coordinates.of(self.u)
        if len(good) < FEWEST_RUNS:
            return None
        region = Region.of(self.state.ellipsoid, self.coordinates, points[good])
        most = Lesson.most_runs(self.problem.observed_summary.size)
        near, anywhere = good[region.runs][::-1][:most], good[:: math.ceil(len(good) / most)]
        lesson = Lesson(
            self.problem.prior.values(self.u[near]),
            region.inputs(points[near])[0],
            np.vstack([self._outputs(near), self.problem.observed_summary]),
            points[anywhere],
            self._outputs(anywhere),
        )
        likelihood = self._learned(lesson, len(good))
        if not likelihood.densities:
            return None
        success = self._success(region, points)
        return Posterior(self.problem, self.coordinates, region, likelihood, success), lesson

    def _learned(self, lesson: Lesson, count: int) -> Likelihood:
        """The likelihood in the forms of the last round, unless it is time that they compete.

        They do so before the last round too, so that the answer's time goes to one good fit.
        """
        blocks, state, rng = self.method.blocks, self.state, self.rng
        fit = (FOLDS, _FINAL_EFFORT) if self.is_last else (2, _ROUND_EFFORT)
        is_due = count >= _NEW_CONTEST * state.chosen_at or self.size == self.budget.left > 0
        found = None if is_due else learning.refitted(blocks, state.choices, lesson, *fit, rng)
        if found is None:
            found = learning.chosen_forms(blocks, lesson, self.method.structure, _ROUND_EFFORT, rng)
            state = replace(state, chosen_at=count)
            if self.is_last and found.densities:
                found = learning.refitted(blocks, found.choices, lesson, *fit, rng) or found
        self.state = replace(state, choices=found.choices)
        return found

    def sample(self, emulator: tuple[Posterior, Lesson]) -> Draft | None:
        posterior, likelihood = emulator[0], emulator[0].likelihood
        power = min(calibration.best_power(likelihood.held_out), 1.0)
        affordable = _SAMPLING_WORK / (likelihood.cost * likelihood.members)
        usual = int(np.clip(affordable, 300, 1500))
        aim, most = _PROPOSAL_POWER * power, min(3 * self.size, 4 * usual)
        if self.is_last:
            aim, most = power, int(np.clip(8 * affordable, 1000, 2 * _KEPT_SAMPLES))
        found = posterior.sample(aim, self.state.mixture, (usual, most), self.rng)
        return found and Draft(*emulator, *found, power)

    def judge(self, draft: Draft) -> Judgement | None:
        """More runs always make the likelihood better, so only the budget ends a sound run."""
        return "unconfirmed" if self.is_deterministic else None

    def test(self, draft: Draft) -> LearningRound:
        points, weights = draft.points, draft.points.weights(_PROPOSAL_POWER * draft.power)
        u = points.u[self.rng.permutation(resample(weights, self.size, self.rng))]
        drawn = self.coordinates.of(points.u[weights > 0]), weights[weights > 0]
        state = replace(
            self.state,
            ellipsoid=self.coordinates.ellipsoid(*drawn),
            mixture=draft.mixture,
            misfits=self.state.misfits + 1 if draft.is_misfit else 0,
        )
        # The rounds may have locked in on a poor fit. It is worth a new start while there is time.
        if state.misfits > 1 and self.budget.left > 2.5 * self.size:
            u, state = draw_prior(self.problem, self.size, self.rng), self.fresh
        estimate = answer.estimate(draft, _DRAFT_SAMPLES, self.rng)
        return LearningRound(self._label, None, u, state, estimate)

    def answer(self, draft: Draft, stop_reason: str) -> Answer:
        history, blocks = self.history, self.method.blocks
        # The stage after the one that holds the middle run was planned from about half of them.
        middle = max(len(self.u) // 2 - len(self.reused[0]) - 1, 0)
        count = min(int(history.table.stage[middle]) + 2, len(history.stages))
        halfway = latest_estimate(history.up_to(count))
        found = answer.final(draft, _KEPT_SAMPLES, halfway, blocks, self.is_deterministic, self.rng)
        return Answer("answer", None, self.state, *found, stop_reason)

    @property
    def _label(self) -> str:
        return f"round {len(np.unique(self.history.table.stage)) + 1}"

    def _outputs(self, runs: Ints) -> Floats:
        """Those of some runs, of which the reused ones come first."""
        reused, count = self.reused[1], len(self.reused[1])
        found = np.empty((len(runs), self.problem.observed_summary.size))
        found[runs < count] = reused[runs[runs < count]]
        found[runs >= count] = self.history.table.summary[runs[runs >= count] - count]
        return found.clip(-_LARGEST_OUTPUT, _LARGEST_OUTPUT)

    def _repeats_agree(self) -> bool:
        """Whether the runs that were made twice gave the same outputs, and not just by chance.

        An output that other parameters gave too, such as no outbreak at all, proves nothing.
        """
        table, rows = self.history.table, self.history.rows_of(SearchStage)
        rows = rows[(table.stage[rows] == table.stage[rows[:1]]) & ~table.failed[rows]]
        _, places, counts = np.unique(
            table.u[rows], axis=0, return_inverse=True, return_counts=True
        )
        outputs, telling = table.summary[rows], 0
        for place in np.flatnonzero(counts == 2):
            first = outputs[places == place][0]
            alike = np.isclose(outputs, first, rtol=1e-6, atol=1e-12 * np.abs(first).max()).all(
                axis=1
            )
            if not alike[places == place].all():
                return False
            values = table.values[rows[alike]]
            telling += bool((values == values[0]).all())
        return telling > 1

    def _success(self, region: Region, points: Floats) -> Classifier | None:
        """The chance that a run gives an output; None if none has failed within the region."""
        near = np.flatnonzero(region.ellipsoid.radii(points) <= region.radius)
        near = near[:: math.ceil(len(near) / _MOST_CLASSIFIED)]
        if not self.failed[near].any():
            return None
        return Classifier.of(region.inputs(points[near])[0], ~self.failed[near])
