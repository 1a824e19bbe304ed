"""The posterior and evidence of a refined run, combined from its two weighted samples.

Those are the independent draws and the chains' states, which count in proportion to their ESS.
"""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from subsim_ray.method.chains import TemperedPosterior
from subsim_ray.method.machine import Plan
from subsim_ray.method.records import History, Population
from subsim_ray.method.refine.records import RefinedStage, other_modes
from subsim_ray.method.refine.samples import (
    EssTarget,
    WeightedSample,
    chain_discount,
    chained_sample,
    drawn_evidence_error,
    drawn_sample,
)
from subsim_ray.method.subsim.levels import enclosing_levels, levels_within
from subsim_ray.model.types import Floats
from subsim_ray.stats.moments import moments
from subsim_ray.stats.weights import kish_ess, summed, tail_shape

_LEAST_SHARE = 0.15  # A minor part adds little, and its own errors are the least reliable.
_ENOUGH_TO_SHOW = 25.0  # effective samples, for a table and a plot at a tolerance not asked for
_STATES_PER_SAMPLE = 4  # A chain of the usual five states is worth about one draw.
_ENOUGH_FOR_EVIDENCE = 100  # effective draws: an error of 10%, which levels seldom better
_TRUSTED_ESS = 30.0  # The usual rule of thumb for a sample's variance to hold.
_NEGLIGIBLE = 1e-12


@dataclass(frozen=True, eq=False)
class Reweighting(Plan):
    """A plan that weighs all simulations anew. Its subclasses first make some more."""

    kind: ClassVar[str] = "reweighting"
    aim: EssTarget
    asked: float | None

    def finish(self, history: History) -> RefinedStage:
        return combine_estimates(history, replace(self.record(history), asked=self.asked), self.aim)

    def record(self, history: History) -> RefinedStage:
        """The stage's record, whose population `finish` then replaces by the new estimate."""
        return RefinedStage(history.stages[-1].population)


def combine_estimates(history: History, stage: RefinedStage, aim: EssTarget) -> RefinedStage:
    """`stage` with the posterior and the evidence that all simulations so far give.

    They are those of `aim.target` if it has enough effective samples, and else of a wider target.
    """
    history = History((*history.stages, stage), history.table)
    drawn, chained = drawn_sample(history), chained_sample(history, aim.target)

    def size_of(target: TemperedPosterior) -> float:
        states = summed(chained.rows, chained.weights(target))
        return max(kish_ess(drawn.weights(target)), kish_ess(states) / _STATES_PER_SAMPLE)

    target = aim.target
    if size_of(target) < aim.least:
        wider = EssTarget(target, max(aim.least, _ENOUGH_TO_SHOW))
        target = wider.nearest(np.append(drawn.distances, chained.distances), size_of)
        chained = chained_sample(history, target)
    weights = drawn.weights(target)
    from_chains = _chain_ess(history, chained, target) * chain_discount(chained, drawn, target)
    if other_modes(history) and weights.any():  # The chains give modes the weights of chance.
        from_chains = 0.0
    sizes = np.array([_discounted_ess(weights), from_chains])
    if not sizes.any():
        sizes[0] = 1.0
    shares = np.where(sizes >= _LEAST_SHARE * sizes.sum(), sizes, 0.0)
    shares /= shares.sum()

    evidences = []
    if shares[0]:
        evidences.append((drawn.log_evidence(target), drawn_evidence_error(history, weights)))
    if shares[1] and not (shares[0] and _discounted_ess(weights) > _ENOUGH_FOR_EVIDENCE):
        error = _level_evidence_error(history, chained, target)
        evidences.append((chained.log_evidence(target), error))
    log_evidence, error = _inverse_variance_mean(evidences)
    if not target.power:  # It is a probability.
        log_evidence = min(log_evidence, 0.0)
        if history.table.distance.max() <= target.tolerance:
            log_evidence = error = 0.0
    both = WeightedSample.joined(
        [drawn, replace(chained, groups=chained.groups + len(history.table))]
    )
    mixed = np.concatenate([shares[0] * weights, shares[1] * chained.weights(target)])
    kept = np.flatnonzero(mixed > _NEGLIGIBLE)
    population = Population(
        both.rows[kept],
        mixed[kept] / mixed[kept].sum(),
        both.groups[kept],
        target.tolerance,
        log_evidence,
        error,
    )
    found = moments(history.table.values[population.rows], population.weights, population.groups)
    return replace(
        stage,
        population=population,
        ess=float(found.ess.min()),
        drawn_share=float(shares[0]),
        tail_shape=tail_shape(np.where(weights > _NEGLIGIBLE, weights, 0.0)),
    )


def _level_evidence_error(
    history: History, chained: WeightedSample, target: TemperedPosterior
) -> float:
    """The standard error of the levels' estimate of the log evidence of `target`."""
    # With a likelihood, the error is that of the levels down to the posterior's bulk.
    bound = chained.median_distance(target) if target.power else target.tolerance
    nearest = history.table.distance[enclosing_levels(history, bound)[-1].states].min()
    return levels_within(history, max(bound, float(nearest))).log_evidence_se


def _chain_ess(history: History, chained: WeightedSample, target: TemperedPosterior) -> float:
    """The ESS of the chains' states under `target`, as a harmonic mean over the parameters."""
    weights = chained.weights(target)
    kept = np.flatnonzero(weights > _NEGLIGIBLE)
    # Without a level they are the draws of level 0, which the drawn sample holds already.
    if not len(kept) or not history.table.stage[chained.rows[kept]].any():
        return 0.0
    found = moments(history.table.u[chained.rows[kept]], weights[kept], chained.groups[kept])
    return min(1 / float(np.mean(1 / found.ess)), kish_ess(summed(chained.rows, weights)))


def _discounted_ess(weights: Floats) -> float:
    """Kish's ESS, reduced where a few of many draws hold the weight, since it is then too high."""
    size = kish_ess(weights)
    return (
        size * min(1.0, size / min(_TRUSTED_ESS, np.count_nonzero(weights) / 2)) ** 2
        if size
        else 0.0
    )


def _inverse_variance_mean(estimates: list[tuple[float, float]]) -> tuple[float, float]:
    """The inverse-variance weighted mean of independent (value, error) pairs, and its error."""
    values, errors = np.array(estimates).T
    if not errors.all():
        return float(values[np.argmin(errors)]), 0.0
    precision = errors**-2
    return float(precision @ values / precision.sum()), 1 / math.sqrt(precision.sum())
