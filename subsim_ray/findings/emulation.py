"""What a search and an emulator found, and the reasons to doubt them, in words."""

from collections.abc import Collection, Iterator

import numpy as np

from subsim_ray.findings.record import Findings
from subsim_ray.findings.stops import in_words
from subsim_ray.method.solver.records import BatchStage, Doubt, Optimum, SolverDiagnosis
from subsim_ray.method.surrogate.records import ReuseStage
from subsim_ray.model.types import Floats

_SHOWN = 4  # At most this many parameters of an optimum are printed.
_LARGER_BUDGET = "Raise max_simulations and run again with the same run folder."


def emulator_facts(result: Findings, found: SolverDiagnosis | None) -> dict[str, str]:
    """The summary's lines on how well the emulator was tested, and on the optima found."""
    table, tests = result.run.history.table, len(result.run.history.rows_of(BatchStage))
    facts = {"emulator": f"tested on {tests:,} fresh runs" if tests else "not tested yet"}
    if found is None:
        if np.isfinite(table.distance).any():
            best = int(np.argmin(table.distance))
            where = _labelled(result, table.values[best])
            facts["best fit so far"] = f"log likelihood {-table.distance[best]:.6g}, at {where}"
        return facts
    if found.errors is not None and np.isfinite(error := found.errors.log_likelihood):
        facts["emulator"] += f"; a log likelihood is off by about {error:.2g}"
    if len(found.optima) == 1:
        return facts | {"optimum": _found_by(result, found, found.optima[0])}
    return facts | {
        f"optimum {number}": f"{optimum.weight:.1%} of the weight, "
        + _found_by(result, found, optimum)
        for number, optimum in enumerate(found.optima, 1)
    }


def _found_by(result: Findings, found: SolverDiagnosis, optimum: Optimum) -> str:
    starts = f"{optimum.starts} of {found.starts} start{'s' * (found.starts > 1)}"
    return f"found by {starts}, at {_labelled(result, optimum.values)}"


def _labelled(result: Findings, values: Floats) -> str:
    named = [f"{label}={x:.4g}" for label, x in zip(result.layout.labels, values, strict=True)]
    return ", ".join(named[:_SHOWN] + ["..."] * (len(named) > _SHOWN))


def how_to_improve(result: Findings) -> str:
    """How to get a better answer than the one at which a run stopped."""
    if result.stop_reason != "unconfirmed":
        return _LARGER_BUDGET
    exact = "For an exact answer, run without emulate in a new folder, and give this one to reuse."
    if result.run.status.goal.max_simulations is None:
        return f"Give a max_simulations above {result.n_simulations:,} to go on. {exact}"
    return exact


def unfinished_warning(result: Findings) -> str:
    """The warning of an emulated run that has not ended with an answer."""
    stop = in_words(result.stop_reason)
    if result.stop_reason == "stalled":
        return (
            "There is no answer, since the search found no parameters under which the data are "
            "possible. Check the model against the data, widen the noise, or raise max_simulations."
        )
    state = (
        "The emulator is still being tested, so these samples may be far off"
        if len(result.weights)
        else "The search for the best fit has not ended, so there are no samples yet"
    )
    return f"{state}: {stop.because}. {stop.cure}" if stop.cure else f"{state}."


def doubts_in_words(
    result: Findings, found: SolverDiagnosis, doubts: Collection[Doubt]
) -> Iterator[str]:
    """The cause and the cure of some of the doubts in a diagnosis."""
    cure, worst = how_to_improve(result), found.errors.worst if found.errors else np.inf
    size = f"by {worst:.2g} posterior sd or log units" if np.isfinite(worst) else "by any amount"
    reused = (
        "If the reused runs are of another simulator or summary, or are rounded, start a new run "
        "folder without them. If not, fix"
        if result.run.history.of(ReuseStage)
        else "Fix"
    )
    words: dict[Doubt, str] = {
        "untested": "The budget left too few fresh runs to test the emulator, so its error is "
        f"unknown. {cure}",
        "inaccurate": "Fresh runs disagree with the emulator: a mean, a spread or the evidence may "
        f"be off {size}. {cure}",
        "unconverged": "The search ended before it reached the best fit, so the posterior may lie "
        f"elsewhere. {cure}",
        "lonely": f"Only {found.optima[0].starts} of the search's starts led to the best optimum "
        f"({found.starts} made), so another may have been missed. {_LARGER_BUDGET}",
        "crowded": f"The search found more optima than the {len(found.optima)} that the samples "
        "cover. Narrow the prior, or break the model's symmetry by a constraint.",
        "random": "The same parameters gave two different outputs (their log likelihoods differ by "
        f"{found.jitter:.2g}), and emulate needs a deterministic simulator. {reused} the "
        "simulator's seed, or let it draw all the noise itself, and leave noise out.",
        "rough": "The outputs are not smooth in the parameters: they jump by "
        f"{found.roughness:.2g} times the noise, which the emulator smooths away. Tighten the "
        "solver's tolerances, or have it print more digits.",
    }
    yield from (words[doubt] for doubt in doubts)


def reuse_facts(result: Findings) -> dict[str, str]:
    """The summary's line on the earlier runs that were reused, if there are any."""
    for stage in result.run.history.of(ReuseStage):
        notes = [f"{len(stage.u):,} runs from {', '.join(stage.sources)}"]
        if outside := stage.offered - len(stage.u):
            notes.append(f"{outside:,} more lie outside the prior")
        notes += [f"you vouched for a changed {part}" for part in stage.vouched]
        return {"reused": "; ".join(notes)}
    return {}
