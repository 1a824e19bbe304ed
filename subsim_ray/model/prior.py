"""The prior, as a map from independent standard normal scores to named parameters.

Every method moves in that normal space, so bounds, integers, conditional priors and wild scales
need no special case anywhere else.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from subsim_ray.model.errors import InputError
from subsim_ray.model.layout import Layout, Parameter, show_params
from subsim_ray.model.quantiles import Quantile, from_recipe, is_distribution, quantile
from subsim_ray.model.types import Floats, Params

MAX_DIMENSION = 100_000


class Prior:
    """Named distributions, in order. Indexing by name gives back what the user stated."""

    def __init__(self, distributions: Mapping[str, Any]) -> None:
        if not isinstance(distributions, Mapping) or not distributions:
            raise InputError(
                "The prior must be a dict with at least one parameter, such as "
                '{"beta": stats.uniform(0, 5)}.'
            )
        self._stated = dict(distributions)
        self._fixed: dict[str, Quantile] = {}
        parameters: list[Parameter] = []
        medians: Params = {}
        start = 0
        for name, stated in self._stated.items():
            if not isinstance(name, str) or not name:
                raise InputError(f"Parameter names must be text, and {name!r} is not a name.")
            if callable(stated) and not is_distribution(stated):
                part = self._conditional(name, medians)
            else:
                part = self._fixed[name] = quantile(name, stated)
            size = math.prod(part.shape)
            if start + size > MAX_DIMENSION:
                raise InputError(
                    f"With {name!r}, the prior has {start + size:,} dimensions, and the limit is "
                    f"{MAX_DIMENSION:,}. Describe a large field by fewer coefficients."
                )
            integer = part.discrete and _whole(part, self._stated[name])
            parameters.append(Parameter(name, part.shape, integer, start))
            medians[name] = Parameter(name, part.shape, integer, 0).value(part.at(np.zeros(size)))
            start += size
        self.layout = Layout(tuple(parameters))
        self.dimension = start

    @classmethod
    def from_recipes(cls, recipes: Mapping[str, Any]) -> "Prior | None":
        """The prior that `recipes()` describes, or None if that takes the user's code."""
        if any(recipe is None for recipe in recipes.values()):
            return None
        return cls({name: from_recipe(recipe) for name, recipe in recipes.items()})

    def recipes(self) -> dict[str, Any]:
        """Each distribution as plain data, or None where it is not one of SciPy's own."""
        return {name: self._fixed[name].recipe if name in self._fixed else None for name in self}

    @property
    def is_conditional(self) -> bool:
        return len(self._fixed) < len(self)

    def conditions(self) -> list[str]:
        """The parameters on which the prior of another depends."""
        u = np.zeros(self.dimension)
        medians, found = self.values(u), []
        for parameter in self.layout if self.is_conditional else ():
            moved = u.copy()
            for score in (-2.0, 2.0):
                moved[parameter.columns] = score
                later = slice(parameter.columns.stop, None)
                if (self.values(moved)[later] != medians[later]).any():
                    found.append(parameter.name)
                    break
        return found

    def values(self, u: Floats) -> Floats:
        """Map normal scores, one vector or rows of them, to flat parameter values."""
        if u.ndim > 1 and self.is_conditional:
            return np.array([self.values(row) for row in u]).reshape(u.shape)
        values = np.empty(u.shape)
        for index, parameter in enumerate(self.layout.parameters):
            part = self._fixed.get(parameter.name)
            if part is None:
                earlier = Layout(self.layout.parameters[:index]).params(values)
                part = self._conditional(parameter.name, earlier, parameter.shape)
            values[..., parameter.columns] = part.at(u[..., parameter.columns])
        return values

    def _conditional(
        self, name: str, earlier: Params, shape: tuple[int, ...] | None = None
    ) -> Quantile:
        try:
            part = quantile(name, self._stated[name](dict(earlier)), tuned=False)
        except KeyError as error:
            raise InputError(
                f"The prior of {name!r} asks for {error}, but can only depend on the parameters "
                f"listed before it: {', '.join(earlier) or 'none'}. Reorder the prior."
            ) from error
        except InputError as error:
            raise InputError(f"{error} That was at {show_params(earlier)}.") from error
        if shape is not None and part.shape != shape:
            raise InputError(
                f"The prior of {name!r} has shape {part.shape} at {show_params(earlier)} and "
                f"{shape} elsewhere. Give it the largest shape, and ignore the spare values."
            )
        return part

    def __getitem__(self, name: str) -> Any:
        return self._stated[name]

    def keys(self) -> list[str]:
        return list(self._stated)

    def __iter__(self) -> Iterator[str]:
        return iter(self._stated)

    def __len__(self) -> int:
        return len(self._stated)

    def __reduce__(self) -> tuple[Any, ...]:
        return Prior, (self._stated,)


def _whole(part: Quantile, stated: Any) -> bool:
    """A discrete distribution may be shifted by a fraction, or list fractional values."""
    values = np.append(part.at(np.zeros(math.prod(part.shape))), getattr(stated, "xk", []))
    return bool((values == np.round(values)).all())
