"""An exact posterior under a noise model, with the emulated one as its importance proposal.

The weights are those of real runs alone, so a poor emulator costs runs and biases nothing. Where
the emulator does not help, the levels and the refinement take over.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from subsim_ray.method.machine import Draws, Limits, Method, Plan, Stop
from subsim_ray.method.records import History, Stage
from subsim_ray.method.refine import pacing
from subsim_ray.method.refine.importance import Round, draw_round
from subsim_ray.method.refine.method import Refinement
from subsim_ray.method.refine.proposal import FOLDS, Proposal, Thinning
from subsim_ray.method.refine.records import RefinedStage, RoundStage
from subsim_ray.method.refine.samples import EXACT, EssTarget, drawn_sample
from subsim_ray.method.search.density import needs_only_summaries
from subsim_ray.method.solver.method import SolverEmulation
from subsim_ray.method.solver.records import Batch, BatchStage, SolverState, latest_diagnosis
from subsim_ray.method.solver.regions import PosteriorMixtures
from subsim_ray.method.solver.sampling import fit_wide_mixture
from subsim_ray.method.streams import stream
from subsim_ray.method.subsim.algorithm import LevelZero, level_zero
from subsim_ray.method.subsim.levels import PriorStage
from subsim_ray.method.surrogate.earlier import EarlierRuns
from subsim_ray.method.surrogate.loop import Budget
from subsim_ray.method.surrogate.records import (
    Answer,
    AnswerStage,
    Reuse,
    ReuseStage,
    SearchRound,
    SearchStage,
)
from subsim_ray.stats.mixture import Mixture
from subsim_ray.stats.weights import kish_ess

_MOST_DIMENSIONS = 200
_SHARE = 0.5  # The search and the emulator may use this share of the budget.
_RUNS_A_DIMENSION = 15  # Fewer leave no room for one descent and its tests.
_DRAWS_A_DIMENSION = 2  # With this many effective draws a dimension, level 0 needs no guide.
_USEFUL = 1.0  # An emulator whose posterior is off by more, in sd or log units, is no guide.
_SMALLEST_ROUND = 200
_LEAST_EFFICIENCY = 0.015  # A round with a smaller effective share of draws ends the guiding.
_PARTS = (0.85, 0.13, 0.02)  # These are the shares for `PosteriorMixtures.proposal`.
_HEAVY_TAILS = 0.05, 4.0  # Student-t tails have this share and these degrees of freedom.
_LEAST_WEIGHT = 0.02  # A faint optimum keeps this much of the draws, to confirm that it is faint.
_MOST_VALUES = 10_000_000  # An emulator holds all outputs, which would then take over 250 MB.


@dataclass(frozen=True, eq=False)
class OpeningStage(PriorStage):
    """Level 0 of a run that searches before it tries any further level."""

    kind: ClassVar[str] = "opening"


@dataclass(frozen=True, eq=False)
class Opening(Draws):
    kind: ClassVar[str] = "opening"

    def finish(self, history: History) -> Stage:
        level = LevelZero(self.label, None, self.u).finish(history)
        return OpeningStage(**vars(level))


@dataclass(frozen=True, eq=False)
class Guided(Method):
    """A refinement that first tries the search and the emulator.

    Attributes
    ----------
    wanted
        Whether a new run should. One that has begun goes on as it began.
    earlier
        Runs that the search and the emulator learn from for free. They get no weight.
    """

    name: ClassVar[str] = Refinement.name
    reuses: ClassVar[bool] = True
    refinement: Refinement
    wanted: bool
    earlier: EarlierRuns | None = None

    @property
    def lag(self) -> int:
        return self.refinement.lag

    def settings(self) -> dict[str, Any]:
        return self.refinement.settings()

    def resumed(self, stored: Mapping[str, Any]) -> Method:
        refinement: Any = self.refinement.resumed(stored)
        return replace(
            self, seed=refinement.seed, parallel=refinement.parallel, refinement=refinement
        )

    def plan(self, history: History, limits: Limits) -> Plan | Stop:
        dimension = self.problem.prior.dimension
        usual = SolverEmulation.usual_budget(dimension)
        budget = int(min(_SHARE * (limits.max_simulations or np.inf), usual))
        fits = dimension <= min(_MOST_DIMENSIONS, budget / _RUNS_A_DIMENSION)
        fits &= budget * self.problem.observed_summary.size <= _MOST_VALUES
        if not history.stages and self.wanted and fits:
            level = level_zero(self.problem, self.seed, self.refinement.levels.n_samples)
            return Opening(level.label, None, level.u)
        spent = pacing.spent(history, SearchStage, BatchStage)
        plan = self._guided(history, limits, budget, budget - spent) if is_guided(history) else None
        return plan or replace(self.refinement, set_aside=spent).plan(history, limits)

    def plan_ahead(self, history: History, limits: Limits) -> Plan | None:
        """Only rounds overlap: a search's next step and a batch's emulator need the last runs."""
        kinds = [stage.kind for stage in history.under_way]
        if any(kind in (Reuse.kind, SearchRound.kind, Batch.kind, Answer.kind) for kind in kinds):
            return None
        if not is_guided(history) or kinds[0] != Round.kind:
            spent = pacing.spent(history, SearchStage, BatchStage)
            return replace(self.refinement, set_aside=spent).plan_ahead(history, limits)
        if len(kinds) > 1 or pacing.will_suffice(history, limits):
            return None
        plan = self.plan(history, limits)
        return plan if isinstance(plan, Round) else None

    def expected_simulations(self, history: History, limits: Limits) -> int | None:
        return self.refinement.expected_simulations(history, limits)

    def _needs_no_guide(self, history: History) -> bool:
        """Whether level 0 shows enough of the posterior to fit a proposal to, or none can help."""
        shown = kish_ess(drawn_sample(history).weights(EXACT))
        enough = shown >= _DRAWS_A_DIMENSION * (self.problem.prior.dimension + 1)
        return enough or not needs_only_summaries(self.problem, history.table)

    def _guided(
        self, history: History, limits: Limits, budget: int, left: int
    ) -> Plan | Stop | None:
        """The next step of the emulation, or else a round of draws; None if it does not help."""
        answers, last = history.of(AnswerStage), history.stages[-1]
        if isinstance(last, RefinedStage) and last.ess >= (limits.target_ess or np.inf):
            return Stop("ess")
        if len(history.stages) == 1:
            if self._needs_no_guide(history):
                return None
            if self.earlier is not None:
                return Reuse.of(self.problem.prior, self.earlier)
        if not answers and history.of(RoundStage):
            return None
        # A larger budget may settle its doubts.
        if not history.under_way and (not answers or answers[-1].diagnosis.doubts):
            left = int(min(left, pacing.left(history, limits)))
            guide = SolverEmulation(self.problem, self.seed, guiding=True, parallel=self.parallel)
            if isinstance(plan := guide.within(history, Budget(budget, left, self.parallel)), Plan):
                return plan
        diagnosis = latest_diagnosis(history)
        if diagnosis is None or diagnosis.errors is None or diagnosis.errors.worst > _USEFUL:
            return None
        if pacing.left(history, limits) < 1:
            return Stop("simulations")
        size = pacing.grown(history, limits, _SMALLEST_ROUND, pacing.GROWTH, self.parallel)
        rng = stream(self.seed, history.next_number)
        proposals, aim = (_importance_proposal(answers[-1], rng),) * FOLDS, EssTarget(EXACT, 0.0)
        plan = draw_round(self.problem, history, EXACT, proposals, size, aim, None, rng)
        return replace(plan, tolerance=None)


def is_guided(history: History) -> bool:
    """Whether a run began with the search, and has had no cause to turn to the levels since."""
    own = OpeningStage, ReuseStage, SearchStage, BatchStage, AnswerStage, RoundStage
    if not history.of(OpeningStage) or not all(isinstance(s, own) for s in history.stages):
        return False
    count = len(history.stages)  # The table of a killed run also holds its unfinished stage.
    sizes = np.bincount(history.table.stage, minlength=count)[:count]
    return not any(
        size >= _SMALLEST_ROUND and stage.hits_ess < _LEAST_EFFICIENCY * size
        for stage, size in zip(history.stages, sizes, strict=True)
        if isinstance(stage, RoundStage)
    )


def _importance_proposal(answer: AnswerStage, rng: np.random.Generator) -> Proposal:
    """The importance proposal: the regions' mixtures, or else one fitted to the samples."""
    if isinstance(answer.state, SolverState):
        masses = np.array([region.log_mass for region in answer.state.regions])
        shares = np.exp(masses - masses.max()) + _LEAST_WEIGHT
        parts = [region.mixtures.proposal(_PARTS) for region in answer.state.regions]
        mixture = Mixture.joined(parts, shares / shares.sum())
    else:
        fitted = fit_wide_mixture(answer.estimate.u, answer.estimate.weights, rng)
        mixture = PosteriorMixtures.about(fitted).proposal(_PARTS)
    none = Thinning(mixture.means[0], np.ones(len(mixture.means[0])), 1.0, 1.0)
    return Proposal(mixture, *_HEAVY_TAILS, none)  # The mixtures already favour the tails.
