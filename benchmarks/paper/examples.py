"""The paper's two examples, with the settings and figures that it prints."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import stats

from benchmarks.problems import abc
from benchmarks.problems.abc import Model, example_data
from examples.ma2 import model as ma2
from examples.oscillator import model as oscillator
from subsim_ray import Result


@dataclass(frozen=True)
class Example:
    """`steps` are from the paper's Table 2, `halvings` from Table 3 and the rest from Table 4."""

    title: str
    model: Model
    truth: Sequence[float]
    n_samples: int
    steps: Sequence[float]
    tolerances: Sequence[float] = ()
    rejection: Sequence[float] = ()
    halvings: Sequence[float] = ()

    def run(
        self, seed: int, p0: float = 0.2, levels: int = 0, step: str | Sequence[float] = "auto"
    ) -> Result:
        """Algorithm 3, for as many levels as the paper ran however few moves they accept."""
        levels = levels or len(self.steps)
        return self.model.sample(
            seed, n_samples=self.n_samples, p0=p0, max_levels=levels, min_acceptance=0, step=step
        )


MA2 = Example(
    title="MA(2), ℓ = 1000",
    model=abc.MA2,
    truth=(0.6, 0.2),
    n_samples=1000,
    steps=(0.4, 0.2, 0.1, 0.04),
    tolerances=(3.77e5, 5.58e4, 1.16e4, 2.25e3),
    rejection=(0.2070, 0.0412, 0.0078, 0.0017),
    halvings=(1.22e6, 5.02e5, 2.17e5, 9.61e4, 4.57e4, 2.29e4, 1.12e4, 5600, 2800, 1400),
)

MA2_SHORT = Example(
    title="MA(2), ℓ = 100",
    model=Model(
        prior=abc.MA2.prior,
        log_prior=abc.MA2.log_prior,
        constraint=ma2.invertible,
        simulator=partial(ma2.simulate, length=100),
        observed=abc.MA2.observed / 10,
        distance="squared",
    ),
    truth=MA2.truth,
    n_samples=1000,
    steps=(0.4, 0.2, 0.1),
)

OSCILLATOR = Example(
    title="Oscillator",
    model=Model(
        prior={name: stats.uniform(0, 3) for name in oscillator.TRUTH},
        log_prior=lambda rows: np.where((abs(rows - 1.5) < 1.5).all(-1), -math.log(9), -np.inf),
        simulator=oscillator.simulate,
        observed=example_data("oscillator/synthetic.csv"),
        distance="rms",
    ),
    truth=tuple(oscillator.TRUTH.values()),
    n_samples=2000,
    steps=(0.35, 0.1, 0.05, 0.001),
    tolerances=(0.0053, 0.0023, 0.0016, 0.0014),
    rejection=(0.2038, 0.0397, 0.0079, 0.0016),
    halvings=(0.0117, 0.0099, 0.0082, 0.0054, 0.004, 0.003, 0.0024, 0.002, 0.0018, 0.0016),
)


def oscillator_as_printed() -> Example:
    """With the state noise and the Euclidean distance of the paper's text."""
    simulator = partial(oscillator.simulate, state_noise=0.1)
    observed = simulator(oscillator.TRUTH, np.random.default_rng(1))
    model = replace(OSCILLATOR.model, simulator=simulator, observed=observed, distance="euclidean")
    return replace(OSCILLATOR, title="Oscillator as printed", model=model)
