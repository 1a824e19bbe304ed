"""What all noise models share: their settings, and the points that are present."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import special

from subsim_ray.model.data.arranging import spread
from subsim_ray.model.data.containers import has_names
from subsim_ray.model.errors import InputError
from subsim_ray.model.spelling import did_you_mean
from subsim_ray.model.types import Bools, Floats, Params

Setting: TypeAlias = float | str | Sequence[float | str] | Floats
LogDensity: TypeAlias = Callable[[Any, Any, Params], Any]

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


@dataclass(frozen=True, eq=False)
class Noise(ABC):
    """Base of the built-in models."""

    name: ClassVar[str]
    signed: ClassVar[bool] = True
    """Whether the output may be negative."""
    fixed: ClassVar[tuple[str, ...]] = ()
    """The fields that are plain arrays, and no settings."""

    def __call__(self, output: Any, observed: Any, params: Params) -> float:
        """The log density of `observed`, without the places where it is NaN."""
        output, observed = np.asarray(output, dtype=float), np.asarray(observed, dtype=float)
        present = ~np.isnan(observed)
        settings = self._settings(params, present)
        with np.errstate(all="ignore"):  # Far from the data the density is zero, and that is all.
            return float(self._total(output[present], observed, settings))

    def log_densities(self, outputs: Floats, observed: Floats, params: Params) -> Floats:
        """The log density for each row of `outputs`, which are flat and without missing places.

        `params` has a row for each. These outputs are estimates, so one that is negative where it
        may not be counts as zero.
        """
        present = ~np.isnan(observed)
        settings: list[Any] = []
        for setting in self._varying().values():
            if setting is None:
                settings.append(None)
                continue
            parts = _parts(setting)
            rows = [params[p] if isinstance(p, str) else np.asarray(p, float)[None] for p in parts]
            value = rows[0] if len(rows) == 1 else np.stack(np.broadcast_arrays(*rows), axis=1)
            places = np.arange(value[0].size).reshape(value.shape[1:])
            columns = np.broadcast_to(places, present.shape)[present] if places.size > 1 else [0]
            settings.append(value.reshape(len(value), -1)[:, columns].astype(float))
        with np.errstate(all="ignore"):
            means = outputs if self.signed else np.maximum(outputs, 0.0)
            found: Floats = self._total(means, observed, settings)
        return found

    def draw(self, output: Any, params: Params, rng: np.random.Generator) -> Floats:
        """Data as they might be measured, given the simulator's `output`."""
        mean = np.asarray(output, dtype=float)
        present = ~np.isnan(mean) & self._defined(mean.shape, params)
        data = np.full(mean.shape, np.nan)
        data[present] = self._drawn(rng, mean[present], present, self._settings(params, present))
        return data

    @abstractmethod
    def scores(
        self, output: Floats, observed: Floats, params: Params, rng: np.random.Generator
    ) -> Floats | None:
        """The residuals of a flat output as independent standard normal scores, if it can tell."""

    def sizes(self, output: Floats, observed: Floats, params: Params) -> Floats | None:
        """An error bar for each value of a flat output: the noise's sd there, if it can tell."""
        return None

    def beyond_limits(self, observed: Floats, params: Params) -> Floats:
        """For each value that is present: -1 if the truth lies below it, 1 if above, and else 0."""
        return np.zeros(np.sum(~np.isnan(observed)))

    def in_order(self, data: Any) -> "Noise":
        """With each setting that has names put in the order of the data."""
        changed = {
            label: _as_setting(spread(setting, data, f"The noise's {label}"))
            for label, setting in self.stated().items()
            if has_names(setting)
        }
        return replace(self, **changed) if changed else self

    def recipe(self) -> dict[str, Any] | None:
        """The settings as plain data, if this is a built-in model."""
        if not type(self).__module__.startswith(__package__):
            return None
        found = {}
        for label, setting in self.stated().items():
            parts = [
                p if isinstance(p, str) else np.asarray(p, float).tolist() for p in _parts(setting)
            ]
            found[label] = parts[0] if len(parts) == 1 else parts
        return found

    def parameters(self) -> list[str]:
        """The names of the parameters that the settings refer to."""
        parts = [part for setting in self.stated().values() for part in _parts(setting)]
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

    def stated(self) -> dict[str, Any]:
        """The fields that were given."""
        found = {field.name: getattr(self, field.name) for field in fields(self)}
        return {label: setting for label, setting in found.items() if setting is not None}

    def fingerprint(self) -> Any:
        # Release 0.1.0 knew no keywords, and stored no label for the others.
        keywords = [f.name for f in fields(self) if f.kw_only and f.name in self.stated()]
        return " ".join([self.name, *keywords]), [
            [part if isinstance(part, str) else np.asarray(part, dtype=float) for part in parts]
            for parts in map(_parts, self.stated().values())
        ]

    @abstractmethod
    def _total(self, mean: Floats, observed: Floats, settings: list[Any]) -> Any:
        """The log density at a flat output, or at each row of them. `observed` has its gaps."""

    @abstractmethod
    def _drawn(self, rng: np.random.Generator, mean: Floats, present: Bools, settings: Any) -> Any:
        """Flat data about a flat output."""

    def _least(self, label: str) -> float | None:
        """The least that a setting may be. None: it is above 0. -inf: it may even be NaN."""
        return None

    def _varying(self) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in fields(self) if f.name not in self.fixed}

    def _defined(self, shape: tuple[int, ...], params: Params) -> Bools:
        """Where data can be drawn: a missing observation may lack its error bar too."""
        found = np.ones(shape, dtype=bool)
        for label, setting in self._varying().items():
            if setting is not None and self._least(label) != -math.inf:
                found &= ~np.isnan(self._at_points(label, params, shape))
        return found

    def _settings(self, params: Params, present: Bools) -> list[Any]:
        """Each setting's value at each of the points that are `present`; None if it is not set."""
        return [
            None if setting is None else self._checked(label, params, present)
            for label, setting in self._varying().items()
        ]

    def _checked(self, label: str, params: Params, present: Bools) -> Floats:
        value, least = self._at_points(label, params, present.shape)[present], self._least(label)
        valid = (value > 0 if least is None else value >= least) & (value < np.inf)
        if least != -math.inf and not valid.all():
            setting = getattr(self, label)
            named = any(isinstance(part, str) for part in _parts(setting))
            cure = f" Give {setting!r} a prior on positive values, such as a lognormal."
            bound = "above 0" if least is None else f"at least {least:g}"
            raise InputError(
                f"The noise's {label} must be finite and {bound}, and is {value[~valid][0]:g}."
                + (cure if named else "")
            )
        return value

    def _at_points(self, label: str, params: Params, shape: tuple[int, ...]) -> Floats:
        subject, setting = f"The noise's {label}", getattr(self, label)
        parts = [params[part] if isinstance(part, str) else part for part in _parts(setting)]
        try:
            value = np.asarray(parts[0] if len(parts) == 1 else parts, dtype=float)
        except (TypeError, ValueError):
            raise InputError(
                f"{subject} must be a number, an array, a parameter's name, or a list of "
                f"names and numbers, and is {setting!r}."
            ) from None
        try:
            return np.broadcast_to(value, shape)
        except ValueError:
            raise InputError(
                f"{subject} has shape {value.shape}, and the data have {shape}. Give "
                "one value, one for each column, or one for each point."
            ) from None


@dataclass(frozen=True, eq=False)
class Independent(Noise):
    """A model whose errors are independent from point to point."""

    def scores(
        self, output: Floats, observed: Floats, params: Params, rng: np.random.Generator
    ) -> Floats | None:
        """Those of counts are spread over a count's share of probability (Dunn and Smyth, 1996)."""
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

    def sizes(self, output: Floats, observed: Floats, params: Params) -> Floats | None:
        """Heavy tails may have no sd, so half the central 68% stands in, but for counts."""
        mean = output if self.signed else np.maximum(output, 1e-300)
        if (law := self._distribution(mean, *self._settings(params, ~np.isnan(observed)))) is None:
            return None
        low, high = special.ndtr([-1, 1])
        return np.asarray(law.std() if hasattr(law, "pmf") else (law.ppf(high) - law.ppf(low)) / 2)

    def _total(self, mean: Floats, observed: Floats, settings: list[Any]) -> Any:
        return self._log_density(mean, observed[~np.isnan(observed)], *settings).sum(axis=-1)

    def _drawn(self, rng: np.random.Generator, mean: Floats, present: Bools, settings: Any) -> Any:
        return self._draw(rng, mean, *settings)

    @abstractmethod
    def _log_density(self, mean: Floats, data: Floats, /, *settings: Floats) -> Floats: ...

    @abstractmethod
    def _draw(self, rng: np.random.Generator, mean: Floats, /, *settings: Floats) -> Any: ...

    def _distribution(self, mean: Floats, /, *settings: Floats) -> Any:
        """That of the data, as SciPy's."""
        return None


def _as_setting(values: NDArray[Any]) -> Any:
    """Objects as an array, or as a list if parameters are among them."""
    if not any(isinstance(value, str) for value in values.flat):
        return values.astype(float)
    if values.ndim > 1 and (values != values[0]).any():
        raise InputError("In a table, a parameter of the noise must stand for a whole column.")
    return (values[0] if values.ndim > 1 else values).tolist()


def _parts(setting: Any) -> list[Any]:
    """A list with names in it stands for its entries, and anything else for itself."""
    listed = isinstance(setting, list | tuple) and any(isinstance(part, str) for part in setting)
    return list(setting) if listed else [setting]


def log_normal(error: Floats, sd: Floats) -> Floats:
    found: Floats = -((error / sd) ** 2) / 2 - np.log(sd) - _LOG_ROOT_TWO_PI
    return found
