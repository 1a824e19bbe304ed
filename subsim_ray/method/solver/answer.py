"""The emulated posterior as an answer: its samples, its errors, and the reasons to doubt it."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from subsim_ray.method.prior_draws import constraint_trials
from subsim_ray.method.search.multistart import Search
from subsim_ray.method.search.runs import Runs
from subsim_ray.method.solver.batch import Errors
from subsim_ray.method.solver.records import BatchStage, Doubt, Optimum, SolverDiagnosis
from subsim_ray.method.solver.regions import MOST_REGIONS
from subsim_ray.method.solver.sampling import RegionSample, influence
from subsim_ray.method.surrogate.records import Estimate
from subsim_ray.model.problem import Problem
from subsim_ray.model.types import Floats
from subsim_ray.stats.moments import moments
from subsim_ray.stats.weights import log_sum_exp, resample

CONFIRMED = 0.05
"""The error of a mean (in sd), an sd (relative) or the log evidence, at which a run may stop."""
DOUBTFUL = 0.3
"""The error above which an answer is in doubt. It is the worst of several, and is measured before
the emulator learns from the last batch, so the answer's own errors are mostly far smaller."""
_FEWEST_TESTS = 8  # A smaller batch does not count as a test.
_PATIENCE = 8  # After this many batches, untrusted mass no longer holds up a confirmation.
_JITTER = 0.05  # A repeated run may differ by this many log units, as from a solver's threads.
_ROUGH = 0.3  # Outputs are rough if they jump by more than this share of the noise.
_SHOWN_OUTPUTS = 200_000  # About this many numbers are kept for the plots of the fit.
_FAINT = 0.01  # The search's faults at an optimum with less of the weight do not matter.


def estimate(
    problem: Problem,
    parts: Sequence[RegionSample],
    errors: Errors | None,
    size: int,
    rng: np.random.Generator,
) -> Estimate:
    """Pool the regions' samples, and thin them to about `size`. `errors` are the emulator's."""
    samples, shares = [part.sample for part in parts], _region_weights(parts)
    u = np.vstack([sample.points for sample in samples])
    weights = np.concatenate([s.weights * share for s, share in zip(samples, shares, strict=True)])
    region = np.repeat(np.arange(len(parts)), [len(sample.weights) for sample in samples])
    groups = np.concatenate([sample.groups for sample in samples]) * len(parts) + region
    # The tails are thinned least, since the standard deviations rest on them.
    importance = weights * influence(u, weights, u)
    chances = np.minimum(importance * size / importance.sum(), 1.0)
    kept = np.flatnonzero(weights)
    if len(kept) > size:
        kept = np.unique(resample(chances, round(chances.sum()), rng))
        weights = weights / np.maximum(chances, 1e-300)
    u, region, groups = u[kept], region[kept], groups[kept]
    weights = weights[kept] / weights[kept].sum()

    values, logs = problem.prior.values(u), np.empty(len(u))
    width = problem.observed_summary.size
    shown = resample(weights, int(np.clip(_SHOWN_OUTPUTS // width, 20, size // 10)), rng)
    outputs = np.empty((len(shown), width))
    for index, part in enumerate(parts):
        own, seen = region == index, shown[region[shown] == index]
        logs[own] = part.posterior.log_likelihoods(u[own], values[own])
        outputs[region[shown] == index] = part.posterior.emulator.outputs(u[seen], values[seen])

    found = moments(values, weights, groups)
    mass_errors = np.array([sample.log_integral_se for sample in samples])
    sizes = shares * mass_errors
    # The regions' weights are estimates too.
    pulls = np.array(
        [weights[region == i] @ (values[region == i] - found.mean) for i in range(len(parts))]
    )
    between = mass_errors**2 @ pulls**2
    own = np.full(len(found.sd), np.nan) if errors is None else errors.means * found.sd
    met, tried = constraint_trials(problem, size, rng)
    total = float(log_sum_exp(np.array([sample.log_integral for sample in samples])))
    variance = sizes @ sizes + 1 / max(met, 1) - 1 / tried
    return Estimate(
        u,
        values,
        weights,
        groups,
        logs,
        shown,
        outputs,
        errors=np.sqrt(found.error**2 + between + own**2),
        log_evidence=total - math.log(max(met, 1) / tried),
        log_evidence_se=math.sqrt(variance + (errors.log_evidence**2 if errors else math.nan)),
    )


def latest_errors(batches: Sequence[BatchStage], now: Estimate) -> Errors | None:
    """The errors that the last batch measured, or its change to the answer if that is larger.

    Only the second shows mass that the new emulator has, and that no run has tested.
    """
    tests = [batch for batch in batches if len(batch.real) >= _FEWEST_TESTS]
    if not tests:
        return None
    found, before = tests[-1].errors, tests[-1].estimate

    def moved(old: Floats, new: Floats) -> Floats:
        first = moments(old, before.weights, before.groups)
        second = moments(new, now.weights, now.groups)
        chance = 3 * np.nan_to_num(np.hypot(first.error, second.error))
        beyond = np.maximum(np.abs(first.mean - second.mean) - chance, 0)
        return np.asarray(beyond / np.where(second.sd > 0, second.sd, np.inf))

    return replace(
        found,
        means=np.maximum(found.means, moved(before.values, now.values)),
        scores=max(found.scores, float(moved(before.u, now.u).max())),
    )


def is_confirmed(
    batches: Sequence[BatchStage], errors: Errors | None, untrusted: float, within: float
) -> bool:
    """Whether two batches in a row found small errors. One may miss a small region by chance."""
    if errors is None or len(batches) < 2 or (untrusted > within and len(batches) < _PATIENCE):
        return False
    return errors.worst < within and batches[-2].errors.worst < 3 * within


def diagnosis(
    problem: Problem,
    runs: Runs,
    search: Search,
    parts: Sequence[RegionSample],
    batches: Sequence[BatchStage],
    errors: Errors | None,
) -> SolverDiagnosis:
    """The optima that the search found, and the checks that the answer fails."""
    optima, shares = [], _region_weights(parts)
    for part, share in zip(parts, shares, strict=True):
        descent = search.descents[part.posterior.region.descent]
        values = problem.prior.values(descent.u)
        log = float(problem.log_likelihoods(runs.outputs[[descent.row]], values[None])[0])
        starts = search.count_starts(part.posterior.region.descent)
        optima.append(Optimum(values, log, starts, float(share), descent.has_converged))
    optima.sort(key=lambda optimum: -optimum.weight)
    main = parts[int(np.argmax(shares))].posterior
    roughness = main.emulator.roughness(search.descents[main.region.descent].stencil)
    jitter, accurate = search.jitter or 0.0, errors is not None and errors.worst <= DOUBTFUL
    # With few runs, a bend cannot be told from roughness.
    ample = sum(len(b.real) for b in batches) > 2 * len(main.columns.solver) + _FEWEST_TESTS
    weighty = [optimum for optimum in optima if optimum.weight > _FAINT]
    found: dict[Doubt, bool] = {
        "untested": errors is None,
        "inaccurate": errors is not None and not accurate,
        "unconverged": not accurate and not all(optimum.converged for optimum in weighty),
        "lonely": search.is_lonely(),
        "crowded": len(search.optima()) > MOST_REGIONS and optima[-1].weight > _FAINT / 10,
        "random": jitter > _JITTER,
        "rough": jitter <= _JITTER and roughness > _ROUGH and ample,
    }
    doubts = tuple(doubt for doubt, holds in found.items() if holds)
    failing = _failing_share(batches) if errors else None
    return SolverDiagnosis(
        doubts, errors, tuple(optima), len(search.descents), jitter, roughness, failing
    )


def _failing_share(batches: Sequence[BatchStage]) -> float:
    """The share of the posterior where the solver fails, by the later half of the batches."""
    shares = []
    for batch in batches[(len(batches) - 1) // 2 :]:
        logs = batch.predictions.log_shares + batch.predictions.log_likelihoods
        shares.append(np.exp(logs - log_sum_exp(logs)) @ (batch.real == -np.inf))
    return float(np.mean(shares))


def _region_weights(parts: Sequence[RegionSample]) -> Floats:
    logs = np.array([part.sample.log_integral for part in parts])
    return np.asarray(np.exp(logs - log_sum_exp(logs)))
