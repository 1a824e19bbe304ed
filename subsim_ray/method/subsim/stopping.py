"""When the descent ends. The engine adds the limits on simulations and time."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from subsim_ray.method.machine import Limits
from subsim_ray.method.records import History, Stage
from subsim_ray.model.layout import Layout
from subsim_ray.model.types import Params
from subsim_ray.stats.moments import moments

Quantity: TypeAlias = Callable[[Params], float]

MAX_LEVELS = 20


def squared_norm(params: Params) -> float:
    """The paper's quantity of interest, h(θ) = ‖θ‖²."""
    return float(sum(np.sum(np.square(value)) for value in params.values()))


def too_few_moves(level: Stage, goal: Limits) -> bool:
    """Whether a further level would mostly breed copies.

    Below about 15% a level no longer pays. A tolerance that the user asked for is pursued
    until next to nothing moves.
    """
    least = goal.min_acceptance
    if least is None:
        least = 0.15 if goal.tolerance is None else 0.01
    return bool(level.info.get("acceptance_rate", 1.0) < least)


def is_stable(
    quantity: Quantity, levels: Sequence[Stage], history: History, layout: Layout
) -> bool:
    """Whether the mean of h(θ) has moved by no more than its error, twice running.

    Once is not enough: the mean may just be passing a turning point.
    """
    if len(levels) < 3:
        return False
    found = []
    for level in levels[-3:]:
        population = level.population
        rows = history.table.values[population.rows]
        h = np.array([[quantity(layout.params(values))] for values in rows], dtype=float)
        found.append(moments(h, population.weights, population.groups))
    return all(
        abs(after.mean[0] - before.mean[0]) <= 1.96 * np.hypot(after.error[0], before.error[0])
        for before, after in pairwise(found)
    )
