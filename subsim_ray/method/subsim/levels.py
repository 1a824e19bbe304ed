"""What the levels found, and what they say at any tolerance."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from subsim_ray.method.chains import ChainStage
from subsim_ray.method.records import History, Population, Stage
from subsim_ray.model.types import Floats, Ints
from subsim_ray.stats import genealogy
from subsim_ray.stats.weights import equal_weights


@dataclass(frozen=True, eq=False)
class PriorStage(Stage):
    """Level 0."""

    kind: ClassVar[str] = "prior"
    log_mass: ClassVar[float] = 0.0
    states: Ints
    """Rows of the table: one line a draw, failed ones too."""

    @property
    def parents(self) -> Ints:
        """Each draw is its own."""
        return np.arange(len(self.states))


@dataclass(frozen=True, eq=False)
class LevelStage(ChainStage):
    """A conditional level."""

    kind: ClassVar[str] = "level"
    states: Ints
    """Rows of the table: one line a chain."""
    parents: Ints
    """For each chain, its seed's place in the flat states of the level before."""
    fraction: float
    """The share of the level before that lay within this one's tolerance."""
    factor: float
    """The steps' length, as a multiple of the seeds' spread."""
    ancestors: float
    """The effective number of draws of level 0 that the states descend from."""

    @property
    def log_mass(self) -> float:
        """The log of the share of the prior that the states stand for."""
        return self.population.log_evidence


def level_stages(history: History) -> list[PriorStage | LevelStage]:
    """Level 0 and the conditional levels."""
    return [*history.of(PriorStage), *history.of(LevelStage)]


def last_distances(history: History) -> Floats:
    """The distances of the last level's flat states."""
    return history.table.distance[level_stages(history)[-1].states.ravel()]


def enclosing_levels(history: History, tolerance: float) -> list[PriorStage | LevelStage]:
    """The levels down to the deepest that holds all of a tolerance's region."""
    first, *others = level_stages(history)
    return [first, *(level for level in others if level.population.tolerance >= tolerance)]


def levels_within(history: History, tolerance: float) -> Population:
    """The answer at a tolerance, counted in the deepest level that encloses it."""
    levels = enclosing_levels(history, tolerance)
    last = levels[-1].population
    if len(levels) > 1 and last.tolerance == tolerance:
        return last
    states = levels[-1].states.ravel()
    places = np.flatnonzero(history.table.distance[states] <= tolerance)
    if not len(places):
        return Population(places, equal_weights(0), places, tolerance, -math.inf, math.nan)
    return Population(
        rows=states[places],
        weights=equal_weights(len(places)),
        groups=genealogy.oldest_families(genealogy.lineage(levels, places)),
        tolerance=tolerance,
        log_evidence=levels[-1].log_mass + math.log(len(places) / len(states)),
        log_evidence_se=genealogy.log_evidence_error(levels, places),
    )


def log_evidence_sd(history: History, tolerance: float) -> float:
    """The spread of `levels_within`'s log evidence, without the allowances of its stated error."""
    first, *others = enclosing_levels(history, tolerance)
    levels = [first, *(level for level in others if level.population.tolerance > tolerance)]
    places = np.flatnonzero(history.table.distance[levels[-1].states.ravel()] <= tolerance)
    return math.sqrt(genealogy.log_evidence_variance(levels, places)) if len(places) else math.nan
