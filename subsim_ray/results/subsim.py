"""The result of `sample`, and what can be wrong with its levels and its refinement."""

from collections.abc import Iterator

import numpy as np

from subsim_ray.findings.checks import AMPLE_ESS, counted, is_collapsing
from subsim_ray.findings.stops import in_words
from subsim_ray.method.chains import TemperedPosterior
from subsim_ray.method.refine.records import RefinedStage
from subsim_ray.method.refine.samples import drawn_evidence_error, drawn_sample
from subsim_ray.method.subsim.levels import levels_within
from subsim_ray.results.result import Result
from subsim_ray.stats.genealogy import ENOUGH_FAMILIES

_HEAVY_TAIL = 0.7


class SubsimResult(Result):
    """The posterior after the last level, or after refinement."""

    title = "ABC-SubSim"

    @property
    def has_evidence(self) -> bool:
        return self._is_refined or not self.has_noise

    def evidence_at(self, tolerance: float) -> tuple[float, float]:
        history = self.run.history
        if not history.stages or tolerance == self.tolerance:
            return super().evidence_at(tolerance)
        found = levels_within(history, tolerance)
        estimates = [(found.log_evidence, found.log_evidence_se)]
        if history.of_kind("round"):
            pool, target = drawn_sample(history), TemperedPosterior(tolerance)
            if (weights := pool.weights(target)).any():
                error = drawn_evidence_error(history, weights)
                estimates.append((pool.log_evidence(target), error))
        return min(estimates, key=lambda estimate: np.nan_to_num(estimate[1], nan=np.inf))

    def facts(self) -> dict[str, str]:
        found, history = super().facts(), self.run.history
        found["simulations"] += counted(len(history.of_kind("round")), "round")
        found["simulations"] += ", longer chains" if history.of_kind("chains") else ""
        return found

    @property
    def advice(self) -> list[str]:
        run, ess = self.run, self.moments.ess.min()
        if run.status.state != "finished" or not self.levels or ess >= AMPLE_ESS:
            return []
        if run.status.goal.refine:
            return [
                "For more effective samples, raise max_simulations or target_ess and run again "
                "with the same run folder: the refinement goes on from where it is."
            ]
        if is_collapsing(self):
            return []
        return [
            "Levels find the region cheaply but fill it poorly. For several times more effective "
            "samples per simulation, run again with refine=True and a max_simulations above "
            f"{self.n_simulations:,}. With the same run folder, no simulation is repeated."
        ]

    @property
    def _is_refined(self) -> bool:
        stages = self.run.history.stages
        return bool(stages) and isinstance(stages[-1], RefinedStage)

    def _doubts(self) -> Iterator[str]:
        yield from _level_warnings(self)
        yield from _refinement_warnings(self)
        yield from super()._doubts()


def _level_warnings(result: SubsimResult) -> Iterator[str]:
    asked, reason = result.run.status.goal.tolerance, result.stop_reason
    stop = in_words(reason)
    if asked is not None and not result.tolerance <= asked and (stop.cure or reason == "stable"):
        yield (
            f"The tolerance {asked:.4g} was not reached: the run stopped at "
            f"{result.tolerance:.4g} because {stop.because}. {stop.cure}".rstrip()
        )
    elif reason == "stalled" and result.tolerance > 0 and not result._is_refined:
        yield f"The run stalled at tolerance {result.tolerance:.4g}: {stop.because}."
    stages = result.run.history.stages
    if not stages or stages[-1].kind == "prior":
        yield "No level was finished, so these samples are the prior's."
    elif not result.has_evidence:
        yield (
            "The run has not got beyond its levels, so these samples are not yet the posterior. "
            "Run again with the same run folder to go on."
        )
    elif stages[-1].info.get("drawn_share", 0.0) < 0.5 and result.levels:
        ancestors = result.levels[-1].ancestors
        if ancestors < ENOUGH_FAMILIES:
            yield (
                f"The samples descend from few draws of the prior (in effect {ancestors:.1f}), so "
                "the error bars may be too narrow, and a mode may be missed. Raise n_samples."
            )


def _refinement_warnings(result: SubsimResult) -> Iterator[str]:
    goal, history, reason = result.run.status.goal, result.run.history, result.stop_reason
    if len(history.table) and history.table.distance.min() == np.inf and not result.n_failed:
        yield (
            "No simulation has a finite distance, or a likelihood above zero. Check the model "
            "against the data, and widen the noise or raise n_samples."
        )
    if not result._is_refined:
        if goal.refine and reason == "simulations":
            yield (
                f"Nothing was refined: max_simulations counts the {result.n_simulations:,} "
                "simulations already made. Raise it and run again."
            )
        return
    info = history.stages[-1].info
    stop = in_words(reason)
    if goal.target_ess and info["ess"] < goal.target_ess and stop.cure:
        cure = "Give max_simulations to go on." if reason == "stalled" else stop.cure
        why = "effective samples came too slowly" if reason == "stalled" else stop.because
        yield f"target_ess ({goal.target_ess:g}) was not reached, because {why}. {cure}"
    if 0 < info.get("power", 1.0) < 1 and info["ess"] < AMPLE_ESS / 2:
        yield (
            "The run ended while still on its way to the likelihood's peak, so the posterior and "
            "the evidence may be far off, whatever their errors say. Raise max_simulations and run "
            "again with the same run folder."
        )
    # Among nearly equal weights, a few larger ones make a high shape and do no harm.
    uneven = result.weights.max() ** 2 > 0.05 * (result.weights @ result.weights)
    if info["drawn_share"] and (info["tail_shape"] or 0.0) > _HEAVY_TAIL and uneven:
        yield (
            f"A few importance weights stand out (Pareto shape {info['tail_shape']:.2f}, above "
            f"{_HEAVY_TAIL}), so the tails may be too thin and the errors too small. Raise "
            "max_simulations or target_ess and run again: further rounds fill those places."
        )
