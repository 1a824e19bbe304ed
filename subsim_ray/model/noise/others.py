"""Independent errors that are not normal: relative, heavy-tailed, or those of counts."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special, stats

from subsim_ray.model.errors import InputError, SimulationFailed
from subsim_ray.model.noise.base import Independent, Setting, log_normal
from subsim_ray.model.types import Floats, Params


@dataclass(frozen=True, eq=False)
class LogNormal(Independent):
    """log(data) = log(output) + a normal error, for positive data with relative errors.

    Parameters
    ----------
    sigma
        The standard deviation of the logarithm: 0.1 is an error of about 10%.
    """

    name: ClassVar[str] = "lognormal"
    signed: ClassVar[bool] = False
    sigma: Setting

    def check(self, observed: Floats, params: Params) -> None:
        super().check(observed, params)
        if (observed <= 0).any():
            raise InputError(
                f"Lognormal noise needs data above 0, and they hold {np.nanmin(observed):g}. Mark "
                "that value as missing, or choose another noise model."
            )

    def _log_density(self, mean: Floats, data: Floats, /, *settings: Floats) -> Floats:
        logs = np.log(data)
        return log_normal(logs - np.log(_not_negative(mean)), settings[0]) - logs

    def _draw(self, rng: np.random.Generator, mean: Floats, /, *settings: Floats) -> Any:
        return _not_negative(mean) * rng.lognormal(0.0, settings[0])

    def _distribution(self, mean: Floats, /, *settings: Floats) -> Any:
        return stats.lognorm(settings[0], scale=mean)


@dataclass(frozen=True, eq=False)
class StudentT(Independent):
    """data = output + scale × a Student-t error, for data with outliers.

    Parameters
    ----------
    scale
        In the data's units.
    df
        Degrees of freedom: the fewer, the less an outlier counts.
    """

    name: ClassVar[str] = "student_t"
    scale: Setting
    df: Setting = 4.0

    def _log_density(self, mean: Floats, data: Floats, /, *settings: Floats) -> Floats:
        scale, df = settings
        constant = special.betaln(df / 2, 0.5) + np.log(scale) + np.log(df) / 2
        found: Floats = -(df + 1) / 2 * np.log1p(((data - mean) / scale) ** 2 / df) - constant
        return found

    def _draw(self, rng: np.random.Generator, mean: Floats, /, *settings: Floats) -> Any:
        return mean + settings[0] * rng.standard_t(settings[1])

    def _distribution(self, mean: Floats, /, *settings: Floats) -> Any:
        return stats.t(settings[1], mean, settings[0])


@dataclass(frozen=True, eq=False)
class _Counts(Independent):
    signed: ClassVar[bool] = False

    def check(self, observed: Floats, params: Params) -> None:
        super().check(observed, params)
        if (wrong := (observed < 0) | (observed % 1 > 0)).any():
            raise InputError(
                f"{type(self).__name__} noise needs counts, and the data hold "
                f"{observed[wrong][0]:g}. Give the raw counts, or choose another noise model."
            )


@dataclass(frozen=True, eq=False)
class Poisson(_Counts):
    """Counts whose mean and variance are the output."""

    name: ClassVar[str] = "poisson"

    def _log_density(self, mean: Floats, data: Floats, /, *settings: Floats) -> Floats:
        found: Floats = special.xlogy(data, _not_negative(mean)) - mean - special.gammaln(data + 1)
        return found

    def _draw(self, rng: np.random.Generator, mean: Floats, /, *settings: Floats) -> Any:
        return rng.poisson(_not_negative(mean))

    def _distribution(self, mean: Floats, /, *settings: Floats) -> Any:
        return stats.poisson(mean)


@dataclass(frozen=True, eq=False)
class NegativeBinomial(_Counts):
    """Counts whose mean m is the output, and whose variance is m + dispersion × m².

    Parameters
    ----------
    dispersion
        Towards 0 the counts become Poisson. It is 1/φ of Stan's `neg_binomial_2`.
    """

    name: ClassVar[str] = "negative_binomial"
    dispersion: Setting

    def _log_density(self, mean: Floats, data: Floats, /, *settings: Floats) -> Floats:
        size, odds = 1 / settings[0], settings[0] * _not_negative(mean)
        # Unlike a difference of log gammas, this keeps its digits as the dispersion nears 0.
        ways = -special.betaln(size, data + 1) - np.log(size + data)
        found: Floats = ways + special.xlogy(data, odds) - (size + data) * np.log1p(odds)
        return found

    def _draw(self, rng: np.random.Generator, mean: Floats, /, *settings: Floats) -> Any:
        return rng.poisson(_not_negative(mean) * rng.gamma(1 / settings[0], settings[0]))

    def _distribution(self, mean: Floats, /, *settings: Floats) -> Any:
        # Below this floor the counts are Poisson, and SciPy's probability would round to 1.
        odds = np.maximum(settings[0] * mean, 1e-8)
        return stats.nbinom(mean / odds, 1 / (1 + odds))


def _not_negative(mean: Floats) -> Floats:
    """A solver's rounding may take a value that decays to zero just below it."""
    if mean.min() < -1e-8 * mean.max():
        raise SimulationFailed("The output is negative, which the noise model does not allow.")
    return np.maximum(mean, 0.0)
