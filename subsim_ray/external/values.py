"""The parameters of one simulation, as the named values that a program is given."""

from collections.abc import Collection, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from subsim_ray.model.errors import InputError
from subsim_ray.model.spelling import did_you_mean
from subsim_ray.model.types import Params

Value: TypeAlias = float | int | str

LARGEST_SEED = 2**31 - 2
"""Seeds fit a signed 32-bit integer, and are never zero."""


def draw_seed(rng: np.random.Generator) -> int:
    """The seed for one simulation."""
    return int(rng.integers(1, LARGEST_SEED + 1))


class Values:
    """Numbers and texts by name: `a` for a scalar, `x[0]` and `x[1]` for a vector `x`, and `seed`.

    A parameter called `seed` hides the seed.
    """

    def __init__(self, params: Params, seed: int = LARGEST_SEED) -> None:
        self.seed = seed
        self._groups = {name: _elements(name, value) for name, value in params.items()}
        elements = {label: {label: x} for g in self._groups.values() for label, x in g.items()}
        self._known: dict[str, dict[str, Value]] = {"seed": {"seed": seed}}
        self._known |= elements | self._groups

    def in_any_case(self, name: str) -> str:
        """The known name that differs from `name` in letter case at most, or else `name`."""
        if name in self._known:
            return name
        return next((key for key in self._known if key.lower() == name.lower()), name)

    def look_up(self, name: str, where: str, advice: str = "") -> Mapping[str, Value]:
        """The numbers that `name` stands for, by their own names."""
        found = self._known.get(name) or self._known.get(name.replace(" ", ""))
        if found:
            return found
        advice = did_you_mean(name, self._known) or advice
        raise InputError(
            f"{where}: there is no parameter {name!r}. "
            f"The prior has {', '.join(self._groups)}. {advice}".rstrip()
        )

    def chosen(self, variables: Sequence[str] | None) -> dict[str, Value]:
        """The numbers of the parameters named, or of all, in order."""
        groups = [self.look_up(name, "`variables`") for name in variables or self._groups]
        return {label: value for group in groups for label, value in group.items()}

    def require_used(self, used: Collection[str], optional: Collection[str], cure: str) -> None:
        """Raise InputError if a parameter never reaches the simulator."""
        unused: list[str] = []
        for name, group in self._groups.items():
            missing = [label for label in group if label not in used]
            if name not in optional:
                unused += [name] if len(missing) == len(group) else missing
        if unused:
            raise InputError(
                f"Unused parameter: {', '.join(unused)}. The simulator never gets it, so the data "
                f"can say nothing about it. {cure}, or take it out of the prior."
            )


def _elements(name: str, value: object) -> dict[str, Value]:
    if isinstance(value, str):
        return {name: value}
    array = np.asarray(value)
    if array.dtype.kind not in "iuf":
        raise InputError(f"The parameter {name} is {value!r}, but a program needs numbers or text.")
    if array.ndim == 0:
        return {name: array.item()}
    labels = (f"{name}[{','.join(map(str, index))}]" for index in np.ndindex(array.shape))
    return dict(zip(labels, array.ravel().tolist(), strict=True))
