"""The result of `sample`, and what can be wrong with its levels and its refinement."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from subsim_ray.findings.checks import AMPLE_ESS, counted, is_collapsing
from subsim_ray.findings.diagnostics.information import left_unused
from subsim_ray.findings.stops import in_words
from subsim_ray.findings.view import View
from subsim_ray.method.chains import TemperedPosterior
from subsim_ray.method.refine.records import (
    ChainsStage,
    RefinedStage,
    RoundStage,
    ScoutStage,
    is_rugged,
    other_modes,
)
from subsim_ray.method.refine.samples import drawn_evidence_error, drawn_sample
from subsim_ray.method.refine.scouts import mode_centres
from subsim_ray.method.solver.guided import is_guided
from subsim_ray.method.subsim.levels import PriorStage, levels_within
from subsim_ray.method.subsim.plateau import lie_far_inside
from subsim_ray.method.surrogate.records import AnswerStage
from subsim_ray.model.types import Floats
from subsim_ray.results.result import Result
from subsim_ray.stats.basins import separate_shares
from subsim_ray.stats.genealogy import ENOUGH_FAMILIES
from subsim_ray.stats.moments import Moments

_HEAVY_TAIL = 0.7
_IN_THE_TAIL = 2.0  # A judgement: the mean normal score beyond which levels have travelled.
_LEAST_MODE = 0.005
_MANY_MODES = 3
_DRAWS_TO_SEE = 5  # A basin with fewer draws of level 0 in it often leaves no trace.


class SubsimResult(Result):
    """The posterior after the last level, or after refinement."""

    @property
    def view(self) -> View:
        return replace(super().view, title="ABC-SubSim")

    @property
    def has_evidence(self) -> bool:
        return self._refined is not None or not self.has_noise

    @property
    def _trusted_ess(self) -> float:
        # The levels' errors allow for having few families. Those of weights do not.
        return super()._trusted_ess if self._refined else ENOUGH_FAMILIES

    @cached_property
    def moments(self) -> Moments:
        """Levels that have carried a parameter into its prior's tail remember their ancestors for
        longer than their families show, so with few of those it has no more effective samples."""
        found, levels = super().moments, self.chain_levels
        if self._refined or self.form != "none" or not levels:
            return found
        if (ancestors := levels[-1].ancestors) >= ENOUGH_FAMILIES:
            return found
        capped = (np.abs(self.weights @ self.u) > _IN_THE_TAIL) & (found.ess > ancestors)
        error = np.where(capped, found.sd / np.sqrt(ancestors), found.error)
        return replace(found, error=error, ess=np.where(capped, ancestors, found.ess))

    def evidence_at(self, tolerance: float) -> tuple[float, float]:
        history = self.run.history
        if not history.stages or tolerance == self.tolerance:
            return super().evidence_at(tolerance)
        found = levels_within(history, tolerance)
        estimates = [(found.log_evidence, found.log_evidence_se)]
        if history.of(RoundStage):
            sample, target = drawn_sample(history), TemperedPosterior(tolerance)
            if (weights := sample.weights(target)).any():
                error = drawn_evidence_error(history, weights)
                estimates.append((sample.log_evidence(target), error))
        return min(estimates, key=lambda estimate: np.nan_to_num(estimate[1], nan=np.inf))

    def facts(self) -> dict[str, str]:
        found, history = super().facts(), self.run.history
        found["simulations"] += counted(len(history.of(RoundStage)), "round")
        found["simulations"] += ", longer chains" if history.of(ChainsStage) else ""
        if len(shares := self._mode_shares) > 1:
            found["separate modes"] = ", ".join(f"{share:.0%}" for share in shares)
        return found

    @property
    def advice(self) -> list[str]:
        run, ess = self.run, self.moments.ess.min()
        if run.status.state != "finished" or not self.chain_levels or ess >= AMPLE_ESS:
            return []
        if run.status.goal.refine:
            return [
                "For more effective samples, raise max_simulations or target_ess and run again "
                "with the same run folder: the refinement goes on from where it is."
            ]
        if is_collapsing(self):
            return []
        return [
            "The run has found the region, but sampled it thinly. For several times more effective "
            "samples per simulation, run again with refine=True and a max_simulations above "
            f"{self.n_simulations:,}. With the same run folder, no simulation is repeated."
        ]

    @property
    def _refined(self) -> RefinedStage | None:
        """The last stage, if it is one of refinement."""
        stages = self.run.history.stages
        return stages[-1] if stages and isinstance(stages[-1], RefinedStage) else None

    @cached_property
    def _mode_shares(self) -> Floats:
        """The weight of each mode that has some, where scouts have found others."""
        history = self.run.history
        if self._refined is None or not other_modes(history):
            return np.ones(1)
        shares = separate_shares(self.u, self.weights, history.table.u[mode_centres(history)])
        return shares[shares > _LEAST_MODE]

    def _precision(self) -> tuple[str, bool]:
        worth, rough = super()._precision()
        drawn, stages = len(self.run.history.rows_of(PriorStage)), self.run.history.of(ScoutStage)
        if len(self.chain_levels) > 1:
            looked = f"beyond the {len(stages[-1].starts)} places tested " if stages else ""
            worth += (
                f" A separate peak {looked}is not ruled out, if less than about "
                f"{min(_DRAWS_TO_SEE / drawn, 1):.1%} of the prior leads towards it."
            )
        return worth, rough

    def _doubts(self) -> Iterator[str]:
        yield from _level_warnings(self)
        yield from _refinement_warnings(self)
        yield from _search_warnings(self)
        yield from _mode_warnings(self)
        yield from self._unused_information
        yield from super()._doubts()

    @cached_property
    def _unused_information(self) -> list[str]:
        """Unlike the other doubts about the problem, this is one that adjusting may lift."""
        return list(left_unused(self)) if self.is_abc and self._is_answer else []


def _level_warnings(result: SubsimResult) -> Iterator[str]:
    asked, reason = result.run.status.goal.tolerance, result.stop_reason
    stop, refined = in_words(reason), result._refined
    if asked is not None and not result.tolerance <= asked and (stop.cure or reason == "stable"):
        yield (
            f"The tolerance {asked:.4g} was not reached: the run stopped at "
            f"{result.tolerance:.4g} because {stop.because}. {stop.cure}".rstrip()
        )
    elif reason == "stalled" and result.tolerance > 0 and refined is None:
        yield f"The run stalled at tolerance {result.tolerance:.4g}: {stop.because}."
    stages = result.run.history.stages
    if not stages or isinstance(stages[-1], PriorStage):
        yield "No level was finished, so these samples are the prior's."
    elif not result.has_evidence:
        yield (
            "The run has not got beyond its levels, so these samples are not yet the posterior. "
            "Run again with the same run folder to go on."
        )
    elif (refined is None or refined.drawn_share < 0.5) and result.chain_levels:
        ancestors = result.chain_levels[-1].ancestors
        if ancestors < ENOUGH_FAMILIES:
            yield (
                f"The samples descend from few draws of the prior (in effect {ancestors:.1f}), so "
                "the error bars may be too narrow, and a mode may be missed. Raise n_samples."
            )


def _search_warnings(result: SubsimResult) -> Iterator[str]:
    """Importance sampling cannot find an optimum that the search has missed."""
    answers = result.run.history.of(AnswerStage)
    doubts = answers[-1].diagnosis.doubts if answers and is_guided(result.run.history) else ()
    if "lonely" in doubts:
        yield (
            "Too few starts of the search agree to rule out another optimum. Raise max_simulations "
            "and run again with the same run folder."
        )
    if "crowded" in doubts:
        yield (
            "The search found more optima than the draws cover. Narrow the prior, or break the "
            "model's symmetry by a constraint."
        )


def _mode_warnings(result: SubsimResult) -> Iterator[str]:
    history, count = result.run.history, len(result._mode_shares)
    cure = "Run it with several times the n_samples, in a new run folder, and compare."
    if count >= _MANY_MODES:
        yield (
            f"The posterior has at least {count} separate modes, and with so many, others are not "
            f"ruled out. {cure} If they are copies of one, a constraint can leave a single one."
        )
    elif is_rugged(history) and history.of(ScoutStage)[-1].scouts:
        yield (
            "There are several local best fits, and the budget ran out before all were "
            f"explored, so a mode may be missing. Raise max_simulations. {cure}"
        )
    # A tolerance that the user asked for is their own statement of what is close enough.
    chosen = result.run.status.goal.tolerance is None and not result.has_noise
    if chosen and result.chain_levels and lie_far_inside(result.distances, result.weights):
        yield (
            "Some simulations lie far inside the tolerance, and most only just, so the run ended "
            "on a plateau, where the data have had little say. Run again with a lower tolerance."
        )


def _refinement_warnings(result: SubsimResult) -> Iterator[str]:
    goal, reason = result.run.status.goal, result.stop_reason
    if (last := result._refined) is None:
        if goal.refine and reason == "simulations":
            yield (
                f"Nothing was refined: max_simulations counts the {result.n_simulations:,} "
                "simulations already made. Raise it and run again."
            )
        return
    stop = in_words(reason)
    if goal.target_ess and last.ess < goal.target_ess and stop.cure:
        cure = "Give max_simulations to go on." if reason == "stalled" else stop.cure
        why = "effective samples came too slowly" if reason == "stalled" else stop.because
        yield f"target_ess ({goal.target_ess:g}) was not reached, because {why}. {cure}"
    if isinstance(last, RoundStage) and 0 < last.power < 1 and last.ess < AMPLE_ESS / 2:
        yield (
            "The run ended while still on its way to the likelihood's peak, so the posterior and "
            "the evidence may be far off, whatever their errors say. Raise max_simulations and run "
            "again with the same run folder."
        )
    # Among nearly equal weights, a few larger ones make a high shape and do no harm.
    uneven = result.weights.max() ** 2 > 0.05 * (result.weights @ result.weights)
    if last.drawn_share and (last.tail_shape or 0.0) > _HEAVY_TAIL and uneven:
        yield (
            f"A few samples carry much weight (Pareto shape {last.tail_shape:.2f}, above "
            f"{_HEAVY_TAIL}), so the tails may be too thin and the errors too small. Raise "
            "max_simulations or target_ess and run again: further rounds fill those places."
        )
