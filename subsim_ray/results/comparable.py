"""Evidences can be compared only if they are probabilities of one and the same event."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

from subsim_ray.identity.format1 import digest
from subsim_ray.model.errors import InputError
from subsim_ray.results.result import Result
from subsim_ray.store.changes import Change, changes, override_for

_CURES = {
    "use of a noise model": (
        "A marginal likelihood and the probability of a tolerance have different scales. Give "
        "every model a noise model, or let every simulator add its own noise."
    ),
    "kind of evidence": "Run every model the same way, with outputs that are all counts, or not.",
    "summary": "Give every model the same summary function, holding what any of them needs.",
    "observed data": "Run every model on the same data, with the same values missing.",
    "distance": "Give every model the same distance.",
}


def check_comparable(results: Mapping[str, Result], allowed: Collection[str] = ()) -> list[str]:
    """Raise `InputError`, with the cure, unless the results' evidences can be compared.

    Returns a warning for each difference that is `allowed`.
    """
    for name, result in results.items():
        _check_has_evidence(name, result)
    (first, reference), *others = results.items()
    notes = []
    for name, result in others:
        for change in _differences(reference, result):
            pair, cure = f"The runs {first!r} and {name!r}", _CURES[change.part]
            if change.allowed_as in allowed:
                notes.append(
                    f"{pair} differ in their {change}, and are compared as if they did not."
                )
                continue
            fitted = [n for n in (first, name) if results[n].fitted_distance is not None]
            if change.part == "distance" and fitted:
                cure = (
                    f"That of {fitted[0]!r} was fitted to its own simulations. Run the other "
                    "models with that result's `fitted_distance` as their distance."
                )
            elif override := override_for([change]):
                cure += f" If both give the same answers, add {override}."
            raise InputError(
                f"{pair} cannot be compared, since they differ in their {change}. {cure}"
            )
    return notes


def _check_has_evidence(name: str, result: Result) -> None:
    if not result.is_posterior:
        raise InputError(
            f"{name!r} is a run of {result.run.manifest.method}, which has no evidence. Give runs "
            "of sample, rejection or mcmc."
        )
    if not result.run.history.stages or not result.has_evidence:
        raise InputError(f"The run {name!r} {result._why_no_evidence}")


def _differences(one: Result, other: Result) -> list[Change]:
    if one.has_noise != other.has_noise and (one.is_abc or other.is_abc):
        return [Change("use of a noise model")]
    if one._evidence_of != other._evidence_of:
        return [Change("kind of evidence", (one._evidence_of, other._evidence_of))]
    problems = one.run.manifest.problem, other.run.manifest.problem
    found = {change.part: change for change in changes(*problems)}
    if (
        "summary" in found
        and problems[0].identity["observed data"] != problems[1].identity["observed data"]
    ):
        found["summary"] = replace(found["summary"], allowed_as=None)  # They do not do the same.
    if not one.is_abc:
        found.pop("distance", None)
    elif one.fitted_distance is not None or other.fitted_distance is not None:
        found.pop("distance", None)
        if _fitted(one) != _fitted(other):
            found["distance"] = Change("distance")
    return [found[part] for part in _CURES if part in found]


def _fitted(result: Result) -> Any:
    """A fitted distance is the same whether a run fitted it or was given it."""
    fitted = result.fitted_distance
    return result.run.manifest.problem.identity["distance"] if fitted is None else digest(fitted)
