"""A mass on a spring and damper, shaken by a known force: the paper's second example.

The two parameters are multiples of the values behind the synthetic data, so the truth is (1, 1).
`python model.py` writes those data again.
"""

import cmath
import math
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

MASS = 3.0  # kg
STIFFNESS = 4 * math.pi  # N/m
DAMPING = 0.4 * math.pi  # N s/m
START = (0.01, 0.03)  # m, m/s
TIME_STEP = 0.01  # s
SENSOR_NOISE = 1e-3  # m, standard deviation
TRUTH = {"stiffness": 1.0, "damping": 1.0}

# Three seconds of white noise with a variance of 3 N², held constant over each step.
# NumPy promises that RandomState's stream never changes, so the force needs no file.
FORCE = np.random.RandomState(0).normal(0, math.sqrt(3), 300)


def simulate(
    params: dict[str, float], rng: np.random.Generator, state_noise: float = 0.0
) -> np.ndarray:
    """The measured displacement after each time step.

    The paper prints a state noise with a standard deviation of 0.1. That would drown a motion of
    about 0.02 m, and the paper's own tolerances only come out without it.
    """
    k, c = STIFFNESS * params["stiffness"], DAMPING * params["damping"]
    (a00, a01), (a10, a11) = one_step(k, c)

    # What is added to the displacement and the velocity at each step, the start included.
    kicks = np.empty((2, len(FORCE) + 1))
    kicks[:, 0] = START
    kicks[0, 1:] = (1 - a00) / k * FORCE
    kicks[1, 1:] = a01 / MASS * FORCE
    if state_noise:
        kicks[:, 1:] += rng.normal(0, state_noise, (2, len(FORCE)))

    # Without the velocity, the state equation is one recurrence, which SciPy runs in C.
    kicks[0, 1:] += a01 * kicks[1, :-1] - a11 * kicks[0, :-1]
    displacement = lfilter([1.0], [1.0, -(a00 + a11), a00 * a11 - a01 * a10], kicks[0])[1:]
    return displacement + rng.normal(0, SENSOR_NOISE, len(FORCE))


def one_step(k: float, c: float) -> tuple[tuple[float, float], tuple[float, float]]:
    """The matrix exponential that moves (displacement, velocity) on by one time step."""
    decay = c / (2 * MASS)
    root = cmath.sqrt(decay**2 - k / MASS)  # imaginary while the mass oscillates
    fade = math.exp(-decay * TIME_STEP)
    even = fade * cmath.cosh(root * TIME_STEP).real
    odd = fade * ((cmath.sinh(root * TIME_STEP) / root).real if root else TIME_STEP)
    return (even + decay * odd, odd), (-k / MASS * odd, even - decay * odd)


if __name__ == "__main__":
    measured = simulate(TRUTH, np.random.default_rng(1))
    rows = (f"{TIME_STEP * (i + 1):.2f},{value:.6f}\n" for i, value in enumerate(measured))
    Path(__file__).with_name("synthetic.csv").write_text(
        "# SYNTHETIC data, not a measurement: model.py at stiffness = damping = 1\n"
        "time,displacement\n" + "".join(rows)
    )
