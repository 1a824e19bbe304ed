"""Where the solver is run next, and what those runs say of the emulator that chose them.

A batch is a random sample with known chances: a third from the posterior, a third from a wider
one, and a third from where the emulator's error could matter most. So it estimates, without bias
of selection, how the real posterior differs from the emulated one.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from subsim_ray.method.emulate.sampling import Sampled, stakes
from subsim_ray.method.refine.proposal import log_prior
from subsim_ray.model.types import Floats
from subsim_ray.stats.weights import log_sum_exp, resample

_WIDE_POWER = 0.4  # of the likelihood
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


def choose(
    parts: Sequence[Sampled], size: int, rng: np.random.Generator
) -> tuple[Floats, Predictions]:
    """The scores of at most `size` runs."""
    masses = np.array([part.sample.log_integral for part in parts])
    # By the root of its mass, so that a minor region's weight is tested too.
    shares = np.exp((masses - masses.max()) / 2) + 0.01
    found = [_candidates(part, _CANDIDATES + size, rng) for part in parts]
    u, logs, factors, log_shares, merits = map(np.concatenate, zip(*found, strict=True))
    merits *= np.repeat(shares, [len(part[0]) for part in found])
    chances = np.zeros(len(u))
    while (missing := size - chances.sum()) > 1e-6 and merits[chances < 1].any():
        chances = np.minimum(chances + missing * merits / merits[chances < 1].sum(), 1.0)
    rows = np.unique(resample(chances, round(chances.sum()), rng))
    return u[rows], Predictions(logs[rows], factors[rows], log_shares[rows] - np.log(chances[rows]))


def _candidates(
    part: Sampled, count: int, rng: np.random.Generator
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """Scores, the three columns of `Predictions`, and merits that sum to 1."""
    patch, sample, wide = part.patch, part.sample, part.outline.proposal((0.05, 0.6, 0.35))
    drawn = part.drawn(wide, 3 * count, rng)
    posterior = sample.points[resample(sample.weights, count, rng)]
    u, repeats = np.unique(
        np.vstack([posterior, drawn[patch.contains(drawn)]]), axis=0, return_counts=True
    )
    values = patch.problem.prior.values(u)
    logs, success = patch.log_likelihoods(u, values), patch.emulator.log_success(u, values)
    error = patch.emulator.error(u, values)
    factors = success + patch.emulator.log_trust(u, values)
    densities = (
        logs + factors - sample.log_integral,
        np.log(3) + part.log_drawn(wide, u) - log_prior(u),
    )
    log_shares = np.log(repeats / count) - np.logaddexp(*densities)

    # Were the outputs two expected errors nearer to the data, this much mass would be missing.
    top = patch.log_likelihoods(posterior, patch.problem.prior.values(posterior)).max()
    misfit = np.sqrt(2 * np.clip(top - logs, 0, 1e12) + 1)
    nearer = np.maximum(misfit - 2 * error, 0)
    hoped = np.log(-np.expm1((nearer**2 - misfit**2) / 2 - 1e-9)) - np.maximum(nearer, 1) ** 2 / 2
    unsure = np.log(-np.expm1(success) + 1e-300) / 2 - misfit**2 / 2 + success / 2
    at_stake = np.log(stakes(sample.points, sample.weights, u))
    merits = log_shares + np.array(
        [
            logs + factors,
            _WIDE_POWER * (logs + factors),
            np.logaddexp(hoped + success, unsure) + at_stake,
        ]
    )
    merit = np.exp(merits - log_sum_exp(merits, axis=1)[:, None]).mean(axis=0)
    order = np.argsort(logs, kind="stable")  # Systematic sampling then spreads over the depths.
    return u[order], logs[order], factors[order], log_shares[order], merit[order]
