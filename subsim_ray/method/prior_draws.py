"""Independent draws from the prior, restricted to the constraint."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from subsim_ray.method.records import History, Population, Stage
from subsim_ray.model.errors import InputError
from subsim_ray.model.problem import Problem
from subsim_ray.model.types import Bools, Floats
from subsim_ray.stats.weights import equal_weights

_PATIENCE = 100_000
_MOST_ATTEMPTS = 1000  # for each draw that meets the constraint


@dataclass(frozen=True, eq=False)
class DrawsStage(Stage):
    """A batch of independent draws. Its population is those of all batches that were kept."""

    kind: ClassVar[str] = "draws"
    asked: float | None = None
    """The tolerance that they were kept by."""
    n_closest: int | None = None
    """How many were kept, if there was no tolerance."""


def allowed(problem: Problem, u: Floats) -> Bools:
    """Which rows of normal scores meet the constraint. It costs no simulation."""
    if problem.constraint is None:
        return np.ones(len(u), dtype=bool)
    return np.array([problem.allows(values) for values in problem.prior.values(u)], dtype=bool)


def draw_prior(problem: Problem, count: int, rng: np.random.Generator) -> Floats:
    """`count` rows of normal scores that meet the constraint."""
    batches, found, tried = [], 0, 0
    while found < count:
        size = count if problem.constraint is None else max(count - found, 100)
        u = rng.standard_normal((size, problem.prior.dimension))
        batches.append(u[allowed(problem, u)])
        found, tried = found + len(batches[-1]), tried + size
        if tried >= _PATIENCE and found < tried / 10_000:
            raise InputError(
                f"The constraint holds for {found} of {tried:,} draws from the prior, which is too "
                "few to sample. Narrow the prior to the region, or state it as conditional priors."
            )
    return np.concatenate(batches)[:count]


def constraint_trials(problem: Problem, wanted: int, rng: np.random.Generator) -> tuple[int, int]:
    """How many draws from the prior meet the constraint, and of how many: it costs no call."""
    if problem.constraint is None:
        return wanted, wanted
    met = tried = 0
    while met < wanted and tried < _MOST_ATTEMPTS * wanted:
        met += int(allowed(problem, rng.standard_normal((wanted, problem.prior.dimension))).sum())
        tried += wanted
    return met, tried


def prior_population(history: History) -> Population:
    """The answer that draws from the prior give: those of them that have a distance."""
    distances = history.table.distance
    rows = np.flatnonzero(distances < np.inf)
    share = len(rows) / max(len(distances), 1)
    return Population(
        rows=rows,
        weights=equal_weights(len(rows)),
        groups=rows,
        tolerance=float(distances[rows].max()) if len(rows) else np.inf,
        log_evidence=float(np.log(share)) if share else np.nan,
        log_evidence_se=float(np.sqrt((1 - share) / len(rows))) if share else np.nan,
    )
