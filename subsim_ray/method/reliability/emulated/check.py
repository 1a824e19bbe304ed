"""The check of an emulator on fresh runs, which gives the last correction and the interval.

The runs are drawn from a widened failure set W, so that

    p = p_emulated + P(W) · mean(real failure − emulated failure).

After calibration each real failure counts by the ratio of its real to its emulated likelihood, and
p is divided by the mean of that ratio over draws of the posterior.
"""

from dataclasses import dataclass

import numpy as np

from subsim_ray.method.reliability.emulated.draft import Draft
from subsim_ray.method.reliability.records import TrialStage, Widened
from subsim_ray.model.types import Bools, Floats
from subsim_ray.stats.weights import resample

CONFIRMED = 0.25
"""The half-width of the interval, as a share of the probability, that confirms an emulator."""
_BOOTSTRAP = 4000


def draw(draft: Draft, count: int, rng: np.random.Generator) -> tuple[Floats, Widened]:
    """Points of W, drawn systematically along the emulated margin, and what W is."""
    places = draft.widened()
    ends = np.cumsum(draft.weights[places])
    total = float(ends[-1])
    rim = np.searchsorted(ends, total - (total - draft.probability) / 4)
    edge = draft.low[places[min(int(rim), len(places) - 1)]]
    whole = len(places) == len(draft.low)  # Nothing lies outside it, so it has no edge.
    places = places[np.argsort(draft.mean[places], kind="stable")]
    chosen = places[resample(draft.weights[places], count, rng)]
    outermost = (draft.low[chosen] > max(edge, 0)) & (not whole)
    return draft.points[chosen], Widened(total, draft.probability, draft.error, outermost)


@dataclass(frozen=True)
class Outcome:
    """The corrected probability, with its c.o.v. and its 95% interval.

    Attributes
    ----------
    wrong
        How many runs the emulator had put on the wrong side.
    leaks
        Whether a run failed at the edge of W, so that failure may go on beyond it.
    """

    probability: float
    cov: float
    interval: tuple[float, float]
    wrong: int
    leaks: bool

    @classmethod
    def of(cls, stage: TrialStage, fails: Bools, log_likelihoods: Floats) -> "Outcome":
        """From what the stage's runs gave. The interval is by the Bayesian bootstrap."""
        expected, widened, rng = stage.expected, stage.widened, np.random.default_rng(0)
        assert widened is not None
        ratios = np.exp(np.minimum(log_likelihoods - expected.log_likelihoods, 50))
        own = ~expected.of_inputs
        errors = (ratios * fails - expected.fails)[own]
        evidence = ratios[expected.of_inputs] if expected.of_inputs.any() else np.ones(1)
        level = float(evidence.mean()) + 1e-300
        # Half a run of each kind stands for the errors that so few runs did not meet (Jeffreys).
        counts = np.append(np.ones(len(errors)), [0.5] * 3)
        means = rng.dirichlet(counts, _BOOTSTRAP) @ np.append(errors, [-1.0, 0.0, 1.0])
        draws = rng.normal(widened.emulated, widened.error, _BOOTSTRAP)
        draws += widened.probability * means
        draws /= rng.dirichlet(np.ones(len(evidence)), _BOOTSTRAP) @ evidence + 1e-300
        found = (widened.emulated + widened.probability * float(errors.mean())) / level
        found = float(np.clip(found, 0, 1)) if fails[own].any() else 0.0
        low, high = np.quantile(draws := np.clip(draws, 0, 1), [0.025, 0.975]).tolist()
        cov = float(draws.std()) / found if found else np.nan
        wrong, leaks = int(np.sum((fails != expected.fails)[own])), fails[own] & widened.outermost
        return cls(found, cov, (min(low, found), max(high, found)), wrong, bool(leaks.any()))

    @property
    def is_precise(self) -> bool:
        return self.interval[1] - self.interval[0] < 2 * CONFIRMED * self.probability
