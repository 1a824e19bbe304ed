"""The problem behind a failure probability of a system, or after a calibration."""

from collections.abc import Callable, Collection, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from subsim_ray.method.reliability.criterion import SIGNS, Criterion
from subsim_ray.model.checks import number, one_of
from subsim_ray.model.data.containers import axes, is_table, ndim, numbers, unlabelled
from subsim_ray.model.data.derived import MOST_DERIVED, Derived
from subsim_ray.model.data.observations import own_copy
from subsim_ray.model.errors import InputError, SimulationFailed
from subsim_ray.model.prior import Prior
from subsim_ray.model.problem import Problem, Score
from subsim_ray.model.spelling import listed
from subsim_ray.model.types import Checkable, Floats, Params, Simulator
from subsim_ray.model.user_code import check_arguments


def criterion_of(threshold: Any, direction: Any, system: str | None) -> Criterion:
    """The criterion that the user's keywords state."""
    stated = {"threshold": threshold, "direction": direction}
    several = {
        k: x for k, x in stated.items() if isinstance(x, Mapping | list | tuple | np.ndarray)
    }
    if several and system is None:
        raise InputError(
            f"With a {next(iter(several))} for each margin, say how they are joined: "
            'system="series" fails if any margin does, and "parallel" if all do.'
        )
    keys = [list(x) if isinstance(x, Mapping) else list(range(len(x))) for x in several.values()]
    if keys and (not keys[0] or set(keys[0]) != set(keys[-1])):
        raise InputError(
            "threshold and direction must name the same margins, or be lists of one length, and "
            "not be empty. A single value stands for all."
        )
    places = keys[0] if keys else [0]
    thresholds, directions = (
        [x[place] if name in several else x for place in places] for name, x in stated.items()
    )
    for each in directions:
        one_of("direction", each, SIGNS)
    named = any(isinstance(x, Mapping) for x in several.values())
    checked = tuple(number("threshold", each) for each in thresholds)
    return Criterion(checked, tuple(directions), system, tuple(map(str, places)) * named)


def joined_prior(given: Problem, further: Mapping[str, Any] | Prior) -> Prior:
    """The calibration's parameters, and after them the further inputs."""
    if given.noise is None:
        raise InputError(
            "given needs a problem with a noise model, since the tail of a posterior is weighed by "
            "the likelihood. Give it one, such as noise=subsim_ray.noise.Gaussian(sd)."
        )
    if not isinstance(further, Mapping | Prior):
        raise InputError("With given, the prior is a dict of the further inputs, and may be {}.")
    leads = list(further)[: len(given.prior)] == list(given.prior)
    if (
        leads
        and isinstance(further, Prior)
        and all(further[n] is given.prior[n] for n in given.prior)
    ):
        return further  # A study has joined them already.
    if both := [name for name in further if name in given.prior]:
        raise InputError(
            f"The prior has {listed(both)}, which the given problem infers. Leave it out: with "
            "given, the prior holds only the further inputs, and may be {}."
        )
    return Prior({name: each[name] for each in (given.prior, further) for name in each})


class LimitState(Problem):
    """Its summary is the performance, then any calibration's log likelihood and outputs.

    A system's performance is its worst margin, and its members are the derived quantities.
    """

    has_data = False

    def __init__(
        self,
        prior: Mapping[str, Any] | Prior,
        performance: Simulator | type,
        summary: Callable[[Any], Any] | None,
        constraint: Callable[[Params], Any] | None,
        criterion: Criterion,
        given: Problem | None,
        **shown: Any,
    ) -> None:
        self.criterion, self.given, self.reduction = criterion, given, summary
        if summary is not None:
            check_arguments("summary", summary, ("output",))
        width = 1
        if given is not None:
            width += 1 + given.observed_summary.size
            shown = {
                key: getattr(given, key) | dict(shown.get(key) or {}) for key in ("labels", "units")
            }
            if given.constraint is not None:
                constraint = _Both(given.constraint, constraint)
        super().__init__(
            prior, performance, np.zeros(width), None, "euclidean", constraint, **shown
        )

    def code(self) -> dict[str, Any]:
        found = super().code() | ({} if self.reduction is None else {"summary": self.reduction})
        if self.given is None:
            return found
        own = {name: part for name, part in self.given.code().items() if name in _OF_CALIBRATION}
        own["data"] = self.given.observed
        return found | {f"given problem's {name}": part for name, part in own.items()}

    def spare_parameters(self) -> list[str]:
        return [*super().spare_parameters(), *(self.given.prior if self.given else ())]

    @property
    def shares_simulator(self) -> bool:
        """Whether one call gives both the performance and the calibration's outputs."""
        given = self.given
        return (
            given is not None
            and given.simulator is self.simulator
            and len(given.prior) == len(self.prior)
        )

    @cached_property
    def simulate(self) -> Simulator:
        if self.given is not None and self.shares_simulator:
            return _Paired(self.given.simulate, None)
        built = self.simulator() if isinstance(self.simulator, type) else self.simulator
        return built if self.given is None else _Paired(built, self.given)

    def score(self, output: Any, values: Floats) -> Score:
        criterion, rest = self.criterion, []
        if self.given is not None:
            output, measured = output
            fit = self.given.score(measured, values[: self.given.prior.dimension])
            rest = [max(-fit.distance, -1e300), *fit.summary]
        names, found = self.performances(output)
        if criterion.system is None:
            return Score(np.array([*found, *rest]), float(criterion.signs[0] * found[0]))
        worst = float(criterion.joined(criterion.margins(found)))
        return Score(np.array([worst, *rest]), worst, Derived(names, found))

    def performances(self, output: Any) -> tuple[tuple[str, ...], Floats]:
        """The names and the values of the performances in an output."""
        if output is None:
            raise InputError(
                "The performance returned None. Return a number, or raise SimulationFailed."
            )
        offered = getattr(self.simulator, "output_names", None) if self.reduction is None else None
        output = output if self.reduction is None else self.reduction(unlabelled(output))
        if is_table(output) and ndim(output) == 1 and (rows := axes(output)[0]) and rows.are_text:
            offered = rows.labels
        try:
            if offered and not isinstance(output, Mapping) and np.size(output) == len(offered):
                output = dict(zip(offered, numbers(unlabelled(output)).ravel(), strict=True))
            names, found = self._picked(output, positional=bool(offered))
        except (TypeError, ValueError) as error:
            if isinstance(error, InputError):
                raise
            raise InputError(
                f"The performance must return numbers ({error}). Give a `summary` that picks them."
            ) from error
        if not np.isfinite(found).all():
            raise SimulationFailed("The output holds NaN or infinity.")
        count = len(self.criterion.thresholds)
        if self.criterion.system is None and len(found) != 1:
            raise InputError(several_numbers(found.shape))
        if count not in (1, len(found)) or not 0 < len(found) <= MOST_DERIVED:
            raise InputError(
                f"The performance returned {len(found):,} margins for {count:,} threshold"
                f"{'s' * (count > 1)}. Give a threshold for each, or a `summary` that picks them."
            )
        return names, found

    def _picked(self, output: Any, *, positional: bool) -> tuple[tuple[str, ...], Floats]:
        wanted = self.criterion.names
        if not isinstance(output, Mapping):
            found = numbers(unlabelled(output)).ravel()
            if wanted and np.isfinite(found).all():
                raise InputError(
                    f"The thresholds are named ({listed(wanted)}), and the margins are not. Return "
                    "a dict, or give the thresholds as a list."
                )
            return tuple(f"margin[{place}]" for place in range(len(found))), found
        parts = {str(name): part for name, part in output.items()}
        if not wanted and len(self.criterion.thresholds) > 1 and not positional:
            raise InputError(
                f"The margins are named ({listed(parts)}), and the thresholds are not. Give those "
                "as a dict with the same names."
            )
        if absent := [name for name in wanted if name not in parts]:
            raise InputError(
                f"There is a threshold for {listed(absent)}, and the performance returned only "
                f"{listed(parts)}. Use the same names."
            )
        names = wanted or tuple(parts if positional else sorted(parts))
        return names, np.array([numbers(parts[name]).item() for name in names])


def several_numbers(shape: tuple[int, ...]) -> str:
    """The refusal of a performance of this shape, where one number is due."""
    return (
        f"The performance must be one number, and has shape {shape}. If those are several margins, "
        'join them with system="series" or "parallel". Give a `summary` if they are one, such as a '
        "history of which the largest value counts."
    )


_OF_CALIBRATION = ("simulator", "summary", "noise")


class _Both:
    """The calibration's constraint, and any of the user's own."""

    def __init__(self, *constraints: Callable[[Params], Any] | None) -> None:
        self.constraints = [each for each in constraints if each is not None]

    def __call__(self, params: Params) -> bool:
        return all(each(params) for each in self.constraints)

    def fingerprint(self) -> Any:
        return self.constraints


class _Paired:
    """Gives the outputs of the performance and of `given`'s simulator; with None, one for both."""

    def __init__(self, performance: Simulator, given: Problem | None) -> None:
        self.performance, self.given = performance, given

    def __call__(self, params: Params, rng: np.random.Generator) -> tuple[Any, Any]:
        if self.given is None:
            output = self.performance(params, rng)
            return own_copy(output), output
        own = own_copy({name: params[name] for name in self.given.prior})
        return own_copy(self.performance(params, rng)), self.given.simulate(own, rng)

    def preflight(self, params: Params, optional: Collection[str]) -> None:
        if isinstance(self.performance, Checkable):
            self.performance.preflight(params, optional)
