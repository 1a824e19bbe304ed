"""The runs that the emulators of a failure probability learn from, reused ones included."""

from dataclasses import dataclass

import numpy as np

from subsim_ray.method.records import History
from subsim_ray.method.refine.proposal import log_prior
from subsim_ray.method.reliability.criterion import Criterion
from subsim_ray.method.reliability.records import LOG_LIKELIHOOD, OUTPUTS
from subsim_ray.method.surrogate.records import reused_runs
from subsim_ray.model.errors import InputError
from subsim_ray.model.problem import Problem
from subsim_ray.model.types import Bools, Floats, Ints

_MOST_REUSED = 200  # The time of a fit grows with the cube of its runs.
_MOST_FOR_LIKELIHOOD = 250


@dataclass(frozen=True, eq=False)
class KnownRuns:
    """A row for each run. A reused one has the stage -1.

    Attributes
    ----------
    margins
        NaN for a run that crashed, or that was made for a calibration alone.
    crashed, fails
        Whether it gave no answer, and whether it counts as a failure.
    outputs, log_likelihoods
        Those of the calibration problem. Without one, there are no outputs, and the logs are 0.
    """

    stage: Ints
    u: Floats
    margins: Floats
    crashed: Bools
    fails: Bools
    outputs: Floats
    log_likelihoods: Floats

    @classmethod
    def of(
        cls, history: History, criterion: Criterion, no_answer: str, given: Problem | None
    ) -> "KnownRuns":
        """A reused run has its performances, if known, and then the calibration's outputs."""
        table, (u, reused) = history.table, reused_runs(history)
        width = 0 if given is None else given.observed_summary.size
        known = max(reused.shape[1] - width, 0) if len(u) else 0
        own = criterion.performances(table)
        performances = np.full((len(u) + len(table), max(own.shape[1], known)), np.nan)
        if known not in (0, own.shape[1]) and not table.failed.all():
            raise InputError(
                f"The reused runs have {known} margins, and the performance returns "
                f"{own.shape[1]}. Leave them out, in a new run folder."
            )
        performances[: len(u), :known], performances[len(u) :] = reused[:, :known], own
        crashed = np.append(np.isnan(reused).any(axis=1), table.failed)
        margins = criterion.margins(performances)
        fails = (criterion.joined(margins) < 0) | (crashed & (no_answer == "failure"))
        outputs, logs = np.zeros((len(crashed), 0)), np.zeros(len(crashed))
        if given is not None:
            earlier = reused[:, known:] if len(u) else np.zeros((0, width))
            outputs = np.vstack([earlier, table.summary[:, OUTPUTS]])
            logs[len(u) :] = table.summary[:, LOG_LIKELIHOOD]
            if len(rows := np.flatnonzero(~crashed[: len(u)])):
                values = given.prior.values(u[rows, : given.prior.dimension])
                logs[rows] = given.log_likelihoods(earlier[rows], values)
            logs[crashed] = -np.inf
        stage = np.append(np.full(len(u), -1), table.stage)
        return cls(stage, np.vstack([u, table.u]), margins, crashed, fails, outputs, logs)

    @property
    def n_informative(self) -> int:
        """The runs that have margins; 0 if all gave the same, which tells of no way to failure."""
        known = self.margins[~np.isnan(self.margins[:, 0])]
        return len(known) if len(known) and (np.ptp(known, axis=0).any() or self.fails.any()) else 0

    @property
    def is_pass_or_fail(self) -> bool:
        """Whether some margin has just two values, and so gives no distance from failure."""
        return any(len(np.unique(column[~np.isnan(column)])) == 2 for column in self.margins.T)

    def of_stage(self, number: int) -> tuple[Bools, Floats]:
        """Which runs of a stage fail, and their log likelihoods."""
        return self.fails[self.stage == number], self.log_likelihoods[self.stage == number]

    def to_learn(self, margins: Floats) -> Ints:
        """The rows for one emulator. Of many reused ones, half are those nearest to failure."""
        known = ~np.isnan(margins)
        reused, own = (np.flatnonzero(known & side) for side in (self.stage < 0, self.stage >= 0))
        if len(reused) > _MOST_REUSED:
            nearest = reused[
                np.argsort(np.abs(margins[reused]), kind="stable")[: _MOST_REUSED // 2]
            ]
            reused = np.union1d(nearest, reused[:: 2 * len(reused) // _MOST_REUSED])
        return np.append(reused, own)

    def for_likelihood(self) -> tuple[Floats, Floats]:
        """Scores and outputs: of the most probable runs, if there are too many for one fit."""
        rows = np.flatnonzero(~self.crashed)
        reused, own = rows[self.stage[rows] < 0], rows[self.stage[rows] >= 0]
        logs = self.log_likelihoods + log_prior(self.u)
        best = [part[np.argsort(-logs[part], kind="stable")] for part in (reused, own)]
        rows = np.append(best[0][: _MOST_REUSED // 2], best[1][:_MOST_FOR_LIKELIHOOD])
        return self.u[rows], self.outputs[rows]
