"""One parameter's distribution, as a map from standard normal values to its own."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import special, stats

from subsim_ray.model.distributions.tails import NEAR, with_tails
from subsim_ray.model.errors import InputError
from subsim_ray.model.types import Floats

_LARGEST_SCORE = 37.5  # Beyond this, a normal probability is no float.
_CLOSED_FORMS = ("norm", "uniform", "lognorm", "truncnorm")  # See `_standard_form`.
_MULTIVARIATE_NORMAL = type(stats.multivariate_normal([0.0]))


@dataclass(frozen=True)
class Quantile:
    """A distribution. `at` maps scores of shape (..., size) to values of the same shape."""

    at: Callable[[Floats], Floats]
    shape: tuple[int, ...]
    discrete: bool
    recipe: dict[str, Any] | None
    """SciPy's name and the arguments, where they suffice to build the distribution again."""


def is_distribution(candidate: Any) -> bool:
    """Tell a distribution from a function that returns one."""
    return any(hasattr(candidate, name) for name in ("ppf", "icdf", "rvs"))


def quantile(name: str, distribution: Any, *, tuned: bool = True) -> Quantile:
    """Wrap a SciPy distribution. `tuned` spends a millisecond to make each call far cheaper."""
    if isinstance(distribution, _MULTIVARIATE_NORMAL):
        return _multivariate_normal(distribution)
    family = getattr(distribution, "dist", distribution)
    if hasattr(stats, own_name := str(getattr(family, "name", ""))) and (
        getattr(stats, own_name) is distribution
    ):
        raise InputError(
            f"The prior of {name!r} has no arguments. Freeze it: stats.{own_name}(...)."
        )
    if hasattr(distribution, "ppf"):
        below, above = distribution.ppf, distribution.isf
    elif hasattr(distribution, "icdf"):
        below, above = distribution.icdf, distribution.iccdf
    else:
        raise InputError(
            f"The prior of {name!r} is {distribution!r}, which has no quantile function. Give a "
            "frozen SciPy distribution such as stats.uniform(0, 5), stats.multivariate_normal, "
            "a constant, or a function of the parameters before it that returns either."
        )
    median = np.asarray(below(0.5), dtype=float)
    if not median.size or not np.isfinite(median).all():
        raise InputError(
            f"The prior of {name!r} has invalid arguments {_arguments(distribution) or ''}. "
            "A scale must be positive; stats.uniform takes (low, width)."
        )
    discrete = isinstance(family, stats.rv_discrete) or "Discrete" in str(type(family).__mro__)
    at, reach, recipe = _by_tails(below, above, median.shape), NEAR, None
    if tuned and (arguments := _arguments(distribution)) is not None:
        stated = {name: value.tolist() for name, value in arguments.items()}
        recipe = {"family": family.name, "arguments": stated}
        public, at = at, _faster(at, family, arguments, median.shape)
        if at is not public and family.name in _CLOSED_FORMS:
            reach = np.inf
    component = partial(_component, distribution, median.shape)
    return Quantile(with_tails(at, component, discrete, reach), median.shape, discrete, recipe)


def point_mass(value: Any, shape: tuple[int, ...]) -> Quantile:
    """A parameter that has one value for certain."""
    flat = np.broadcast_to(np.asarray(value, dtype=float), shape).ravel()
    return Quantile(lambda u: flat + 0 * u, shape, True, None)


def _component(distribution: Any, shape: tuple[int, ...], column: int) -> Any:
    """The distribution of one column, or None if it cannot be had alone."""
    if not shape:
        return distribution
    if (arguments := _arguments(distribution)) is None:
        return None
    own = {name: np.broadcast_to(value, shape).flat[column] for name, value in arguments.items()}
    return distribution.dist(**own)


def from_recipe(recipe: dict[str, Any]) -> Any:
    """Build the frozen distribution that `Quantile.recipe` describes."""
    family = getattr(stats, recipe["family"], None)
    if family is stats.multivariate_normal:
        return family(**recipe["arguments"], allow_singular=True)
    if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
        raise InputError(f"SciPy has no distribution called {recipe['family']!r}.")
    return family(**recipe["arguments"])


def _multivariate_normal(distribution: Any) -> Quantile:
    mean, covariance = np.asarray(distribution.mean), np.asarray(distribution.cov)
    try:
        root = np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        variances, axes = np.linalg.eigh(covariance)
        root = axes * np.sqrt(np.maximum(variances, 0))
    recipe = {
        "family": "multivariate_normal",
        "arguments": {"mean": mean.tolist(), "cov": covariance.tolist()},
    }
    return Quantile(lambda u: mean + u @ root.T, mean.shape, False, recipe)


def _arguments(distribution: Any) -> dict[str, Floats] | None:
    """Every argument of a frozen distribution of SciPy's own by name, defaults included."""
    family: Any = getattr(distribution, "dist", None)
    if family is None or type(getattr(stats, family.name, None)) is not type(family):
        return None
    defaults = {"loc": 0} if isinstance(family, stats.rv_discrete) else {"loc": 0, "scale": 1}
    names = [*(distribution.dist.shapes or "").replace(",", " ").split(), *defaults]
    given = defaults | dict(zip(names, distribution.args, strict=False)) | distribution.kwds
    return {name: np.asarray(given[name], dtype=float) for name in names}


def _by_tails(
    below: Callable[[Floats], Any], above: Callable[[Floats], Any], shape: tuple[int, ...]
) -> Callable[[Floats], Floats]:
    """Work from the nearer tail, where the probability keeps its digits."""

    def at(u: Floats) -> Floats:
        scores = u.reshape(u.shape[:-1] + (shape or (1,)))
        tail = special.ndtr(-np.minimum(np.abs(scores), _LARGEST_SCORE))
        upper = scores > 0
        if scores.size == 1:
            values = above(tail) if upper.item() else below(tail)
        else:
            values = np.where(upper, above(tail), below(tail))
        return np.asarray(values, dtype=float).reshape(u.shape)

    return at


def _faster(
    public: Callable[[Floats], Floats],
    family: Any,
    arguments: dict[str, Floats],
    shape: tuple[int, ...],
) -> Callable[[Floats], Floats]:
    """Skip SciPy's checks of the arguments, 0.1 ms a call, if that changes no value."""
    flat = {name: np.broadcast_to(value, shape).ravel() for name, value in arguments.items()}
    loc, scale = flat.pop("loc"), flat.pop("scale", 1.0)
    standard = _standard_form(family, list(flat.values()), loc.size)

    def at(u: Floats) -> Floats:
        return loc + scale * standard(u)

    probe = np.outer([-4.0, -1.3, -0.2, 0.4, 1.1, 4.0], np.ones(loc.size))
    try:
        expected = public(probe)
        rounding = 1e-9 * np.ptp(expected, axis=0)
        same = all(
            np.allclose(found, expected, rtol=1e-9, atol=rounding)
            for found in (at(probe), [at(row) for row in probe])
        )
    except Exception:  # The hooks are not public: whatever goes wrong, the public way remains.
        same = False
    return at if same else public


def _standard_form(family: Any, shapes: list[Floats], size: int) -> Callable[[Floats], Floats]:
    if family.name == "norm":
        return lambda u: u
    if family.name == "uniform":
        return lambda u: special.ndtr(u)
    if family.name == "lognorm":
        return lambda u: np.exp(shapes[0] * u)
    if family.name == "truncnorm":
        a, b = shapes
        mass = np.where(
            a > 0, special.ndtr(-a) - special.ndtr(-b), special.ndtr(b) - special.ndtr(a)
        )
        left, right = special.ndtr(a), special.ndtr(-b)

        def truncated(u: Floats) -> Floats:
            lower, upper = left + mass * special.ndtr(u), right + mass * special.ndtr(-u)
            values = np.copysign(special.ndtri(np.minimum(lower, upper)), lower - upper)
            return np.asarray(np.minimum(np.maximum(values, a), b))

        return truncated

    def hook(name: str) -> Callable[[Floats], Any]:
        function = getattr(family, name)
        return lambda q: function(q, *(s if q.ndim == 1 else s + 0 * q for s in shapes))

    return _by_tails(hook("_ppf"), hook("_isf"), (size,))
