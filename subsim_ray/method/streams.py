"""Random streams, addressed by their place in the run and never by worker or finishing order."""

import hashlib

import numpy as np

NO_STAGE = 2**31
"""The streams of what is worked out from a result belong to no stage of its run."""
ADJUSTING, SMOOTHING, CHECKING, SEQUEL = range(4)


def simulator_seed(seed: int, stage: int, chain: int, step: int) -> np.random.SeedSequence:
    """The seed of one call of the simulator."""
    return _seed("simulator", seed, stage, chain, step)


def stream(seed: int, stage: int, *address: int) -> np.random.Generator:
    """A stream for the method's own use: the stage's, or with an address, that of a part of it."""
    return np.random.default_rng(_seed("method", seed, stage, *address))


def _seed(*address: str | int) -> np.random.SeedSequence:
    # Hashing here takes half the time of a spawn key, and this is on the path of every call.
    digest = hashlib.blake2b(" ".join(map(str, address)).encode(), digest_size=16).digest()
    return np.random.SeedSequence(np.frombuffer(digest, dtype="<u4"))
