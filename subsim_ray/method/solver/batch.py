"""Where the solver is run next, and what those runs say of the emulator that chose them.

A batch is a random sample with known chances: a third from the posterior, a third from a wider
one, and a third from where the emulator's error could matter most; and some more where the emulator
is not trusted. So it estimates how the real posterior differs from the emulated one.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from subsim_ray.method.refine.proposal import log_prior
from subsim_ray.method.solver.sampling import Sampled, stakes
from subsim_ray.model.types import Floats
from subsim_ray.stats.weights import log_sum_exp, resample

_WIDE_POWER = 0.4  # of the likelihood
_WIDE_PARTS = (0.05, 0.6, 0.35)  # of the outline's proposal
_WORTH_RUNS = 0.03  # What is withheld gets a quarter of the batch from this share on.
_CANDIDATES = 500  # from a region's posterior, and thrice as many from its wider outlines


@dataclass(frozen=True)
class Errors:
    """How far real runs put the emulated posterior off, as standard errors."""

    means: Floats
    """Of each parameter's mean, in posterior sd."""
    scores: float
    """The worst of the same for normal scores, which have no heavy tails."""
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
    """What the emulator said of some runs before they were made."""

    log_likelihoods: Floats
    log_factors: Floats
    """What the posterior had besides: the chance of no failure, and the trust in the emulator."""
    log_shares: Floats
    """The log of the share of the prior that each run stands for."""

    def errors(self, real: Floats, scores: Floats, values: Floats) -> Errors:
        """From a batch's `real` log-likelihoods, and its runs in posterior sd from the mean.

        Each is the change that the runs call for, or that estimate's own error if it is larger.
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
    """Scores at which the solver might be run."""

    u: Floats
    predictions: Predictions
    merits: Floats
    withheld: float
    """The share of the posterior's variance, roughly, that the emulator has where it is not
    trusted. The samples leave it out, and only runs there can tell whether it is real."""

    @classmethod
    def of(cls, parts: Sequence[Sampled], size: int, rng: np.random.Generator) -> "Candidates":
        """Enough to choose `size` from."""
        masses = special.softmax([part.sample.log_integral for part in parts])
        found = [_candidates(part, _CANDIDATES + size, rng) for part in parts]
        columns = zip(*(vars(each.predictions).values() for each in found), strict=True)
        # By the root of its mass, so that a minor region's weight is tested too.
        merits = [e.merits * (np.sqrt(m) + 0.01) for e, m in zip(found, masses, strict=True)]
        return cls(
            np.vstack([each.u for each in found]),
            Predictions(*map(np.concatenate, columns)),
            np.concatenate(merits),
            float(masses @ [each.withheld for each in found]),
        )

    def chosen(self, size: int, rng: np.random.Generator) -> tuple[Floats, Predictions]:
        """The scores of at most `size` runs."""
        chances, merits = np.zeros(len(self.u)), self.merits
        while (missing := size - chances.sum()) > 1e-6 and merits[chances < 1].any():
            chances = np.minimum(chances + missing * merits / merits[chances < 1].sum(), 1.0)
        rows = np.unique(resample(chances, round(chances.sum()), rng))
        logs, factors, log_shares = (column[rows] for column in vars(self.predictions).values())
        return self.u[rows], Predictions(logs, factors, log_shares - np.log(chances[rows]))


def _candidates(part: Sampled, count: int, rng: np.random.Generator) -> Candidates:
    """A region's. Their merits sum to 1."""
    patch, sample, wide = part.patch, part.sample, part.outline.proposal(_WIDE_PARTS)
    drawn = part.drawn(wide, 3 * count, rng)
    posterior = sample.points[resample(sample.weights, count, rng)]
    u, repeats = np.unique(
        np.vstack([posterior, drawn[patch.contains(drawn)]]), axis=0, return_counts=True
    )
    values, emulator = patch.problem.prior.values(u), patch.emulator
    logs, success = patch.log_likelihoods(u, values), emulator.log_success(u, values)
    trust = emulator.log_trust(u, values)
    emulated = logs + success + trust - sample.log_integral
    from_wide = np.log(3) + part.log_drawn(wide, u) - log_prior(u)
    log_shares = np.log(repeats / count) - np.logaddexp(emulated, from_wide)

    top = patch.log_likelihoods(posterior, patch.problem.prior.values(posterior)).max()
    at_stake = log_shares + np.log(stakes(sample.points, sample.weights, u))
    withheld = at_stake + np.minimum(logs, top) + success + _log_rest(trust) - sample.log_integral
    share = float(np.exp(min(float(log_sum_exp(withheld)), 0.0)))
    # Were the outputs two expected errors nearer to the data, this much mass would be missing.
    misfit = np.sqrt(2 * np.clip(top - logs, 0, 1e12) + 1)
    nearer = np.maximum(misfit - 2 * emulator.error(u, values), 0)
    hoped = _log_rest((nearer**2 - misfit**2) / 2) - np.maximum(nearer, 1) ** 2 / 2 + success
    may_fail = (_log_rest(success) + success - misfit**2) / 2
    aims = [log_shares + emulated, log_shares + _WIDE_POWER * emulated]
    aims += [at_stake + np.logaddexp(hoped, may_fail), withheld]
    merits = np.average(special.softmax(aims, axis=1), 0, [1, 1, 1, min(share / _WORTH_RUNS, 1)])
    order = np.argsort(logs, kind="stable")  # Systematic sampling then spreads over the depths.
    predictions = Predictions(logs[order], (success + trust)[order], log_shares[order])
    return Candidates(u[order], predictions, merits[order], share)


def _log_rest(log_share: Floats) -> Floats:
    """The log of 1 minus a share."""
    return np.asarray(np.log(1e-100 - np.expm1(log_share)))
