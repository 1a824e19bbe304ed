"""Information about the parameters that the simulations hold, and that ABC has left unused.

At a tolerance that is small enough, the summaries of the accepted simulations tell no more about
their parameters. If they still predict those well, the posterior is wider than the data allow.
"""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import distance

from subsim_ray.findings.checks import nearest_look_deterministic, nearest_rows
from subsim_ray.findings.record import Findings
from subsim_ray.method.columns import thinned
from subsim_ray.model.types import Floats
from subsim_ray.stats.moments import quantiles
from subsim_ray.stats.weights import equal_weights

# The examples and the easy problems of the verdict benchmark gave up to 2.9, and the raw series of
# a stochastic epidemic nearly always 3.4 to 9.
_TOO_WIDE = 3.0
_FEWEST_ROWS, _TOPPED_UP, _MOST_ROWS, _MOST_COLUMNS = 50, 200, 300, 2000  # These bound its time.
_RIDGES = np.geomspace(1e-6, 0.1, 6)  # as shares of the kernel's largest eigenvalue


def left_unused(result: Findings) -> Iterator[str]:
    ratios = width_ratios(result)
    # Without noise the summaries always tell the parameters, which other checks speak of.
    if ratios.max(initial=0.0) > _TOO_WIDE and not nearest_look_deterministic(result):
        yield (
            "The distance has used little of what the data tell: the outputs of the nearest "
            f"simulations predict their own {result.layout.labels[int(ratios.argmax())]} about "
            f"{ratios.max():.0f} times as closely as this posterior does. So it is too wide, and "
            "may be far off. Run with emulate=True, which learns the likelihood from the raw "
            "output in about a thousand runs. Or give a few telling summaries, or lower the "
            "tolerance."
        )


def width_ratios(result: Findings) -> Floats:
    """For each normal score, the posterior's spread over the error of predicting it from summaries.

    Both are median absolute deviations, so that a few wild simulations decide nothing.
    """
    table, rows = result.run.history.table, nearest_rows(result, _TOPPED_UP, _MOST_ROWS)
    if len(rows) < _FEWEST_ROWS:
        return np.zeros(0)
    summaries = thinned(table.summary, rows)
    if not (varied := np.ptp(summaries, axis=0) > 0).any():
        return np.zeros(0)
    summaries = summaries[:, varied][:, :: varied.sum() // _MOST_COLUMNS + 1]
    u = table.u[rows]
    # Either alone may be too wide: by the chance of few ancestors, or by the rows that top it up.
    spread = np.minimum(_deviation(result.u, result.weights), _deviation(u, equal_weights(len(u))))
    ratios: Floats = spread / np.maximum(_prediction_errors(summaries, u), 1e-300)
    return ratios


def _deviation(u: Floats, weights: Floats) -> Floats:
    return quantiles(np.abs(u - quantiles(u, weights, [0.5])), weights, [0.5]).ravel()


def _prediction_errors(summaries: Floats, u: Floats) -> Floats:
    """Each column's median leave-one-out error in kernel ridge regression, at its best ridge.

    The kernel, a constant less the distance, needs no length scale. With G the inverse of the
    kernel plus the ridge, the error at row i is (G u)ᵢ / Gᵢᵢ (Rasmussen and Williams, 2006).
    """
    summaries = (summaries - summaries[0]) / np.ptp(summaries, axis=0)
    apart = distance.squareform(distance.pdist(summaries / summaries.std(axis=0)))
    values, axes = np.linalg.eigh(2 - apart / apart.max())
    along, errors = axes.T @ (u - u.mean(axis=0)), []
    for ridge in _RIDGES:
        inverse = 1 / (np.maximum(values, 0) + ridge * values[-1])
        misses = (axes * inverse) @ along / (axes**2 @ inverse)[:, None]
        errors.append(np.median(np.abs(misses), axis=0))
    least: Floats = np.min(errors, axis=0)
    return least
