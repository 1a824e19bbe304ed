"""A random simulator's exact posterior, by adaptive importance sampling of its likelihood."""

import hashlib
import json
import math
import os
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

import subsim_ray as ss
from benchmarks.paths import OUT
from subsim_ray.model.types import Floats, Params

FREEDOM = 7
"""Of the Student t that proposes."""
ADAPTATIONS = 8
LEAST_EFFICIENCY = 0.2


class Reference(tuple[Floats, Floats]):
    """The pair `(mean, sd)`, flat and in the prior's order, which also carries the evidence."""

    def __new__(cls, mean: Floats, sd: Floats, log_evidence: float = math.nan) -> "Reference":
        pair = super().__new__(cls, (np.asarray(mean), np.asarray(sd)))
        pair.mean, pair.sd, pair.log_evidence = *pair, log_evidence
        return pair

    def __getnewargs__(self) -> tuple[Floats, Floats]:
        return self.mean, self.sd


@dataclass(frozen=True)
class Case:
    """A problem that declares nothing, with the likelihood that the method is not shown."""

    problem: ss.Problem
    log_likelihood: Callable[[Params, object], float]
    """Of parameters and data."""
    truth: Params
    """What made the data or, for real data, a point that fits them."""
    points: int = 2**14
    """Of the last importance sample. They are Sobol points, so few do in two dimensions."""

    def reference(self) -> Reference:
        """The exact posterior, which is computed once and then read from disk."""
        path = OUT / "random_simulators" / "references" / f"{self.digest()}.json"
        if not path.exists():
            found = self.integrate()
            path.parent.mkdir(parents=True, exist_ok=True)
            draft = path.with_suffix(f".{os.getpid()}")
            draft.write_text(json.dumps([*np.array(found).tolist(), found.log_evidence]))
            draft.replace(path)
        return Reference(*json.loads(path.read_text()))

    def digest(self) -> str:
        """A name that changes with the data, the likelihood or the prior."""
        prior = self.problem.prior
        probes = prior.values(np.outer([-1.0, 1.0], np.ones(prior.dimension))).ravel()
        height = self.log_likelihood(self.truth, self.problem.observed)
        text = " ".join(f"{number:.8g}" for number in (height, self.points, *probes))
        return hashlib.sha256(text.encode()).hexdigest()[:12]

    def integrate(self, seed: int = 0) -> Reference:
        """Fit a proposal in the prior's normal space, from a small one around the truth."""
        prior, rng = self.problem.prior, np.random.default_rng(seed)
        centre = stats.norm.ppf([prior[name].cdf(self.truth[name]) for name in prior])
        spread = 0.05**2 * np.eye(prior.dimension)
        for count in [self.points // 8] * ADAPTATIONS + [self.points]:
            u, log_proposal = _student(centre, 1.2 * spread, count, rng)
            log_weights = self._heights(u) - log_proposal
            weights = special.softmax(log_weights)
            # Without a cap, one heavy point could shrink the next proposal to nothing.
            capped = np.minimum(weights, np.sort(weights)[-math.isqrt(count)])
            centre, spread = np.average(u, 0, capped), np.cov(u, rowvar=False, aweights=capped)
        if 1 / (weights @ weights) < LEAST_EFFICIENCY * self.points:
            raise RuntimeError("The proposal does not fit the posterior, so there is no reference.")
        values = prior.values(u)
        mean = weights @ values
        log_evidence = special.logsumexp(log_weights) - math.log(self.points * self._allowed(rng))
        return Reference(mean, np.sqrt(weights @ (values - mean) ** 2), float(log_evidence))

    def _heights(self, u: Floats) -> Floats:
        """The log of prior times likelihood, at rows of normal scores."""
        problem = self.problem
        fits = [
            self.log_likelihood(problem.prior.layout.params(row), problem.observed)
            if problem.allows(row)
            else -math.inf
            for row in problem.prior.values(u)
        ]
        return fits + stats.norm.logpdf(u).sum(axis=1)

    def _allowed(self, rng: np.random.Generator) -> float:
        """The share of the prior that the constraint leaves."""
        prior = self.problem.prior
        u = stats.norm.ppf(stats.qmc.Sobol(prior.dimension, seed=rng).random(2**13))
        return 1 - self.problem.count_breaking(prior.values(u)) / len(u)


def _student(
    centre: Floats, shape: Floats, count: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Evenly spread draws of a Student t, and their log densities."""
    cube = stats.qmc.Sobol(len(centre), seed=rng).random(count)
    scores, root = stats.t.ppf(cube, FREEDOM), np.linalg.cholesky(np.atleast_2d(shape))
    log_density = stats.t.logpdf(scores, FREEDOM).sum(axis=1) - np.log(np.diag(root)).sum()
    return centre + scores @ root.T, log_density
