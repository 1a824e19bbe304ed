"""The simulator of study.toml: a cup of tea cools down. Put your own in its place."""

import numpy as np

MINUTES = np.array([0, 2, 4, 6, 8, 10, 15, 20, 25, 30])
ROOM = 20.0


def simulate(params: dict[str, float], rng: np.random.Generator) -> np.ndarray:
    """One simulated data set, shaped like the observed one.

    `params` holds a value for each name in [prior]. Draw random numbers from `rng`, so that
    a seed repeats the run. Where there is no answer, raise subsim_ray.SimulationFailed.
    """
    temperature = ROOM + (params["start"] - ROOM) * np.exp(-params["rate"] * MINUTES)
    measured: np.ndarray = temperature + rng.normal(0.0, 1.0, len(MINUTES))
    return measured
