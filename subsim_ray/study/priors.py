"""The `[prior]` table of a study file: plain forms, SciPy's distributions, constants and ties."""

import inspect
import re
import unicodedata
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from subsim_ray.model.errors import InputError
from subsim_ray.model.layout import Tied, is_number
from subsim_ray.model.numbers import parse_number
from subsim_ray.model.prior import MAX_DIMENSION
from subsim_ray.model.spelling import did_you_mean
from subsim_ray.model.types import Floats, Params
from subsim_ray.presentation.code import spelt
from subsim_ray.readers.cells import Kind, kind_of
from subsim_ray.study.records import Record, read_records

EXAMPLE = '{ distribution = "uniform", low = 0, high = 1 }'


def _uniform(low: Floats, high: Floats) -> Any:
    _ordered(low, high)
    return stats.uniform(low, high - low)


def _loguniform(low: Floats, high: Floats) -> Any:
    _positive(low=low)
    _ordered(low, high)
    return stats.loguniform(low, high)


def _integer(low: Floats, high: Floats) -> Any:
    if np.any(low % 1) or np.any(high % 1):
        raise InputError("low and high must be whole numbers.")
    _ordered(low, high + 1)
    return stats.randint(low, high + 1)


def _normal(mean: Floats, sd: Floats, low: Any = -np.inf, high: Any = np.inf) -> Any:
    _positive(sd=sd)
    _ordered(low, high)
    if np.isinf(low).all() and np.isinf(high).all():
        return stats.norm(mean, sd)
    return stats.truncnorm((low - mean) / sd, (high - mean) / sd, mean, sd)


def _lognormal(median: Floats, sigma: Floats) -> Any:
    _positive(median=median, sigma=sigma)
    return stats.lognorm(sigma, scale=median)


def _lognormal_by_moments(mean: Floats, sd: Floats) -> Any:
    _positive(mean=mean, sd=sd)
    variance = np.log1p((sd / mean) ** 2)
    return _lognormal(mean * np.exp(-variance / 2), np.sqrt(variance))


def _exponential(mean: Floats) -> Any:
    _positive(mean=mean)
    return stats.expon(scale=mean)


def _gamma(mean: Floats, sd: Floats) -> Any:
    _positive(mean=mean, sd=sd)
    return stats.gamma((mean / sd) ** 2, scale=sd**2 / mean)


def _triangular(low: Floats, mode: Floats, high: Floats) -> Any:
    _ordered(low, high)
    if np.any((mode < low) | (mode > high)):
        raise InputError("mode must lie between low and high.")
    return stats.triang((mode - low) / (high - low), low, high - low)


def _choice(values: Floats, weights: Floats | None = None) -> Any:
    weights = np.ones_like(values) if weights is None else weights
    if values.ndim != 1 or len(set(values)) < len(values) or weights.shape != values.shape:
        raise InputError("values must be a list of distinct numbers, with one weight for each.")
    _positive(weights=weights)
    return stats.rv_discrete(values=(values, weights / weights.sum()))


def _multivariate_normal(mean: Floats, cov: Floats) -> Any:
    if cov.ndim == 2 and (cov.shape != cov.T.shape or not np.allclose(cov, cov.T, atol=0)):
        raise InputError("cov must be a symmetric matrix.")
    return stats.multivariate_normal(mean, cov)


def _ordered(low: Floats, high: Floats) -> None:
    if np.any(low >= high):
        raise InputError("low must be less than high.")


def _positive(**values: Floats) -> None:
    for key, value in values.items():
        if np.any(value <= 0):
            raise InputError(f"{key} must be positive.")


_PLAIN_FORMS: dict[str, list[Callable[..., Any]]] = {
    "uniform": [_uniform],
    "loguniform": [_loguniform],
    "integer": [_integer],
    "normal": [_normal],
    "lognormal": [_lognormal, _lognormal_by_moments],
    "exponential": [_exponential],
    "gamma": [_gamma],
    "triangular": [_triangular],
    "choice": [_choice],
    "multivariate_normal": [_multivariate_normal],
}
_SCIPY = {
    name: family
    for name, family in vars(stats).items()
    if isinstance(family, stats.rv_continuous | stats.rv_discrete)
}
_REMARKS = ("group", "note")
_SYNONYMS = {"gaussian": "normal", "int": "integer", "binomial": "binom", "student": "t"}


@dataclass(frozen=True)
class _Form:
    """One way to state a distribution."""

    make: Callable[..., Any]
    needed: list[str]
    optional: list[str]

    def __str__(self) -> str:
        optional = f"optionally {', '.join(self.optional)}"
        return ", ".join(self.needed + [optional] * bool(self.optional))


@dataclass(frozen=True)
class _Stated:
    """A distribution whose arguments are numbers, or the names of earlier parameters."""

    make: Callable[..., Any]
    arguments: Mapping[str, Floats | str]
    size: tuple[int, ...] | None

    def __call__(self, params: Params) -> Any:
        try:
            values = {
                key: np.asarray(params[value] if isinstance(value, str) else value, dtype=float)
                for key, value in self.arguments.items()
            }
            if self.size:
                values = {key: np.broadcast_to(value, self.size) for key, value in values.items()}
            return self.make(**values)
        except InputError:
            raise
        except (ValueError, np.linalg.LinAlgError) as error:
            raise InputError(f"The values do not fit together: {error}") from None


def build_prior(stated: Any, earlier: Collection[str]) -> Any:
    """One entry of `[prior]` as a distribution, a constant, or a function of `earlier` ones."""
    if isinstance(stated, str) and _is_likely_a_slip(stated):
        raise InputError(
            f"Give a distribution, such as {EXAMPLE}, a number without quotes, or "
            f'a function as "file.py:name". If {stated!r} is meant as text, write it as '
            "{ value = ... }."
        )
    given = dict(stated) if isinstance(stated, dict) else {"value": stated}
    if given.keys() == {"value"}:
        if not (is_number(given["value"]) or isinstance(given["value"], str)):
            raise InputError(f"Give a distribution, such as {EXAMPLE}, or one number or text.")
        return given["value"]
    if "tied" in given:
        return _tie(given, earlier)
    if not isinstance(name := given.pop("distribution", None), str):
        raise InputError(f"Name the distribution, as in {EXAMPLE}.")
    size = _size(given.pop("size", None))
    form = _form(name, set(given))
    if size and form.make in (_choice, _multivariate_normal):
        raise InputError(f"{name} takes no size.")
    arguments = {key: _argument(key, value, earlier) for key, value in given.items()}
    prior = _Stated(form.make, arguments, size)
    return prior if any(isinstance(value, str) for value in arguments.values()) else prior({})


def read_priors(path: Path) -> Iterator[tuple[str, str, dict[str, Any]]]:
    """The rows of a table of priors: where each is, its name, and its entry as in `[prior]`."""
    for record in read_records(path, ["name"]):
        cells = {key: text for key, text in record.cells.items() if key not in _REMARKS}
        name = record.text("name")
        del cells["name"]
        yield record.where, name, {key: _cell(record, key) for key in cells}


def as_written(stated: Any) -> str | None:
    """An entry of `[prior]` on one line, if it is a distribution."""
    if not isinstance(stated, dict) or "distribution" not in stated:
        return None
    arguments = {key: value for key, value in stated.items() if key != "distribution"}
    return f"{stated['distribution']}: {spelt(arguments)}"


def _cell(record: Record, key: str) -> Any:
    text = record.cells[key]
    # "12 kg", "n/a" and "#DIV/0!" must not pass for text, as "2nd.msh" does.
    is_file_name = re.fullmatch(r"\S+\.[a-zA-Z]{2,}\w*", text)
    if (
        key in ("distribution", "tied", "label", "unit")
        or kind_of(text) is Kind.TEXT
        or is_file_name
    ):
        return text
    return int(text) if re.fullmatch(r"[-+]?\d{1,15}", text) else record.number(key)


def _is_likely_a_slip(text: str) -> bool:
    """Whether text looks like an attempt at a distribution, a number or a function."""
    word = text.partition("(")[0].strip().lower().removeprefix("stats.")
    names = (_PLAIN_FORMS, _SYNONYMS, _SCIPY if "(" in text else ())
    return (
        any(word in some for some in names) or parse_number(word) is not None or word[-3:] == ".py"
    )


def _tie(given: dict[str, Any], earlier: Collection[str]) -> Tied:
    parent = given.pop("tied")
    if stray := sorted(given.keys() - {"scale", "offset"}):
        raise InputError(f"A tie takes scale and offset, but no {', '.join(stray)}.")
    if not isinstance(parent, str) or parent not in earlier:
        raise InputError(
            f"tied must name a parameter above this one, not {parent!r}. "
            f"{did_you_mean(str(parent), earlier)}".rstrip()
        )
    return Tied(parent, **given)


def _form(written: str, keys: set[str]) -> _Form:
    name = unicodedata.normalize("NFKC", written).strip().lower()
    forms = [_plain_form(make) for make in _PLAIN_FORMS.get(name, ())]
    if family := _SCIPY.get(name):
        shapes = (family.shapes or "").replace(",", " ").split()
        placement = ["loc"] if isinstance(family, stats.rv_discrete) else ["loc", "scale"]
        forms.append(_Form(family, shapes, placement))
    if not forms:
        raise InputError(
            f"There is no distribution '{written}'. "
            f"{did_you_mean(_SYNONYMS.get(name, name), [*_PLAIN_FORMS, *_SCIPY])}"
            f"Give one of {', '.join(_PLAIN_FORMS)}, or a name from scipy.stats."
        )
    for form in forms:
        # A bare "uniform" is far more likely a slip than a wish for SciPy's U(0, 1).
        if keys and set(form.needed) <= keys <= {*form.needed, *form.optional}:
            return form
    known = [key for form in forms for key in (*form.needed, *form.optional)]
    unknown = "".join(
        f"Unknown key '{key}'. {did_you_mean(key, [*known, 'size', 'label', 'unit'])}"
        for key in sorted(keys.difference(known))
    )
    raise InputError(f"{unknown}{name} takes {'; or '.join(f'({form})' for form in forms)}.")


def _plain_form(make: Callable[..., Any]) -> _Form:
    parameters = inspect.signature(make).parameters.values()
    needed = [p.name for p in parameters if p.default is p.empty]
    return _Form(make, needed, [p.name for p in parameters if p.name not in needed])


def _size(size: Any) -> tuple[int, ...] | None:
    if size is None:
        return None
    shape = size if isinstance(size, list) else [size]
    if not shape or not all(type(n) is int and n > 0 for n in shape):
        raise InputError("size must be a positive whole number, or a list of them.")
    if np.prod(shape, dtype=float) > MAX_DIMENSION:
        raise InputError(f"size is above the limit of {MAX_DIMENSION:,} dimensions.")
    return tuple(shape)


def _argument(key: str, value: Any, earlier: Collection[str]) -> Floats | str:
    if isinstance(value, str) and value in earlier:
        return value
    try:
        numbers = np.array(value, dtype=float)
    except (TypeError, ValueError, OverflowError):
        numbers = np.array(np.nan)
    if isinstance(value, bool) or not numbers.size or np.isnan(numbers).any():
        raise InputError(
            f"{key} must be a number, a list of numbers, or the name of a parameter above "
            f"this one, not {value!r}. {did_you_mean(str(value), earlier)}".rstrip()
        )
    return numbers
