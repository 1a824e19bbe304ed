"""What a result is worth, in words: its facts, its faults, and what to do next."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from subsim_ray.method.metrics import constant_summaries
from subsim_ray.method.refine.method import KINDS
from subsim_ray.method.subsim.ancestry import ENOUGH_FAMILIES
from subsim_ray.model.distances import FITTED
from subsim_ray.model.layout import show_params
from subsim_ray.stats.determinism import looks_deterministic

if TYPE_CHECKING:
    from subsim_ray.results.result import Result

LOW_ESS = 20
_AMPLE_ESS = 200
_HEAVY_TAIL = 0.7
_DEEP = math.log(1e-3)  # The log evidence below which a collapse is looked for.

STOPS = {
    "tolerance": "the tolerance was reached",
    "levels": "max_levels was reached",
    "simulations": "max_simulations allows no more",
    "time": "max_time ran out",
    "acceptance": "too few moves were accepted for a further level to pay",
    "stalled": "no simulation came any closer",
    "stable": "the estimate of h(θ) is stable",
    "ess": "target_ess was reached",
    "refined": "it is refined, and goes further only with refine=True",
    "samples": "it has the samples asked for",
    "running": "it has not: the run is still going",
    "interrupted": "it was interrupted",
    "killed": "it was killed",
    "error": "an error ended it",
}
_LEFT_OUT = (
    "The result leaves out where they lie, so check that those parameters are truly impossible."
)
_CURES = {
    "levels": "Raise max_levels and run again.",
    "simulations": "Raise max_simulations and run again: a run folder keeps what is done.",
    "time": "Run again with the same run folder to go on.",
    "acceptance": "The simulator's noise, or a misfit of the model, may be larger than that.",
    "stalled": "The model may be unable to come that close to the data.",
    "refined": "Run again with refine=True.",
}


def cost_facts(result: Result) -> dict[str, str]:
    """The facts that every method reports."""
    cost = f"{result.n_simulations:,} ({result.n_failed:,} failed)"
    reason = result.stop_reason
    history = result.run.history
    for count, what in ((len(result.levels), "level"), (len(history.of_kind("round")), "round")):
        cost += f", {count} {what}{'s' * (count > 1)}" if count else ""
    return {
        "simulations": cost + (", longer chains" if history.of_kind("chains") else ""),
        "stopped": f"{reason} ({STOPS[reason]})" if reason in STOPS else reason,
        "seed": str(result.seed),
    }


def facts(result: Result) -> dict[str, str]:
    log, error = result.log_evidence, result.log_evidence_se
    noise = result.run.manifest.problem.noise
    found = {"tolerance": f"{result.tolerance:.4g}"} if noise is None else {"noise": noise}
    if math.isfinite(log) and (noise is None or _is_refined(result)):
        spread = f" ± {error:.2g}" if math.isfinite(error) else ", error unknown"
        value = f"log {log:.3f}{spread}"
        found["evidence"] = f"{result.evidence:.3g} ({value})" if abs(log) < 700 else value
    if result.adjustment is not None:
        found["adjustment"] = result.adjustment
    return found | cost_facts(result)


def run_warnings(result: Result, effect: str = _LEFT_OUT) -> Iterator[str]:
    """What went wrong with the run itself, whatever its method. `effect` is that of failures."""
    run = result.run
    if run.damaged:
        yield (
            f"The checkpoint {run.damaged} is damaged, so this is an earlier stage's result. "
            "Run the same again to rebuild it from the journal."
        )
    if run.status.state != "finished":
        cure = "" if run.status.state == "running" else " Run the same again to go on."
        yield f"The run is not finished ({run.status.state}): this is the result so far.{cure}"
    if run.manifest.simulator_changes:
        yield "The simulator was changed during the run, which mixes its versions."
    if result.n_failed:
        reasons = Counter(message.partition("\n")[0] for message in run.failures)
        first = result.failures[0]
        yield (
            f"{result.n_failed:,} of {result.n_simulations:,} simulations failed "
            f"({result.n_failed / result.n_simulations:.1%}). {effect} Most often: "
            f"{reasons.most_common(1)[0][0][:200].rstrip('.')}. The first was at "
            f"{show_params(first.params)[:200]}."
        )


def warnings(result: Result) -> Iterator[str]:
    yield from run_warnings(result)
    asked, reason = result.run.status.goal.tolerance, result.stop_reason
    if asked is not None and not result.tolerance <= asked and reason in (*_CURES, "stable"):
        yield (
            f"The tolerance {asked:.4g} was not reached: the run stopped at "
            f"{result.tolerance:.4g} because {STOPS[reason]}. {_CURES.get(reason, '')}".rstrip()
        )
    elif reason == "stalled" and result.tolerance > 0 and not _is_refined(result):
        yield f"The run stalled at tolerance {result.tolerance:.4g}: {STOPS[reason]}."
    stages = result.run.history.stages
    if not stages or stages[-1].kind == "prior":
        yield "No level was finished, so these samples are the prior's."
    elif result.run.manifest.problem.noise is not None and not _is_refined(result):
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
    yield from _refinement_warnings(result)
    yield from _distance_warnings(result)
    ess = result.moments.ess
    if stages and ess.min() < LOW_ESS:
        yield (
            f"The effective sample size is only {ess.min():.0f} (for "
            f"{result.layout.labels[int(np.argmin(ess))]}), so the spread and quantiles are rough."
        )


def advice(result: Result) -> Iterator[str]:
    run, ess = result.run, result.moments.ess.min()
    if run.status.state != "finished" or not result.levels or ess >= _AMPLE_ESS:
        return
    if run.status.goal.refine:
        yield (
            "For more effective samples, raise max_simulations or target_ess and run again with "
            "the same run folder: the refinement goes on from where it is."
        )
    elif run.manifest.method == "subsim" and not _is_collapsing(result):
        yield (
            "Levels find the region cheaply but fill it poorly. For several times more effective "
            "samples per simulation, run again with refine=True and a max_simulations above "
            f"{result.n_simulations:,}. With the same run folder, no simulation is repeated."
        )


def _is_refined(result: Result) -> bool:
    stages = result.run.history.stages
    return bool(stages) and stages[-1].kind in KINDS


def _refinement_warnings(result: Result) -> Iterator[str]:
    goal, history, reason = result.run.status.goal, result.run.history, result.stop_reason
    if len(history.table) and history.table.distance.min() == np.inf and not result.n_failed:
        yield (
            "No simulation has a finite distance, or a likelihood above zero. Check the model "
            "against the data, and widen the noise or raise n_samples."
        )
    if not _is_refined(result):
        if goal.refine and reason == "simulations":
            yield (
                f"Nothing was refined: max_simulations counts the {result.n_simulations:,} "
                "simulations already made. Raise it and run again."
            )
        return
    info = history.stages[-1].info
    if goal.target_ess and info["ess"] < goal.target_ess and reason in _CURES:
        cure = "Give max_simulations to go on." if reason == "stalled" else _CURES[reason]
        why = "effective samples came too slowly" if reason == "stalled" else STOPS[reason]
        yield f"target_ess ({goal.target_ess:g}) was not reached, because {why}. {cure}"
    if 0 < info.get("power", 1.0) < 1 and info["ess"] < _AMPLE_ESS / 2:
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


def _distance_warnings(result: Result) -> Iterator[str]:
    problem = result.run.manifest.problem
    if problem.distance in FITTED and (constant := constant_summaries(result.run.history)).any():
        places = np.delete(np.arange(math.prod(problem.observed_shape)), problem.missing)[constant]
        names = [str(list(map(int, np.unravel_index(p, problem.observed_shape)))) for p in places]
        more = f" and {len(names) - 10} more" if len(names) > 10 else ""
        yield (
            f"Summary {', '.join(names[:10])}{more} (counting from 0) was constant in level 0, so "
            "it has no scale. It is left out if it equals the data, and otherwise measured by its "
            "gap from them. Remove it, or scale it yourself in a distance function."
        )
    if _is_collapsing(result):
        yield (
            "The simulator looks deterministic, so the levels close in on the best fit, and the "
            "spread shows only how far they went, not how certain the parameters are. State the "
            "measurement error with noise=, such as subsim_ray.noise.Gaussian(sd)."
        )


def _is_collapsing(result: Result) -> bool:
    """Whether the tolerance, and no noise of the simulator's, is all that sets the spread."""
    run, asked = result.run, result.run.status.goal.tolerance
    if run.manifest.problem.noise is not None or not result.log_evidence < _DEEP:
        return False
    # A tolerance well above the best fit is the user's own statement of the error.
    if asked is not None and result.tolerance <= asked and result.distances.min() < 0.8 * asked:
        return False
    table = run.history.table
    nearest = np.argsort(table.distance)[: max(3 * table.u.shape[1], 100)]
    nearest = nearest[~table.failed[nearest]]
    return looks_deterministic(table.u[nearest], table.summary[nearest])
