"""Outputs as intervals, on a scale on which they are nearly normal.

A whole number stands for all that would round to it. A value that recurs, such as an exact zero,
stands for all that is nearer to it than to its neighbours, and at an end of the range for all that
lies beyond (censoring, as in Tobin, 1958). Any other value is a point.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from subsim_ray.method.likelihood.distribution import OPEN, POINT
from subsim_ray.model.types import Floats

_RECURRING = 3  # times that a value must come up
_MOST_ROWS = 3000  # by which a scale is chosen
_PREFERENCE = 2.0  # log units by which another scale must beat the values as they are


@dataclass(frozen=True)
class Scale:
    """A rising function, and the log of its slope."""

    forward: Callable[[Floats], Floats]
    log_slope: Callable[[Floats], Floats]


@dataclass(frozen=True)
class Column:
    """One output in every run, standardised on its scale.

    Attributes
    ----------
    cells
        Along the last axis: the value, and how far its interval reaches below and above.
    log_factors
        What turns an interval's log probability into the log density of a point, or leaves it.
    measure
        "counts" if the values have probabilities, "density" if they have densities, or "mixed".
    """

    cells: Floats
    log_factors: Floats
    measure: str


AS_IT_IS = Scale(lambda y: y, np.zeros_like)


def column_of(values: Floats, scale: Scale, origins: Floats | None = None) -> Column:
    """From an array of one output's values, with NaN where it is missing.

    With `origins`, each value is measured from its own origin, on the scale.
    """
    known = ~np.isnan(values)
    y = values[known]
    low, high, is_point = _edges(y)
    centre = scale.forward(y)
    offsets = centre if origins is None else centre - scale.forward(origins[known])
    level, spread = np.median(offsets), offsets.std() + 1e-300
    below, above = (
        np.where(
            np.isinf(edge),
            OPEN,
            np.abs(scale.forward(np.where(np.isinf(edge), y, edge)) - centre) / spread,
        )
        for edge in (low, high)
    )
    cells, log_factors = np.tile([0.0, OPEN, OPEN], (*values.shape, 1)), np.zeros(values.shape)
    cells[known] = np.column_stack([(offsets - level) / spread, below + POINT, above + POINT])
    log_factors[known] = np.where(is_point, scale.log_slope(y) - np.log(2 * POINT * spread), 0.0)
    measure = "counts" if is_whole(y) else "density" if is_point.all() else "mixed"
    return Column(cells, log_factors, measure)


def is_whole(y: Floats) -> bool:
    return bool(np.all(np.nan_to_num(y) % 1 == 0) and np.nanmax(np.abs(y)) < 1e9)


def best_scale(values: Floats, regressors: Floats, rng: np.random.Generator, lagged: bool) -> Scale:
    """The scale with the greatest profile likelihood of a linear regression (Box and Cox, 1964).

    `values` has a line for each run, and `regressors` the same. With `lagged`, the value before in
    the line is a regressor too.
    """
    values = values[: max(_MOST_ROWS // values.shape[1], 30)]
    known, whole = ~np.isnan(values), values[~np.isnan(values)]
    low, high, _ = _edges(whole, censored=False)
    # Without this spreading over the intervals, a steep scale would gain from every tie.
    spread = np.where(known, values, np.median(whole))
    spread[known] = low + (high - low) * rng.random(len(whole))
    design = np.repeat(regressors[: len(values), None], values.shape[1], axis=1)

    def log_likelihood(scale: Scale) -> float:
        y = scale.forward(spread)
        y = (y - y.mean()) / (size := y.std() + 1e-300)
        before = np.pad(y, ((0, 0), (1, 0)))[:, :-1, None]
        x = np.concatenate([design, 1 + 0 * before, before * lagged], axis=2)[known]
        rest = y[known] - x @ np.linalg.solve(x.T @ x + 1e-6 * np.eye(x.shape[1]), x.T @ y[known])
        fit = np.sum(scale.log_slope(spread[known])) - len(rest) * np.log(
            size * rest.std() + 1e-300
        )
        return float(fit + _PREFERENCE * (scale is AS_IT_IS))

    return max(scales_for(whole), key=log_likelihood)


def scales_for(y: Floats) -> list[Scale]:
    """The values as they are; asinh about the median; and for one sign, the root and the log.

    Each is defined on the whole line, so that it serves other values than these too.
    """
    middle = float(np.median(y))
    spread = float(2 * np.median(np.abs(y - middle)) or y.std() or 1.0)
    found = [AS_IT_IS, _asinh(middle, spread)]
    sizes = np.abs(y[y != 0])
    if len(sizes) and (y.min() >= 0 or y.max() <= 0):
        # Near zero both are linear, over about the least value that a zero has to be told from.
        near = float(np.quantile(sizes, 0.02) if (y == 0).any() else sizes.min() / 10)
        root = Scale(
            lambda x: np.sign(x) * np.sqrt(np.abs(x) + near / 4) - np.sign(x) * np.sqrt(near / 4),
            lambda x: -np.log(4 * np.abs(x) + near) / 2,
        )
        found += [root, _asinh(0.0, near)]
    return found


def _asinh(middle: float, spread: float) -> Scale:
    """Linear within `spread` of the middle, and logarithmic beyond."""
    return Scale(
        lambda y: np.arcsinh((y - middle) / spread),
        lambda y: -np.log(np.hypot(y - middle, spread)),
    )


def _edges(y: Floats, *, censored: bool = True) -> tuple[Floats, Floats, np.ndarray]:
    """The lower and the upper end of each value's interval, and which values are points."""
    distinct, places, counts = np.unique(y, return_inverse=True, return_counts=True)
    recurs = counts >= _RECURRING
    if is_whole(distinct) and len(distinct) > 1:
        step = float(np.gcd.reduce(np.diff(distinct).astype(np.int64)))
        is_point, reach = recurs & False, np.full((2, len(distinct)), step / 2)
    else:
        halves = np.diff(distinct) / 2 if len(distinct) > 1 else np.ones(1)
        both = np.concatenate([halves[:1], halves, halves[-1:]])[: len(distinct) + 1]
        is_point, reach = ~recurs, np.array([both[:-1], both[1:]]) * recurs
    if censored:
        reach[[0, 1], [0, -1]] = np.where(recurs[[0, -1]], np.inf, reach[[0, 1], [0, -1]])
    return y - reach[0, places], y + reach[1, places], is_point[places]
