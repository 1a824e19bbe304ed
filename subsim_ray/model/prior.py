"""The prior, as a map from independent standard normal scores to named parameters.

Every method moves in that normal space, so bounds, integers, conditional priors and wild scales
need no special case anywhere else.
"""

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from subsim_ray.model.account import Account
from subsim_ray.model.distributions.joint import (
    Joint,
    Linked,
    from_joint_recipes,
    joint_recipes,
    joints_of,
    with_links,
)
from subsim_ray.model.distributions.quantiles import (
    Quantile,
    from_recipe,
    is_distribution,
    point_mass,
    quantile,
)
from subsim_ray.model.errors import InputError
from subsim_ray.model.layout import (
    Known,
    Layout,
    Parameter,
    Tied,
    is_number,
    params_of,
    show_params,
)
from subsim_ray.model.types import Floats, Ints, Params

MAX_DIMENSION = 100_000
_BRANCH_PROBES = 24  # A judgement. A branch that they miss is still not cut to integers.
_PROBES = 16


class Prior:
    """Named distributions, constants and ties, in order. Indexing gives what the user stated."""

    written: Mapping[str, str] = {}
    """For a report: entries as a study file has them, whose files are in `account`."""
    account = Account()

    def __init__(self, distributions: Mapping[str, Any]) -> None:
        if hasattr(distributions, "as_prior"):
            distributions = distributions.as_prior()
        if not isinstance(distributions, Mapping) or not distributions:
            raise InputError(
                "The prior must be a dict with at least one parameter, such as "
                '{"beta": stats.uniform(0, 5)}.'
            )
        self._stated = with_links(distributions)
        self._joints = joints_of(self._stated)
        self._fixed: dict[str, Quantile] = {}
        parameters: list[Parameter] = []
        known: list[Known] = []
        medians: Params = {}
        start = 0
        for name, stated in self._stated.items():
            if not isinstance(name, str) or not name:
                raise InputError(f"Parameter names must be text, and {name!r} is not a name.")
            is_function = callable(stated) and not is_distribution(stated)
            given = self._call(name, medians) if is_function else stated
            # A function may return one kind of thing at the medians, and another elsewhere.
            is_plain = _is_value(given) or (is_function and isinstance(given, np.ndarray))
            branches = is_function and not isinstance(stated, Tied)
            elsewhere = []
            if branches and (is_plain or self._conditional(name, medians).discrete):
                elsewhere = self._elsewhere(name, Layout(tuple(parameters), tuple(known)))
            spread = [other for other in elsewhere if is_distribution(other)]
            if is_plain and not spread:
                given = _checked_value(name, given)
                if is_function and np.any(given != self._call(name, medians)):
                    raise InputError(
                        f"The prior of {name!r} returns another value at each call. Let it "
                        "return the distribution itself, not a draw from it."
                    )
                medians[name] = given
                known.append(Known(name, stated if is_function else given, len(medians) - 1))
                continue
            if is_function:
                shape = quantile(name, spread[0], tuned=False).shape if is_plain else None
                part = self._conditional(name, medians, shape)
            else:
                part = self._fixed[name] = quantile(name, self.base(name))
            size = math.prod(part.shape)
            if start + size > MAX_DIMENSION:
                raise InputError(
                    f"With {name!r}, the prior has {start + size:,} dimensions, and the limit is "
                    f"{MAX_DIMENSION:,}. Describe a large field by fewer coefficients."
                )
            integer = _whole(part, self.base(name)) and all(
                _is_whole(name, other) for other in elsewhere
            )
            parameters.append(Parameter(name, part.shape, integer, start))
            medians[name] = Parameter(name, part.shape, integer, 0).value(part.at(np.zeros(size)))
            start += size
        if not parameters:
            raise InputError("The prior leaves nothing to infer: give a parameter a distribution.")
        self.layout = Layout(tuple(parameters), tuple(known))
        self.dimension = start

    @classmethod
    def from_recipes(
        cls, recipes: Mapping[str, Any], known: Sequence[Known] = ()
    ) -> "Prior | None":
        """The prior that `recipes()` describes, or None if that takes the user's code.

        `known` has the rules of those among them that are no distributions.
        """
        if any(recipe is None for recipe in recipes.values()):
            return None
        rules = {entry.name: entry.rule for entry in known}
        built: dict[str, Any] = rules | from_joint_recipes(recipes)
        return cls({n: built[n] if n in built else from_recipe(r) for n, r in recipes.items()})

    def recipes(self) -> dict[str, Any]:
        """Each entry as plain data, or None where it is the user's own function or distribution."""
        recipes = dict.fromkeys(self) | {name: part.recipe for name, part in self._fixed.items()}
        recipes |= joint_recipes(self._stated, recipes)
        return recipes | {entry.name: entry.recipe for entry in self.layout.known}

    @property
    def is_conditional(self) -> bool:
        return len(self._fixed) < len(self.layout.parameters)

    def conditions(self) -> list[str]:
        """The constants and ties, and the parameters on which a tie or another's prior depends."""
        known = self.layout.known
        found = [entry.name for entry in known]
        found += [entry.rule.to for entry in known if isinstance(entry.rule, Tied)]
        if not self.is_conditional and all(entry.recipe for entry in known):
            return found
        u = np.zeros(self.dimension)
        medians = self.layout.params(self.values(u))
        for parameter in self.layout:
            moved = u.copy()
            for score in (-2.0, 2.0):
                moved[parameter.columns] = score
                params = self.layout.params(self.values(moved))
                others = (name for name in params if name != parameter.name)
                if any(np.any(params[name] != medians[name]) for name in others):
                    found.append(parameter.name)
                    break
        return found

    def values(self, u: Floats) -> Floats:
        """Map normal scores, one vector or rows of them, to flat parameter values."""
        if u.ndim > 1 and self.is_conditional:
            found = self._together(u) if len(u) > 2 and self._takes_columns else None
            return (
                np.array([self.values(row) for row in u]).reshape(u.shape)
                if found is None
                else found
            )
        return self._values(u, self.layout)

    def _values(self, u: Floats, layout: Layout) -> Floats:
        u, values = self.base_scores(u, layout), np.empty(u.shape)
        for index, parameter in enumerate(layout.entries):
            if isinstance(parameter, Known):
                continue
            part = self._part(parameter, layout, index, values)
            values[..., parameter.columns] = part.at(u[..., parameter.columns])
        return values

    def base(self, name: str) -> Any:
        """The distribution that takes a parameter's `base_scores` to values; None if it varies."""
        stated = self._stated[name]
        if isinstance(stated, Linked):
            return stated.base
        return stated if is_distribution(stated) else None

    def base_scores(self, u: Floats, layout: Layout | None = None) -> Floats:
        """`u`, with the columns of each mixture's parameters taken to that mixture."""
        found = u.copy() if self._joints else u
        for joint, columns in self._joint_columns(layout or self.layout):
            found[..., columns] = joint.at(u[..., columns])
        return found

    def _joint_columns(self, layout: Layout) -> Iterator[tuple[Joint, Ints]]:
        for joint, names in self._joints:
            if parts := [p.columns for p in layout if p.name in names]:
                yield joint, np.r_[tuple(parts)]

    @cached_property
    def _takes_columns(self) -> bool:
        """Whether the conditional priors give the same for columns of values as for each alone.

        SciPy takes half a millisecond to freeze a distribution, however many it stands for.
        """
        probes = 1.5 * np.random.default_rng(0).standard_normal((_PROBES, self.dimension))
        found = self._together(probes)
        try:
            return found is not None and np.allclose(
                found, [self.values(row) for row in probes], 1e-12, 0
            )
        except InputError:
            return False

    def _together(self, u: Floats) -> Floats | None:
        """`values`, with each function of the user's called once; None if that fails."""
        u, values = self.base_scores(u), np.empty(u.shape)
        earlier: Params = {}
        try:
            for entry in self.layout.entries:
                if isinstance(entry, Known):
                    earlier[entry.name] = entry.value(earlier)
                    continue
                scores, part = u[:, entry.columns], self._fixed.get(entry.name)
                if part is None:
                    part = self._conditional(entry.name, earlier)
                    if math.prod(part.shape) == scores.size:
                        scores = scores.ravel()
                own = values[:, entry.columns] = part.at(scores).reshape(len(u), -1)
                earlier[entry.name] = entry.typed(own)
        except Exception:  # The function was written for numbers, and may do anything with more.
            return None
        return values

    def marginals(self, u: Floats, score: float) -> Floats:
        """The value of each column at `score`, while those that it depends on stay at `u`."""
        values, found = self.values(u), np.full(self.dimension, score)
        for joint, columns in self._joint_columns(self.layout):  # As if it were one normal.
            mean, sd = joint.moments()
            found[columns] = mean + sd * score
        for index, parameter in enumerate(self.layout.entries):
            if isinstance(parameter, Parameter):
                part = self._part(parameter, self.layout, index, values)
                found[parameter.columns] = part.at(found[parameter.columns])
        return found

    def is_fixed(self, name: str) -> bool:
        """Whether a parameter's prior is the same whatever the others are."""
        return name in self._fixed and not isinstance(self._stated[name], Linked)

    def _part(self, parameter: Parameter, layout: Layout, index: int, values: Floats) -> Quantile:
        return self._fixed.get(parameter.name) or self._conditional(
            parameter.name, params_of(layout.entries[:index], values), parameter.shape
        )

    def _elsewhere(self, name: str, earlier: Layout) -> list[Any]:
        """What the function for `name` returns at the middle of the prior, and far out in it."""
        if not earlier.parameters:
            return []
        scores = np.random.default_rng(0).standard_normal((_BRANCH_PROBES, earlier.dimension))
        scores *= np.linspace(1, 3, _BRANCH_PROBES)[:, None]
        scores[:2] = [[-5.0], [5.0]]
        found = []
        for u in np.clip(scores, -5, 5):
            # If it fails at such a place, the run says so when it gets there.
            with contextlib.suppress(Exception):
                found.append(self._call(name, earlier.params(self._values(u, earlier))))
        return found

    def _call(self, name: str, earlier: Params) -> Any:
        """What the function that is stated for `name` returns."""
        stated = self._stated[name]
        if isinstance(stated, Tied) and isinstance(earlier.get(stated.to), str):
            raise InputError(f"{name!r} is tied to {stated.to!r}, which is text.")
        try:
            return stated(dict(earlier))
        except KeyError as error:
            raise InputError(
                f"The prior of {name!r} asks for {error}, but can only depend on the parameters "
                f"listed before it: {', '.join(earlier) or 'none'}. Reorder the prior."
            ) from error
        except InputError as error:
            raise InputError(f"{error} That was at {show_params(earlier)}.") from error

    def _conditional(
        self, name: str, earlier: Params, shape: tuple[int, ...] | None = None
    ) -> Quantile:
        distribution = self._call(name, earlier)
        try:
            if shape is not None and (
                is_number(distribution) or np.shape(distribution) == shape != ()
            ):
                return point_mass(_checked_value(name, distribution), shape)
            part = quantile(name, distribution, tuned=False)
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


def _is_value(given: Any) -> bool:
    """A list is none: (0, 5) in a prior is far more likely meant as bounds."""
    return is_number(given) or isinstance(given, str)


def _checked_value(name: str, given: Any) -> Any:
    if isinstance(given, str):
        return str(given)
    array = np.asarray(given)
    if array.dtype.kind not in "iuf" or not np.isfinite(array).all():
        raise InputError(f"The value of {name!r} must be a finite number or text, not {given!r}.")
    return array if array.ndim else array.item()


def _is_whole(name: str, returned: Any) -> bool:
    """Whether what a conditional prior has returned, a value or a distribution, gives integers."""
    try:
        if is_distribution(returned):
            return _whole(quantile(name, returned, tuned=False), returned)
        return bool(np.all(np.mod(returned, 1) == 0))
    except (InputError, TypeError):
        return True


def _whole(part: Quantile, stated: Any) -> bool:
    """A discrete distribution may be shifted by a fraction, or list fractional values."""
    if not part.discrete:
        return False
    values = np.append(part.at(np.zeros(math.prod(part.shape))), getattr(stated, "xk", []))
    return bool((values == np.round(values)).all())
