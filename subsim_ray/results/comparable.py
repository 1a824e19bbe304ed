"""Evidences can be compared only if they are probabilities of one and the same event."""

from collections.abc import Mapping
from typing import Any

from subsim_ray.model.errors import InputError
from subsim_ray.model.fingerprint import digest
from subsim_ray.results.result import Result

_CURES = {
    "use of a noise model": (
        "A marginal likelihood and the probability of a tolerance have different scales. Give "
        "every model a noise model, or let every simulator add its own noise."
    ),
    "summary": "Give every model the same summary function, holding what any of them needs.",
    "observed data": "Run every model on the same data, with the same values missing.",
    "distance": "Give every model the same distance.",
}


def check_comparable(results: Mapping[str, Result]) -> None:
    """Raise `InputError`, with the cure, unless the results' evidences can be compared."""
    for name, result in results.items():
        _check_has_evidence(name, result)
    (first, reference), *others = ((name, _event(result)) for name, result in results.items())
    for name, event in others:
        for part, cure in _CURES.items():
            if event[part] == reference[part]:
                continue
            fitted = [n for n in (first, name) if results[n].fitted_distance is not None]
            if part == "distance" and fitted:
                cure = (
                    f"That of {fitted[0]!r} was fitted to its own simulations. Run the other "
                    "models with that result's `fitted_distance` as their distance."
                )
            raise InputError(
                f"The runs {first!r} and {name!r} cannot be compared, since they differ in their "
                f"{part}. {cure}"
            )


def _check_has_evidence(name: str, result: Result) -> None:
    if not result.is_posterior:
        raise InputError(
            f"{name!r} is a run of {result.run.manifest.method}, which has no evidence. Give runs "
            "of sample, rejection or mcmc."
        )
    if not result.run.history.stages or not result.has_evidence:
        raise InputError(
            f"The run {name!r} has not got far enough to have an evidence. Run it again with the "
            "same run folder, and compare when it has finished."
        )


def _event(result: Result) -> dict[str, Any]:
    identity, fitted = result.run.manifest.problem.identity, result.fitted_distance
    return {
        "use of a noise model": result.has_noise,
        "summary": identity["summary"],
        "observed data": identity["observed data"],
        "distance": identity["distance"] if fitted is None else digest(fitted),
    }
