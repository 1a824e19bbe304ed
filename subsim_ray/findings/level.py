"""One conditional level, as users see it."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subsim_ray.method.records import Population
from subsim_ray.method.solver.guided import OpeningStage
from subsim_ray.method.subsim.algorithm import next_tolerance
from subsim_ray.method.subsim.levels import LevelStage, last_distances, levels_within
from subsim_ray.method.subsim.tuning import TrialStage
from subsim_ray.model.types import Floats
from subsim_ray.stats.moments import gamma, moments, unit_of
from subsim_ray.store.run import Run


@dataclass(frozen=True)
class Level:
    """The record of one conditional level.

    Attributes
    ----------
    probability
        The evidence at this tolerance: the product of the counted fractions so far.
    fraction
        The share of the level before that lay within this tolerance.
    gamma, gamma_h
        The paper's autocorrelation factor, of each parameter and of h(θ) = ‖θ‖². It treats the
        chains as independent, while `ess` allows for those that began at related samples.
    ancestors
        The effective number of draws from the prior that the samples descend from.
    n_simulations
        Those of this level, its tuning included.
    """

    index: int
    tolerance: float
    probability: float
    log_evidence: float
    log_evidence_se: float
    fraction: float
    acceptance_rate: float
    n_chains: int
    n_simulations: int
    n_failed: int
    ancestors: float
    gamma_h: float
    gamma: dict[str, Any] = field(repr=False)
    ess: dict[str, Any] = field(repr=False)
    samples: dict[str, NDArray[Any]] = field(repr=False)
    distances: Floats = field(repr=False)


def levels_of(run: Run) -> list[Level]:
    table = run.history.table
    found: list[Level] = []
    trials: list[int] = []  # Other stages may come between these and their level.
    for number, stage in enumerate(run.history.stages):
        if isinstance(stage, LevelStage):
            own, trials = np.isin(table.stage, [*trials, number]), []
            level = _level(run, stage.population, stage.states.shape[0], stage.fraction)
            found.append(
                replace(
                    level,
                    index=len(found) + 1,
                    acceptance_rate=stage.acceptance_rate,
                    ancestors=stage.ancestors,
                    n_simulations=int(own.sum()),
                    n_failed=int(table.failed[own].sum()),
                )
            )
        elif isinstance(stage, TrialStage):
            trials.append(number)
    return found


def seed_level(run: Run) -> list[Level]:
    """Level 1 as far as level 0 gives it, if the run went on from there without levels."""
    history = run.history
    if not history.of(OpeningStage) or len(history.stages) < 2:
        return []
    distances = last_distances(history)
    n_chains = max(round(run.manifest.settings["p0"] * len(distances)), 1)
    if (tolerance := next_tolerance(distances, n_chains, None)) is None:
        return []
    seeds = levels_within(history, tolerance)
    return [_level(run, seeds, len(seeds.rows), len(seeds.rows) / len(distances))]


def _level(run: Run, population: Population, n_chains: int, fraction: float) -> Level:
    """The figures that follow from the samples alone, as for a first level that made no moves."""
    layout, table = run.manifest.problem.layout, run.history.table
    values = table.values[population.rows]
    chains = values.reshape(n_chains, -1, layout.dimension)
    return Level(
        index=1,
        tolerance=population.tolerance,
        probability=math.exp(population.log_evidence),
        log_evidence=population.log_evidence,
        log_evidence_se=population.log_evidence_se,
        fraction=fraction,
        acceptance_rate=math.nan,
        n_chains=n_chains,
        n_simulations=0,
        n_failed=0,
        ancestors=float(n_chains),
        gamma_h=gamma(np.sum((chains / unit_of(values.ravel())) ** 2, axis=2)),
        gamma=layout.statistics(np.array([gamma(column.T) for column in chains.T])),
        ess=layout.statistics(moments(values, population.weights, population.groups).ess),
        samples=layout.arrays(values),
        distances=table.distance[population.rows],
    )
