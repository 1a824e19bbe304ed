"""A failure probability under a posterior, from real runs alone, by adaptive importance sampling.

    p = ∫ prior × likelihood × failure / ∫ prior × likelihood

Rounds first raise the likelihood's power to 1, and then lower a level on each margin to 0. Each
round is drawn from mixtures fitted to all runs so far (Cornuet, Marin, Mira and Robert, 2012).
The last rounds are drawn from the posterior and from its failures, and they alone give the answer.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from subsim_ray.method.forecast import Forecast, Settings, in_rounds
from subsim_ray.method.machine import Draws, Limits, Method, Plan, Stop
from subsim_ray.method.records import History, Stage
from subsim_ray.method.refine.proposal import log_prior
from subsim_ray.method.reliability import figures
from subsim_ray.method.reliability.criterion import Criterion, ScaledSystem, criterion_settings
from subsim_ray.method.reliability.records import LOG_LIKELIHOOD, FailureDiagnosis, failure_estimate
from subsim_ray.method.reliability.regions import Frame, regions_of
from subsim_ray.method.streams import stream
from subsim_ray.method.surrogate.records import Answer, AnswerStage, best_run
from subsim_ray.model.problem import Problem
from subsim_ray.model.types import Floats
from subsim_ray.stats.mixture import Mixture, fit_mixture
from subsim_ray.stats.weights import kish_ess, log_sum_exp, resample

_KEPT = 0.1  # A round aims as far as leaves this share of its size effective, as P0 does.
_AIM, _MOST_FINAL, _MOST_ROUNDS = 0.05, 4, 30  # The last rounds, two at least, go on to this c.o.v.
_FEWEST_EFFECTIVE = 30
_NEGLIGIBLE = 0.003  # A way of failing is dropped once it is this much rarer than another.
_SAMPLES = 2000


@dataclass(frozen=True, eq=False)
class ProposalStage(Stage):
    """`size` draws from `proposal`, of which those within the constraint were run."""

    kind: ClassVar[str] = "updating"
    proposal: Mixture
    size: int
    final_for: tuple[float, ...] | None
    """The thresholds whose answer it counts towards; None if it is on the way there."""


@dataclass(frozen=True, eq=False)
class ProposalRound(Draws):
    """The plan of a `ProposalStage`."""

    kind: ClassVar[str] = "updating"
    proposal: Mixture
    final_for: tuple[float, ...] | None

    def finish(self, history: History) -> Stage:
        return ProposalStage(best_run(history), self.proposal, len(self.u), self.final_for)


@dataclass(frozen=True, eq=False)
class Updating(Method):
    """`given` is the calibration problem, whose parameters are the first of `problem`'s."""

    name: ClassVar[str] = "updated_failure_probability"
    function: ClassVar[str] = "failure_probability"
    works_in_rounds: ClassVar[bool] = True
    n_samples: int
    criterion: Criterion
    given: Problem

    @classmethod
    def suits(cls, problem: Problem | None, settings: Settings) -> bool:
        return settings.get("given") is not None

    @classmethod
    def forecast(cls, dimension: int, settings: Settings) -> Forecast:
        size = settings["n_samples"]
        return Forecast(
            6 * size, 16 * size, f"if it takes 6 to 16 rounds of {size:,}", in_rounds(10)
        )

    def settings(self) -> dict[str, Any]:
        own = {"seed": self.seed, "n_samples": self.n_samples, "parallel": self.parallel}
        return own | criterion_settings(self.criterion, "safe")

    def plan(self, history: History, limits: Limits) -> Plan | Stop:
        rng, thresholds = stream(self.seed, len(history.stages)), self.criterion.thresholds
        rounds = [(n, s) for n, s in enumerate(history.stages) if isinstance(s, ProposalStage)]
        if not rounds:
            return self._round(1, Mixture.standard(self.problem.prior.dimension), rng, final=False)
        final = [(n, stage) for n, stage in rounds if stage.final_for == thresholds]
        sample = _Sample.of(history, final or rounds, self.criterion)
        if sample.logs.max() == -np.inf:
            return Stop("stalled")
        left = (limits.max_simulations or np.inf) - len(history.table)
        reason = "simulations" if left < self.n_samples else None
        if len(final) > 1 and (len(final) >= _MOST_FINAL or sample.probability(0.0)[1] < _AIM):
            reason = "threshold"
        elif not final and len(rounds) >= _MOST_ROUNDS:
            reason = "stalled"
        if reason is None:
            proposal, arrived = self._proposal(_Sample.of(history, rounds, self.criterion), rng)
            return self._round(len(rounds) + 1, proposal, rng, final=arrived or bool(final))
        answer, last = self._answer(sample, bool(final), reason, rng), history.stages[-1]
        if isinstance(last, AnswerStage) and last.stop_reason == reason:
            ends = last.estimate.log_evidence, answer.estimate.log_evidence
            if np.isclose(*ends, rtol=0, atol=1e-9):
                return Stop(reason)
        return answer

    def _round(self, number: int, proposal: Mixture, rng: np.random.Generator, final: bool) -> Plan:
        u = np.clip(proposal.sample(self.n_samples, rng), -30, 30)
        final_for = self.criterion.thresholds if final else None
        return ProposalRound(f"round {number}", None, u, proposal, final_for)

    def _proposal(self, sample: "_Sample", rng: np.random.Generator) -> tuple[Mixture, bool]:
        """The next round's density, and whether it has arrived at the posterior's failures."""
        enough, prior = _KEPT * self.n_samples, Mixture.standard(sample.u.shape[1])
        for power in 0.7 ** np.arange(80):
            weights = _normalised(sample.log_priors + power * sample.log_likelihoods)
            if kish_ess(weights) >= enough:
                break
        posterior = _fitted(sample.u, weights, rng)
        if power < 1:
            return Mixture.joined([posterior, prior], [0.9, 0.1]), False
        found = []
        for part in self.criterion.parts(sample.performances.shape[1]):
            margins = sample.margins(part)
            order = np.argsort(margins, kind="stable")
            ranked = np.maximum(weights[order], 1e-150)
            effective = np.cumsum(ranked) ** 2 / np.cumsum(ranked**2)
            # The lowest level that enough runs support; failing that, the best supported one.
            count = max(int(np.argmax(effective >= min(enough, effective.max()))) + 1, 2)
            failing = int(np.sum(margins < 0))
            rows = order[: max(count, failing)]
            found.append((float(weights[rows].sum()), failing >= count, rows))
        most = max(mass * arrived for mass, arrived, _ in found)
        found = [each for each in found if each[0] >= _NEGLIGIBLE * most]
        parts = [_fitted(sample.u[rows], weights[rows] + 1e-300, rng) for *_, rows in found]
        arrived = all(each[1] for each in found)
        share = 0.35 if arrived else 0.15
        shares = [share, 0.05, *[(0.95 - share) / len(parts)] * len(parts)]
        return Mixture.joined([posterior, prior, *parts], shares), arrived

    def _answer(
        self, sample: "_Sample", is_final: bool, reason: str, rng: np.random.Generator
    ) -> Answer:
        prior, weights = self.problem.prior, _normalised(sample.logs)
        margins, (probability, cov) = sample.margins(), sample.probability(0.0)
        failing = weights * (margins < 0)
        places = resample(failing, _SAMPLES, rng) if probability > 0 else np.zeros(0, dtype=int)
        own = sample.u[places], places, sample.performances[places]
        estimate = failure_estimate(prior, *own, (probability, cov))
        frame = Frame.fitted(sample.u, weights, self.given.prior.dimension)
        regions = regions_of(frame.from_scores(own[0]), lambda v: prior.values(frame.scores(v)))
        shares = self.criterion.shares(sample.system.margins(own[2]), estimate.weights)
        levels = figures.curve_levels(margins, weights)[::-1]
        rows = [(level, *_with_interval(*sample.probability(level))) for level in levels]
        curve = np.array([row for row in rows if row[1] > 0]).reshape(-1, 4)
        curve[:, 0] = figures.as_threshold(self.criterion, curve[:, 0])
        doubts, interval = ["unreached"], (0.0, 1.0)
        if probability > 0:
            effective = min(kish_ess(weights), kish_ess(failing / probability))
            doubts = ["few effective"] * (effective < _FEWEST_EFFECTIVE or not is_final)
            interval = _with_interval(probability, cov)[1:]
        tested = (curve[:, 0].min(), curve[:, 0].max()) if len(curve) else (0.0, 0.0)
        diagnosis = FailureDiagnosis(tuple(doubts), interval, regions, shares, curve, tested)
        return Answer("answer", None, None, estimate, diagnosis, reason)


@dataclass(frozen=True, eq=False)
class _Sample:
    """The runs of some rounds that gave an answer. `log_priors` are over the rounds' density."""

    u: Floats
    log_priors: Floats
    log_likelihoods: Floats
    performances: Floats
    system: ScaledSystem

    @classmethod
    def of(
        cls, history: History, rounds: list[tuple[int, ProposalStage]], criterion: Criterion
    ) -> "_Sample":
        table = history.table
        rows = np.flatnonzero(np.isin(table.stage, [n for n, _ in rounds]) & ~table.failed)
        u, performances = table.u[rows], criterion.performances(table)[rows]
        drawn = np.array([np.log(s.size) + s.proposal.log_density(u) for _, s in rounds])
        if all(stage.final_for for _, stage in rounds):
            # A later density was fitted to the earlier draws, and would bias their weights.
            drawn[table.stage[rows] != np.array([[number] for number, _ in rounds])] = -np.inf
        priors, logs = log_prior(u) - log_sum_exp(drawn), table.summary[rows, LOG_LIKELIHOOD]
        typical = resample(_normalised(priors + logs), 500, np.random.default_rng(0))
        system = figures.scale_of(criterion, performances[typical])
        return cls(u, priors, logs, performances, system)

    @property
    def logs(self) -> Floats:
        return np.asarray(self.log_priors + self.log_likelihoods)

    def margins(self, part: list[int] | None = None) -> Floats:
        """The system's margin, or that of some of its members."""
        found = self.system.margins(self.performances)
        return self.system.criterion.joined(found if part is None else found[:, part])

    def probability(self, level: float) -> tuple[float, float]:
        """That of a margin below `level`, and its c.o.v. by the delta method."""
        weights, below = _normalised(self.logs), self.margins() < level
        found = min(float(weights @ below), 1.0)
        return found, float(np.linalg.norm(weights * (below / found - 1))) if found else np.nan


def _normalised(logs: Floats) -> Floats:
    weights: Floats = np.exp(np.maximum(logs, -1e300) - max(logs.max(), -1e300))
    return weights / float(weights.sum())


def _fitted(u: Floats, weights: Floats, rng: np.random.Generator) -> Mixture:
    """A mixture for weighted points, with wider copies that bound the weights in its tails."""
    weights = weights / weights.sum()
    places = resample(weights, 600, rng)
    count = int(np.clip(kish_ess(weights) / (10 * u.shape[1]), 1, 3))
    fit = fit_mixture(u[places], None, rng, count)
    wider = 1 + 8 / u.shape[1] ** 0.5  # Among many inputs, a much wider copy never lands inside.
    return Mixture.joined([fit.widened(1.2), fit.widened(wider)], [0.65, 0.35])


def _with_interval(probability: float, cov: float) -> tuple[float, float, float]:
    factor = float(np.exp(2 * cov))
    return probability, probability / factor, min(probability * factor, 1.0)
