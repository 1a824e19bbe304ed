"""What a result is worth, in words: its facts, its faults, and what to do next."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from subsim_ray.method.ancestry import ENOUGH_FAMILIES
from subsim_ray.model.layout import show_params

if TYPE_CHECKING:
    from subsim_ray.results.result import Result

LOW_ESS = 20

STOPS = {
    "tolerance": "the tolerance was reached",
    "levels": "max_levels was reached",
    "simulations": "max_simulations allows no more",
    "time": "max_time ran out",
    "acceptance": "too few moves were accepted for a further level to pay",
    "stalled": "no simulation came any closer",
    "stable": "the estimate of h(θ) is stable",
    "ess": "target_ess was reached",
    "samples": "it has the samples asked for",
    "running": "it has not: the run is still going",
    "interrupted": "it was interrupted",
    "killed": "it was killed",
    "error": "an error ended it",
}
_CURES = {
    "levels": "Raise max_levels and run again.",
    "simulations": "Raise max_simulations and run again: a run folder keeps what is done.",
    "time": "Run again with the same run folder to go on.",
    "acceptance": "The simulator's noise, or a misfit of the model, may be larger than that.",
    "stalled": "The model may be unable to come that close to the data.",
}


def cost_facts(result: Result) -> dict[str, str]:
    """The facts that every method reports."""
    cost = f"{result.n_simulations:,} ({result.n_failed:,} failed)"
    reason = result.stop_reason
    return {
        "simulations": cost + (f", {len(result.levels)} levels" if result.levels else ""),
        "stopped": f"{reason} ({STOPS[reason]})" if reason in STOPS else reason,
        "seed": str(result.seed),
    }


def facts(result: Result) -> dict[str, str]:
    log, error = result.log_evidence, result.log_evidence_se
    found = {"tolerance": f"{result.tolerance:.4g}"}
    if math.isfinite(log):
        spread = f" ± {error:.2g}" if math.isfinite(error) else ", error unknown"
        found["evidence"] = f"{result.evidence:.3g} (log {log:.3f}{spread})"
    if result.adjustment is not None:
        found["adjustment"] = result.adjustment
    return found | cost_facts(result)


def run_warnings(result: Result) -> Iterator[str]:
    """What went wrong with the run itself, whatever its method."""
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
            f"({result.n_failed / result.n_simulations:.1%}). The result leaves out where they "
            f"lie, so check that those parameters are truly impossible. Most often: "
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
    elif reason == "stalled" and result.tolerance > 0:
        yield f"The run stalled at tolerance {result.tolerance:.4g}: {STOPS[reason]}."
    stages = result.run.history.stages
    if not stages or stages[-1].kind == "prior":
        yield "No level was finished, so these samples are the prior's."
    elif stages[-1].kind in ("level", "tuning") and result.levels:
        ancestors = result.levels[-1].ancestors
        if ancestors < ENOUGH_FAMILIES:
            yield (
                f"The samples descend from few draws of the prior (in effect {ancestors:.1f}), so "
                "the error bars may be too narrow, and a mode may be missed. Raise n_samples."
            )
    ess = result.moments.ess
    if stages and ess.min() < LOW_ESS:
        yield (
            f"The effective sample size is only {ess.min():.0f} (for "
            f"{result.layout.labels[int(np.argmin(ess))]}), so the spread and quantiles are rough."
        )


def advice(result: Result) -> Iterator[str]:
    stages = result.run.history.stages
    if stages and stages[-1].kind == "level" and result.moments.ess.min() < 200:
        yield (
            "Levels find the region cheaply but fill it poorly. Run again with refine=True and a "
            "larger max_simulations for several times more effective samples per simulation."
        )
