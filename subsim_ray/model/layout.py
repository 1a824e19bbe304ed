"""Where each named parameter lies in a flat vector of values."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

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
            return int(values[self.start]) if self.integer else float(values[self.start])
        return values[self.columns].reshape(self.shape).astype(int if self.integer else float)


@dataclass(frozen=True)
class Layout:
    """The parameters of a problem, in the order of its prior."""

    parameters: tuple[Parameter, ...]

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
        return {parameter.name: parameter.value(values) for parameter in self.parameters}

    def arrays(self, values: Floats) -> dict[str, NDArray[Any]]:
        """Rows of flat vectors as one array for each parameter, with a row for each sample."""
        return {
            p.name: values[:, p.columns]
            .reshape(len(values), *p.shape)
            .astype(int if p.integer else float)
            for p in self
        }

    def statistics(self, per_column: Floats) -> dict[str, Any]:
        """One figure for each column, as a float or an array for each parameter."""
        return {
            p.name: per_column[p.columns].reshape(p.shape)
            if p.shape
            else float(per_column[p.start])
            for p in self
        }


def show_params(params: Params) -> str:
    """Parameters on one line, with every digit, for messages."""
    shown = [f"{name}={np.asarray(value).tolist()!r}" for name, value in params.items()]
    text = ", ".join(shown)
    return text if len(text) <= 2000 else text[:2000] + " ..."
