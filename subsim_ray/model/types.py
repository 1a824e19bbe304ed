"""Names for the types that cross the package's seams."""

from collections.abc import Collection
from typing import Any, Protocol, TypeAlias, runtime_checkable

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]
Params: TypeAlias = dict[str, Any]
"""Parameter values by name: Python floats, Python ints or arrays."""


class Simulator(Protocol):
    """Anything that turns parameters and a random generator into an output."""

    def __call__(self, params: Params, rng: np.random.Generator, /) -> Any: ...


@runtime_checkable
class Checkable(Protocol):
    """A simulator that can find mistakes in its set-up without running."""

    def preflight(self, params: Params, optional: Collection[str]) -> None:
        """Raise `InputError` if calls with parameters like `params` cannot work.

        The simulator need not use the names in `optional`: the noise model or the prior may.
        """


@runtime_checkable
class Shaped(Protocol):
    """A simulator that can tell a complete output from a cut one, given the data's shape."""

    def expecting(self, shape: tuple[int, ...]) -> Simulator:
        """A copy whose outputs have this shape, and which fails where they cannot."""
