"""Where each named parameter lies in a flat vector of values, and which need no place there."""

import math
import numbers
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subsim_ray.model.errors import InputError
from subsim_ray.model.types import Floats, Params


@dataclass(frozen=True)
class Parameter:
    """One named parameter, which starts at column `start`."""

    name: str
    shape: tuple[int, ...]
    integer: bool
    start: int

    @cached_property
    def columns(self) -> slice:
        return slice(self.start, self.start + math.prod(self.shape))

    @property
    def labels(self) -> list[str]:
        """One name for each component, such as `x[0]`."""
        if not self.shape:
            return [self.name]
        return [f"{self.name}[{','.join(map(str, index))}]" for index in np.ndindex(self.shape)]

    def value(self, values: Floats) -> Any:
        """This parameter's value in a flat vector, as a new object that the user may change."""
        if not self.shape:
            value = float(values[self.start])
            return int(value) if self.integer and value.is_integer() else value
        return self.typed(values[self.columns].reshape(self.shape))

    def typed(self, own: Floats) -> NDArray[Any]:
        """A copy of some of its values. A conditional prior may seldom give other than integers."""
        return own.astype(int if self.integer and (own == np.floor(own)).all() else float)


@dataclass(frozen=True)
class Tied:
    """In a prior: a parameter that is `scale` times the one named `to`, plus `offset`."""

    to: str
    scale: float = 1
    offset: float = 0

    def __post_init__(self) -> None:
        for name in ("scale", "offset"):
            value = getattr(self, name)
            if not is_number(value) or not math.isfinite(value):
                raise InputError(f"The {name} of a tie must be a finite number, not {value!r}.")
            object.__setattr__(self, name, np.asarray(value).item())

    def __call__(self, params: Params) -> Any:
        return params[self.to] * self.scale + self.offset


@dataclass(frozen=True)
class Known:
    """A parameter that takes no dimension: a constant, or a function of those before it.

    `place` counts the parameters of both kinds that come before it in the prior.
    """

    name: str
    rule: float | str | Callable[[Params], Any]
    place: int

    def value(self, earlier: Params) -> Any:
        if isinstance(self.rule, Tied):
            return self.rule(earlier)
        return self.rule(dict(earlier)) if callable(self.rule) else self.rule

    @property
    def recipe(self) -> dict[str, Any] | None:
        """The rule as plain data, unless it is the user's code."""
        if isinstance(self.rule, Tied):
            return {"tied": self.rule.to, "scale": self.rule.scale, "offset": self.rule.offset}
        return None if callable(self.rule) else {"value": self.rule}


def is_number(value: object) -> bool:
    """Whether `value` is one real number. True and False are not."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


@dataclass(frozen=True)
class Layout:
    """The parameters of a problem, in the order of its prior. It iterates over those to infer."""

    parameters: tuple[Parameter, ...]
    known: tuple[Known, ...] = ()

    def with_known(self, recipes: Mapping[str, Any]) -> "Layout":
        """With the constants and ties of a prior's `recipes` that need none of the user's code."""
        inferred = {parameter.name for parameter in self}
        names: set[str] = set()
        known = []
        for name, recipe in recipes.items():
            if name in inferred:
                names.add(name)
            elif recipe and ("value" in recipe or recipe["tied"] in names):
                rule = recipe.get("value")
                if rule is None:
                    rule = Tied(recipe["tied"], recipe["scale"], recipe["offset"])
                known.append(Known(name, rule, len(names)))
                names.add(name)
        return Layout(self.parameters, tuple(known))

    @cached_property
    def entries(self) -> list[Parameter | Known]:
        """The parameters of both kinds, in order."""
        entries: list[Parameter | Known] = [*self.parameters]
        for known in self.known:
            entries.insert(known.place, known)
        return entries

    def __iter__(self) -> Iterator[Parameter]:
        return iter(self.parameters)

    @property
    def dimension(self) -> int:
        return int(self.parameters[-1].columns.stop)

    @property
    def labels(self) -> list[str]:
        """One name for each column."""
        return [label for parameter in self for label in parameter.labels]

    def params(self, values: Floats) -> Params:
        """A flat vector as the dict that a simulator gets."""
        return params_of(self.entries, values)

    def arrays(self, values: Floats) -> dict[str, NDArray[Any]]:
        """Rows of flat vectors as one array for each parameter, with a row for each sample."""
        return {p.name: p.typed(values[:, p.columns].reshape(len(values), *p.shape)) for p in self}

    def statistics(self, per_column: Floats) -> dict[str, Any]:
        """One figure for each column, as a float or an array for each parameter."""
        return {
            p.name: per_column[p.columns].reshape(p.shape)
            if p.shape
            else float(per_column[p.start])
            for p in self
        }


def params_of(entries: list[Parameter | Known], values: Floats) -> Params:
    """The values of a layout's entries, or of its first few."""
    params: Params = {}
    for entry in entries:
        params[entry.name] = (
            entry.value(params) if isinstance(entry, Known) else entry.value(values)
        )
    return params


def show_params(params: Params) -> str:
    """Parameters on one line, with every digit, for messages."""
    shown = [f"{name}={np.asarray(value).tolist()!r}" for name, value in params.items()]
    text = ", ".join(shown)
    return text if len(text) <= 2000 else text[:2000] + " ..."
