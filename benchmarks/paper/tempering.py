"""ABC-PT: Baragatti, Grimaud and Pommeret (2013), Statistics and Computing 23:535."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from benchmarks.paper.moves import move
from benchmarks.paper.pmc import accept
from benchmarks.problems.abc import Model, Population
from subsim_ray.model.types import Floats


def tempering(
    model: Model, tolerances: Sequence[float], steps: Floats, n: int, rng: np.random.Generator
) -> list[Population]:
    """One chain of `n` states for each of the falling tolerances, with exchanges between them.

    `steps` has a row of proposal standard deviations for each chain. Chains start by rejection,
    so they need no burn-in. A population's calls are those of its own chain and the wider ones.
    """
    limits, count = np.asarray(tolerances), len(tolerances)
    starts = [accept(model, partial(model.draw, rng=rng), limit, 1, rng) for limit in limits]
    rows, distances, calls = (np.array(part) for part in zip(*starts, strict=True))
    rows, distances = rows[:, 0], distances[:, 0]
    pairs = np.column_stack(np.triu_indices(count, 1))
    states = np.empty((n, *rows.shape))
    for state in states:
        calls += move(model, rows, distances, steps * rng.standard_normal(rows.shape), limits, rng)
        for wide, narrow in pairs[rng.integers(len(pairs), size=count)].tolist():
            if distances[wide] <= limits[narrow]:
                rows[[wide, narrow]] = rows[[narrow, wide]]
                distances[[wide, narrow]] = distances[[narrow, wide]]
        state[:] = rows
    return [
        Population(states[:, chain], np.full(n, 1 / n), int(total))
        for chain, total in enumerate(np.cumsum(calls))
    ]
