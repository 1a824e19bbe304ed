"""The choice of the next batch of runs, and the emulator's errors as those runs measure them.

A batch is a random sample with known inclusion probabilities, so importance weights estimate how
the real posterior differs from the emulated one. The probabilities follow an acquisition function:
a third of it is the posterior, a third a wider one, and a third lies where the emulator's error
could matter most. Some more is added where the emulator is not trusted.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from subsim_ray.method.refine.proposal import log_prior
from subsim_ray.method.solver.sampling import RegionSample, influence
from subsim_ray.model.types import Floats
from subsim_ray.stats.weights import log_sum_exp, resample

_WIDE_POWER = 0.4  # The wider posterior has the likelihood to this power.
_WIDE_PARTS = (0.05, 0.6, 0.35)  # These are the shares for `PosteriorMixtures.proposal`.
_WORTH_RUNS = 0.03  # An untrusted share of this size gets a quarter of the batch.
_CANDIDATES = 500  # A region gives this many from its posterior, and thrice as many wider ones.


@dataclass(frozen=True)
class Errors:
    """The errors of the emulated posterior that real runs reveal, as standard errors."""

    means: Floats
    """The error of each parameter's mean, in posterior sd."""
    scores: float
    """The worst error of a normal score's mean, in sd. Scores have no heavy tails."""
    spreads: float
    """The worst relative error of a score's sd."""
    log_evidence: float
    log_likelihood: float
    """The typical error of one log-likelihood in the posterior."""

    @property
    def worst(self) -> float:
        return max(self.scores, self.spreads, self.log_evidence)


@dataclass(frozen=True)
class Predictions:
    """What the emulator predicted for some runs before they were made."""

    log_likelihoods: Floats
    log_factors: Floats
    """The log of the posterior's other factors: the chance of success, and the trust."""
    log_shares: Floats
    """The log of the share of the prior that each run stands for."""

    def errors(self, real: Floats, scores: Floats, values: Floats) -> Errors:
        """Compare the batch as weighted by the predicted and by the `real` log-likelihoods.

        `scores` and `values` are in posterior sd from the mean. Each error is the difference
        between the two weighted estimates, or its standard error if that is larger.
        """
        logs = self.log_shares + np.array([self.log_likelihoods + self.log_factors, real])
        totals = log_sum_exp(logs, axis=1)
        if not np.isfinite(totals).all():
            return Errors(np.full(values.shape[1], np.inf), np.inf, np.inf, np.inf, np.inf)
        weights = np.exp(logs - totals[:, None])
        moved = weights[1] - weights[0]

        def effect(quantities: Floats) -> Floats:
            return np.asarray(
                np.maximum(np.abs(moved @ quantities), np.sqrt(moved**2 @ quantities**2))
            )

        both = np.isfinite(logs).all(axis=0)
        misses = np.minimum(np.abs(real[both] - self.log_likelihoods[both]), 1e6)
        return Errors(
            means=effect(values),
            scores=float(effect(scores).max()),
            spreads=float(effect((scores**2 - 1) / 2).max()),
            log_evidence=max(abs(float(totals[1] - totals[0])), float(np.linalg.norm(moved))),
            log_likelihood=float(np.sqrt(weights.mean(axis=0)[both] @ misses**2)),
        )


@dataclass(frozen=True)
class Candidates:
    """The normal scores from which a batch is chosen, with the acquisition function at each."""

    u: Floats
    predictions: Predictions
    acquisition: Floats
    untrusted: float
    """The share of the posterior's variance, roughly, that the emulator has where it is not
    trusted. The samples leave it out, and only runs there can tell whether it is real."""

    @classmethod
    def of(cls, parts: Sequence[RegionSample], size: int, rng: np.random.Generator) -> "Candidates":
        """Draw enough candidates from all regions to choose a batch of `size` from."""
        masses = special.softmax([part.sample.log_integral for part in parts])
        found = [_candidates(part, _CANDIDATES + size, rng) for part in parts]
        columns = zip(*(vars(each.predictions).values() for each in found), strict=True)
        # A region counts by the root of its mass, so that a minor region's weight is tested too.
        scaled = [e.acquisition * (np.sqrt(m) + 0.01) for e, m in zip(found, masses, strict=True)]
        return cls(
            np.vstack([each.u for each in found]),
            Predictions(*map(np.concatenate, columns)),
            np.concatenate(scaled),
            float(masses @ [each.untrusted for each in found]),
        )

    def choose(self, size: int, rng: np.random.Generator) -> tuple[Floats, Predictions]:
        """Draw at most `size` runs, with probabilities in proportion to the acquisition."""
        chances, acquisition = np.zeros(len(self.u)), self.acquisition
        while (missing := size - chances.sum()) > 1e-6 and acquisition[chances < 1].any():
            more = missing * acquisition / acquisition[chances < 1].sum()
            chances = np.minimum(chances + more, 1.0)
        rows = np.unique(resample(chances, round(chances.sum()), rng))
        logs, factors, log_shares = (column[rows] for column in vars(self.predictions).values())
        return self.u[rows], Predictions(logs, factors, log_shares - np.log(chances[rows]))


def _candidates(part: RegionSample, count: int, rng: np.random.Generator) -> Candidates:
    """One region's candidates, with an acquisition function that sums to 1 over them."""
    posterior, sample, wide = part.posterior, part.sample, part.mixtures.proposal(_WIDE_PARTS)
    wider = part.draw(wide, 3 * count, rng)
    draws = sample.points[resample(sample.weights, count, rng)]
    u, repeats = np.unique(
        np.vstack([draws, wider[posterior.contains(wider)]]), axis=0, return_counts=True
    )
    values, emulator = posterior.problem.prior.values(u), posterior.emulator
    logs, success = posterior.log_likelihoods(u, values), emulator.log_success(u, values)
    trust = emulator.log_trust(u, values)
    emulated = logs + success + trust - sample.log_integral
    from_wide = np.log(3) + part.log_draw_density(wide, u) - log_prior(u)
    log_shares = np.log(repeats / count) - np.logaddexp(emulated, from_wide)

    top = posterior.log_likelihoods(draws, posterior.problem.prior.values(draws)).max()
    log_influence = log_shares + np.log(influence(sample.points, sample.weights, u))
    capped = log_influence + np.minimum(logs, top) + success
    untrusted = capped + _log_complement(trust) - sample.log_integral
    share = float(np.exp(min(float(log_sum_exp(untrusted)), 0.0)))
    # Were the outputs two expected errors nearer to the data, this much mass would be missing.
    misfit = np.sqrt(2 * np.clip(top - logs, 0, 1e12) + 1)
    nearer = np.maximum(misfit - 2 * emulator.error(u, values), 0)
    missed = _log_complement((nearer**2 - misfit**2) / 2) - np.maximum(nearer, 1) ** 2 / 2 + success
    may_fail = (_log_complement(success) + success - misfit**2) / 2
    criteria = [log_shares + emulated, log_shares + _WIDE_POWER * emulated]
    criteria += [log_influence + np.logaddexp(missed, may_fail), untrusted]
    shares = [1, 1, 1, min(share / _WORTH_RUNS, 1)]
    acquisition = np.average(special.softmax(criteria, axis=1), 0, shares)
    order = np.argsort(logs, kind="stable")  # Systematic sampling then spans the likelihoods.
    predictions = Predictions(logs[order], (success + trust)[order], log_shares[order])
    return Candidates(u[order], predictions, acquisition[order], share)


def _log_complement(log_share: Floats) -> Floats:
    """log(1 - p), from log(p)."""
    return np.asarray(np.log(1e-100 - np.expm1(log_share)))
