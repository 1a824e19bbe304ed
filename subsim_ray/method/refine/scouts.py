"""The search for modes that the levels have lost, before importance sampling begins.

Small levels drop a mode by chance, which leaves a trace in the table: a point whose nearest better
one lies far off. If the distance rises between the two (the hill-valley test of Ursem, 1999), a
scout starts there. A scout is a small evolution strategy, which goes downhill until it joins a
known basin, stalls too high, or finds a mode. None of these simulations carries any weight: the
proposals gain a component for each mode, and the importance weights then say what it holds.
"""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy import spatial

from subsim_ray.method.chains import TemperedPosterior
from subsim_ray.method.machine import Draws
from subsim_ray.method.prior_draws import allowed
from subsim_ray.method.records import History, SimulationTable
from subsim_ray.method.refine.records import (
    Scout,
    ScoutStage,
    hills_found,
    is_rugged,
    main_rounds,
    other_modes,
)
from subsim_ray.method.refine.samples import drawn_sample
from subsim_ray.method.subsim.levels import LevelStage
from subsim_ray.model.problem import Problem
from subsim_ray.model.types import Floats, Ints
from subsim_ray.stats import basins
from subsim_ray.stats.mixture import Mixture
from subsim_ray.stats.weights import equal_weights, summed

_APART = 1.5  # A point is tested if it lies this many sd beyond a level's local spread.
_JOINED = 1.5  # A scout within this many sd of a known point has joined that point's basin.
_TESTS = 10  # points in one batch of hill-valley tests
# Three calls on the way, against three repeats at the start: noise alone passes one time in 20.
_ALONG = (0.4, 0.5, 0.6, 0.0, 0.0, 0.0)
_REDRAWN = 0.25  # The share of children with one score drawn afresh, which leads off a plateau.
_POINTS_PER_LEVEL = 80  # This bounds the search's time.
_AT_ONCE = 3  # scouts
_CHILDREN = 4  # for each point that is kept, as a level has with P0 = 0.2
_MEMORY = 0.25  # The share of a scout's covariance that is carried over, against collapse.
_FEWEST_GENERATIONS = 4  # before it is given up: redrawn scores take some dozen tries to tell
_SPARE_GENERATIONS = 6  # beyond the levels that the descent took
_NEGLIGIBLE = 7.0  # A log-likelihood this far below the bulk's adds about 0.1%, volumes being like.
_WIDENING = 2.0  # of a component's variance
# The modes share most of the first round equally. That fades, as the weights show what each holds.
_FIRST_SHARE, _FADING, _LASTING_SHARE = 0.6, 0.7, 0.3


@dataclass(frozen=True, eq=False)
class HillTests(Draws):
    """A plan of hill-valley tests, each between a point and its nearest better one."""

    kind: ClassVar[str] = "hill tests"
    lasting: ClassVar[bool] = False
    scouts: tuple[Scout, ...]
    """A scout for each point, which starts only if the test finds a hill."""
    on_the_way: int
    """How many of a test's simulations lie between the two points. The rest repeat its start."""

    def finish(self, history: History) -> ScoutStage:
        table, new = history.table, history.latest_rows()
        found = np.full(len(self.u), np.inf)  # A place outside the constraint is a hill.
        found[table.chain[new]] = table.distance[new]
        going = tuple(
            scout
            for scout, own in zip(self.scouts, found.reshape(len(self.scouts), -1), strict=True)
            if own[: self.on_the_way].min()
            > own[self.on_the_way :].max(initial=table.distance[scout.start])
        )
        starts = np.append(_tested_rows(history), [scout.start for scout in self.scouts])
        return ScoutStage(history.stages[-1].population, going, other_modes(history), starts)


@dataclass(frozen=True, eq=False)
class Scouting(Draws):
    """A plan of one generation for each of the first few scouts."""

    kind: ClassVar[str] = "scouts"
    lasting: ClassVar[bool] = False
    owners: Ints
    """For each draw, the index of its scout."""
    scouts: tuple[Scout, ...]
    needed: float
    """The distance that a scout has to reach for its basin to count as a mode."""
    exact: bool
    """Whether distances are negative log-likelihoods."""

    def finish(self, history: History) -> ScoutStage:
        table, new = history.table, history.latest_rows()
        count, modes = int(self.owners.max()) + 1, list(other_modes(history))
        moved = [
            _selected(scout, new[self.owners[table.chain[new]] == number], table)
            for number, scout in enumerate(self.scouts[:count])
        ]
        levels, going = _level_rows(history), []
        known = np.concatenate([mode_centres(history), *(mode.rows for mode in modes)])
        most = len(history.of(LevelStage)) + _SPARE_GENERATIONS
        for scout in sorted(moved, key=lambda scout: table.distance[scout.rows[0]]):
            better = levels[table.distance[levels] < table.distance[scout.start]]
            if _has_joined(scout, np.append(known, better), table):
                continue
            known, found = np.append(known, scout.rows), table.distance[scout.rows]
            full = len(found) == _population_size(table) and scout.generation > 1
            depth = np.ptp(found)
            # In a bowl, the points kept span the top 2/d of its depth or more.
            hopeless = full and found[0] - 2 * table.u.shape[1] * depth > self.needed
            ended = scout.generation >= (_FEWEST_GENERATIONS if hopeless else most)
            arrived = full and (depth < 1 if self.exact else found[-1] <= self.needed)
            if (arrived or ended) and found[0] <= self.needed:
                modes.append(scout)
            elif not ended:
                going.append(scout)
        scouts, before = (*going, *self.scouts[count:]), history.stages[-1].population
        return ScoutStage(before, scouts, tuple(modes), _tested_rows(history))


def next_scouting(
    problem: Problem, history: History, bulk: float, rng: np.random.Generator
) -> Draws | None:
    """The next batch of tests or generation of scouts, or None if the search is over.

    `bulk` is the distance within which the known posterior lies.
    """
    table, stages, exact = history.table, history.of(ScoutStage), problem.noise is not None
    label = f"search for other modes {len(stages) + 1}"
    if stages and (scouts := stages[-1].scouts):
        draws = [_offspring(problem, scout, table, rng) for scout in scouts[:_AT_ONCE]]
        owners = np.repeat(np.arange(len(draws)), [len(each) for each in draws])
        needed = bulk + _NEGLIGIBLE * exact
        return Scouting(label, None, np.vstack(draws), owners, scouts, needed, exact)
    # One hill may be noise. After more, or a mode, places are tested until none has one.
    hills = hills_found(history)
    if hills and not (hills[-1] and is_rugged(history)):
        return None
    if not (places := _isolated_points(history)):
        return None
    along = np.array([share for share in _ALONG if share or not exact])[:, None]
    u = np.vstack([table.u[scout.start] - along * scout.gap for scout in places])
    return HillTests(label, None, u, tuple(places), int(np.count_nonzero(along)))


def mode_centres(history: History) -> Ints:
    """The row of the best simulation of each known mode, beginning with the levels' own."""
    levels = _level_rows(history)
    best = levels[history.table.distance[levels].argmin()]
    return np.array([best, *(mode.rows[0] for mode in other_modes(history))])


def mode_mixture(history: History, target: TemperedPosterior) -> tuple[Mixture, float] | None:
    """A normal fitted to the best simulations of each mode, and their share of the next round."""
    if not other_modes(history):
        return None
    table, centres, drawn = history.table, mode_centres(history), drawn_sample(history)
    cells = spatial.distance.cdist(table.u, table.u[centres]).argmin(axis=1)
    means, spreads, held = [], [], summed(cells[drawn.rows], drawn.weights(target), len(centres))
    for cell in range(len(centres)):
        rows = np.flatnonzero(cells == cell)
        if not len(best := _best(rows, table)):  # Two centres at one place.
            best = np.array([centres[cell]])
        # Under a likelihood, nearly all of a bowl's posterior lies within d + 2 of its bottom.
        depth = (table.u.shape[1] + 2) / target.power if target.power else np.inf
        bound = min(target.tolerance, table.distance[best[0]] + depth)
        points = table.u[np.union1d(best, rows[table.distance[rows] <= bound])]
        means.append(points.mean(axis=0))
        spreads.append(_WIDENING * basins.covariance(points))
    weights = _FADING ** len(main_rounds(history)) * equal_weights(len(centres))
    weights = _FIRST_SHARE * weights + _LASTING_SHARE * np.sqrt(held) / (np.sqrt(held).sum() or 1)
    return Mixture.of(weights / weights.sum(), np.array(means), np.array(spreads)), weights.sum()


def _isolated_points(history: History) -> list[Scout]:
    """A scout for each of the points that lie furthest from any better one, the best first."""
    table, seen = history.table, set(_tested_rows(history).tolist())
    # What earlier scouts have found accounts for the places around it.
    rows = np.union1d(_level_rows(history), _thinned(history.rows_of(ScoutStage), table, 500))
    better = rows[basins.nearest_better(table.u[rows], table.distance[rows])]
    found = []
    for level in reversed(_level_states(history)):
        for row in _thinned(level, table, _POINTS_PER_LEVEL).tolist():
            if row not in seen:
                seen.add(row)
                other = table.u[better[np.searchsorted(rows, row)]]
                gap, spread = table.u[row] - other, basins.local_covariance(table.u[level], other)
                found.append((basins.separation(gap[None], spread)[0], row, level, gap))
    apart = [each for each in sorted(found, key=lambda each: -each[0]) if each[0] > _APART]
    # A mode that was lost at once lies within the first level's cloud, but far from better places.
    far = sorted(found, key=lambda each: -float(each[3] @ each[3]))
    chosen = {each[1]: each for each in [*apart[: _TESTS // 2], *far[:_TESTS]]}
    found = sorted([*chosen.values()][:_TESTS], key=lambda each: table.distance[each[1]])
    return [_scout_at(row, level, gap, table) for _, row, level, gap in found]


def _scout_at(row: int, level: Ints, gap: Floats, table: SimulationTable) -> Scout:
    """A new scout, with the level's points near `row`, and steps of about a fifth of `gap`."""
    reach = float(np.linalg.norm(gap))
    near = level[np.linalg.norm(table.u[level] - table.u[row], axis=1) < reach / 2]
    spread = np.eye(len(gap)) * reach**2 / (25 * len(gap))
    if len(near) > len(gap) + 1:
        spread = _MEMORY * spread + basins.covariance(table.u[near])
    return Scout(row, gap, _best(near, table), spread, 0)


def _offspring(
    problem: Problem, scout: Scout, table: SimulationTable, rng: np.random.Generator
) -> Floats:
    """The next points for a scout to simulate: normal mutations of its population."""
    count, root = _CHILDREN * _population_size(table), np.linalg.cholesky(scout.spread)
    parents = table.u[rng.choice(scout.rows, 20 * count)]
    u = parents + rng.standard_normal(parents.shape) @ root.T
    # Metropolis on the prior costs no simulation, and holds what the data do not.
    kept = 2 * rng.standard_exponential(len(u)) > np.sum(u**2 - parents**2, axis=1)
    redrawn = np.flatnonzero(rng.random(len(u)) < _REDRAWN * (u.shape[1] > 1))
    u[redrawn, rng.integers(u.shape[1], size=len(redrawn))] = rng.standard_normal(len(redrawn))
    kept &= (u - table.u[scout.start] + scout.gap / 2) @ scout.gap > 0
    found: Floats = u[kept][allowed(problem, u[kept])][:count]
    return found if len(found) else parents[:1]


def _selected(scout: Scout, new: Ints, table: SimulationTable) -> Scout:
    """The scout after selection among its old and `new` rows, with its covariance adapted."""
    rows = _best(np.append(scout.rows, new), table)
    spread = _MEMORY * scout.spread
    if len(rows) > 1:
        spread = spread + basins.covariance(table.u[rows])
    return replace(scout, rows=rows, spread=spread, generation=scout.generation + 1)


def _has_joined(scout: Scout, known: Ints, table: SimulationTable) -> bool:
    gaps = table.u[np.setdiff1d(known, scout.rows)] - table.u[scout.rows[0]]
    return bool(basins.separation(gaps, scout.spread).min(initial=math.inf) < _JOINED)


def _population_size(table: SimulationTable) -> int:
    """The size of a scout's population, 2d + 2, which is enough for a covariance."""
    return int(2 * table.u.shape[1] + 2)


def _best(rows: Ints, table: SimulationTable) -> Ints:
    rows = rows[table.distance[rows] < np.inf]
    return rows[np.argsort(table.distance[rows], kind="stable")[: _population_size(table)]]


def _tested_rows(history: History) -> Ints:
    stages = history.of(ScoutStage)
    return stages[-1].starts if stages else np.zeros(0, dtype=np.int64)


def _level_states(history: History) -> list[Ints]:
    """The distinct states of each conditional level."""
    return [np.unique(level.states) for level in history.of(LevelStage)]


def _level_rows(history: History) -> Ints:
    thinned = [
        _thinned(cloud, history.table, _POINTS_PER_LEVEL) for cloud in _level_states(history)
    ]
    return np.unique(np.concatenate(thinned))


def _thinned(rows: Ints, table: SimulationTable, count: int) -> Ints:
    """At most `count` of `rows`, evenly spaced in rank of distance from the best on."""
    rows = rows[table.distance[rows] < np.inf]
    return rows[np.argsort(table.distance[rows], kind="stable")[:: len(rows) // count + 1]]
