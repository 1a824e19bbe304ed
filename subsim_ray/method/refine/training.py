"""The target that the next proposal is fitted to, and each simulation's weight in that fit."""

import math

import numpy as np

from subsim_ray.method.chains import TemperedPosterior
from subsim_ray.method.records import History
from subsim_ray.method.refine.records import RefinedStage, RoundStage
from subsim_ray.method.refine.samples import EssTarget, WeightedSample, chain_discount, drawn_sample
from subsim_ray.model.types import Floats
from subsim_ray.stats.weights import kish_ess, summed

_DRAWS_PER_STATE = 0.5  # Distinct states of a chain are still correlated.
_AMPLE_HIT_RATE = 0.35  # Above it, hits show the tails by themselves.
_MOST_NEAR_MISSES = 2.3  # the evidence at the fit's tolerance, over that at the target's


def fitting_target(
    history: History, chained: WeightedSample, aim: EssTarget
) -> tuple[TemperedPosterior, bool]:
    """The narrowest posterior with enough samples to fit to, and whether it is `aim.target`."""
    drawn = drawn_sample(history)
    target = aim.nearest(
        np.append(drawn.distances, chained.distances),
        lambda target: float(training_weights(drawn, chained, target).sum()),
    )
    arrived = target == aim.target
    if target.power or not history.of(RoundStage):
        return target, arrived
    # Where hits are rare, near misses show the posterior's tails long before hits do.
    table = history.table
    latest = table.stage[history.rows_of(RefinedStage)[-1]]
    rate = np.mean(table.distance[table.stage == latest] <= target.tolerance)
    ratio = np.clip(_AMPLE_HIT_RATE / max(float(rate), 1e-3), 1, _MOST_NEAR_MISSES)
    bound = drawn.log_evidence(aim.target if aim.target.tolerance > -math.inf else target)
    order = np.argsort(drawn.distances, kind="stable")
    place = np.searchsorted(np.logaddexp.accumulate(drawn.log_mass[order]), bound + np.log(ratio))
    nearer = drawn.distances < drawn.distances[order[min(int(place), len(order) - 1)]]
    tolerance = float(drawn.distances.max(where=nearer, initial=target.tolerance))
    return TemperedPosterior(tolerance), arrived


def training_weights(
    drawn: WeightedSample, chained: WeightedSample, target: TemperedPosterior
) -> Floats:
    """Each row's weight in the fit, from both samples. The weights sum to their joint ESS."""
    weights = drawn.weights(target)
    # Truncated (Ionides, 2008), so that one heavy draw cannot take the fit over.
    weights = np.minimum(weights, 1 / math.sqrt(max(int(np.sum(weights > 1e-9)), 1)))
    weights /= weights.sum() or 1.0
    size = max(drawn.rows.max(), chained.rows.max()) + 1
    states = summed(chained.rows, chained.weights(target), size)
    discount = chain_discount(chained, drawn, target)
    total: Floats = states * kish_ess(states) * _DRAWS_PER_STATE * discount
    total[drawn.rows] += weights * kish_ess(weights)
    return total
