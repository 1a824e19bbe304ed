"""Random streams, addressed by their place in the run and never by worker or finishing order."""

import numpy as np

_SIMULATOR, _METHOD = 0, 1


def simulator_seed(seed: int, stage: int, chain: int, step: int) -> np.random.SeedSequence:
    """The seed of one call of the simulator."""
    return np.random.SeedSequence(seed, spawn_key=(_SIMULATOR, stage, chain, step))


def stream(seed: int, stage: int, *address: int) -> np.random.Generator:
    """A stream for the method's own use: the stage's, or with an address, that of a part of it."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(_METHOD, stage, *address)))
