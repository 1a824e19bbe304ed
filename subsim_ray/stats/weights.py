"""Importance weights: their effective sample size, their tail, and resampling by them."""

import math

import numpy as np

from subsim_ray.model.types import Floats, Ints


def equal_weights(count: int) -> Floats:
    return np.full(count, 1 / max(count, 1))


def kish_ess(weights: Floats) -> float:
    """Kish's effective sample size, 1 / Σ w², of weights that sum to 1; 0 if all are 0."""
    return 1 / float(weights @ weights) if weights.any() else 0.0


def summed(places: Ints, weights: Floats, size: int = 0) -> Floats:
    """The total weight of each index in `places`, in an array of at least `size` entries."""
    return np.asarray(np.bincount(places, weights, size), dtype=float)


def log_sum_exp(values: Floats, axis: int = 0) -> Floats:
    """log(sum(exp(values))) along `axis`, without overflow."""
    top = values.max(axis=axis, keepdims=True)
    top = np.where(np.isfinite(top), top, 0.0)
    with np.errstate(divide="ignore"):
        total: Floats = np.log(np.exp(values - top).sum(axis=axis)) + top.squeeze(axis)
    return total


def pick(log_weights: Floats, uniforms: Floats) -> Ints:
    """Categorical draws along the first axis, by inverting the weights' CDF at `uniforms`."""
    edges = np.cumsum(np.exp(log_weights - log_sum_exp(log_weights)), axis=0)
    places: Ints = (edges[:-1] <= uniforms).sum(axis=0)
    return places


def resample(weights: Floats, n: int, rng: np.random.Generator) -> Ints:
    """Systematic resampling: `n` indices in rising order, each about n × its weight times."""
    edges = np.cumsum(weights)
    marks: Floats = (np.arange(n) + rng.random()) / n * edges[-1]
    return np.searchsorted(edges[:-1], marks, "right")


def tail_shape(weights: Floats) -> float | None:
    """The Pareto shape of the largest weights (Zhang and Stephens, 2009), if they are enough.

    Above 0.7, averages converge too slowly for their errors to hold (Vehtari and others, 2024).
    """
    ranked = np.sort(weights[weights > 0])
    count = int(min(len(ranked) / 5, 3 * math.sqrt(len(ranked))))
    if count < 5:
        return None
    excess = ranked[-count:] / ranked[-count - 1] - 1
    quartile = excess[int(count / 4 + 0.5) - 1]
    if quartile < 1e-9:
        return None
    points = 30 + int(math.sqrt(count))
    rates = 1 / excess[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
    fits = count * (np.log(-rates / shapes) - shapes - 1)
    rate = np.average(rates, weights=np.exp(fits - fits.max()))
    return float((count * np.log1p(-rate * excess).mean() + 5) / (count + 10))
