"""Six limit states that played no part in choosing the defaults. None is a polynomial.

`python -m benchmarks.failure.references` gives their probabilities.
"""

from typing import Any

import numpy as np
from scipy import special, stats

from benchmarks.problems.limit_states import NORMAL, LimitState, gumbel, lognormal


def _pulse(x: Any) -> Any:
    """An undamped oscillator under a rectangular pulse moves by more than three yield lengths."""
    mass, first, second, length, force, duration = x
    rate = np.sqrt((first + second) / mass)
    return 3 * length - np.abs(2 * force / (mass * rate**2) * np.sin(rate * duration / 2))


def _borehole(x: Any) -> Any:
    """The flow through a borehole between two aquifers passes 260 m³ a year."""
    radius, reach, upper, high, lower, low, length, conductivity = x
    log = np.log(reach / radius)
    resistance = 1 + 2 * length * upper / (log * radius**2 * conductivity) + upper / lower
    return 260 - 2 * np.pi * upper * (high - low) / (log * resistance)


def _slope(x: Any) -> Any:
    """The factor of safety of a wet, infinite slope falls below 1."""
    depth, wet, friction, angle, cohesion = x
    weight = depth * (17 + 3 * wet)
    holding = cohesion + (weight - 9.81 * wet * depth) * np.cos(angle) ** 2 * np.tan(friction)
    return holding / (weight * np.sin(angle) * np.cos(angle)) - 1


def _equipment(x: Any) -> Any:
    """The spring of a light oscillator, on a heavy one under white noise, is overloaded."""
    heavy, light, stiff, soft, first, second, capacity, intensity = x
    primary, secondary = np.sqrt(stiff / heavy), np.sqrt(soft / light)
    rate, damping = (primary + secondary) / 2, (first + second) / 2
    detuning = (primary - secondary) / rate
    coupling = first * second * (4 * damping**2 + detuning**2) + light / heavy * damping**2
    variance = np.pi * intensity / (4 * secondary**3) * damping / coupling
    variance *= (first * primary**3 + second * secondary**3) * primary / (4 * damping * rate**4)
    return capacity - 3 * soft * np.sqrt(variance)


def _ripples(x: Any) -> Any:
    return 3.9 - x[0] + 0.5 * np.sin(2 * x[1]) * np.cos(x[2]) - np.log(np.cosh(x[1] - x[2])) / 3


def _hot_spots(x: Any) -> Any:
    """A smooth maximum of three sums of four inputs each, and so three regions."""
    sums = np.array([x[start : start + 4].sum(0) / 2 for start in (0, 4, 8)])
    return 4.3 - special.logsumexp(2 * sums, axis=0) / 2


HELD_OUT = {
    "pulse": LimitState(
        9.149e-6,
        [stats.norm(*pair) for pair in [(1, 0.05), (1, 0.1), (0.1, 0.01), (0.5, 0.05), (0.6, 0.1)]]
        + [stats.norm(1, 0.2)],
        _pulse,
    ),
    "borehole": LimitState(
        1.757e-4,
        [lognormal(0.1, 0.016), stats.lognorm(1.0, scale=2230)]
        + [
            stats.uniform(low, high - low)
            for low, high in [
                (63070, 115600),
                (990, 1110),
                (63.1, 116),
                (700, 820),
                (1120, 1680),
                (9855, 12045),
            ]
        ],
        _borehole,
    ),
    "slope": LimitState(
        8.553e-5,
        [
            stats.uniform(2, 6),
            stats.beta(2, 4),
            lognormal(0.61, 0.04),
            lognormal(0.35, 0.02),
            gumbel(6, 1.5),
        ],
        _slope,
    ),
    "equipment": LimitState(
        4.459e-5,
        [
            lognormal(mean, mean * share)
            for mean, share in zip(
                [1.5, 0.01, 1, 0.01, 0.05, 0.02, 21.5, 100],
                [0.1, 0.1, 0.2, 0.2, 0.4, 0.5, 0.1, 0.1],
                strict=True,
            )
        ],
        _equipment,
    ),
    "ripples": LimitState(2.717e-4, [NORMAL] * 3, _ripples),
    "hot_spots": LimitState(2.598e-5, [NORMAL] * 12, _hot_spots),
}
