"""Normal errors: independent, correlated in time, or with any covariance."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import linalg, special

from subsim_ray.model.data.arranging import square
from subsim_ray.model.errors import InputError
from subsim_ray.model.noise.base import Independent, Noise, Setting, log_normal
from subsim_ray.model.types import Bools, Floats, Ints, Params


@dataclass(frozen=True, eq=False)
class _Scaled(Noise):
    """A normal error whose variance is sd² + (relative × output)²."""

    sd: Setting | None = None
    _: KW_ONLY
    relative: Setting | None = None

    def __post_init__(self) -> None:
        if self.sd is None and self.relative is None:
            raise InputError("Gaussian noise needs its size: give sd, relative, or both.")

    def sizes(self, output: Floats, observed: Floats, params: Params) -> Floats:
        return _size(output, *self._settings(params, ~np.isnan(observed))[:2])

    def _least(self, label: str) -> float | None:
        has_both = self.sd is not None and self.relative is not None
        return 0.0 if has_both and label in ("sd", "relative") else None


def _size(mean: Floats, sd: Floats | None, relative: Floats | None) -> Floats:
    if relative is None:
        assert sd is not None
        return sd
    # An output of exactly 0 then fits nothing but 0, and leaves the density finite.
    return np.maximum(np.hypot(0.0 if sd is None else sd, relative * mean), 1e-300)


@dataclass(frozen=True, eq=False)
class Gaussian(_Scaled, Independent):
    """data = output + a normal error, independent from point to point.

    Parameters
    ----------
    sd
        The error's standard deviation, in the data's units.
    relative
        A further part, as a share of the output: 0.05 is 5%. The two variances add.
    lower_limit, upper_limit
        Detection limits. A measurement at or beyond one says only that it lies beyond it.
        NaN stands for no limit at that point.
    """

    name: ClassVar[str] = "gaussian"
    _: KW_ONLY
    lower_limit: Setting | None = None
    upper_limit: Setting | None = None

    def check(self, observed: Floats, params: Params) -> None:
        super().check(observed, params)
        *_, lower, upper = self._settings(params, ~np.isnan(observed))
        if lower is not None and upper is not None and (lower >= upper).any():
            raise InputError("The noise's lower_limit must lie below its upper_limit.")

    def scores(
        self, output: Floats, observed: Floats, params: Params, rng: np.random.Generator
    ) -> Floats:
        """One beyond a limit is drawn from the normal's tail there."""
        data = observed[present := ~np.isnan(observed)]
        sd, relative, *limits = self._settings(params, present)
        size = _size(output, sd, relative)
        found: Floats = (data - output) / size
        for side, beyond, log_chance in _censored(output, data, size, limits):
            share = np.maximum(log_chance, -1e200) + np.log1p(-rng.random(len(data)))
            found = np.where(beyond, side * special.ndtri_exp(share), found)
        return found

    def beyond_limits(self, observed: Floats, params: Params) -> Floats:
        data, found = observed[present := ~np.isnan(observed)], np.zeros(np.sum(present))
        for side, beyond, _ in _censored(
            data, data, found + 1, self._settings(params, present)[2:]
        ):
            found[beyond] = -side
        return found

    def _least(self, label: str) -> float | None:
        return -math.inf if label.endswith("limit") else super()._least(label)

    def _log_density(self, mean: Floats, data: Floats, /, *settings: Any) -> Floats:
        size = _size(mean, *settings[:2])
        found = log_normal(data - mean, size)
        for _, beyond, log_chance in _censored(mean, data, size, settings[2:]):
            found = np.where(beyond, log_chance, found)
        return found

    def _draw(self, rng: np.random.Generator, mean: Floats, /, *settings: Any) -> Any:
        sd, relative, lower, upper = settings
        data = rng.normal(mean, _size(mean, sd, relative))
        data = data if lower is None else np.fmax(data, lower)
        return data if upper is None else np.fmin(data, upper)


def _censored(mean: Floats, data: Floats, sd: Floats, limits: Any) -> list[tuple[int, Bools, Any]]:
    """For each limit: its side, which data lie beyond it, and the log of the chance of that."""
    return [
        (side, side * data <= side * limit, special.log_ndtr(side * (limit - mean) / sd))
        for side, limit in zip((1, -1), limits, strict=True)
        if limit is not None
    ]


@dataclass(frozen=True, eq=False, kw_only=True)
class CorrelatedGaussian(_Scaled):
    """Normal errors whose correlation is exp(-time apart / correlation_time).

    Each column of a table is a series of its own. The cost grows only with the number of points.

    Parameters
    ----------
    sd, relative
        As for `Gaussian`.
    correlation_time
        In the units of `times`.
    times
        One for each row of the data, at any spacing and in any order.
    """

    name: ClassVar[str] = "correlated_gaussian"
    fixed: ClassVar[tuple[str, ...]] = ("times",)
    correlation_time: Setting
    times: Any

    def check(self, observed: Floats, params: Params) -> None:
        super().check(observed, params)
        if not (self._chain(~np.isnan(observed))[1] > 0).all():
            raise InputError(
                "The noise's times must be numbers, and differ within a series. For several "
                "series, give the data as columns of a table, or as experiments."
            )

    def scores(
        self, output: Floats, observed: Floats, params: Params, rng: np.random.Generator
    ) -> Floats:
        settings = self._settings(params, ~np.isnan(observed))
        error, size = self._innovations(output, observed, *settings)
        return error / size

    def _total(self, mean: Floats, observed: Floats, settings: list[Any]) -> Any:
        return log_normal(*self._innovations(mean, observed, *settings)).sum(axis=-1)

    def _innovations(self, mean: Floats, observed: Floats, *settings: Any) -> tuple[Floats, Floats]:
        """What the error before it leaves unexplained of each, and the sd of that."""
        present, size = ~np.isnan(observed), _size(mean, *settings[:2])
        before, apart = self._chain(present)
        standard, lags = (observed[present] - mean) / size, apart / settings[2]
        error = size * (standard - np.exp(-lags) * standard[..., before])
        return error, size * np.sqrt(-np.expm1(-2 * lags))

    def _drawn(self, rng: np.random.Generator, mean: Floats, present: Bools, settings: Any) -> Any:
        before, apart = self._chain(present)
        kept = np.exp(-apart / settings[2])
        errors = np.sqrt(1 - kept**2) * rng.standard_normal(len(mean))
        for point in np.argsort(self._times(present.shape)[present]):
            errors[point] += kept[point] * errors[before[point]]
        return mean + _size(mean, *settings[:2]) * errors

    def _defined(self, shape: tuple[int, ...], params: Params) -> Bools:
        return super()._defined(shape, params) & np.isfinite(self._times(shape))

    def _times(self, shape: tuple[int, ...]) -> Floats:
        try:
            times = np.asarray(self.times, dtype=float)
            times = times.reshape(times.shape + (1,) * (len(shape) - times.ndim))
            return np.broadcast_to(times, shape)
        except (TypeError, ValueError):
            raise InputError(
                f"The noise's times must be a number for each of the data's {shape[0]:,} rows."
            ) from None

    def _chain(self, present: Bools) -> tuple[Ints, Floats]:
        """The point before each in its series, and how long before: for ever, for the first."""
        times = self._times(present.shape)[present]
        series = np.flatnonzero(present) % math.prod(present.shape[1:])
        order = np.lexsort((times, series))
        before = np.empty(len(order), dtype=np.int64)
        before[order] = np.roll(order, 1)
        follows = series[before] == series
        follows[order[:1]] = False
        return before, np.where(follows | np.isnan(times), times - times[before], np.inf)


@dataclass(frozen=True, eq=False)
class MultivariateGaussian(Noise):
    """data = output + normal errors with a known covariance.

    Parameters
    ----------
    covariance
        A row and a column for each value of the data, missing ones included. A table's values
        count row by row.
    """

    name: ClassVar[str] = "multivariate_gaussian"
    fixed: ClassVar[tuple[str, ...]] = ("covariance",)
    covariance: Any

    def in_order(self, data: Any) -> Noise:
        return replace(self, covariance=square(self.covariance, data, "The noise's covariance"))

    def check(self, observed: Floats, params: Params) -> None:
        self._factor(~np.isnan(observed))

    def scores(
        self, output: Floats, observed: Floats, params: Params, rng: np.random.Generator
    ) -> Floats:
        return self._whitened(output, observed)

    def sizes(self, output: Floats, observed: Floats, params: Params) -> Floats:
        variances = np.diag(np.asarray(self.covariance, dtype=float))
        return np.asarray(np.sqrt(variances[~np.isnan(observed.ravel())]))

    def _whitened(self, mean: Floats, observed: Floats) -> Floats:
        present = ~np.isnan(observed)
        errors = (observed[present] - mean).T
        solved = linalg.solve_triangular(
            self._factor(present), errors, lower=True, check_finite=False
        )
        return np.asarray(solved.T)

    def _total(self, mean: Floats, observed: Floats, settings: list[Any]) -> Any:
        sizes = np.diag(self._factor(~np.isnan(observed)))
        return log_normal(self._whitened(mean, observed) * sizes, sizes).sum(axis=-1)

    def _drawn(self, rng: np.random.Generator, mean: Floats, present: Bools, settings: Any) -> Any:
        return mean + self._factor(present) @ rng.standard_normal(len(mean))

    def _defined(self, shape: tuple[int, ...], params: Params) -> Bools:
        return np.asarray(np.diag(self.covariance) > 0).reshape(shape)

    @cached_property
    def _factors(self) -> dict[bytes, Floats]:
        return {}

    def _factor(self, present: Bools) -> Floats:
        """Cholesky's, of the covariance among the points that are present."""
        if (key := present.tobytes()) not in self._factors:
            whole, size = np.asarray(self.covariance, dtype=float), present.size
            if whole.shape != (size, size):
                raise InputError(
                    f"The noise's covariance has shape {whole.shape}. The data have {size:,} "
                    f"values, so it must be {size:,} by {size:,}."
                )
            own = whole[np.ix_(present.ravel(), present.ravel())]
            scale = np.sqrt(np.abs(np.outer(np.diag(own), np.diag(own))))
            try:
                if not (np.abs(own - own.T) <= 1e-6 * scale).all():
                    raise np.linalg.LinAlgError
                self._factors[key] = np.asarray(np.linalg.cholesky(own))
            except np.linalg.LinAlgError:
                raise InputError(
                    "The noise's covariance must be finite, symmetric and positive definite. If it "
                    "was rounded, or estimated from few repeats, add a little to its diagonal."
                ) from None
        return self._factors[key]
