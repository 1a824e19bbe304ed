"""Influenza in a boarding school: an SIR epidemic, counted with negative binomial noise.

The model is that of Grinsztajn, Semenova, Margossian and Riou (2021), "Bayesian workflow for
disease transmission modeling in Stan", Statistics in Medicine 40:6209.
"""

import numpy as np

PUPILS = 763
DAYS = 14
STEPS_A_DAY = 4


def infected(params: dict[str, float], rng: np.random.Generator) -> np.ndarray:
    """How many are ill on days 1 to 14, from one case on day 0. It draws nothing from `rng`."""
    contact, gamma = params["beta"] / PUPILS, params["gamma"]

    def rates(s: float, i: float) -> tuple[float, float]:
        infections = contact * s * i
        return -infections, infections - gamma * i

    # Runge-Kutta on plain floats: for two equations, far quicker than a library's solver.
    s, i, h = PUPILS - 1.0, 1.0, 1 / STEPS_A_DAY
    ill = []
    for _ in range(DAYS):
        for _ in range(STEPS_A_DAY):
            s1, i1 = rates(s, i)
            s2, i2 = rates(s + h / 2 * s1, i + h / 2 * i1)
            s3, i3 = rates(s + h / 2 * s2, i + h / 2 * i2)
            s4, i4 = rates(s + h * s3, i + h * i3)
            s += h / 6 * (s1 + 2 * s2 + 2 * s3 + s4)
            i += h / 6 * (i1 + 2 * i2 + 2 * i3 + i4)
        ill.append(i)
    return np.array(ill)


def simulate(params: dict[str, float], rng: np.random.Generator) -> np.ndarray:
    """Daily counts of boys in bed, with mean I and variance I + k I²."""
    k = params["k"]
    return rng.poisson(infected(params, rng) * rng.gamma(1 / k, k, DAYS))


def log_counts(counts: np.ndarray) -> np.ndarray:
    """The summary. On a log scale, the first and last days count as much as the peak."""
    return np.log1p(counts)
