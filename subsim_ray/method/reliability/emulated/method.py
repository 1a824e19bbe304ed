"""The loop's steps for a failure probability.

It explores by one design across the prior, and fits an emulator to each margin. Subset Simulation
on those finds the failures. Batches of runs go where the emulators may be wrong and where no run
has been, until the band is thin and a sweep brings no surprise. Fresh runs then check the answer.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from subsim_ray.method.forecast import Forecast, Settings, in_rounds
from subsim_ray.method.machine import Limits, Plan, Stop
from subsim_ray.method.prior_draws import allowed
from subsim_ray.method.records import History
from subsim_ray.method.reliability import figures
from subsim_ray.method.reliability.criterion import Criterion, criterion_settings
from subsim_ray.method.reliability.emulated import batches, check
from subsim_ray.method.reliability.emulated.course import CHECK, SMALLEST_CHECK, Course
from subsim_ray.method.reliability.emulated.draft import Draft, Emulators
from subsim_ray.method.reliability.emulated.emulators import Boundary, Inputs, Margin
from subsim_ray.method.reliability.emulated.runs import KnownRuns
from subsim_ray.method.reliability.emulated.strays import Strays
from subsim_ray.method.reliability.inputs import Distribution, EmulatedLikelihood
from subsim_ray.method.reliability.records import (
    Expectation,
    FailureDiagnosis,
    FailureState,
    Trial,
    Widened,
    failure_estimate,
)
from subsim_ray.method.reliability.regions import regions_of
from subsim_ray.method.surrogate.loop import Budget, Iteration, Judgement
from subsim_ray.method.surrogate.method import Emulation
from subsim_ray.method.surrogate.records import (
    Answer,
    Estimate,
    SearchRound,
    SearchStage,
    latest_state,
)
from subsim_ray.model.problem import Problem
from subsim_ray.model.types import Floats
from subsim_ray.stats.weights import resample

_SURPRISE = 3.0  # A run surprises if it lies on the wrong side by this many sd.
_MOST_DESIGNS = 3
_SAMPLES, _INTERIM_SAMPLES = 2000, 100


@dataclass(frozen=True, eq=False, kw_only=True)
class FailureEmulation(Emulation):
    """A failure probability from emulators of the margins.

    Attributes
    ----------
    given
        A calibration problem, whose parameters are the first of `problem`'s.
    """

    name: ClassVar[str] = "emulated_failure_probability"
    function: ClassVar[str] = "failure_probability"
    criterion: Criterion
    no_answer: str = "safe"
    given: Problem | None = None

    @classmethod
    def suits(cls, problem: Problem | None, settings: Settings) -> bool:
        return bool(settings.get("emulate"))

    @staticmethod
    def usual_budget(dimension: int) -> int:
        return max(400, 4 * dimension)

    @classmethod
    def forecast(cls, dimension: int, settings: Settings) -> Forecast:
        """The range spans the runs of docs/benchmarks.md."""
        at_once = max(CHECK, settings.get("parallel") or 1)
        low = batches.first_size(dimension) + SMALLEST_CHECK + at_once
        high = min(max(200 + 15 * dimension, 8 * at_once), cls.usual_budget(dimension))
        basis = f"usual for emulating a margin of {dimension:,} input{'s' * (dimension > 1)}"
        return Forecast(low, max(low, high), basis, in_rounds(7), at_once, "rounds")

    def settings(self) -> dict[str, Any]:
        return super().settings() | criterion_settings(self.criterion, self.no_answer)

    def plan(self, history: History, limits: Limits) -> Plan | Stop:
        plan = super().plan(history, limits)
        if plan == Stop("simulations") and not limits.max_simulations:
            return Stop("unconfirmed")
        return plan

    def iteration(self, history: History, budget: Budget, rng: np.random.Generator) -> "_Pass":
        return _Pass(self, history, budget, rng)


class _Pass(Iteration[Emulators, Draft]):
    """One pass of the loop."""

    def __init__(
        self, method: FailureEmulation, history: History, budget: Budget, rng: np.random.Generator
    ) -> None:
        self.method, self.history, self.budget, self.rng = method, history, budget, rng
        self.prior, self.thresholds = method.problem.prior, method.criterion.thresholds
        self.runs = KnownRuns.of(history, method.criterion, method.no_answer, method.given)
        self.state = latest_state(history, FailureState) or FailureState(self.thresholds)
        self.course = Course.of(history, self.thresholds, self.runs, budget)

    def explore(self) -> SearchRound | None:
        """The first design, and more while it tells nothing. A new threshold starts with none."""
        count, state = batches.first_size(self.prior.dimension), FailureState(self.thresholds)
        designs = len(np.unique(self.history.table.stage[self.history.rows_of(SearchStage)]))
        if self.state.thresholds != self.thresholds:
            return SearchRound("new threshold", None, self.runs.u[:0], state)
        if self.runs.n_informative >= count - 8 or designs >= _MOST_DESIGNS or self.course.trials:
            return None
        count = min(self.course.filled(count), self.budget.left - SMALLEST_CHECK)
        if count < 1:
            return None
        u = batches.first_design(self.method.problem, count, self.rng)
        return SearchRound(f"design {designs + 1}", None, u, state)

    def fit(self) -> Emulators | None:
        method, runs, inputs = self.method, self.runs, Inputs(self.prior)
        if runs.n_informative < 3:
            return None
        margins: list[Margin | Boundary] = []
        for index, column in enumerate(runs.margins.T):
            rows = runs.to_learn(column)
            points, before = inputs(runs.u[rows]), self.state.tunings[index : index + 1]
            if len(np.unique(column[rows])) > 2:
                margins.append(Margin.of(points, column[rows], before[0] if before else None))
            else:
                margins.append(Boundary.of(points, column[rows] >= 0))
        self.state = FailureState(self.thresholds, tuple(each.tuning for each in margins))
        answers, likelihood = None, None
        if runs.crashed.any():
            rows = runs.to_learn(np.nan_to_num(runs.margins[:, 0]))
            answers = Boundary.of(inputs(runs.u[rows]), ~runs.crashed[rows])
        if (given := method.given) is not None:
            likelihood = EmulatedLikelihood.of(given, Inputs(given.prior), *runs.for_likelihood())
        if (distribution := Distribution.of(method.problem, likelihood, self.rng)) is None:
            return None
        return Emulators(method.criterion, margins, answers, method.no_answer, inputs, distribution)

    def sample(self, emulator: Emulators) -> Draft:
        failing = emulator.distribution.frame.from_scores(self.runs.u[self.runs.fails])
        return Draft.of(emulator, failing, self.rng)

    def judge(self, draft: Draft) -> Judgement | None:
        doubts = set(self._doubts(draft))
        if doubts <= {"pass or fail", "stray"}:  # No further check would mend these.
            return "unconfirmed" if doubts else "confirmed"
        return "unconfirmed" if self.course.is_hopeless else None

    def test(self, draft: Draft) -> Plan:
        order, rng = self.course.next_order(draft), self.rng
        if order.is_check:
            draft = draft.refined(rng)
            points, widened = check.draw(draft, order.near, rng)
            return self._trial(draft, points, points[:0], order.drawn, widened)
        near = batches.most_informative(draft, order.near, rng)
        seen = np.vstack([draft.emulators.distribution.frame.from_scores(self.runs.u), near])
        far = batches.least_seen(draft, seen, order.far, rng)
        centre = Strays.of(draft, self.runs.u, self.runs.fails).centre()[: len(far)]
        return self._trial(draft, near, np.vstack([centre, far[len(centre) :]]), order.drawn, None)

    def answer(self, draft: Draft, stop_reason: str) -> Answer:
        doubts = self._doubts(draft)
        draft = draft.refined(self.rng, inwards=True)
        emulators, outcome = draft.emulators, self.course.outcome
        system, frame = figures.scaled_system(emulators, self.rng), emulators.distribution.frame
        if outcome is not None and outcome.probability > 0:
            found, interval = (outcome.probability, outcome.cov), outcome.interval
        else:
            found, interval = (draft.probability, np.nan), (0.0, 1.0)
        places = draft.failing(_SAMPLES * bool(self.runs.fails.any()), self.rng)
        estimate = self._estimate(draft, places, found)
        points, tested, checked = draft.points[places], (0.0, 0.0), 0
        regions = regions_of(
            points,
            lambda v: self.prior.values(frame.scores(v)),
            partial(figures.design_point, emulators),
        )
        shares, curve = np.zeros(0), np.zeros((0, 4))
        if len(places):
            shares = system.criterion.shares(system.margins(estimate.outputs), estimate.weights)
            if not self.runs.is_pass_or_fail:
                curve = figures.emulated_curve(draft, system, (found[0], *interval))
        if outcome is not None:
            number, stage = self.course.trials[-1]
            own = self.runs.margins[self.runs.stage == number][~stage.expected.of_inputs]
            real, checked = system.criterion.joined(own / system.scales), len(own)
            if np.isfinite(real).any():  # Beyond these, too few of the runs fail, or too few hold.
                tested = tuple(np.nanquantile(real, [0.2, 0.9]))
        low, high = sorted(figures.as_threshold(system.criterion, np.array(tested)).tolist())
        wrong = outcome.wrong if outcome else 0
        diagnosis = FailureDiagnosis(
            doubts, interval, regions, shares, curve, (low, high), checked, wrong
        )
        return Answer("answer", None, self.state, estimate, diagnosis, stop_reason)

    def _doubts(self, draft: Draft) -> tuple[str, ...]:
        """Their names, as `findings/reliability.py` has them."""
        outcome = self.course.outcome
        if not self.runs.fails.any():
            return ("unreached",)
        found = ["pass or fail"] * self.runs.is_pass_or_fail
        if outcome is None or not outcome.probability:
            return (*found, "unchecked")
        # The emulators have now learned from the check, and must not have left its interval.
        (low, high), slack = outcome.interval, 3 * draft.error
        failed = {
            "leaks": outcome.leaks,
            "moved": not low - slack <= draft.probability <= high + slack,
            "imprecise": not outcome.is_precise,
            "unexplored": not self.course.has_explored,
            "stray": Strays.of(draft, self.runs.u, self.runs.fails).tell_of_a_region,
        }
        return (*found, *(name for name in failed if failed[name]))

    def _trial(
        self, draft: Draft, near: Floats, far: Floats, drawn: int, widened: Widened | None
    ) -> Trial:
        """A batch of points `near` failure and `far` from all runs, and draws of the posterior."""
        emulators, distribution = draft.emulators, draft.emulators.distribution
        typical = distribution.draws[resample(distribution.weights, drawn, self.rng)]
        points = np.vstack([near, far, typical])
        kinds = np.repeat([0, 1, 2], [len(near), len(far), drawn])
        u = distribution.frame.scores(points)
        if widened is None:
            cut = distribution.within_reach(points)
            u = np.where(allowed(self.method.problem, cut)[:, None], cut, u)
        means, sd = emulators.predict(distribution.frame.from_scores(u))
        reach = _SURPRISE * np.sqrt(sd**2 + [each.nugget for each in emulators.members])
        certain = (emulators.joined(means - reach) > 0) | (emulators.joined(means + reach) < 0)
        logs = distribution.likelihood(u) if distribution.likelihood else np.zeros(len(u))
        fails = emulators.joined(means) < 0
        expected = Expectation(self.thresholds, fails, certain, logs, kinds == 2, kinds == 1)
        places = draft.failing(_INTERIM_SAMPLES, self.rng)
        estimate = self._estimate(draft, places, (draft.probability, np.nan))
        done = self.course
        label = f"check {done.n_checks + 1}" if widened else f"batch {len(done.trials) + 1}"
        return Trial(label, None, u, self.state, estimate, expected, widened)

    def _estimate(self, draft: Draft, places: np.ndarray, found: tuple[float, float]) -> Estimate:
        emulators, points = draft.emulators, draft.points[places]
        outputs = figures.performances(emulators, points) if len(places) else points[:, :1]
        u = emulators.distribution.frame.scores(points)
        estimate = failure_estimate(self.prior, u, places, outputs, found)
        return estimate if len(places) else replace(estimate, log_evidence=-np.inf)
