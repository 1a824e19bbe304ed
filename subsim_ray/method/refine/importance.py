"""Rounds of importance sampling, each draw weighted against the mixture of all proposals."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from subsim_ray.method.machine import Draw, draws
from subsim_ray.method.prior_draws import allowed
from subsim_ray.method.records import History, Stage
from subsim_ray.method.refine.proposal import FOLDS, Guide, Proposal, fit_proposals, log_prior
from subsim_ray.method.refine.samples import Pool, Target, drawn_pool
from subsim_ray.method.refine.training import guiding_weights
from subsim_ray.model.problem import Problem
from subsim_ray.model.types import Floats, Ints
from subsim_ray.stats.weights import kish_ess

_FARTHEST_SCORE = 37.0  # Beyond it the prior's tail underflows, and a quantile is infinite.
_MOST_ATTEMPTS = 1000  # for each draw that meets the constraint


@dataclass(frozen=True)
class Round:
    """Independent draws, from one proposal for each fold."""

    jobs: Sequence[Draw]
    target: Target
    """What the proposals were fitted to."""
    proposals: Sequence[Proposal]
    attempts: list[int]
    """For each fold, its draws and those that were dropped, or excluded, at no cost."""
    constraint_trials: tuple[int, int]
    """How many draws from the prior met the constraint, and of how many, in all rounds."""

    def record(self, history: History) -> Stage:
        """The stage, still with the population of the one before."""
        table, before, new = history.table, drawn_pool(history), history.latest_rows()
        rounds = history.of_kind("round")
        arrays = {
            name: array
            for fold, proposal in enumerate(self.proposals)
            for name, array in proposal.arrays(f"proposal{fold}").items()
        }
        info: dict[str, Any] = {
            "attempts": self.attempts,
            "constraint_trials": list(self.constraint_trials),
        }
        stage = Stage("round", history.stages[-1].population, info, arrays)
        rows = np.concatenate([before.rows, new])
        old = _log_proposed(history, [stage], before.rows)
        if rounds:
            old = np.logaddexp(old, rounds[-1].arrays["log_proposed"])
        proposed = np.concatenate([old, _log_proposed(history, [*rounds, stage], new)])
        log_mass = -_log_covered(history, rows, proposed, _constraint_mass([stage]))
        arrays |= {"rows": rows, "log_proposed": proposed, "log_mass": log_mass}
        own = Pool(new, table.distance[new], log_mass[len(before.rows) :], new)
        hits = int(np.isfinite(self.target.log_likelihood(own.distances)).sum())
        info |= {
            "power": self.target.power,
            "hits": hits,
            "worth": kish_ess(own.weights(self.target)) if hits else 0.0,
        }
        return stage


def plan_round(
    problem: Problem,
    history: History,
    chained: Pool,
    target: Target,
    basis: Floats | None,
    sizes: tuple[int, int],
    rng: np.random.Generator,
) -> Round:
    """Fit proposals to `target`, and draw. `sizes` are this round's, and that of all to come."""
    size, to_come = sizes
    weights = guiding_weights(drawn_pool(history), chained, target)
    rows, weights = np.flatnonzero(weights), weights[weights > 0]
    table, rounds = history.table, history.of_kind("round")
    mass = _constraint_mass(rounds)

    def judge(rows: Ints) -> tuple[Floats, Floats]:
        covered = _log_covered(history, rows, _log_proposed(history, rounds, rows), mass)
        return target.log_likelihood(table.distance[rows]), covered + math.log(mass)

    points = table.u[rows] if basis is None else table.u[rows] @ basis
    guide = Guide(rows, points, weights / weights.sum(), _folds(history, rows))
    proposals = [replace(p, basis=basis) for p in fit_proposals(guide, judge, to_come, rng)]
    u, attempts = np.empty((size, problem.prior.dimension)), []
    for fold, proposal in enumerate(proposals):
        u[fold::FOLDS], tried = _draw_allowed(problem, proposal, len(u[fold::FOLDS]), rng)
        attempts.append(tried)
    met, tried = rounds[-1].info["constraint_trials"] if rounds else (0, 0)
    more = _try_constraint(problem, size, rng)
    return Round(draws(u), target, proposals, attempts, (met + more[0], tried + more[1]))


def evidence_error(history: History, weights: Floats) -> float:
    """The standard error of the log evidence, given the weights of the drawn pool."""
    rounds, stages = history.of_kind("round"), history.table.stage[drawn_pool(history).rows]
    numbers = [index for index, stage in enumerate(history.stages) if stage.kind == "round"]
    counts = [np.count_nonzero(stages == 0), *(sum(stage.info["attempts"]) for stage in rounds)]
    shares = np.bincount(stages, weights, len(history.stages))[[0, *numbers]]
    variance = weights @ weights - shares**2 @ (1 / np.array(counts))
    if rounds:
        met, tried = rounds[-1].info["constraint_trials"]
        variance += (1 - shares[0]) ** 2 * (1 / max(met, 1) - 1 / tried)
    return math.sqrt(max(variance, 0.0))


def _folds(history: History, rows: Ints) -> Ints:
    return history.table.chain[rows] % FOLDS


def _constraint_mass(rounds: Sequence[Stage]) -> float:
    met, tried = rounds[-1].info["constraint_trials"] if rounds else (1, 1)
    return float(max(met, 1) / tried)


def _log_proposed(history: History, rounds: Sequence[Stage], rows: Ints) -> Floats:
    """The density at `rows` of the draws of some rounds, as each row's own fold saw it."""
    folds, total = _folds(history, rows), np.full(len(rows), -np.inf)
    for fold in range(FOLDS):
        own = folds == fold
        u = history.table.u[rows[own]]
        for stage in rounds:
            if attempts := stage.info["attempts"][fold]:
                density = Proposal.stored(stage.arrays, f"proposal{fold}").log_density(u)
                total[own] = np.logaddexp(total[own], density + math.log(attempts * FOLDS))
    return total


def _log_covered(history: History, rows: Ints, log_proposed: Floats, mass: float) -> Floats:
    """The density of all independent draws at `rows`, over that of the constrained prior."""
    total, folds = (
        log_proposed + math.log(mass) - log_prior(history.table.u[rows]),
        _folds(history, rows),
    )
    # Level 0 is the defence: thanks to it, no draw stands for more than about 1/N of the prior.
    from_prior = np.bincount(_folds(history, np.flatnonzero(history.table.stage == 0)))
    covered: Floats = np.logaddexp(total, np.log(FOLDS * from_prior[folds]))
    return covered


def _draw_allowed(
    problem: Problem, proposal: Proposal, count: int, rng: np.random.Generator
) -> tuple[Floats, int]:
    """`count` draws that meet the constraint, and how many attempts that took."""
    found, attempts = np.empty((0, problem.prior.dimension)), 0
    while missing := count - len(found):
        u, wanted = proposal.attempt(max(2 * missing, attempts // 10, 20), rng)
        usable = np.flatnonzero(wanted & (np.abs(u).max(axis=1) < _FARTHEST_SCORE))
        kept = usable[allowed(problem, u[usable])][:missing]
        attempts += int(kept[-1]) + 1 if len(kept) == missing else len(u)
        found = np.vstack([found, u[kept]])
    return found, attempts


def _try_constraint(problem: Problem, wanted: int, rng: np.random.Generator) -> tuple[int, int]:
    """How many draws from the prior meet the constraint, and of how many: it costs no call."""
    if problem.constraint is None:
        return wanted, wanted
    met = tried = 0
    while met < wanted and tried < _MOST_ATTEMPTS * wanted:
        met += int(allowed(problem, rng.standard_normal((wanted, problem.prior.dimension))).sum())
        tried += wanted
    return met, tried
