"""The course of an emulated run so far, and the rules for what kind of batch comes next."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from subsim_ray.method.records import History
from subsim_ray.method.reliability.emulated.check import Outcome
from subsim_ray.method.reliability.emulated.draft import Draft
from subsim_ray.method.reliability.emulated.runs import KnownRuns
from subsim_ray.method.reliability.records import TrialStage
from subsim_ray.method.surrogate.loop import Budget

SMALLEST_CHECK = 16
CHECK = 40
"""The runs of a check. They give an interval of about ±11% if the emulator gets them all right."""
# The band is thin enough for a sweep, or after one for a check, once it holds these multiples of
# the failure probability. They were chosen on the problems of benchmarks/failure not held out.
_THIN, _THIN_AFTER_SWEEP = 0.4, 0.8
# An exploring run meets a missed region with a chance of about 4% among many inputs, and more
# among few. So a run explores with this many for each input, within these bounds.
_FOR_EACH_INPUT, _FEWEST_EXPLORING, _MOST_EXPLORING = 5, 16, 64
_OF_POSTERIOR = 4  # After calibration, a batch has this many draws of the posterior.
_LIKELIHOOD_ERROR = 0.25  # The rms error of a log likelihood with which a check can succeed.
_MOST_CHECKS, _MOST_IN_VAIN, _MOST_RUNS = 5, 6, 1500


@dataclass(frozen=True)
class Order:
    """How many runs go `near` failure, `far` from all others, and to draws of the posterior."""

    near: int
    far: int
    drawn: int
    is_check: bool = False


@dataclass(frozen=True, eq=False)
class Course:
    """The batches at the present thresholds, each with the number of its stage."""

    trials: list[tuple[int, TrialStage]]
    runs: KnownRuns
    budget: Budget

    @classmethod
    def of(
        cls, history: History, thresholds: tuple[float, ...], runs: KnownRuns, budget: Budget
    ) -> "Course":
        stages = [(n, s) for n, s in enumerate(history.stages) if isinstance(s, TrialStage)]
        return cls([(n, s) for n, s in stages if s.expected.thresholds == thresholds], runs, budget)

    @property
    def n_checks(self) -> int:
        return sum(stage.widened is not None for _, stage in self.trials)

    @cached_property
    def outcome(self) -> Outcome | None:
        """That of the last batch, if it was a check."""
        if not self.trials or self.trials[-1][1].widened is None:
            return None
        number, stage = self.trials[-1]
        return Outcome.of(stage, *self.runs.of_stage(number))

    @property
    def has_explored(self) -> bool:
        return any(_is_sweep(stage) for _, stage in self.trials)

    @property
    def is_hopeless(self) -> bool:
        """Whether check after check has failed, or batch after batch has found no failure."""
        last = [stage.estimate.log_evidence for _, stage in self.trials[-_MOST_IN_VAIN:]]
        if last == [-np.inf] * _MOST_IN_VAIN and not self.runs.fails.any():
            return True
        return self.outcome is not None and (
            self.n_checks >= _MOST_CHECKS or self._left <= 0 < self.budget.left
        )

    def filled(self, count: int) -> int:
        """As many runs as fill the workers for the same time, within a fifth of the budget."""
        parallel = self.budget.parallel
        return max(count, min(-(-count // parallel) * parallel, self.budget.total // 5))

    def next_order(self, draft: Draft) -> Order:
        unsure = draft.unsure
        dimension, given = self.runs.u.shape[1], self.runs.outputs.shape[1] > 0
        left = self._left if self._left > 0 else min(self.budget.left, CHECK)
        check = min(self.filled(CHECK), max(self.budget.total // 3, SMALLEST_CHECK))
        check += 3 * _OF_POSTERIOR * given
        late, swept = left < check + 4, self._is_swept(draft.probability)
        learning = any(stage.widened for _, stage in self.trials[-2:]) or self._misses_likelihood
        if draft.may_fail and (late or (swept and not learning and unsure < _THIN_AFTER_SWEEP)):
            size = left if late else check
            drawn = min(3 * _OF_POSTERIOR, size // 3) * given
            return Order(size - drawn, 0, drawn, is_check=True)
        # Larger batches among many inputs and late in a run keep the rounds few.
        size = 8 * max(1 if dimension <= 10 else 2 if dimension <= 20 else 4, self._spent // 48)
        far = size // 4
        if unsure < _THIN and not swept and not learning:
            wanted = min(_FOR_EACH_INPUT * dimension, _MOST_EXPLORING)
            done = sum(int(stage.expected.exploring.sum()) for _, stage in self.trials)
            far = max(wanted - done, _FEWEST_EXPLORING)
            size = far + size // 2
        full = min(self.filled(size + _OF_POSTERIOR * given), left if late else left - check)
        drawn = min(_OF_POSTERIOR, full // 4) * given
        far = (full - drawn) * far // size
        return Order(full - drawn - far, far, drawn)

    @property
    def _spent(self) -> int:
        return self.budget.total - self.budget.left

    @property
    def _left(self) -> int:
        """The runs that remain, of as many as an emulator can learn from."""
        return min(self.budget.left, _MOST_RUNS - self._spent)

    def _is_swept(self, probability: float) -> bool:
        """Whether a batch has explored far enough out for this answer, with no surprise since."""
        for number, stage in reversed(self.trials):
            fails, expected = self.runs.of_stage(number)[0], stage.expected
            if np.any(expected.certain & (fails != expected.fails) & expected.exploring):
                return False
            if _is_sweep(stage):
                return bool(np.exp(stage.estimate.log_evidence) < 3 * probability)
        return False

    @property
    def _misses_likelihood(self) -> bool:
        if not self.trials:
            return bool(self.runs.outputs.shape[1])
        number, stage = self.trials[-1]
        real, expected = self.runs.of_stage(number)[1], stage.expected
        known = ~expected.exploring & np.isfinite(real) & np.isfinite(expected.log_likelihoods)
        errors = np.minimum(np.abs(real[known] - expected.log_likelihoods[known]), 1e3)
        return bool(errors @ errors > _LIKELIHOOD_ERROR**2 * len(errors))


def _is_sweep(stage: TrialStage) -> bool:
    exploring = stage.expected.exploring[~stage.expected.of_inputs]
    return bool(exploring.sum() > 0.3 * len(exploring))
