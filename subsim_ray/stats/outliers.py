"""Whether the observed summary is an outlier among simulated ones.

Both tests hold the data against what the simulations are to each other. Data that the model could
have made are one simulation among many, so they seldom stand out, whatever the distribution.
"""

import numpy as np

from subsim_ray.model.types import Floats, Ints

# These are judgements: no measurement of other values is on record.
NEIGHBOURS = 60  # simulations nearest to the data, whose spacing is the usual one
_SPACING_RANK = 4  # That spacing is the distance to the neighbour of this rank.
_REMOTE = 1.5  # times the widest such spacing
_OVERSHOOT = 0.5  # of the simulations' range
_ROUNDING = 1e-4  # of the widest spread


def is_remote(simulated: Floats, observed: Floats, floor: float = _ROUNDING) -> bool:
    """A nearest-neighbour test: whether `observed` is further from the rows than they are apart.

    The rows of `simulated` must be distinct. `floor` is passed to `whitened`.
    """
    if (simulated == observed).all(axis=1).any():
        return False
    if ((np.ptp(simulated, axis=0) == 0) & ~np.isclose(observed, simulated[0], atol=0)).any():
        return True
    points = whitened(np.vstack([simulated, observed]), len(simulated), floor)
    gaps = np.linalg.norm(points[:-1] - points[-1], axis=1)
    rank = min(_SPACING_RANK, len(gaps) - 1)
    usual = max(
        np.sort(np.linalg.norm(points[:-1] - points[neighbour], axis=1))[rank]
        for neighbour in np.argsort(gaps)[:NEIGHBOURS]
    )
    return bool(gaps.min() > _REMOTE * usual)


def out_of_range(simulated: Floats, observed: Floats) -> Ints:
    """The columns in which `observed` overshoots the range of some distinct rows, worst first.

    It has to do so by more than any row overshoots the others in any column, which allows for
    heavy tails and for the number of columns.
    """
    count = len(simulated)
    places = [0, min(1, count - 1), max(count - 2, 0), count - 1]
    least, low, high, most = np.partition(simulated, places, axis=0)[places]
    rounding = 1e-5 * np.abs(observed) * (least == most)
    beyond = np.maximum(np.maximum(observed - most, least - observed) - rounding, 0)
    own = np.maximum(_ratio(most - high, high - least), _ratio(low - least, most - low))
    # Of two values, each is infinitely far from the other, which says nothing about tails.
    usual = own[own < np.inf].max(initial=_OVERSHOOT)
    overshoot = _ratio(beyond, most - least)
    overshoot[(least == most) & (own == np.inf).any() & (count > 2)] = 0
    worst: Ints = np.argsort(-overshoot, kind="stable")[: np.count_nonzero(overshoot > usual)]
    return worst


def whitened(summaries: Floats, leading: int, floor: float = _ROUNDING) -> Floats:
    """All rows, whitened by the principal components of the first `leading` rows, widest first.

    No axis counts as thinner than `floor` times the widest, so that rounding errors in summaries
    that follow from the others are not magnified.
    """
    centred = summaries - summaries[:leading].mean(axis=0)
    reach = np.abs(centred[:leading]).max(axis=0)
    scaled = centred / np.where(np.ptp(summaries[:leading], axis=0) > 0, reach, np.inf)
    _, spreads, axes = np.linalg.svd(scaled[:leading], full_matrices=False)
    found: Floats = scaled @ axes.T / np.maximum(spreads, floor * spreads[0] + 1e-100)
    return found


def pooled(summaries: Floats, leading: int, most: int) -> Floats:
    """The summaries reduced to `most` columns or fewer, by summing neighbouring columns.

    Each is first divided by its range over the first `leading` rows. Unlike principal components,
    the sums cost next to nothing, and keep a misfit that is smooth.
    """
    centred, reach = summaries - summaries[0], np.ptp(summaries[:leading], axis=0)
    centred /= np.where(reach > 0, reach, np.inf)
    starts = np.unique(np.arange(most) * summaries.shape[1] // most)
    return np.add.reduceat(centred, starts, axis=1)


def _ratio(above: Floats, below: Floats) -> Floats:
    with np.errstate(all="ignore"):
        return np.where(above > 0, above / below, 0.0)
