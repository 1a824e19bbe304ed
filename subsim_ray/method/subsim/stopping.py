"""When the descent ends. The engine adds the limits on simulations and time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from subsim_ray.method.records import History, Stage
from subsim_ray.method.subsim.algorithm import next_tolerance
from subsim_ray.method.subsim.levels import LevelStage, last_distances, level_stages
from subsim_ray.model.layout import Layout
from subsim_ray.model.types import Params
from subsim_ray.stats.moments import moments

Quantity: TypeAlias = Callable[[Params], float]

MAX_LEVELS = 20
WORTHWHILE_ACCEPTANCE = 0.15
"""Below it, a further level is mostly copies of its seeds."""
LEAST_ACCEPTANCE = 0.01
"""A tolerance that the user asked for is pursued until next to nothing moves."""


def squared_norm(params: Params) -> float:
    """The paper's quantity of interest, h(θ) = ‖θ‖²."""
    return float(sum(np.sum(np.square(value)) for value in params.values()))


@dataclass(frozen=True)
class StopRule:
    """How far a descent goes. None stands for the usual."""

    tolerance: float | None
    max_levels: int | None
    min_acceptance: float | None
    max_simulations: int | None
    data_decide: bool
    """Go below `min_acceptance` while the data still speak. Not if the user has set it."""

    def reason(
        self, history: History, n_chains: int, stable: Quantity | None, layout: Layout
    ) -> str | None:
        """Why there is no further level, if there is none."""
        levels, distances = level_stages(history), last_distances(history)
        if self.tolerance is not None and distances.max() <= self.tolerance:
            return "tolerance"
        if (tolerance := next_tolerance(distances, n_chains, self.tolerance)) is None:
            return "stalled"
        if len(levels) > (MAX_LEVELS if self.max_levels is None else self.max_levels):
            return "levels"
        usual = WORTHWHILE_ACCEPTANCE if self.tolerance is None else LEAST_ACCEPTANCE
        least = usual if self.min_acceptance is None else self.min_acceptance
        rate = levels[-1].acceptance_rate if isinstance(levels[-1], LevelStage) else 1.0
        if tolerance != self.tolerance and rate < least:
            return "acceptance"
        if stable and is_stable(stable, levels, history, layout):
            return "stable"
        # Tuning is not begun for a level that the budget cannot pay for.
        needed = len(history.table) + len(distances) - n_chains
        if self.max_simulations is not None and needed > self.max_simulations:
            return "simulations"
        return None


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
