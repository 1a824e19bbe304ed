"""Quantiles far out in a tail, from the density.

Most of SciPy's quantile functions work on 1 - p there, which has no digits left, and some then
fail or run without end. The logarithm of a density keeps its digits.
"""

import functools
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from subsim_ray.model.types import Floats

NEAR = 8.0
"""The largest normal score at which 1 - p still has a digit."""
_LARGEST_WHOLE = 2.0**53  # Floats hold every integer up to here.
# Stretches from 0 to 709, in steps that suit both a normal tail and one that spans all floats.
_STRETCHES = np.expm1(np.linspace(0, np.log(710), 8000))
_SLACK = np.log(100)  # The quantile at which a tail begins may be this far off in probability.


@dataclass(frozen=True)
class Tail:
    """Places beyond `start`, on the way to `end`, and the log of the mass beyond each."""

    start: float
    end: float
    step: float
    """Signed. The first places are a small part of it apart."""
    discrete: bool
    stretches: Floats
    log_masses: Floats

    @classmethod
    def of(
        cls,
        log_density: Callable[[Floats], Floats],
        span: tuple[float, float],
        step: float,
        discrete: bool,
        score: float,
    ) -> "Tail | None":
        """The tail that begins at the normal `score`; None if the density does not show one."""
        start, end = span
        places = _places(start, end, step, _STRETCHES)
        if discrete:
            places = start + np.round(places - start)
        usable = np.abs(places) < (_LARGEST_WHOLE if discrete else sys.float_info.max)
        usable &= (np.diff(places, prepend=np.inf) != 0) & (discrete | (places != end))
        places = places[usable]
        try:
            logs = np.asarray(log_density(places), dtype=float).reshape(places.shape)
        except (ArithmeticError, ValueError, RuntimeError):
            return None
        count = int(np.argmin(np.append(np.isfinite(logs), False)))
        if count < 2:
            return None
        places, logs = places[:count], logs[:count]
        own = np.abs(places - start) if discrete else _STRETCHES[usable][:count]
        if not discrete:  # The density of the stretch, in which a power law falls exponentially.
            logs = logs + np.log(np.abs(places - (end if np.isfinite(end) else start - step)))
        # Between two places, the density is taken to fall exponentially.
        widths, falls = np.diff(own), np.diff(logs)
        masses = logs[:-1] + np.log(widths * special.exprel(falls))
        if discrete:
            masses -= np.log(special.exprel(falls / widths))
        last = logs[-1] if discrete else masses[-1]
        beyond = np.logaddexp.accumulate(np.append(masses, last)[::-1])[::-1]
        if not beyond[int(discrete)] < special.log_ndtr(-score) + _SLACK:
            return None  # Such as a periodic density, which goes on past the distribution.
        return cls(start, end, step, discrete, own, beyond)

    def at(self, score: float) -> float:
        """The quantile at the size of a normal score, or the last one that floats can tell."""
        found = np.interp(-special.log_ndtr(-score), -self.log_masses, self.stretches)
        if self.discrete:
            return float(self.start + np.sign(self.step) * np.floor(found))
        return float(_places(self.start, self.end, self.step, found))


def with_tails(
    near: Callable[[Floats], Floats],
    component: Callable[[int], Any],
    discrete: bool,
    reach: float = NEAR,
) -> Callable[[Floats], Floats]:
    """The map from scores to values that is `near` wherever that is within `reach`, and finite.

    `component` gives the distribution of one column.
    """

    @functools.cache
    def beyond(column: int, sign: float, size: int) -> Callable[[float], float]:
        def own(score: float) -> float:
            return float(near(sign * score * (np.arange(size) == column))[column])

        score = next((s for s in np.arange(NEAR, 0, -0.5) if np.isfinite(own(s))), 0.0)
        start, distribution = own(score), component(column)
        name = "logpmf" if discrete else "logpdf"
        if not (hasattr(distribution, name) and hasattr(distribution, "support")):
            return lambda s: found if np.isfinite(found := own(s)) else start
        gap = abs(start - own(score - 1)) / NEAR
        step = sign * (max(gap, 1.0) if discrete else gap)
        end = sign * np.inf if discrete else float(distribution.support()[int(sign > 0)])
        tail = Tail.of(getattr(distribution, name), (start, end), step, discrete, score)
        return (lambda _: start) if tail is None else tail.at

    def at(u: Floats) -> Floats:
        is_near = _largest(u) <= reach
        values = near(u if is_near else np.clip(u, -reach, reach))
        if is_near and _largest(values) < np.inf:
            return values
        values = np.array(values)
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # SciPy's, of places that no answer will use.
            for place in map(tuple, np.argwhere((np.abs(u) > reach) | ~np.isfinite(values))):
                score = float(u[place])
                values[place] = beyond(place[-1], np.copysign(1, score), u.shape[-1])(abs(score))
        return values

    return at


def _largest(array: Floats) -> float:
    """In size; NaN if any is. One number is the usual case, for which NumPy is slow."""
    return abs(array.item()) if array.size == 1 else float(np.abs(array).max(initial=0.0))


def _places(start: float, end: float, step: float, stretches: Floats) -> Floats:
    """They close in on a finite end, or else leave the start behind, geometrically."""
    if np.isfinite(end):
        return end + (start - end) * np.exp(-stretches)
    return start + step * np.expm1(stretches)
