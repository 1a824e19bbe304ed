"""An inference problem: prior, simulator, data, and how a simulation is held against the data."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from subsim_ray.identity.fingerprint import Fingerprint, differing
from subsim_ray.identity.walk import Digests
from subsim_ray.model.checks import CHANGEABLE
from subsim_ray.model.data.along import check_along
from subsim_ray.model.data.derived import Derived
from subsim_ray.model.data.experiments import Experiment, Experiments, Together, as_arguments
from subsim_ray.model.data.observations import Observations, own_copy
from subsim_ray.model.data.origins import Origin
from subsim_ray.model.distances import Distance, check_range, find_distance
from subsim_ray.model.errors import InputError, InputWarning, SimulationFailed
from subsim_ray.model.labels import texts_by_name
from subsim_ray.model.noise import LogDensity, Noise
from subsim_ray.model.prior import Prior
from subsim_ray.model.types import Floats, Params, Simulator
from subsim_ray.model.user_code import check_arguments, check_simulator


@dataclass(frozen=True)
class Score:
    """How one output compares with the data."""

    summary: Floats
    """Flat, without the places where the observation is missing."""
    distance: float
    derived: Derived | None = None


class Problem:
    """What is to be inferred, and from what.

    It keeps its own copy of the prior and the data. Assigning to an attribute that is named like
    an argument has the effect of building it with that argument.

    Parameters
    ----------
    prior
        Frozen SciPy distributions by name. Array arguments or `multivariate_normal` make a vector
        parameter; `lambda params: distribution` depends on the parameters listed before it. A
        `gaussian_kde` or an earlier result may stand for one parameter or several, and a result
        for the whole prior.
    simulator
        A callable `(params, rng) -> output`, or a class whose instances are such callables: that
        is built once in each worker.
    observed
        The data, shaped like the output. NaN marks a missing observation. Where both have names,
        they are matched by name, and outputs that the data lack are kept as derived quantities.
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
    experiments
        A dict of `Experiment`, which share the prior. They take the place of `simulator`,
        `observed`, `summary` and `noise`, of which the last three become dicts by experiment.
    along
        The time or position of each row of the data: numbers, dates or names. Plots of the fit
        are drawn against it. By default it is a pandas index, or the first column of the file
        that `read_observed` read, if that rises. For data in a dict, it may be a dict too.
    labels, units
        What reports and plots call things, by name: `labels={"E": "Young's modulus"}`,
        `units={"E": "Pa"}`. A name is that of a parameter, a key or column of the data, a derived
        quantity or an experiment. "observed", "summary" and "along" stand for what has no name,
        and "cold.volts" for `volts` in the experiment `cold` alone. Nothing is converted. These
        and `along` may change when a run is resumed.
    """

    _observations: ClassVar[type[Observations]] = Observations
    has_data: ClassVar[bool] = True
    origins: Mapping[str, Origin] = {}
    """Where a study file has the data from, by experiment."""

    def __init__(
        self,
        prior: Mapping[str, Any] | Prior,
        simulator: Simulator | type | None = None,
        observed: Any = None,
        summary: Callable[[Any], Any] | None = None,
        distance: str | Distance = "euclidean",
        constraint: Callable[[Params], Any] | None = None,
        noise: Noise | LogDensity | None = None,
        *,
        experiments: Mapping[str, Experiment] | None = None,
        along: Any = None,
        labels: Mapping[str, str] | None = None,
        units: Mapping[str, str] | None = None,
    ) -> None:
        if experiments is not None:
            if any(part is not None for part in (simulator, observed, summary, noise)):
                raise InputError("Give the simulator, data, summary and noise to each Experiment.")
            simulator, observed, summary, noise, own = as_arguments(experiments)
            if own is not None and along is not None:
                raise InputError("Give `along` to the Problem or to its experiments, not to both.")
            along = along if own is None else own
        if simulator is None:
            raise InputError("A problem needs a simulator and the observed data, or experiments.")
        stated = prior, simulator, observed, summary, distance, constraint, noise
        self._build(*stated, along, labels, units)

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
        built = [simulator for simulator in self.simulators() if isinstance(simulator, type)]
        settings = [noise.stated() for noise in _each(self.noise) if isinstance(noise, Noise)]
        things = (self.observed, self.summary, *built, settings)
        return [Fingerprint(thing).digests for thing in things]

    def _rebuild(self, **changed: Any) -> None:
        fresh = object.__new__(type(self))
        kept = vars(self).keys() - {"_made_from", "simulate"}
        vars(fresh).update({name: vars(self)[name] for name in kept})
        fresh._build(**{name: getattr(self, name) for name in _STATED} | changed)
        self.__dict__ = vars(fresh)

    def _build(
        self,
        prior: Mapping[str, Any] | Prior,
        simulator: Simulator | type,
        observed: Any,
        summary: Any,
        distance: str | Distance,
        constraint: Callable[[Params], Any] | None,
        noise: Any,
        along: Any,
        labels: Mapping[str, str] | None,
        units: Mapping[str, str] | None,
    ) -> None:
        self.labels, self.units = texts_by_name("labels", labels), texts_by_name("units", units)
        self.along = own_copy(along)
        self.prior = prior if isinstance(prior, Prior) else Prior(prior)
        self.simulator = simulator
        self.observed = own_copy(observed)
        self.summary = summary
        self.distance = distance
        self.constraint = constraint
        self.noise = noise
        self._distance = find_distance(distance)
        check_simulator(simulator)
        check_arguments("distance", self._distance, ("simulated", "observed"))
        if constraint is not None:
            check_arguments("constraint", constraint, ("params",))
        if noise is not None and distance != "euclidean":
            raise InputError("A noise model takes the place of the distance. Give only one.")

        several = isinstance(simulator, Together) or any(
            isinstance(part, Mapping) for part in (summary, noise)
        )
        kind = Experiments if several else self._observations
        self.data: Observations | Experiments = kind(self.observed, summary, noise, simulator)
        check_along(self.observed, along)
        whole = self.data.whole
        self.present = ~np.isnan(whole)
        """Which places of the observed summary hold a value."""
        self._complete = bool(self.present.all())
        self._target = whole if self._complete else whole[self.present]
        self._target.flags.writeable = False
        self.observed_summary: Floats = self._target.ravel()
        """Flat, and without the missing values, as `Score.summary` is."""
        check_range(self._distance, self.observed_summary)
        if noise is not None:
            # The prior's middle and its ends, where a scale would turn negative.
            trials = self.prior.values(np.outer([0.0, -6.0, 6.0], np.ones(self.prior.dimension)))
            self.data.check_noise([self.prior.layout.params(r) for r in trials if self.allows(r)])
        for note in self.data.notes:
            warnings.warn(note, InputWarning, stacklevel=3)
        self._made_from = self._now()

    def simulators(self) -> list[Any]:
        """The user's own: one, or that of each experiment."""
        if isinstance(self.simulator, Together):
            return [setup.simulator for setup in self.simulator.setups.values()]
        return [self.simulator]

    def code(self) -> dict[str, Any]:
        """The parts that are code, by the names that messages give them."""
        parts = {name: getattr(self, name) for name in CHANGEABLE if name != "prior"}
        parts["noise"] = self.data.noise
        priors = [name for name, recipe in self.prior.recipes().items() if recipe is None]
        parts |= {f"prior of {name!r}": self.prior[name] for name in priors}
        return {name: part for name, part in parts.items() if part is not None}

    def fingerprint_of(self, part: str) -> Fingerprint:
        """The fingerprint of one part of `code()`."""
        return Fingerprint(self.code()[part])

    def with_observed(self, observed: Any) -> "Problem":
        """The same problem on other data, which may lie elsewhere: so without `along`."""
        rest = self.summary, self.distance, self.constraint, self.noise
        return Problem(
            self.prior, self.simulator, observed, *rest, labels=self.labels, units=self.units
        )

    @property
    def subject(self) -> "Problem":
        """The problem that a report of this one speaks of."""
        return self

    def check_replicable(self) -> None:
        """Raise `InputError` if `replicate` cannot work."""
        self.data.check_replicable()

    def replicate(self, output: Any, params: Params, rng: np.random.Generator) -> Any:
        """Data as they might be measured: the simulator's output, with any noise added."""
        return self.data.replicate(output, params, rng)

    def allows(self, values: Floats) -> bool:
        """Whether the constraint holds at a flat vector of parameter values."""
        return self.constraint is None or bool(self.constraint(self.prior.layout.params(values)))

    def count_breaking(self, values: Floats) -> int:
        """How many rows of parameter values the constraint rules out."""
        return 0 if self.constraint is None else sum(not self.allows(row) for row in values)

    def spare_parameters(self) -> list[str]:
        """The parameters that have a use even if the simulator ignores them."""
        # The user's own function may read any of them.
        has_own = not all(isinstance(noise, Noise) for noise in _each(self.noise))
        used = list(self.prior) if has_own else self.noise_parameters()
        return list(dict.fromkeys([*self.prior.conditions(), *used]))

    @property
    def noise_model(self) -> Noise | None:
        """The noise in the order of the data, if it is one of the built-in models."""
        return self.data.noise if isinstance(self.data.noise, Noise) else None

    def noise_parameters(self) -> list[str]:
        """Those that a built-in noise model refers to."""
        models = [noise for noise in _each(self.data.noise) if isinstance(noise, Noise)]
        return [name for noise in models for name in noise.parameters()]

    @cached_property
    def simulate(self) -> Simulator:
        """The simulator, ready to be called in this process."""
        return self.data.ready(self.simulator)

    def score(self, output: Any, values: Floats) -> Score:
        """Compare the output at the flat parameter `values` with the data.

        Raises `SimulationFailed` if it holds no answer, and `InputError` if it has the wrong form.
        """
        params = None if self.noise is None else self.prior.layout.params(values)
        found = self.data.reduce(output, params)
        summary = found.whole if self._complete else found.whole[self.present]
        flat = summary.flatten()  # A copy, which the user's distance cannot change.
        derived = Derived.of(found.extras) if found.extras else None
        if found.log_likelihood is not None:
            return Score(flat, -found.log_likelihood, derived)
        distance = self._distance(summary, self._target)
        if not isinstance(distance, float):
            distance = _one_number(distance)
        if math.isnan(distance):
            raise SimulationFailed("The distance is NaN.")
        return Score(flat, float(distance), derived)

    def log_likelihoods(self, summaries: Floats, values: Floats) -> Floats:
        """Under the noise model, for rows of `Score.summary` and of flat parameter values."""
        return self.data.log_likelihoods(summaries, values, self.prior.layout)

    def __copy__(self) -> "Problem":
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))  # With the simulator, if it has been built.
        return twin

    def __getstate__(self) -> dict[str, Any]:
        # Each process builds its own instance of a simulator class.
        return {name: value for name, value in vars(self).items() if name != "simulate"}


_STATED = (
    "prior",
    "simulator",
    "observed",
    "summary",
    "distance",
    "constraint",
    "noise",
    "along",
    "labels",
    "units",
)


def _each(noise: Any) -> list[Any]:
    """None, one, or that of each experiment."""
    return list(noise.values()) if isinstance(noise, Mapping) else [noise] * (noise is not None)


def _one_number(distance: Any) -> float:
    if distance is None or np.size(distance) != 1:
        raise InputError(f"The distance must return one number, and returned {distance!r}.")
    return float(np.asarray(distance).item())
