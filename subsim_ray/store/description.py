"""A problem as plain data: what a run folder knows of it without the user's code."""

import contextlib
import functools
import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from subsim_ray.identity.code import short
from subsim_ray.identity.fingerprint import Fingerprint
from subsim_ray.identity.format1 import digest
from subsim_ray.identity.objects import unwrapped
from subsim_ray.identity.ownership import is_users_module
from subsim_ray.identity.walk import VERSION, WEAKER, Digests
from subsim_ray.model.account import Account
from subsim_ray.model.data.containers import names_in
from subsim_ray.model.data.experiments import Experiments
from subsim_ray.model.errors import InputWarning
from subsim_ray.model.labels import OBSERVED, SUMMARY, Labels
from subsim_ray.model.layout import Layout, Parameter
from subsim_ray.model.noise import MODELS, Noise
from subsim_ray.model.prior import Prior
from subsim_ray.model.problem import Problem
from subsim_ray.model.types import Floats
from subsim_ray.presentation.building import (
    count_in_words,
    noise_in_words,
    presentation_of,
    recipe_in_words,
)
from subsim_ray.presentation.records import Measured, Presentation
from subsim_ray.presentation.series import series_of

MATCHING = "matching of the output with the data"
_UNRECORDED = "your function"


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
    code: dict[str, Digests] | None = None
    """The fingerprint of each part that is code. Format 1 has only `identity` and `simulator`."""
    data: str | None = None
    """A digest of the observed data before any summary."""
    noise_settings: dict[str, Any] | None = None
    """Those of a built-in noise model."""
    own_seed: str | None = None
    """The function in which a simulator that ignores `rng` seeds a generator of its own."""
    names: list[str] | None = None
    """Their keys, labels and headings, in order."""
    experiments: dict[str, dict[str, Any]] | None = None
    """The `observed_shape`, `noise` and `noise_settings` of each, where there are several."""
    shown: dict[str, Any] | None = None
    """The `presentation`. Older folders have none."""
    code_version: int = 2
    """The format of run folder by whose rule the digests in `code` were made."""

    @cached_property
    def presentation(self) -> Presentation:
        """What a report tells of the problem; of an older folder, as much as that holds."""
        if self.shown is not None:
            return Presentation.read(self.shown)
        shared = {"constraint": _UNRECORDED} if self.constrained else {}
        if self.noise is None:
            shared["distance"] = _UNRECORDED if self.distance == "custom" else self.distance
        priors = {name: recipe_in_words(recipe) for name, recipe in self.prior.items()}
        experiments = {name: own._measured() for name, own in self.by_experiment().items()}
        return Presentation(Labels(), Account(shared), priors, experiments)

    def _measured(self) -> Measured:
        facts = {"simulator": f"not recorded by name (digest {self.simulator[:12]})"}
        count, summarised = count_in_words(self.observed_whole), self.identity.get("summary")
        facts["data"] = "not recorded" if summarised else f"{count}, whose source is not recorded"
        if summarised:
            facts["summary"] = f"{_UNRECORDED}, giving {count}"
        if self.noise is not None:
            own = self.noise == "custom"
            facts["noise"] = _UNRECORDED if own else noise_in_words(self.noise, self.noise_settings)
        found = series_of(self.observed_whole, SUMMARY if summarised else OBSERVED, Labels())
        return Measured(Account(facts), found[0], [], found[1], len(self.observed))

    @cached_property
    def layout(self) -> Layout:
        fields: list[dict[str, Any]] = [p | {"shape": tuple(p["shape"])} for p in self.parameters]
        return Layout(tuple(Parameter(**own) for own in fields)).with_known(self.prior)

    @property
    def observed_summary(self) -> Floats:
        return np.array(self.observed)

    @property
    def observed_whole(self) -> Floats:
        """The observed summary in its own shape, with NaN where it is missing."""
        whole = np.full(self.observed_shape, np.nan)
        whole.flat[np.delete(np.arange(whole.size), self.missing)] = self.observed
        return whole

    def by_experiment(self) -> dict[str, "Description"]:
        """With the data and the noise of each alone. The only one has no name."""
        found, rest = {}, self.observed_whole
        for name, own in (self.experiments or {}).items():
            whole, rest = np.split(rest, [math.prod(own["observed_shape"])])
            gaps = np.isnan(whole)
            data = {"observed": whole[~gaps].tolist(), "missing": np.flatnonzero(gaps).tolist()}
            found[name] = replace(self, **own, **data, experiments=None)
        return found or {"": self}

    def rebuild_noise(self) -> Noise | None:
        """The noise model, or None if that takes the user's code."""
        if self.noise not in MODELS or self.noise_settings is None:
            return None
        noise = MODELS[self.noise](**self.noise_settings)
        names = {entry.name for entry in self.layout.entries}
        return noise if names.issuperset(noise.parameters()) else None

    def rebuild_prior(self) -> Prior | None:
        """The prior, before any constraint, or None if that takes the user's code."""
        recipes = {entry.name: self.prior[entry.name] for entry in self.layout.entries}
        return Prior.from_recipes(recipes, self.layout.known)


def describe(problem: Problem) -> Description:
    """Describe a problem. It calls the prior and the constraint, but never the simulator."""
    with described(problem) as description:
        return description


@contextlib.contextmanager
def described(problem: Problem) -> Iterator[Description]:
    """The description, for a block in which the problem's code is called.

    Warns of what it cannot cover. What those calls change is not taken for an edit later on.
    """
    prints = {part: problem.fingerprint_of(part) for part in problem.code()}
    for part, fingerprint in prints.items():
        if uncovered := _uncovered(part, problem.code()[part], fingerprint):
            warnings.warn(
                f"The check for changed code cannot cover this much of the {part}: "
                f"{'; '.join(uncovered)}. After a change there, use a new run folder.",
                InputWarning,
                stacklevel=5,
            )
    try:
        stated = _describe(problem, {part: found.digests for part, found in prints.items()})
        simulator = prints.get("simulator")
        yield replace(stated, own_seed=simulator.own_seed if simulator else None)
    finally:
        for fingerprint in prints.values():
            fingerprint.note_drift()


def _uncovered(part: str, code: Any, fingerprint: Fingerprint) -> list[str]:
    if part != "simulator":  # Whose generators have a warning of their own.
        return [*fingerprint.unreadable, *(f"{n} (a generator)" for n in fingerprint.generators)]
    # A library that the simulator calls is taken on trust, but not the simulator itself.
    while isinstance(code := unwrapped(code), functools.partial):
        code = code.func
    module = str(getattr(code, "__module__", None) or type(code).__module__)
    installed = not is_users_module(module) and module.partition(".")[0] != "subsim_ray"
    return [*fingerprint.unreadable, *[f"the code in the installed {module}"] * installed]


def _describe(problem: Problem, code: dict[str, Digests]) -> Description:
    prior, recipes = problem.prior, problem.prior.recipes()
    # What a function does at fixed points shows changes in what no fingerprint reaches.
    count = 256 if problem.constraint is not None else 8
    scores = np.random.RandomState(0).standard_normal((count, prior.dimension))
    probes = prior.values(scores)
    identity: dict[str, Any] = {"parameter names": list(prior)}
    for parameter in prior.layout:
        identity[f"prior of {parameter.name!r}"] = digest(
            _essence(recipes[parameter.name]) or _rounded(probes[:8, parameter.columns])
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
        noise = _noise_name(problem.noise)
        identity["noise"] = digest(problem.data.noise)
    if treatment := problem.data.treatment():
        identity[MATCHING] = digest(treatment)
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
        noise_settings=problem.noise_model.recipe() if problem.noise_model else None,
        code=code,
        code_version=VERSION,
        data=_data_digest(problem.observed),
        names=names_in(problem.observed) or None,
        experiments=_experiments(problem.data) if isinstance(problem.data, Experiments) else None,
        shown=asdict(presentation_of(problem.subject)),
    )


def _data_digest(observed: Any) -> str:
    """It leaves out the order of dicts, as in format 2, since data are matched by name."""
    digests = Fingerprint(observed).digests
    return short(repr({path: d.rpartition(WEAKER)[2] for path, d in digests.items()}))


def _experiments(data: Experiments) -> dict[str, dict[str, Any]]:
    return {
        str(name): {
            "observed_shape": list(part.whole.shape),
            "noise": None if part.noise is None else _noise_name(part.noise),
            "noise_settings": part.noise.recipe() if isinstance(part.noise, Noise) else None,
        }
        for name, part in data.parts.items()
    }


def _essence(recipe: dict[str, Any] | None) -> dict[str, Any] | None:
    """A fitted mixture is known by its digest, and not by its digits or its folder's name."""
    return recipe and {key: x for key, x in recipe.items() if key not in ("mixture", "source")}


def _noise_name(noise: Any) -> str:
    if not isinstance(noise, Mapping):
        return noise.name if isinstance(noise, Noise) else "custom"
    names = dict.fromkeys(map(_noise_name, noise.values()))
    return "custom" if "custom" in names else " and ".join(names)


def _rounded(values: Floats) -> str:
    """Computed values differ in their last digits between machines."""
    return " ".join(f"{value:.11e}" for value in values.ravel())
