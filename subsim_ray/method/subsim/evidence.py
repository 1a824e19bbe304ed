"""What the levels say at any tolerance, and not only at their own."""

import math

import numpy as np

from subsim_ray.method.records import History, Population, Stage
from subsim_ray.method.subsim import ancestry
from subsim_ray.method.subsim.levels import level_stages
from subsim_ray.stats.weights import equal_weights


def enclosing_levels(history: History, tolerance: float) -> list[Stage]:
    """The levels down to the deepest that holds all of a tolerance's region."""
    first, *others = level_stages(history)
    return [first, *(level for level in others if level.population.tolerance >= tolerance)]


def levels_within(history: History, tolerance: float) -> Population:
    """The answer at a tolerance, counted in the deepest level that encloses it."""
    levels = enclosing_levels(history, tolerance)
    last = levels[-1].population
    if len(levels) > 1 and last.tolerance == tolerance:
        return last
    states = levels[-1].arrays["states"].ravel()
    places = np.flatnonzero(history.table.distance[states] <= tolerance)
    if not len(places):
        return Population(places, equal_weights(0), places, tolerance, -math.inf, math.nan)
    log_before = last.log_evidence if len(levels) > 1 else 0.0
    return Population(
        rows=states[places],
        weights=equal_weights(len(places)),
        groups=ancestry.oldest_families(ancestry.lineage(levels, places)),
        tolerance=tolerance,
        log_evidence=log_before + math.log(len(places) / len(states)),
        log_evidence_se=math.sqrt(ancestry.log_evidence_variance(levels, places)),
    )
