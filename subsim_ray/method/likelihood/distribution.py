"""The distribution of one row of outputs, given a network's numbers, and its gradient in those.

It is a mixture. In each component the outputs are standardised, and each is then corrected by those
before it (a triangular scale). What is left of each has the distribution function
`logistic(z(r))`, where

    z = c/2 · ((exp(a·t) - 1)/a - (exp(-b·t) - 1)/b),    t = asinh(r/w).

With tail powers a = b = 2 that is the standard normal, to within 0.01 in log density up to three
sd. As a power falls to 0, its tail becomes a power law, so unequal ones give skewness.

Every value stands for an interval, and gets that interval's probability. Counts, bits and zeros
thus have exact probabilities. A continuous value has a tiny interval, and so gets its density.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

Singles = NDArray[np.float32]
"""Single precision halves the time, and the fit's own error is far above its rounding."""

POINT = 1e-12
"""Half the width of a continuous value's interval."""
OPEN = 1e6
"""How far an interval reaches that has no end."""
_WIDTH, _SLOPE = 3.2, 1.596  # w, and c/w: they match the normal's tails and its peak.
_NARROWEST = 0.005  # sd. A narrower interval is widened and scaled, or rounding would swamp it.
_LOG_SCALES, _LOG_POWERS = (-7.0, 6.0), (-3.0, 0.55)  # Beyond these, singles overflow.
_STEEPEST = 8.0  # of a log density, in sd. It keeps an outlier from ruling a step.
_LARGEST_SLOPE = 40.0  # The same for any of the network's numbers.
_MOST_COUPLED = 10  # outputs whose correlations may vary with the parameters
_SIDES = np.array([-1, 1], dtype=np.float32).reshape(2, 1, 1, 1, 1, 1)


@dataclass(frozen=True)
class Intervals:
    """Outputs, and how far each one's interval reaches below and above it."""

    centre: Singles
    below: Singles
    above: Singles

    @classmethod
    def of(cls, cells: Singles) -> "Intervals":
        """From an array whose second axis holds the outputs, then the reaches below, then above."""
        cells, width = np.ascontiguousarray(cells), cells.shape[1] // 3
        return cls(cells[:, :width], cells[:, width:-width], cells[:, -width:])


@dataclass(frozen=True)
class Family:
    """Mixtures of some `components` over `width` outputs.

    Arrays have the axes (member, component, output, row, parameter set). Either of the last two
    may have length 1 in the network's numbers or in the outputs.
    """

    components: int
    width: int

    @cached_property
    def pairs(self) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """The later and the earlier output of each coupling that the network gives."""
        later, earlier = np.tril_indices(self.width if self.width <= _MOST_COUPLED else 0, -1)
        return later, earlier

    @cached_property
    def _sums(self) -> Singles:
        """Two matrices that add up the couplings' terms by their later and their earlier output."""
        return np.eye(self.width, dtype=np.float32)[np.array(self.pairs)].swapaxes(1, 2)

    @cached_property
    def parts(self) -> tuple[slice, ...]:
        """Where a component's numbers hold its log weight, medians, log scales, the log powers of
        its lower and upper tails, and its couplings. All 0 give the standard normal."""
        ends = np.cumsum([0, 1, *[self.width] * 4, len(self.pairs[0])]).tolist()
        return tuple(map(slice, ends[:-1], ends[1:]))

    @property
    def size(self) -> int:
        """How many numbers describe one component."""
        return int(self.parts[-1].stop)

    def log_probabilities(
        self, numbers: Singles, outputs: Intervals, coupling: Singles, gradient: Singles | None
    ) -> Singles:
        """The log probability of each row's intervals, with the axes (member, row, parameter set).

        `coupling` is each member's constant part of the triangular scale. If `gradient` is given,
        it is filled with that of the rows' mean log probability in `numbers`.
        """
        logits, medians, log_scales, lower, upper, couplings = (
            numbers[:, :, part] for part in self.parts
        )
        later, earlier = self.pairs
        precision = np.exp(-log_scales.clip(*_LOG_SCALES))
        # A missing value, whose interval is the whole line, says nothing about those after it.
        known = (outputs.below < OPEN / 100) | (outputs.above < OPEN / 100)
        standard = (outputs.centre - medians) * precision * known
        residual = standard
        if self.width > 1:
            residual = residual + times(coupling[:, None], standard)
        if len(later):
            given = standard[:, :, earlier]
            residual += times(self._sums[0], couplings * given)
        residual = residual.clip(-1e4, 1e4)

        true_reach = np.array([outputs.below * precision, outputs.above * precision])
        reach = np.maximum(true_reach, _NARROWEST * (1 + np.abs(residual))) * _SIDES
        x = (residual + reach) * np.float32(1 / _WIDTH)
        t = np.arcsinh(x)
        b, a = (2 * np.exp(power.clip(*_LOG_POWERS)) for power in (lower, upper))
        rising, falling = np.expm1(a * t), np.expm1(-b * t)
        half = np.float32(_WIDTH * _SLOPE / 2)
        z = half * (rising / a - falling / b)
        # logistic(z₁) - logistic(z₀) = logistic(z₁) · logistic(-z₀) · (1 - exp(z₀ - z₁))
        inward, gap = z * _SIDES, -np.expm1(np.minimum(z[0] - z[1], -1e-20))
        rest = 1 + np.exp(-np.minimum(np.abs(z), 40))
        share = (true_reach[0] + true_reach[1]) / (reach[1] - reach[0])
        least = np.minimum(inward, 0)
        each = np.log(gap * share / (rest[0] * rest[1])) + least[0] + least[1]
        logs = each.sum(axis=2, keepdims=True)

        shares = weights = np.float32(1)
        if self.components > 1:
            weights = np.exp(logits.clip(-20, 20))
            weights /= weights.sum(axis=1, keepdims=True)
            logs += np.log(weights)
            top = logs.max(axis=1, keepdims=True)
            shares = np.exp(np.maximum(logs - top, -40))
            total = shares.sum(axis=1, keepdims=True)
            shares, logs = shares / total, top + np.log(total)
        if gradient is not None:
            outside = np.where(inward < 0, 1, rest - 1) / rest
            by_z = (outside + (1 - gap) / gap) * _SIDES * half
            by_edges = by_z * (rising + falling + 2) / (_WIDTH * np.sqrt(1 + x * x))
            by_residual = by_edges[0] + by_edges[1]
            damping = shares * (_STEEPEST / np.maximum(np.abs(by_residual), _STEEPEST))
            by_standard = by_residual = by_residual * damping
            if self.width > 1:
                by_standard = by_standard + times(coupling.swapaxes(1, 2)[:, None], by_residual)
            by_later = by_residual[:, :, later]
            if len(later):
                by_standard += times(self._sums[1], couplings * by_later)
            by_standard = by_standard * known
            by_parts = (
                shares - weights + 0 * logs,
                -by_standard * precision,
                -by_standard * standard - damping * _both(by_edges * reach),
                damping * _both(by_z * (t * (falling + 1) + falling / b)),
                damping * _both(by_z * (t * (rising + 1) - rising / a)),
                by_later * standard[:, :, earlier],
            )
            found = np.concatenate(by_parts, axis=2).clip(-_LARGEST_SLOPE, _LARGEST_SLOPE)
            np.divide(found.sum(axis=3, keepdims=True), found.shape[3], out=gradient)
        result: Singles = logs[:, 0, 0]
        return result


def times(matrix: Singles, array: Singles) -> Singles:
    """The matrix product along the third axis from the end."""
    found = matrix @ array.reshape(*array.shape[:-2], array.shape[-2] * array.shape[-1])
    return found.reshape(*found.shape[:-1], *array.shape[-2:])


def _both(edges: Singles) -> Singles:
    found: Singles = edges[0] + edges[1]
    return found
