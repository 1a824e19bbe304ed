"""What a learned likelihood was made of, and the reasons to doubt it, in words."""

from collections.abc import Iterator

import numpy as np

from subsim_ray.findings.checks import summary_names
from subsim_ray.findings.record import Findings
from subsim_ray.findings.stops import in_words
from subsim_ray.method.likelihood.records import LearnedForm, LikelihoodDiagnosis
from subsim_ray.model.spelling import listed
from subsim_ray.stats.ranks import coverage

LARGER_BUDGET = "Raise max_simulations and run again with the same run folder."
_CHECK_THE_MODEL = (
    "Check the units and the order of the data, whether the prior is too narrow, and that the "
    "simulator adds the measurement error."
)
NO_EVIDENCE = {
    "partial": "the likelihood is of a part or a compression of the outputs",
    "mixed": "some outputs recur exactly, and are no whole numbers",
    "inexact": "the learned density is too rough for it",
}
"""Why there is no evidence, by the diagnosis's `measure`."""


def likelihood_facts(found: LikelihoodDiagnosis) -> dict[str, str]:
    """The forms that were chosen, the test of calibration, and any separate modes."""
    facts = {f"form of {form.block}".removesuffix(" of "): _form(form) for form in found.forms}
    held, widening = coverage(found.ranks, 0.95), found.power**-0.5 - 1
    facts["calibration"] = (
        f"95% intervals held the truth in {'at least ' * (len(held) > 1)}{held.min():.0%} of "
        f"{len(found.ranks):,} held-out runs"
        + f", after widening the likelihood by {widening:.0%}"
        * (widening >= 0.005)
    )
    if len(found.modes[0]) > 1:
        facts["separate modes"] = ", ".join(f"{w:.0%} ± {e:.0%}" for w, e in found.modes.T)
    if found.measure in NO_EVIDENCE:
        facts["evidence"] = f"not given, since {NO_EVIDENCE[found.measure]}"
    return facts


def _form(form: LearnedForm) -> str:
    each = f" of {form.columns} values each" * (form.columns > 1)
    shape = {
        "vector": f"one vector of {form.columns} value{'s' * (form.columns > 1)}",
        "screened": f"the {form.used} of {form.values:,} values that depend on the parameters",
        "compressed": f"{form.used:,} of {form.values:,} values, compressed to {form.columns}",
        "replicates": f"{form.rows:,} independent replicates{each}",
        "series": f"a series of {form.rows:,} steps{each}",
    }[form.form]
    density = "a network" if form.components else "a polynomial with normal noise"
    return f"{shape}, learned by {density}"


def unanswered(result: Findings) -> str:
    """The warning of a run that has not ended with an answer."""
    stop = in_words(result.stop_reason)
    if result.stop_reason == "stalled":
        return (
            "There is no answer, since too few simulations succeeded, or all gave the same output. "
            "Check the simulator, narrow the prior to where it works, or raise max_simulations."
        )
    state = (
        "The likelihood is still being learned, so these samples may be far off"
        if len(result.weights)
        else "The first round has not ended, so there are no samples yet"
    )
    return f"{state}: {stop.because}. {stop.cure}" if stop.cure else f"{state}."


def doubts_in_words(result: Findings, found: LikelihoodDiagnosis) -> Iterator[str]:
    """The cause and the cure of each doubt in a diagnosis."""
    labels = [result.layout.labels[column] for column in found.overconfident]
    places = summary_names(result.run.manifest.problem, np.array(found.unreached, dtype=np.int64))
    words = {
        "deterministic": "The simulator gave the same output when runs were made again with other "
        "seeds, so it has no likelihood to learn, and the run stopped early. If it is "
        "deterministic, state the measurement error with noise=, and give this run to reuse. If it "
        "is meant to be random, draw from its `rng` argument, or from {{seed}} in a command.",
        "unreached": f"The model does not reach the data: value {places} (counting from 0) lies "
        "far outside all that was simulated near the posterior. So the samples are only the least "
        f"bad fits. {_CHECK_THE_MODEL}",
        "misfit": f"The data fit worse than any of {len(found.held_out):,} simulated data sets "
        f"does (a log likelihood of {found.of_data:.4g}, against {found.held_out.min():.4g} or "
        "more). Either the model cannot make these data, or the rounds have locked in on the wrong "
        f"place. {_CHECK_THE_MODEL} If all that is right, run again with another seed and a larger "
        "budget, and give this run to reuse.",
        "overconfident": f"Even after widening, the posteriors of held-out runs miss the true "
        f"{listed(labels)} too often, so this one may be too narrow or off. {LARGER_BUDGET} If "
        "that does not help, give a summary that holds what the data say about the parameters.",
        "widened": "The learned likelihood was far too sure of held-out runs, and was widened "
        f"{found.power**-0.5:.1f} times, so the widths are rough. {LARGER_BUDGET} If you stated "
        "what the output is, leave structure out.",
        "unsettled": "The likelihood has been learned from too few runs near the posterior, so "
        f"this may be far wider than the true one, and off its centre. {LARGER_BUDGET}",
        "modes": "The posterior has separate modes, and their weights are uncertain by as much as "
        f"{found.modes[1].max(initial=0):.0%}. {LARGER_BUDGET} If the modes are copies of one, a "
        "constraint can leave a single one.",
    }
    yield from (words[doubt] for doubt in found.doubts)
