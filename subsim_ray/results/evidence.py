"""A run's evidence at tolerances other than its own."""

import math

import numpy as np

from subsim_ray.method.refine import importance
from subsim_ray.method.refine.samples import Target, drawn_pool
from subsim_ray.method.rejection import accepted
from subsim_ray.method.subsim.evidence import levels_within
from subsim_ray.results.result import Result


def evidence_at(result: Result, tolerance: float) -> tuple[float, float]:
    """log P(distance <= tolerance) and its standard error: -inf and NaN if nothing lies within."""
    history = result.run.history
    if not history.stages:
        return -math.inf, math.nan
    if batches := len(history.of_kind("draws")):
        found = accepted(history.table.distance[history.table.stage < batches], tolerance)
        return found.log_evidence, found.log_evidence_se
    if tolerance == result.tolerance:
        return result.log_evidence, result.log_evidence_se
    found = levels_within(history, tolerance)
    estimates = [(found.log_evidence, found.log_evidence_se)]
    if history.of_kind("round"):
        pool, target = drawn_pool(history), Target(tolerance)
        if (weights := pool.weights(target)).any():
            error = importance.evidence_error(history, weights)
            estimates.append((pool.log_evidence(target), error))
    return min(estimates, key=lambda estimate: np.nan_to_num(estimate[1], nan=np.inf))
