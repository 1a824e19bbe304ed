"""What a refined run reports: the independent draws and the chains, each for what it is worth."""

import math
from dataclasses import replace

import numpy as np

from subsim_ray.method.records import History, Population, Stage
from subsim_ray.method.refine.final_chains import chained_pool
from subsim_ray.method.refine.importance import evidence_error
from subsim_ray.method.refine.samples import (
    Aim,
    Pool,
    Target,
    credit,
    drawn_pool,
    level_evidence_error,
)
from subsim_ray.model.types import Floats
from subsim_ray.stats.moments import moments
from subsim_ray.stats.weights import kish_ess, summed, tail_shape

_LEAST_SHARE = 0.15
_ENOUGH_TO_SHOW = 25.0
_NEGLIGIBLE = 1e-12


def answered(history: History, stage: Stage, aim: Aim) -> Stage:
    """A new stage of the refinement, with the population that the run now amounts to.

    That is of the aim's target if there are samples enough, and otherwise of a wider one.
    """
    history = History((*history.stages, stage), history.table)
    drawn, chained = drawn_pool(history), chained_pool(history, aim.target)

    def size_of(target: Target) -> float:
        states = summed(chained.rows, chained.weights(target))
        return max(kish_ess(drawn.weights(target)), kish_ess(states) / 4)

    target = aim.target
    if size_of(target) < aim.least:
        wider = Aim(target, max(aim.least, _ENOUGH_TO_SHOW))
        target = wider.nearest(np.append(drawn.distances, chained.distances), size_of)
        chained = chained_pool(history, target)
    weights = drawn.weights(target)
    from_chains = _chain_worth(history, chained, target) * credit(chained, drawn, target)
    sizes = np.array([_trusted_worth(weights), from_chains])
    if not sizes.any():
        sizes[0] = 1.0
    # A minor part adds little, and its own errors are the least reliable.
    shares = np.where(sizes >= _LEAST_SHARE * sizes.sum(), sizes, 0.0)
    shares /= shares.sum()

    evidences = []
    if shares[0]:
        evidences.append((drawn.log_evidence(target), evidence_error(history, weights)))
    if shares[1] and not (shares[0] and _trusted_worth(weights) > 100):
        error = level_evidence_error(history, chained, target)
        evidences.append((chained.log_evidence(target), error))
    log_evidence, error = _combined(evidences)
    if not target.power:  # It is a probability.
        log_evidence = min(log_evidence, 0.0)
        if history.table.distance.max() <= target.tolerance:
            log_evidence = error = 0.0
    both = Pool.joined([drawn, replace(chained, groups=chained.groups + len(history.table))])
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
    info = {
        "ess": float(found.ess.min()),
        "drawn_share": float(shares[0]),
        "tail_shape": tail_shape(np.where(weights > _NEGLIGIBLE, weights, 0.0)),
    }
    return replace(stage, population=population, info=stage.info | info)


def _chain_worth(history: History, chained: Pool, target: Target) -> float:
    """The effective size of the chains' states, for a typical parameter."""
    weights = chained.weights(target)
    kept = np.flatnonzero(weights > _NEGLIGIBLE)
    # Without a level they are the draws of level 0, which the drawn pool holds already.
    if not len(kept) or not history.table.stage[chained.rows[kept]].any():
        return 0.0
    found = moments(history.table.u[chained.rows[kept]], weights[kept], chained.groups[kept])
    return min(1 / float(np.mean(1 / found.ess)), kish_ess(summed(chained.rows, weights)))


def _trusted_worth(weights: Floats) -> float:
    """Kish's size flatters weights that rest on a few of many draws: worse ones are yet unseen."""
    size = kish_ess(weights)
    return size * min(1.0, size / min(30.0, np.count_nonzero(weights) / 2)) ** 2 if size else 0.0


def _combined(estimates: list[tuple[float, float]]) -> tuple[float, float]:
    """Independent estimates with their errors, weighted by their precision."""
    values, errors = np.array(estimates).T
    if not errors.all():
        return float(values[np.argmin(errors)]), 0.0
    precision = errors**-2
    return float(precision @ values / precision.sum()), 1 / math.sqrt(precision.sum())
