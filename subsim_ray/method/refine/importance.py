"""Rounds of importance sampling, with deterministic-mixture weights (Owen and Zhou, 2000).

A draw u has the weight prior(u) / Σ nᵣ qᵣ(u), where round r made nᵣ attempts from the proposal qᵣ.
The draws from the prior at level 0 count as one such round.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy import special

from subsim_ray.method.chains import TemperedPosterior
from subsim_ray.method.machine import Draws
from subsim_ray.method.prior_draws import allowed, constraint_trials
from subsim_ray.method.records import History
from subsim_ray.method.refine.answer import Reweighting
from subsim_ray.method.refine.proposal import (
    FOLDS,
    Proposal,
    TrainingSample,
    fit_proposals,
    log_prior,
)
from subsim_ray.method.refine.records import RoundStage, SideRoundStage, is_round, is_rugged
from subsim_ray.method.refine.samples import EssTarget, WeightedSample, drawn_sample
from subsim_ray.method.refine.scouts import mode_mixture
from subsim_ray.method.refine.training import training_weights
from subsim_ray.model.problem import Problem
from subsim_ray.model.types import Floats, Ints
from subsim_ray.stats.weights import kish_ess

_FARTHEST_SCORE = 37.0  # Beyond it the prior's tail underflows, and a quantile is infinite.
_NEGLIGIBLE = 1e-4  # of the posterior: far below the error of any run that this method makes
_HIGHER_PEAK = 100  # A likelihood may be this much higher out there than any seen so far.


@dataclass(frozen=True, eq=False)
class Round(Draws, Reweighting):
    """A plan of independent draws, from a proposal for each fold. See `RoundStage` for the rest."""

    kind: ClassVar[str] = "round"
    makes: ClassVar[type[RoundStage]] = RoundStage
    target: TemperedPosterior
    """The posterior that the proposals were fitted to."""
    proposals: tuple[Proposal, ...]
    attempts: tuple[int, ...]
    constraint_trials: tuple[int, int]
    """How many of this round's trial draws from the prior met the constraint, and of how many."""

    def record(self, history: History) -> RoundStage:
        before, new = drawn_sample(history).rows, history.latest_rows()
        rounds, rows = history.of(RoundStage), np.concatenate([before, new])
        old = _log_proposed(history, [self], before)
        if rounds:
            old = np.logaddexp(old, rounds[-1].log_proposed)
        proposed = np.concatenate([old, _log_proposed(history, [*rounds, self], new)])
        met, tried = rounds[-1].constraint_trials if rounds else (0, 0)
        trials = met + self.constraint_trials[0], tried + self.constraint_trials[1]
        mass, folds = _constraint_mass(trials), len(self.proposals)
        log_mass = -_log_inverse_weights(history, rows, proposed, mass, folds)
        own = WeightedSample(new, history.table.distance[new], log_mass[len(before) :], new)
        hits = int(np.isfinite(self.target.log_likelihood(own.distances)).sum())
        return self.makes(
            history.stages[-1].population,
            self.proposals,
            self.attempts,
            trials,
            rows,
            proposed,
            log_mass,
            self.target.power,
            hits,
            kish_ess(own.weights(self.target)),
        )


@dataclass(frozen=True, eq=False)
class SideRound(Round):
    """A round beside a level or a search for modes."""

    kind: ClassVar[str] = "side round"
    makes: ClassVar[type[RoundStage]] = SideRoundStage


def fit_round(
    history: History,
    chained: WeightedSample,
    target: TemperedPosterior,
    basis: Floats | None,
    to_come: int,
    rng: np.random.Generator,
) -> tuple[Proposal, ...]:
    """A proposal for each fold, fitted to `target`, for a run with `to_come` more draws to make."""
    weights = training_weights(drawn_sample(history), chained, target)
    rows, weights = np.flatnonzero(weights), weights[weights > 0]
    table, rounds = history.table, history.of(RoundStage)
    mass = _constraint_mass(rounds[-1].constraint_trials) if rounds else 1.0
    folds = len(rounds[0].proposals) if rounds else FOLDS

    def assess(rows: Ints) -> tuple[Floats, Floats]:
        proposed = _log_proposed(history, rounds, rows)
        covered = _log_inverse_weights(history, rows, proposed, mass, folds)
        return target.log_likelihood(table.distance[rows]), covered + math.log(mass)

    points = table.u[rows] if basis is None else table.u[rows] @ basis
    # Modes are known to need components of their own, however few samples each has.
    each = points.shape[1] + 3 if is_rugged(history) else 3 * points.shape[1] + 3
    training = TrainingSample(
        rows, points, weights / weights.sum(), table.chain[rows] % folds, each
    )
    proposals = fit_proposals(training, folds, assess, to_come, rng)
    if basis is None and (modes := mode_mixture(history, target)):
        proposals = [proposal.with_modes(*modes) for proposal in proposals]
    reach = _reach(history, chained, target, mass)
    return tuple(replace(proposal, basis=basis, reach=reach) for proposal in proposals)


def _reach(
    history: History, chained: WeightedSample, target: TemperedPosterior, mass: float
) -> float:
    """The normal score beyond which the prior's tails hold a negligible share of the posterior."""
    table = history.table
    known = max(sample.log_evidence(target) for sample in (chained, drawn_sample(history)))
    share = known + target.power * float(table.distance.min()) + math.log(mass)
    negligible = _NEGLIGIBLE / (_HIGHER_PEAK if target.power else 1) / (2 * table.u.shape[1])
    return -float(special.ndtri_exp(min(share, 0.0) + math.log(negligible)))


def draw_round(
    problem: Problem,
    history: History,
    target: TemperedPosterior,
    proposals: tuple[Proposal, ...],
    size: int,
    aim: EssTarget,
    asked: float | None,
    rng: np.random.Generator,
) -> Round:
    """A round of `size` draws, from each fold's proposal in turn."""
    u, attempts = np.empty((size, problem.prior.dimension)), []
    for fold, proposal in enumerate(proposals):
        own = u[fold :: len(proposals)]
        own[:], tried = _draw_allowed(problem, proposal, len(own), rng)
        attempts.append(tried)
    before = len(history.of(RoundStage)) + sum(map(is_round, history.under_way))
    label, trials = f"round {before + 1}", constraint_trials(problem, size, rng)
    return Round(label, target.tolerance, aim, asked, u, target, proposals, tuple(attempts), trials)


def _constraint_mass(trials: tuple[int, int]) -> float:
    """The estimated share of the prior that meets the constraint."""
    return max(trials[0], 1) / trials[1]


def _log_proposed(history: History, rounds: Sequence[RoundStage | Round], rows: Ints) -> Floats:
    """log Σ nᵣ qᵣ(u) over `rounds` at each of `rows`, with the proposals of the row's own fold."""
    total, u, chains = np.full(len(rows), -np.inf), history.table.u[rows], history.table.chain[rows]
    for each in rounds:
        folds = len(each.proposals)
        for fold, proposal in enumerate(each.proposals):
            if attempts := each.attempts[fold]:
                own = chains % folds == fold
                density = proposal.log_density(u[own]) + math.log(attempts * folds)
                total[own] = np.logaddexp(total[own], density)
    return total


def _log_inverse_weights(
    history: History, rows: Ints, log_proposed: Floats, mass: float, folds: int
) -> Floats:
    """Minus the log importance weight at `rows`: the density of all draws over the prior's."""
    table = history.table
    total = log_proposed + math.log(mass) - log_prior(table.u[rows])
    # Level 0 makes it a defensive mixture (Hesterberg, 1995): no weight is above about 1/N.
    from_prior = np.bincount(table.chain[table.stage == 0] % folds)
    covered: Floats = np.logaddexp(total, np.log(folds * from_prior[table.chain[rows] % folds]))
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
