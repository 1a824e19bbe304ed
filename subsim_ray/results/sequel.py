"""A posterior as the prior of another problem."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from subsim_ray.adjust.smoothing import MAX_DIMENSION
from subsim_ray.findings.record import Findings
from subsim_ray.method.streams import NO_STAGE, SEQUEL, stream
from subsim_ray.model.distributions.joint import Joint, Linked, rough_digest
from subsim_ray.model.errors import InputError, InputWarning
from subsim_ray.model.spelling import did_you_mean
from subsim_ray.results.adjust import distinct
from subsim_ray.stats.mixture import choose_mixture

_MOST_COMPONENTS = 24  # As for smoothed draws.


def as_prior(result: Findings, names: Sequence[str] | None) -> dict[str, Any]:
    """A mixture fitted to the normal scores of the samples, so that the old bounds still hold."""
    if not result.is_posterior or not result.run.history.stages or not len(result.weights):
        raise InputError("Only a result with posterior samples can be a prior. Run it further.")
    if (prior := result.prior) is None:
        raise InputError(
            "The earlier result's own prior takes your code. Load it as load(run_dir, problem)."
        )
    parameters = {parameter.name: parameter for parameter in prior.layout}
    chosen = list(parameters) if names is None else [names] if isinstance(names, str) else names
    for name in chosen:
        if name not in parameters:
            raise InputError(
                f"The earlier result did not infer {name!r}. {did_you_mean(name, parameters)}"
                f"It has {', '.join(parameters)}."
            )
        if prior.base(name) is None:
            raise InputError(
                f"The earlier prior of {name!r} depends on other parameters, so its bounds are not "
                "known. Use scipy.stats.gaussian_kde of its samples."
            )
    own = {name: np.arange(prior.dimension)[parameters[name].columns] for name in chosen}
    columns = np.sort(np.concatenate(list(own.values())))
    if len(columns) > MAX_DIMENSION:
        raise InputError(f"A result is a prior for {MAX_DIMENSION} values at most. Name fewer.")
    if result.warnings:
        note = f"The earlier result that is now a prior is in doubt: {result.warnings[0]}"
        warnings.warn(note, InputWarning, stacklevel=3)
    places, weights = distinct(result)
    points = prior.base_scores(result.u[places])[:, columns]
    fit = choose_mixture(points, weights, stream(result.seed, NO_STAGE, SEQUEL), _MOST_COMPONENTS)
    source = f"posterior of {result.run_dir.name if result.run_dir else 'an earlier run'}"
    digest = rough_digest(result.u[places][:, columns].round(5), fit.weights.round(3))
    joint = Joint(fit.weights, fit.means, fit.factors, source, digest)
    found: dict[str, Any] = {
        name: Linked(prior.base(name), joint, tuple(np.searchsorted(columns, own[name]).tolist()))
        for name in chosen
    }
    return found if names is not None else {name: found.get(name, prior[name]) for name in prior}
