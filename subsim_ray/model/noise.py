"""Measurement noise: how the data scatter about a deterministic simulator's output.

Each setting of a model is a number, an array (one value for each point, or for each column), the
name of a parameter, or a list of names and numbers (one for each column).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar, TypeAlias

import numpy as np
from scipy import special, stats

from subsim_ray.model.errors import InputError, SimulationFailed
from subsim_ray.model.spelling import did_you_mean
from subsim_ray.model.types import Bools, Floats, Params

__all__ = ["MODELS", "Gaussian", "LogNormal", "NegativeBinomial", "Noise", "Poisson", "StudentT"]

Setting: TypeAlias = float | str | Sequence[float | str] | Floats
LogDensity: TypeAlias = Callable[[Any, Any, Params], Any]

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


@dataclass(frozen=True, eq=False)
class Noise(ABC):
    """Base of the built-in models, whose errors are independent from point to point."""

    name: ClassVar[str]
    signed: ClassVar[bool] = True
    """Whether the output may be negative."""

    def __call__(self, output: Any, observed: Any, params: Params) -> float:
        """The log density of `observed`, without the places where it is NaN."""
        output, observed = np.asarray(output, dtype=float), np.asarray(observed, dtype=float)
        present = ~np.isnan(observed)
        settings = self._settings(params, present)
        with np.errstate(all="ignore"):  # Far from the data the density is zero, and that is all.
            return float(self._log_density(output[present], observed[present], *settings).sum())

    def log_densities(self, outputs: Floats, observed: Floats, params: Params) -> Floats:
        """The log density for each row of `outputs`, which are flat and without missing places.

        `params` has a row for each. These outputs are estimates, so one that is negative where it
        may not be counts as zero.
        """
        present, settings = ~np.isnan(observed), []
        for setting in self._stated().values():
            parts = _parts(setting)
            rows = [params[p] if isinstance(p, str) else np.asarray(p, float)[None] for p in parts]
            value = rows[0] if len(rows) == 1 else np.stack(np.broadcast_arrays(*rows), axis=1)
            places = np.arange(value[0].size).reshape(value.shape[1:])
            columns = np.broadcast_to(places, present.shape)[present] if places.size > 1 else [0]
            settings.append(value.reshape(len(value), -1)[:, columns].astype(float))
        with np.errstate(all="ignore"):
            means = outputs if self.signed else np.maximum(outputs, 0.0)
            found: Floats = self._log_density(means, observed[present], *settings).sum(axis=1)
        return found

    def draw(self, output: Any, params: Params, rng: np.random.Generator) -> Floats:
        """Data as they might be measured, given the simulator's `output`."""
        mean = np.asarray(output, dtype=float)
        present = ~np.isnan(mean)
        data = np.full(mean.shape, np.nan)
        data[present] = self._draw(rng, mean[present], *self._settings(params, present))
        return data

    def scores(
        self, output: Floats, observed: Floats, params: Params, rng: np.random.Generator
    ) -> Floats | None:
        """The residuals of a flat output as standard normal scores, if this model can tell them.

        Those of counts are spread over each count's share of probability (Dunn and Smyth, 1996).
        """
        present = ~np.isnan(observed)
        data, mean = observed[present], output if self.signed else np.maximum(output, 1e-300)
        if (law := self._distribution(mean, *self._settings(params, present))) is None:
            return None
        with np.errstate(all="ignore"):
            if hasattr(law, "logpmf"):
                own, share = law.logpmf(data), rng.random(len(data))
                below = np.logaddexp(law.logcdf(data - 1), own + np.log(share))
                above = np.logaddexp(law.logsf(data), own + np.log1p(-share))
            else:
                below, above = law.logcdf(data), law.logsf(data)
        tails = special.ndtri_exp(np.maximum(np.minimum(below, above), -1e200))
        return np.asarray(np.where(below < above, tails, -tails))

    def recipe(self) -> dict[str, Any] | None:
        """The settings as plain data, if this is a built-in model."""
        if MODELS.get(self.name) is not type(self):
            return None
        found = {}
        for label, setting in self._stated().items():
            parts = [
                p if isinstance(p, str) else np.asarray(p, float).tolist() for p in _parts(setting)
            ]
            found[label] = parts[0] if len(parts) == 1 else parts
        return found

    def parameters(self) -> list[str]:
        """The names of the parameters that the settings refer to."""
        parts = [part for setting in self._stated().values() for part in _parts(setting)]
        return list(dict.fromkeys(part for part in parts if isinstance(part, str)))

    def check(self, observed: Floats, params: Params) -> None:
        """Raise `InputError` if the model cannot describe these data at these parameters."""
        for name in self.parameters():
            if name not in params:
                raise InputError(
                    f"The noise refers to {name!r}, which is not a parameter. "
                    f"{did_you_mean(name, list(params))}Add it to the prior, or give a number."
                )
        self._settings(params, ~np.isnan(observed))

    def fingerprint(self) -> Any:
        return self.name, [
            [part if isinstance(part, str) else np.asarray(part, dtype=float) for part in parts]
            for parts in map(_parts, self._stated().values())
        ]

    @abstractmethod
    def _log_density(self, mean: Floats, data: Floats, /, *settings: Floats) -> Floats: ...

    @abstractmethod
    def _draw(self, rng: np.random.Generator, mean: Floats, /, *settings: Floats) -> Any: ...

    def _distribution(self, mean: Floats, /, *settings: Floats) -> Any:
        """That of the data, as SciPy's."""
        return None

    def _stated(self) -> dict[str, Setting]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def _settings(self, params: Params, present: Bools) -> list[Floats]:
        """Each setting's value at each of the points that are `present`."""
        found = []
        for label, setting in self._stated().items():
            subject = f"The noise's {label}"
            parts = [params[part] if isinstance(part, str) else part for part in _parts(setting)]
            try:
                value = np.asarray(parts[0] if len(parts) == 1 else parts, dtype=float)
            except (TypeError, ValueError):
                raise InputError(
                    f"{subject} must be a number, an array, a parameter's name, or a list of "
                    f"names and numbers, and is {setting!r}."
                ) from None
            try:
                value = np.broadcast_to(value, present.shape)[present]
            except ValueError:
                raise InputError(
                    f"{subject} has shape {value.shape}, and the data have {present.shape}. Give "
                    "one value, one for each column, or one for each point."
                ) from None
            if not (valid := (value > 0) & (value < np.inf)).all():
                named = any(isinstance(part, str) for part in _parts(setting))
                cure = f" Give {setting!r} a prior on positive values, such as a lognormal."
                raise InputError(
                    f"{subject} must be finite and above 0, and is {value[~valid][0]:g}."
                    + (cure if named else "")
                )
            found.append(value)
        return found


@dataclass(frozen=True, eq=False)
class Gaussian(Noise):
    """data = output + a normal error.

    Parameters
    ----------
    sd
        The error's standard deviation, in the data's units.
    """

    name: ClassVar[str] = "gaussian"
    sd: Setting

    def _log_density(self, mean: Floats, data: Floats, /, *settings: Floats) -> Floats:
        return _normal(data - mean, settings[0])

    def _draw(self, rng: np.random.Generator, mean: Floats, /, *settings: Floats) -> Any:
        return rng.normal(mean, settings[0])

    def _distribution(self, mean: Floats, /, *settings: Floats) -> Any:
        return stats.norm(mean, settings[0])


@dataclass(frozen=True, eq=False)
class LogNormal(Noise):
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
        return _normal(logs - np.log(_not_negative(mean)), settings[0]) - logs

    def _draw(self, rng: np.random.Generator, mean: Floats, /, *settings: Floats) -> Any:
        return _not_negative(mean) * rng.lognormal(0.0, settings[0])

    def _distribution(self, mean: Floats, /, *settings: Floats) -> Any:
        return stats.lognorm(settings[0], scale=mean)


@dataclass(frozen=True, eq=False)
class StudentT(Noise):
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
class _Counts(Noise):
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


MODELS: dict[str, type[Noise]] = {
    "gaussian": Gaussian,
    "lognormal": LogNormal,
    "student_t": StudentT,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
}
"""The built-in models, by their names in a study file."""


def _parts(setting: Any) -> list[Any]:
    """A list with names in it stands for its entries, and anything else for itself."""
    listed = isinstance(setting, list | tuple) and any(isinstance(part, str) for part in setting)
    return list(setting) if listed else [setting]


def _normal(error: Floats, sd: Floats) -> Floats:
    found: Floats = -((error / sd) ** 2) / 2 - np.log(sd) - _LOG_ROOT_TWO_PI
    return found


def _not_negative(mean: Floats) -> Floats:
    """A solver's rounding may take a value that decays to zero just below it."""
    if mean.min() < -1e-8 * mean.max():
        raise SimulationFailed("The output is negative, which the noise model does not allow.")
    return np.maximum(mean, 0.0)
