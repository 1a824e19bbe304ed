"""Genealogy-based variance: error bars from the family tree of the samples.

Chains that share an ancestor are correlated, which the paper's γ leaves out. Grouping samples by
their ancestor at level 0 takes it in. A deep run is left with too few such ancestors to estimate a
variance from, so there the groups are those of the earliest level that still has enough.
"""

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from subsim_ray.model.types import Ints
from subsim_ray.stats.moments import student_factor
from subsim_ray.stats.weights import kish_ess

ENOUGH_FAMILIES = 4.0
"""A family is the samples with one ancestor. Fewer effective ones give no usable variance."""


class Generation(Protocol):
    """A level of Subset Simulation, as far as its ancestry goes."""

    @property
    def states(self) -> Ints:
        """The level's samples, one line a chain. At level 0, each draw is a line."""

    @property
    def parents(self) -> Ints:
        """For each chain, the index of its seed in the flattened states of the level before."""


def lineage(levels: Sequence[Generation], places: Ints) -> list[Ints]:
    """For each level, the chain that each of `places` descends from.

    `places` are indices into the last level's flattened states.
    """
    found = []
    for level in reversed(levels):
        chains = places // level.states.shape[1]
        found.append(chains)
        places = level.parents[chains]
    return found[::-1]


def effective_families(groups: Ints) -> float:
    """The effective number of families, 1 / Σ share², given each sample's family."""
    return kish_ess(np.bincount(groups) / len(groups))


def oldest_families(line: Sequence[Ints], enough: float = ENOUGH_FAMILIES) -> Ints:
    """Each sample's ancestor at the earliest level of a `lineage` that has enough families."""
    return next((groups for groups in line if effective_families(groups) >= enough), line[-1])


def log_evidence_variance(levels: Sequence[Generation], survivors: Ints) -> float:
    """The variance of the log evidence, given the places in the last level that survive it.

    With all ancestors in sight this is -log(1 - Σ share²) less the same for N independent draws.
    That telescopes into one term for each level, for the pairs of survivors whose lines meet
    there, and each term can be read from the latest survivors that still have enough families.
    """
    size = levels[0].states.size
    # The seeds of each level stand for the survivors of the one before.
    ends = [level.parents for level in levels[1:]] + [survivors]
    lines = [[*lineage(levels[: last + 1], places), places] for last, places in enumerate(ends)]
    variance = _coalescence(survivors) + math.log1p(-1 / size) if len(survivors) > 1 else 1.0
    for level in range(len(levels)):
        visible = [
            line for line in lines[level:] if effective_families(line[level]) >= ENOUGH_FAMILIES
        ]
        line = visible[-1] if visible else lines[level]
        variance += _coalescence(line[level]) - _coalescence(line[level + 1])
    for line in lines[:-1]:  # A survivor that seeds several chains is where their lines meet.
        variance += _coalescence(line[-1]) - _coalescence(np.arange(len(line[-1])))
    return max(variance, 0.0)


def log_evidence_error(levels: Sequence[Generation], survivors: Ints) -> float:
    """An error of the log evidence of which ±1.96 is a 95% interval, also in a deep run.

    Levels that travel into the prior's tail pass their errors on for longer than their families
    last. So with few ancestors the variance is at least what those show, and is taken to have as
    few degrees of freedom. The logarithm of an unbiased estimate is also low by half its variance.
    """
    variance, ancestors = log_evidence_variance(levels, survivors), lineage(levels, survivors)[0]
    if (families := effective_families(ancestors)) < ENOUGH_FAMILIES:
        variance = max(variance, _coalescence(ancestors))
    return math.sqrt(variance + variance**2 / 4) * student_factor(families)


def _coalescence(groups: Ints) -> float:
    """-log(1 - Σ share²): the variance of the log evidence that this grouping accounts for."""
    shares = np.bincount(groups) / len(groups)
    return -math.log1p(-min(float(shares @ shares), 0.9))
