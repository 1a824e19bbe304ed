"""The posterior against the prior: far out in its tail, or no different from it."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from subsim_ray.findings.checks import parameter_names
from subsim_ray.findings.diagnostics.bounds import hard_bounds
from subsim_ray.findings.record import LOW_ESS, Findings
from subsim_ray.method.prior_draws import DrawsStage, draw_prior
from subsim_ray.method.streams import CHECKING, NO_STAGE, stream
from subsim_ray.method.subsim.levels import PriorStage
from subsim_ray.model.types import Floats
from subsim_ray.stats.moments import moments

# These are judgements. `benchmarks.diagnosis.checks` measures how often they make checks fire.
_LEVEL = 0.002  # for all parameters together
_LEAST_SHRINKAGE = 0.5  # Below it, the estimate of the shrinkage is too noisy to divide by.
_SCORE_WITHOUT_PRIOR = 6.0  # A true value is seldom within a billionth of a bound.
_PRIOR_DRAWS, _FEWEST_DRAWS = 400, 50
_SAME, _MOST_SAME = 0.06, 0.2  # gaps between distribution functions: besides noise, and in all
_KEPT_TAILS = 0.55  # A normal posterior with 0.8 of the prior's sd keeps this share of them.


def in_the_tail(result: Findings) -> Iterator[str]:
    """The data pull a parameter to where its prior has next to no mass.

    If the truth is a draw from the prior, the mean of a normal score has variance 1 - sd². Near a
    hard bound a score is large too, though the prior has nothing against the value.
    """
    found = moments(result.u, result.weights, result.sampled.groups)
    scores = found.mean / np.sqrt(np.maximum(1 - found.sd**2, _LEAST_SHRINKAGE))
    limit = -special.ndtri(_LEVEL / 2 / len(scores))
    if result.prior is None:
        limit, soft = max(limit, _SCORE_WITHOUT_PRIOR), np.zeros(0)
    else:
        hard = ~np.isnan(hard_bounds(result.prior, found.mean))
        scores[np.where(scores > 0, hard[1], hard[0])] = 0
        soft = found.mean[~hard.any(axis=0)]
    if result.run.manifest.problem.constrained:  # Which may itself leave only a tail.
        drawn, soft = result.run.history.table.u[result.run.history.table.stage == 0], soft[:0]
        low, high = drawn.min(axis=0, initial=np.inf), drawn.max(axis=0, initial=-np.inf)
        scores[(low <= found.mean) & (found.mean <= high)] = 0
    columns = np.argsort(-np.abs(scores))[: np.count_nonzero(np.abs(scores) > limit)]
    if len(columns):
        first, labels = columns[0], result.layout.labels
        how = (
            f"{labels[first]} is {result.moments.mean[first]:.4g}, which is as far out in its "
            f"prior as {abs(found.mean[first]):.1f} sd in a normal one"
        )
        how += f", and so on for {parameter_names(result, columns[1:])}" * (len(columns) > 1)
    elif len(soft) > 1 and special.chdtrc(len(soft), soft @ soft) < _LEVEL:
        spread = np.sqrt(np.mean(soft**2))
        how = f"the parameters lie {spread:.2g} times as far from their priors' middle as is usual"
    else:
        return
    yield (
        f"The prior and the data conflict: {how}. So the answer rests on the prior's tail, and "
        "may suit neither. Check the units, and widen or move the prior."
    )


def uninformed(result: Findings) -> Iterator[str]:
    """A note on the parameters whose posterior is their prior."""
    drawn, ess = prior_values(result), result.moments.ess
    if len(drawn) < _FEWEST_DRAWS:
        return
    gaps, kept, outside = [], np.zeros(len(ess)), np.zeros(len(ess))
    edges = np.sort(drawn, axis=0)[np.arange(1, 10) * len(drawn) // 10]
    for edge in edges:
        for below in (np.less, np.less_equal):  # They differ for integers.
            gaps.append(result.weights @ below(result.values, edge) - below(drawn, edge).mean(0))
    for beyond, edge in ((np.less_equal, edges[0]), (np.greater_equal, edges[-1])):
        kept += result.weights @ beyond(result.values, edge)
        outside += beyond(drawn, edge).mean(axis=0)
    noise = np.sqrt(1 / np.maximum(ess, 1) + 1 / len(drawn))
    same = np.abs(gaps).max(axis=0) < np.minimum(_SAME + noise, _MOST_SAME)
    same &= (kept > _KEPT_TAILS * outside) & (ess >= LOW_ESS) & (edges[0] < edges[-1])
    if same.any():
        cure = "a lower tolerance, other summaries or data" if result.is_abc else "other data"
        yield (
            f"The posterior of {parameter_names(result, np.flatnonzero(same))} is much like "
            "the prior, so the figures there say what you assumed, not what was measured. It takes "
            f"{cure} to learn more. See also that the simulator uses every parameter."
        )


def prior_values(result: Findings) -> Floats:
    """The run's own draws from the prior where it has them, since those need no code."""
    history, problem, prior = result.run.history, result.problem, result.prior
    rows = history.rows_of(PriorStage, DrawsStage)[: 10 * _PRIOR_DRAWS]
    if len(rows) >= _FEWEST_DRAWS or prior is None:
        return history.table.values[rows]
    rng = stream(result.seed, NO_STAGE, CHECKING)
    if not result.run.manifest.problem.constrained:
        return prior.values(rng.standard_normal((_PRIOR_DRAWS, prior.dimension)))
    return prior.values(draw_prior(problem, _PRIOR_DRAWS, rng)) if problem else result.values[:0]
