"""An inference problem: prior, simulator, data, and how a simulation is held against the data."""

import copy
import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from subsim_ray.model.checks import CHANGEABLE
from subsim_ray.model.distances import Distance, check_range, find_distance
from subsim_ray.model.errors import InputError, InputWarning, SimulationFailed
from subsim_ray.model.identity.fingerprint import Digests, Fingerprint, differing
from subsim_ray.model.likelihood import Likelihood
from subsim_ray.model.noise import LogDensity, Noise
from subsim_ray.model.prior import Prior
from subsim_ray.model.types import Floats, Params, Shaped, Simulator
from subsim_ray.model.user_code import check_arguments


@dataclass(frozen=True)
class Score:
    """How one output compares with the data."""

    summary: Floats
    """Flat, without the places where the observation is missing."""
    distance: float


class Problem:
    """What is to be inferred, and from what.

    It keeps its own copy of the prior and the data. Assigning to an attribute that is named like
    an argument has the effect of building it with that argument.

    Parameters
    ----------
    prior
        Frozen SciPy distributions by name. Array arguments or `multivariate_normal` make a vector
        parameter; `lambda params: distribution` depends on the parameters listed before it.
    simulator
        A callable `(params, rng) -> output`, or a class whose instances are such callables: that
        is built once in each worker.
    observed
        The data, shaped like the output. NaN marks a missing observation.
    summary
        A function `output -> vector`, applied to `observed` too.
    distance
        "euclidean", "squared", "rms" or "manhattan"; "scaled", "mahalanobis" or "learned", which
        do not depend on units; or a function `(simulated_summary, observed_summary) -> float`.
    constraint
        A function `params -> bool`. The prior is restricted to where it holds.
    noise
        For a deterministic simulator, the measurement error: a model from `subsim_ray.noise`, or
        a function `(output, observed, params) -> log density`. It takes the place of the distance,
        and makes the posterior exact.
    """

    def __init__(
        self,
        prior: Mapping[str, Any] | Prior,
        simulator: Simulator | type,
        observed: Any,
        summary: Callable[[Any], Any] | None = None,
        distance: str | Distance = "euclidean",
        constraint: Callable[[Params], Any] | None = None,
        noise: Noise | LogDensity | None = None,
    ) -> None:
        self._build(prior, simulator, observed, summary, distance, constraint, noise)

    def __setattr__(self, name: str, value: Any) -> None:
        """Assigning to an argument builds the problem again, or leaves it as it was."""
        if name in _STATED and "_made_from" in vars(self):
            self._rebuild(**{name: value})
        elif name in ("observed_summary", "present") and "_made_from" in vars(self):
            raise AttributeError(f"`{name}` follows from the data. Assign to `observed` instead.")
        else:
            super().__setattr__(name, value)

    def refresh(self) -> None:
        """Catch up with edits in place: to the data, or to what the summary or simulator reads."""
        if any(differing(old, new) for old, new in zip(self._made_from, self._now(), strict=True)):
            self._rebuild()

    def _now(self) -> list[Digests]:
        """What the derived attributes are made from. Of simulators, only a class is built."""
        built = self.simulator if isinstance(self.simulator, type) else None
        return [Fingerprint(thing).digests for thing in (self.observed, self.summary, built)]

    def _rebuild(self, **changed: Any) -> None:
        fresh = object.__new__(type(self))
        kept = vars(self).keys() - {"_made_from", "_parts", "simulate"}
        vars(fresh).update({name: vars(self)[name] for name in kept})
        fresh._build(**{name: getattr(self, name) for name in _STATED} | changed)
        self.__dict__ = vars(fresh)

    def _build(
        self,
        prior: Mapping[str, Any] | Prior,
        simulator: Simulator | type,
        observed: Any,
        summary: Callable[[Any], Any] | None,
        distance: str | Distance,
        constraint: Callable[[Params], Any] | None,
        noise: Noise | LogDensity | None,
    ) -> None:
        self.prior = prior if isinstance(prior, Prior) else Prior(prior)
        self.simulator = simulator
        self.observed = _own_copy(observed)
        self.summary = summary
        self.distance = distance
        self.constraint = constraint
        self.noise = noise
        self._distance = find_distance(distance)
        check_arguments("simulator", simulator, () if isinstance(simulator, type) else _CALL)
        check_arguments("distance", self._distance, ("simulated", "observed"))
        if summary is not None:
            check_arguments("summary", summary, ("output",))
        if constraint is not None:
            check_arguments("constraint", constraint, ("params",))

        self._gaps = _gaps(observed) if summary is not None else None
        whole = self._observed_whole()
        self._shape = whole.shape
        self.present = ~np.isnan(whole)
        """Which places of the observed summary hold a value."""
        self._complete = bool(self.present.all())
        self._target = whole if self._complete else whole[self.present]
        self._target.flags.writeable = False
        self.observed_summary: Floats = self._target.ravel()
        """Flat, and without the missing values, as `Score.summary` is."""
        self._check_observed()
        check_range(self._distance, self.observed_summary)
        self._likelihood = None if noise is None else self._bind_noise(noise, whole)
        self._made_from = self._now()

    def _observed_whole(self) -> Floats:
        before = Fingerprint(self.summary)
        # Another copy, since a summary may sort or centre its argument in place.
        whole = self._summarise(_own_copy(self.observed), "The observed data")
        before.note_drift()
        return whole

    def code(self) -> dict[str, Any]:
        """The parts that are code, by the names that messages give them."""
        parts = {name: getattr(self, name) for name in CHANGEABLE if name != "prior"}
        priors = [name for name, recipe in self.prior.recipes().items() if recipe is None]
        parts |= {f"prior of {name!r}": self.prior[name] for name in priors}
        return {name: part for name, part in parts.items() if part is not None}

    def fingerprint_of(self, part: str) -> Fingerprint:
        """That of one part of `code()`."""
        takes_params = part not in ("summary", "distance", "noise")
        return Fingerprint(self.code()[part], list(self.prior) if takes_params else ())

    def with_observed(self, observed: Any) -> "Problem":
        """The same problem on other data."""
        rest = self.summary, self.distance, self.constraint, self.noise
        return Problem(self.prior, self.simulator, observed, *rest)

    def check_replicable(self) -> None:
        """Raise `InputError` if `replicate` cannot work."""
        if self._likelihood is not None:
            self._likelihood.check_drawable()
            if self.summary is not None:
                raise InputError(
                    "The noise acts on the summary, so raw data cannot be made from it. Let the "
                    "simulator return the summary, and give the observed summary as the data."
                )

    def replicate(self, output: Any, params: Params, rng: np.random.Generator) -> Any:
        """Data as they might be measured: the simulator's output, with any noise added."""
        self.check_replicable()
        return output if self._likelihood is None else self._likelihood.draw(output, params, rng)

    def allows(self, values: Floats) -> bool:
        """Whether the constraint holds at a flat vector of parameter values."""
        return self.constraint is None or bool(self.constraint(self.prior.layout.params(values)))

    def count_breaking(self, values: Floats) -> int:
        """How many rows of parameter values the constraint rules out."""
        return 0 if self.constraint is None else sum(not self.allows(row) for row in values)

    def spare_parameters(self) -> list[str]:
        """The parameters that have a use even if the simulator ignores them."""
        if self.noise is None:
            return self.prior.conditions()
        # The user's own function may read any of them.
        used = self.noise.parameters() if isinstance(self.noise, Noise) else list(self.prior)
        return list(dict.fromkeys([*self.prior.conditions(), *used]))

    @cached_property
    def simulate(self) -> Simulator:
        """The simulator, ready to be called in this process."""
        built: Simulator = self.simulator() if isinstance(self.simulator, type) else self.simulator
        if isinstance(built, Shaped) and self.summary is None and not hasattr(self, "_parts"):
            return built.expecting(np.shape(self.observed))
        return built

    def score(self, output: Any, values: Floats) -> Score:
        """Compare the output at the flat parameter `values` with the data.

        Raises `SimulationFailed` if it holds no answer, and `InputError` if it has the wrong form.
        """
        if output is None:
            raise InputError(
                "The simulator returned None. Return its output, or raise SimulationFailed "
                "where it has none."
            )
        if self._gaps is not None and np.shape(output) == self._gaps.shape:
            output = np.where(self._gaps, np.nan, output)
        summary = self._summarise(output, "The simulator's output")
        if summary.shape != self._shape:
            summary = self._reshape(summary)
        whole = summary
        if not self._complete:
            summary = summary[self.present]
        if not np.isfinite(summary).all():
            raise SimulationFailed("The output holds NaN or infinity.")
        flat = summary.flatten()  # A copy, which the user's distance cannot change.
        if self._likelihood is not None:
            params = self.prior.layout.params(values)
            return Score(flat, -self._likelihood.log(output, whole, params))
        distance = self._distance(summary, self._target)
        if not isinstance(distance, float):
            distance = _one_number(distance)
        if math.isnan(distance):
            raise SimulationFailed("The distance is NaN.")
        return Score(flat, float(distance))

    def log_likelihoods(self, summaries: Floats, values: Floats) -> Floats:
        """Under the noise model, for rows of `Score.summary` and of flat parameter values."""
        assert self._likelihood is not None
        return self._likelihood.logs(summaries, values, self.prior.layout)

    def _summarise(self, output: Any, subject: str) -> Floats:
        if self.summary is not None:
            output, subject = self.summary(output), f"The summary of {subject.lower()}"
        try:
            if isinstance(output, Mapping):
                output = np.concatenate([np.ravel(output[key]) for key in self._keys(output)])
            if np.iscomplexobj(output):
                raise TypeError("it is complex")
            if isinstance(output, np.ma.MaskedArray):
                output = np.ma.filled(output.astype(float), np.nan)
            return np.array(output, dtype=float, ndmin=1)
        except (TypeError, ValueError, KeyError) as error:
            raise InputError(
                f"{subject} is not an array of real numbers like the data's ({error!r}). "
                "Give a `summary` that turns it into one."
            ) from error

    def _keys(self, output: Mapping[Any, Any]) -> list[Any]:
        """The observed data fix the order in which the parts of a dict are joined."""
        if not hasattr(self, "_parts"):
            self._parts = {key: np.size(part) for key, part in output.items()}
        sizes = {key: np.size(output[key]) for key in self._parts}
        if sizes != self._parts:
            raise ValueError(f"its parts have sizes {sizes}, and the data's {self._parts}")
        return list(self._parts)

    def _reshape(self, summary: Floats) -> Floats:
        if summary.size == 1 == self.present.size:
            return summary.reshape(self._shape)
        if summary.size == 1 and np.isnan(summary).all():
            raise SimulationFailed("The output is NaN.")
        what = "output" if self.summary is None else "summary"
        raise InputError(
            f"The simulated {what} has shape {summary.shape}, and the observed has shape "
            f"{self._shape}. Make them the same."
        )

    def _check_observed(self) -> None:
        if not self.present.any():
            raise InputError(
                "The observed data, or their summary, hold no number. If some observations are "
                "missing, use a summary that skips NaN, such as np.nanmean."
            )
        if np.isinf(self._target).any():
            raise InputError(
                "The observed data, or their summary, hold an infinity. Mark a missing value "
                "with NaN, and look for a logarithm of zero."
            )
        gaps = ~self.present if self._gaps is None else self._gaps
        if gaps.any():
            warnings.warn(
                f"{gaps.sum()} of {gaps.size} observed values are missing (NaN), and are left "
                "out of the comparison.",
                InputWarning,
                stacklevel=4,
            )

    def _bind_noise(self, noise: Noise | LogDensity, whole: Floats) -> Likelihood:
        if self.distance != "euclidean":
            raise InputError("A noise model takes the place of the distance. Give only one.")
        in_parts = self.summary is None and isinstance(self.observed, Mapping)
        whole.flags.writeable = False
        likelihood = Likelihood(noise, whole, self.observed if in_parts else None)
        # The prior's middle and its ends, where a scale would turn negative.
        trials = self.prior.values(np.outer([0.0, -6.0, 6.0], np.ones(self.prior.dimension)))
        likelihood.check([self.prior.layout.params(row) for row in trials if self.allows(row)])
        return likelihood

    def __copy__(self) -> "Problem":
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))  # With the simulator, if it has been built.
        return twin

    def __getstate__(self) -> dict[str, Any]:
        # Each process builds its own instance of a simulator class.
        return {name: value for name, value in vars(self).items() if name != "simulate"}


_CALL = ("params", "rng")
_STATED = ("prior", "simulator", "observed", "summary", "distance", "constraint", "noise")


def _own_copy(observed: Any) -> Any:
    """So that the caller may fill the same array again."""
    try:
        return copy.deepcopy(observed)
    except Exception:  # Such as an open data set, which a summary can still read.
        return observed


def _gaps(observed: Any) -> Any:
    """Where raw data are missing, so that a summary meets the same gaps in every output."""
    try:
        gaps = np.isnan(np.asarray(observed))
    except (TypeError, ValueError):
        return None
    return gaps if gaps.any() else None


def _one_number(distance: Any) -> float:
    if distance is None or np.size(distance) != 1:
        raise InputError(f"The distance must return one number, and returned {distance!r}.")
    return float(np.asarray(distance).item())
