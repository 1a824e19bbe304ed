"""A problem as plain data: what a run folder knows of it without the user's code."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from subsim_ray.model.fingerprint import digest
from subsim_ray.model.layout import Layout, Parameter
from subsim_ray.model.noise import Noise
from subsim_ray.model.prior import Prior
from subsim_ray.model.problem import Problem
from subsim_ray.model.types import Floats


@dataclass(frozen=True)
class Description:
    """Every field is JSON. `identity` maps the name of each part to what tells it from another."""

    parameters: list[dict[str, Any]]
    prior: dict[str, Any]
    observed: list[float]
    observed_shape: list[int]
    missing: list[int]
    """Flat places in the observed summary that hold no value; `observed` leaves them out."""
    distance: str
    constrained: bool
    identity: dict[str, Any]
    simulator: str
    noise: str | None = None
    """The noise model's name, or "custom". Distances are then negative log-likelihoods."""

    @cached_property
    def layout(self) -> Layout:
        fields: list[dict[str, Any]] = [p | {"shape": tuple(p["shape"])} for p in self.parameters]
        return Layout(tuple(Parameter(**own) for own in fields)).with_known(self.prior)

    @property
    def observed_summary(self) -> Floats:
        return np.array(self.observed)

    def rebuild_prior(self) -> Prior | None:
        """The prior, before any constraint, or None if that takes the user's code."""
        recipes = {entry.name: self.prior[entry.name] for entry in self.layout.entries}
        return Prior.from_recipes(recipes, self.layout.known)

    def differences(self, other: "Description") -> list[str]:
        """The names of the parts, the simulator aside, in which two problems differ."""
        names = dict.fromkeys([*self.identity, *other.identity])
        return [name for name in names if self.identity.get(name) != other.identity.get(name)]


def describe(problem: Problem) -> Description:
    """Describe a problem. It calls the prior and the constraint, but never the simulator."""
    prior, recipes = problem.prior, problem.prior.recipes()
    # A function is known by what it does at fixed points, which survives its being rewritten.
    count = 256 if problem.constraint is not None else 8
    scores = np.random.RandomState(0).standard_normal((count, prior.dimension))
    probes = prior.values(scores)
    identity: dict[str, Any] = {"parameter names": list(prior)}
    for parameter in prior.layout:
        identity[f"prior of {parameter.name!r}"] = digest(
            recipes[parameter.name] or _rounded(probes[:8, parameter.columns])
        )
    for known in prior.layout.known:
        rows = () if known.recipe else probes[:8]
        seen = [np.asarray(prior.layout.params(row)[known.name]) for row in rows]
        identity[f"prior of {known.name!r}"] = digest(
            known.recipe or [str(x) if x.dtype.kind == "U" else _rounded(x) for x in seen]
        )
    distance = problem.distance
    identity |= {
        "constraint": problem.constraint and digest([problem.allows(row) for row in probes]),
        "observed data": digest([_rounded(problem.observed_summary), problem.present]),
        "summary": problem.summary and digest(problem.summary),
        "distance": distance if isinstance(distance, str) else digest(distance),
    }
    noise = None
    if problem.noise is not None:
        noise = problem.noise.name if isinstance(problem.noise, Noise) else "custom"
        identity["noise"] = digest(problem.noise)
    return Description(
        parameters=[asdict(p) | {"shape": list(p.shape)} for p in prior.layout],
        prior=recipes,
        observed=problem.observed_summary.tolist(),
        observed_shape=list(problem.present.shape),
        missing=np.flatnonzero(~problem.present).tolist(),
        distance=distance if isinstance(distance, str) else "custom",
        constrained=problem.constraint is not None,
        identity=identity,
        simulator=digest(problem.simulator),
        noise=noise,
    )


def _rounded(values: Floats) -> str:
    """Computed values differ in their last digits between machines."""
    return " ".join(f"{value:.11e}" for value in values.ravel())
