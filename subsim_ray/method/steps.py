"""How far a chain steps: from the seeds' spread by default, or as the user says."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from subsim_ray.method.chains import Kernel
from subsim_ray.model.layout import Layout
from subsim_ray.model.types import Floats, Ints
from subsim_ray.stats.genealogy import effective_families
from subsim_ray.stats.shrinkage import shrinkage

Step: TypeAlias = str | float | Sequence[float] | Mapping[str, float | Sequence[float]]

FOLDS = 5
FILLING_RATE = 0.5
"""The acceptance rate for levels that are the answer: short chains breed copies below it."""
EXPLORING_RATE = 0.35
"""That for chains that have to find a region, or are long, and gain more from long steps."""
NOISY_FLOOR = 0.6
"""Noise caps the acceptance rate, so chasing a target rate would shrink the step to nothing."""
DETERMINISTIC_FLOOR = 0.02


@dataclass(frozen=True)
class Survivors:
    """The states that steps are fitted to, such as those within the next tolerance."""

    u: Floats
    values: Floats
    families: Ints
    """States of one family share a recent ancestor."""


def adapted_factor(
    factor: float,
    acceptance: float,
    floor: float,
    aim: float = EXPLORING_RATE,
    gain: float = 2.5,
    cap: float = 4.0,
) -> float:
    """The next factor on a step's length: a Robbins-Monro update towards the rate `aim`."""
    return min(max(factor * math.exp(gain * (acceptance - aim)), floor), cap)


def spread_kernels(survivors: Survivors, families: Ints, factor: float) -> list[Kernel]:
    """A kernel for each seed of the given families, fitted to the survivors of other families.

    A step fitted to a chain's own seed would bias the chain, the more so the more dimensions.
    """
    _, folds = np.unique(survivors.families, return_inverse=True)
    fold_of = dict(zip(survivors.families.tolist(), (folds % FOLDS).tolist(), strict=True))
    u = _within_modes(survivors.u)
    kernels = {}
    for fold in set(fold_of.values()):
        others = folds % FOLDS != fold
        if len(np.unique(u[others, 0])) < 3:
            others = np.ones(len(u), dtype=bool)
        kernels[fold] = fit_kernel(u[others], survivors.families[others], factor)
    return [kernels[fold_of[family]] for family in families.tolist()]


def fit_kernel(u: Floats, families: Ints, factor: float) -> Kernel:
    """Steps in proportion to the spread of `u`, along its principal axes if they can be told."""
    dimension = u.shape[1]
    distinct = len(np.unique(u @ np.sqrt(np.arange(1.0, dimension + 1))))
    if distinct < 2:
        return Kernel(np.full(dimension, factor / math.sqrt(dimension)))
    axes = None
    if dimension > 1 and distinct >= 3 * dimension + 3:
        variances, axes = np.linalg.eigh(np.cov(u, rowvar=False))
        # Sample eigenvalues fan out by about this much on the log scale, whatever the truth.
        noise = dimension / math.sqrt(distinct * effective_families(families))
    else:
        variances = u.var(axis=0, ddof=1)
        noise = 2 / effective_families(families)
    variances = _shrunk(np.maximum(variances, 1e-24), noise)
    variances = np.minimum(variances, 1.5)
    # Only directions that the data pin down cost acceptance, so only they shorten the step.
    pinned = float(np.sum(np.maximum(1 - variances, 0) ** 2))
    return Kernel(factor * 2.0 / math.sqrt(max(pinned, 2.0)) * np.sqrt(variances), axes)


def _shrunk(variances: Floats, noise: float) -> Floats:
    """Draw variances towards a common one, as far as chance can explain their differences."""
    logs = np.log(variances)
    pull = float(shrinkage(logs, noise)[0])
    shrunk = np.exp((1 - pull) * logs)
    common = pull * math.log(variances.mean()) if pull == 1 else pull * float(logs.mean())
    return np.asarray(shrunk * math.exp(common))


def _within_modes(u: Floats, depth: int = 3) -> Floats:
    """Lay clearly separate clusters over each other: the gap between modes is not a step size."""
    count = len(u)
    if depth == 0 or count < 12:
        return u
    order = np.argsort(u, axis=0)
    centred = np.take_along_axis(u, order, axis=0) - u.mean(axis=0)
    sizes = np.arange(1, count)[:, None]
    between = np.cumsum(centred, axis=0)[:-1] ** 2 * count / (sizes * (count - sizes))
    explained = between / np.maximum(np.sum(centred**2, axis=0), 1e-300)
    cut, column = np.unravel_index(np.argmax(explained), explained.shape)
    sides = [order[: cut + 1, column], order[cut + 1 :, column]]
    # A cut explains 75% of a uniform's variance, and 93% when modes lie seven sd apart.
    if explained[cut, column] < 0.93 or any(len(np.unique(u[side, column])) < 5 for side in sides):
        return u
    laid = np.empty_like(u)
    for side in sides:
        laid[side] = _within_modes(u[side] - u[side].mean(axis=0), depth - 1)
    return laid


def explicit_kernel(step: Step, level: int, layout: Layout, survivors: Survivors) -> Kernel:
    """The user's steps for a level, turned from the parameters' units into normal scores."""
    steps = np.empty(layout.dimension)
    for parameter in layout:
        by_level = np.atleast_1d(step[parameter.name] if isinstance(step, Mapping) else step)
        steps[parameter.columns] = by_level[min(level, len(by_level)) - 1]
    in_scores, in_units = survivors.u.std(axis=0), survivors.values.std(axis=0)
    varied = np.ptp(survivors.values, axis=0) > 0
    return Kernel(np.divide(steps * in_scores, in_units, out=np.ones_like(steps), where=varied))
