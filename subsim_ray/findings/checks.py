"""The facts and checks that hold whatever the method."""

import math
from collections import Counter
from collections.abc import Iterator

import numpy as np

from subsim_ray.findings.emulation import reuse_facts
from subsim_ray.findings.record import LOW_ESS, Findings
from subsim_ray.findings.stops import in_words
from subsim_ray.method.metrics import constant_summaries
from subsim_ray.model.distances import FITTED
from subsim_ray.model.layout import show_params
from subsim_ray.model.spelling import listed
from subsim_ray.model.types import Ints
from subsim_ray.stats.determinism import looks_deterministic
from subsim_ray.store.description import Description

AMPLE_ESS = 200
_DEEP = math.log(1e-3)  # The log evidence below which a collapse is looked for.
_MOST_NAMES = 10
# Bounds on the cost of a check. These are judgements.
_MOST_VALUES, _FEWEST_ROWS, _MOST_COLUMNS = 5_000_000, 100, 2000


def cost_facts(result: Findings) -> dict[str, str]:
    """The facts that every method reports."""
    cost = f"{result.n_simulations:,} ({result.n_failed:,} failed"
    cost += f", {result.n_unused:,} unused)" if result.n_unused else ")"
    because = in_words(reason := result.stop_reason).because
    return reuse_facts(result) | {
        "simulations": cost + counted(len(result.chain_levels), "level"),
        "stopped": f"{reason} ({because})" if because else reason,
        "seed": str(result.seed),
    }


def counted(count: int, what: str) -> str:
    """A further item of a list, as in ", 3 levels"; nothing for a count of 0."""
    return f", {count} {what}{'s' * (count > 1)}" if count else ""


def run_warnings(result: Findings, effect: str | None) -> Iterator[str]:
    """What went wrong with the run itself, whatever its method. `effect` is that of failures."""
    run = result.run
    if run.damaged:
        yield (
            f"The checkpoint {run.damaged} is damaged or of another run, so this is an earlier "
            "stage's result. Run the same again to rebuild it from the journal."
        )
    if run.status.state != "finished":
        cure = "" if run.status.state == "running" else " Run the same again to go on."
        yield f"The run is not finished ({run.status.state}): this is the result so far.{cure}"
    yield from run.manifest.change_warnings()
    if result.n_failed and effect is not None:
        reasons = Counter(message.partition("\n")[0] for message in run.failures)
        first = result.failures[0]
        yield (
            f"{result.n_failed:,} of {result.n_simulations:,} simulations failed "
            f"({result.n_failed / result.n_simulations:.1%}). {effect} Most often: "
            f"{reasons.most_common(1)[0][0][:200].rstrip('.')}. The first was at "
            f"{show_params(first.params)[:200]}."
        )


def posterior_warnings(result: Findings, trusted_ess: float) -> Iterator[str]:
    """What can be wrong with a posterior, however it was sampled."""
    problem = result.run.manifest.problem
    fitted = result.is_abc and problem.distance in FITTED
    if fitted and (constant := constant_summaries(result.run.history)).any():
        names = summary_names(problem, np.flatnonzero(constant))
        yield (
            f"Summary {names} (counting from 0) was constant over the draws from the prior, so "
            "it has no scale. It is left out if it equals the data, and otherwise measured by its "
            "gap from them. Remove it, or scale it yourself in a distance function."
        )
    if is_collapsing(result):
        yield (
            "The simulator looks deterministic, so the levels close in on the best fit, and the "
            "spread shows only how far they went, not how certain the parameters are. State the "
            "measurement error with noise=, such as subsim_ray.noise.Gaussian(sd). If it is meant "
            "to be random, look for a fixed seed in it."
        )
    ess = result.moments.ess
    if result.run.history.stages and ess.min() < trusted_ess:
        yield (
            f"The effective sample size is only {ess.min():.0f} (for "
            f"{result.layout.labels[int(np.argmin(ess))]}), so the spread and quantiles are rough."
        )


def is_collapsing(result: Findings) -> bool:
    """Whether the tolerance, and no noise of the simulator's, is all that sets the spread."""
    if not result.is_abc or not result.log_evidence < _DEEP:
        return False
    return not _is_stated(result) and nearest_look_deterministic(result)


def tolerance_is_error(result: Findings) -> bool:
    """Whether the user has given a tolerance as the measurement error of a deterministic solver."""
    return result.is_abc and _is_stated(result) and nearest_look_deterministic(result)


def _is_stated(result: Findings) -> bool:
    """A tolerance well above the best fit is the user's own statement of the error."""
    asked = result.run.status.goal.tolerance
    reached = asked is not None and result.tolerance <= asked
    return reached and result.distances.min(initial=np.inf) < 0.8 * (asked or 0.0)


def nearest_look_deterministic(result: Findings) -> bool:
    table = result.run.history.table
    nearest = np.argsort(table.distance)[: max(3 * table.u.shape[1], 100)]
    nearest = nearest[~table.failed[nearest]]
    stride = table.summary.shape[1] // _MOST_COLUMNS + 1
    return looks_deterministic(table.u[nearest], table.summary[nearest, ::stride])


def affordable(result: Findings, rows: int) -> int:
    """How many of the simulations that it wants a check may look at: fewer if they are long."""
    return min(rows, max(_MOST_VALUES // len(result.run.manifest.problem.observed), _FEWEST_ROWS))


def nearest_rows(result: Findings, fewest: int, most: int) -> Ints:
    """The simulations within the tolerance, topped up to `fewest` or evenly thinned to `most`."""
    distances = result.run.history.table.distance
    within = max(int(np.sum(distances <= result.tolerance)), fewest)
    rows = np.argsort(distances, kind="stable")[:within]
    return rows[distances[rows] < np.inf][:: within // affordable(result, most) + 1]


def parameter_names(result: Findings, columns: Ints) -> str:
    return listed(np.array(result.layout.labels)[columns].tolist(), _MOST_NAMES)


def summary_names(problem: Description, columns: Ints) -> str:
    """Columns of the flat summary, by their places in the observed one."""
    shape = problem.observed_shape
    places = np.delete(np.arange(math.prod(shape)), problem.missing)[columns[:_MOST_NAMES]]
    names = [str(list(map(int, np.unravel_index(p, shape)))) for p in places]
    return listed(names, _MOST_NAMES, len(columns))


def posterior_worth(result: Findings) -> tuple[str, bool]:
    """The precision of a posterior in words, and whether it is poor."""
    ess, sentences = float(result.moments.ess.min()), []
    if np.isfinite(result.moments.error).all():
        sentences.append(
            f"The samples are worth at least {ess:,.0f} independent ones, so every mean is known "
            f"to within {1.96 / math.sqrt(ess):.2g} posterior sd (95%)."
        )
    if ess < LOW_ESS:
        sentences.append("With so few, the spread and quantiles are rough.")
    if math.isfinite(error := result.log_evidence_se) and 0 < error < 10:
        sentences.append(f"The evidence is known to within {_margin(error)}.")
    if result.is_abc and result.tolerance > 0 and not result.adjustment:
        sentences.append(
            f"This is the posterior at tolerance {result.tolerance:.4g}, which is usually wider "
            "than the exact one."
        )
    sentences.append("The checks can find a gross misfit, but cannot show that the model is right.")
    return " ".join(sentences), ess < AMPLE_ESS


def _margin(log_error: float) -> str:
    """A 95% margin, from the standard error of a logarithm."""
    factor = math.exp(1.96 * log_error)
    return f"a factor of {factor:.2g}" if factor > 1.3 else f"{100 * (factor - 1):.2g}%"
