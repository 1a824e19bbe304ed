"""What stands for "no value": the user's own words and codes, and the usual codes."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from subsim_ray.model.types import Bools, Floats
from subsim_ray.readers.cells import Absent, number
from subsim_ray.readers.grid import Grid

_ALWAYS_DOUBTED = [-999.0, -9999.0, -99999.0]
_NINES = [(10**digits - 1) / 10**point for digits in range(2, 9) for point in range(digits)]
# Loggers' overflows, the ends of 16-bit integers, and the fill values of netCDF and GIS rasters.
_OTHERS = [6999, 7999, 8888, 32767, 32768, 65535, 1e20, 1e30, 1e35, 9.96921e36, 3.4028235e38]
_USUAL = np.outer([-1, 1], _NINES + _OTHERS).ravel()
_APART = 2.0  # ranges of a column's other values; a judgement


@dataclass(frozen=True)
class Missing:
    """The user's `missing`. A code counts by its value, however it is spelt."""

    words: frozenset[str]
    codes: tuple[float, ...]

    @classmethod
    def of(cls, stated: Iterable[str | float]) -> "Missing":
        words, codes = set(), []
        for item in stated:
            if not isinstance(item, str):
                codes.append(float(item))
                continue
            words.add(word := item.strip().casefold())
            codes += [x for mark in ".," if (x := number(word, mark)) is not None][:1]
        return cls(frozenset(words), tuple(codes))

    def marked(self, grid: Grid) -> Grid:
        """With the words marked, so that a row of them is not taken for headings."""
        if not self.words:
            return grid
        rows = [
            replace(r, cells=[Absent(c) if str(c).casefold() in self.words else c for c in r.cells])
            for r in grid.rows
        ]
        return replace(grid, rows=rows)

    def applied(self, values: Floats) -> Floats:
        return np.where(_among(values, np.array(self.codes)), np.nan, values)


def doubted_code(values: Floats) -> float | None:
    """A usual code among one column's values, unless it lies where the others do."""
    is_code = _among(values, _USUAL)
    codes, others = values[is_code], values[~is_code & ~np.isnan(values)]
    doubted = np.isin(codes, _ALWAYS_DOUBTED)
    if len(others) > 1:
        with np.errstate(over="ignore"):
            reach = _APART * np.ptp(others)
            doubted |= (codes < others.min() - reach) | (codes > others.max() + reach)
    else:
        doubted |= codes <= -99
    return float(codes[doubted][0]) if doubted.any() else None


def _among(values: Floats, codes: Floats) -> Bools:
    """A code that has passed through single precision counts too, unless that makes it round."""
    rounded = codes[(codes % 1 != 0) | (np.abs(codes) > 1e15)]
    with np.errstate(over="ignore"):
        single = np.isin(values.astype(np.float32), rounded.astype(np.float32))
    return np.asarray(np.isin(values, codes) | single)
