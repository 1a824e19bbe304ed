"""A simulator that is meant to be random, and draws the same numbers in every call.

Its outputs alone cannot tell it from a deterministic solver, and its code alone cannot tell a fixed
seed from a fresh one. So it takes both for a warning, and either makes a note.
"""

from collections.abc import Iterator

import numpy as np

from subsim_ray.findings.checks import (
    affordable,
    is_collapsing,
    nearest_look_deterministic,
    tolerance_is_error,
)
from subsim_ray.findings.record import Findings
from subsim_ray.method.columns import thinned
from subsim_ray.stats.determinism import looks_noiseless

_ROWS = 400
_CURE = "Draw every random number from the `rng` argument, or seed your generator from it."


def fixed_seed(result: Findings) -> Iterator[str]:
    where = result.run.manifest.problem.own_seed
    if where and (_is_noiseless(result) or nearest_look_deterministic(result)):
        yield (
            f"The simulator ignores `rng` and seeds a generator of its own (in {where}), and its "
            "outputs show no randomness. With a fixed seed, the posterior is that of one draw of "
            f"the noise: off, and too narrow. {_CURE} If that draw is meant to be fixed, state the "
            "measurement error with noise=."
        )


def seed_notes(result: Findings) -> Iterator[str]:
    if any(fixed_seed(result)):
        return
    if where := result.run.manifest.problem.own_seed:
        yield (
            f"The simulator ignores `rng` and makes a generator of its own (in {where}). If its "
            "seed is fixed, every call has the same noise, and the posterior may be off. If not, "
            f"the run cannot be repeated. {_CURE}"
        )
    elif not is_collapsing(result) and not tolerance_is_error(result) and _is_noiseless(result):
        yield (
            "The simulations show no randomness, so only the tolerance sets the spread. If the "
            "simulator is meant to be random, look for a fixed seed in it. If it is deterministic, "
            "state the measurement error with noise=."
        )


def _is_noiseless(result: Findings) -> bool:
    """Judged in the posterior's region and around it, where the outputs still differ."""
    table, found = result.run.history.table, result.moments
    rows, spread = np.flatnonzero(~table.failed), np.where(found.sd > 0, found.sd, np.inf)
    places = (table.values[rows] - found.mean) / spread
    order = np.argsort(np.hypot.reduce(places, axis=1, initial=0.0))
    order = order[: affordable(result, _ROWS)]
    wider = np.arange(len(rows))[:: len(rows) // affordable(result, _ROWS) + 1]
    if not np.ptp(thinned(table.summary, rows[order]), axis=0).any():
        order = np.union1d(order[::2], wider[::2])
    return looks_noiseless(places[order], thinned(table.summary, rows[order]))
