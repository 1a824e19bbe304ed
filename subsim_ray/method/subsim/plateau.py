"""Why a level accepted few moves: the simulator's noise, or a region that is hard to move in.

Only noise is a reason to end the descent. Otherwise a lower tolerance gives another posterior.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from subsim_ray.method.machine import Draws
from subsim_ray.method.records import History, Stage
from subsim_ray.method.subsim.levels import LevelStage, last_distances
from subsim_ray.model.types import Floats
from subsim_ray.stats.moments import quantiles
from subsim_ray.stats.weights import equal_weights

_REPEATS = 12  # Where a quarter would hit, more than half of them do so about one time in 70.
_INNER = 0.2  # The share of the samples that gives the pace.
_IMPROBABLE = 1e-3


@dataclass(frozen=True, eq=False)
class RepeatsStage(Stage):
    """Some of the last level's states, simulated again. The population stays that level's."""

    kind: ClassVar[str] = "repeats"
    hit_rate: float
    """The share that lay within the level's tolerance again."""
    identical: bool
    """Whether all gave the very same summary again."""


@dataclass(frozen=True, eq=False)
class Repeats(Draws):
    kind: ClassVar[str] = "repeats"
    lasting: ClassVar[bool] = False
    rows: tuple[int, ...]

    def finish(self, history: History) -> RepeatsStage:
        table, population = history.table, history.of(LevelStage)[-1].population
        new = history.latest_rows()
        rate = float(np.mean(table.distance[new] <= population.tolerance))
        same = np.array_equal(table.summary[new], table.summary[list(self.rows)])
        return RepeatsStage(population, rate, same)


def repeats(history: History, most: int) -> Repeats:
    states = history.of(LevelStage)[-1].states.ravel()
    rows = states[np.linspace(0, len(states) - 1, min(_REPEATS, most)).astype(int)]
    return Repeats("test of the noise", None, history.table.u[rows], tuple(rows.tolist()))


def data_still_speak(history: History) -> bool | None:
    """Whether the descent should go on; None until `repeats` has been run to find out."""
    distances = last_distances(history)
    if lie_far_inside(distances, equal_weights(len(distances))) or any(
        each.identical for each in history.of(RepeatsStage)
    ):
        return True
    since = history.stages[history.stages.index(history.of(LevelStage)[-1]) :]
    tests = [stage for stage in since if isinstance(stage, RepeatsStage)]
    # Side rounds come after the next step of the descent, so they never stand here.
    return None if len(since) == 1 else any(test.hit_rate > 0.5 for test in tests)


def lie_far_inside(distances: Floats, weights: Floats) -> bool:
    """Whether the best samples lie much further inside than the others lead one to expect."""
    top, below = distances.max(), distances[distances < distances.max()]
    if not len(below):
        return False
    bound = min(quantiles(distances[:, None], weights, [_INNER]).item(), below.max())
    # The chance of the best, were the share within to go on falling at this pace.
    inner = max(weights[distances <= bound].sum(), _INNER)
    chance = inner ** ((top - below.min()) / (top - bound))
    return bool(len(np.unique(distances)) * chance < _IMPROBABLE)
