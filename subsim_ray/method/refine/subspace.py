"""The few directions, among many parameters, that the simulator's summaries depend on."""

import numpy as np

from subsim_ray.method.columns import thinned
from subsim_ray.method.records import SimulationTable
from subsim_ray.model.types import Floats

_MOST_ROWS = 4000  # It bounds the regression's time.
_MOST_UNEXPLAINED = 0.5  # of a summary's variance; beyond it, the rest may lie in any direction
_FEWEST_FROM_PRIOR = 20  # draws, to measure that variance
_ABOVE_CHANCE = 1.5  # A margin, since chance's largest singular value is only about known.


def informed_directions(table: SimulationTable) -> Floats | None:
    """Orthonormal columns that span the directions in which the data inform the parameters.

    They are the leading singular vectors of the slopes of a linear regression of the summaries on
    the normal scores. None if the simulations are too few, or if some summary is left unexplained.
    """
    rows = np.flatnonzero(~table.failed)
    dimension = table.u.shape[1]
    rows = rows[:: 1 + len(rows) // max(_MOST_ROWS, 8 * dimension)]
    if len(rows) < 3 * dimension or np.count_nonzero(table.stage[rows] == 0) < _FEWEST_FROM_PRIOR:
        return None
    summaries = thinned(table.summary, rows)
    summaries = summaries[:, np.ptp(summaries, axis=0) > 0]
    u, summaries = table.u[rows] - table.u[rows].mean(axis=0), summaries - summaries.mean(axis=0)
    summaries /= np.abs(summaries).max(axis=0)
    inverse = np.linalg.pinv(u.T @ u, hermitian=True)
    slopes = inverse @ (u.T @ summaries)
    misses, from_prior = summaries - u @ slopes, table.stage[rows] == 0
    residual = np.var(misses, axis=0, ddof=dimension + 1)
    # Over the prior, since near the posterior noise is most of what is left.
    unexplained = misses[from_prior].var(axis=0) * len(rows) / (len(rows) - dimension)
    if (
        not slopes.size
        or (unexplained > _MOST_UNEXPLAINED * summaries[from_prior].var(axis=0)).any()
    ):
        return None
    noise = np.sqrt(np.maximum(residual, 1e-12 * summaries.var(axis=0)))
    axes, strengths, _ = np.linalg.svd(slopes / noise, full_matrices=False)
    # About the largest singular value that the slopes' errors alone would give.
    chance = np.sqrt(np.trace(inverse)) * (1 + np.sqrt(slopes.shape[1] / dimension))
    found: Floats = axes[:, strengths > _ABOVE_CHANCE * chance]
    return found if 0 < found.shape[1] < dimension else None
