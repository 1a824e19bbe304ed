"""How long stages take, in units of one simulation's mean time."""

import math
from statistics import NormalDist

# The slowest of n lognormal times with σ = 0.5 takes about 1 + 0.4 ln n of their mean, for n from
# 10 to 1,000. A little more allows for planning.
_STRAGGLING = 0.45


def slowest(jobs: float, length: float = 1) -> float:
    """Until the last of some jobs ends, if they start together and each has `length` calls."""
    return length + math.sqrt(length) * _STRAGGLING * math.log(max(jobs, 1))


def straggler(workers: int) -> float:
    """The longest of the calls that end a stage, if times vary widely.

    It is the 1 - 1/n quantile of a lognormal with σ = 1, among some ten calls for each worker.
    """
    return math.exp(NormalDist().inv_cdf(1 - 1 / (10 * workers)) - 1 / 2)


def idle_time(jobs: float, length: float, workers: int) -> float:
    """What all the workers together lose while a stage waits for its last jobs."""
    last = min(jobs, workers)
    return workers * slowest(last, length) - last * length


def overlapped(calls: float, steps: int, workers: int) -> float:
    """Of a run that keeps the workers busy, but has `steps` that wait for one another."""
    return max(duration(calls, 1, workers) + slowest(workers), steps * slowest(workers))


def duration(jobs: float, length: float, workers: int) -> float:
    """Of a stage that runs alone."""
    return (jobs * length + idle_time(jobs, length, workers)) / workers if jobs else 0.0
