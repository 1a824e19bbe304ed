"""A learned posterior as an answer: its samples, their errors, and the reasons to doubt it."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import spatial

from subsim_ray.method.likelihood import calibration
from subsim_ray.method.likelihood.blocks import Block
from subsim_ray.method.likelihood.density import FOLDS
from subsim_ray.method.likelihood.learning import Lesson, Likelihood
from subsim_ray.method.likelihood.posterior import Points, Posterior
from subsim_ray.method.likelihood.records import LearnedForm, LikelihoodDiagnosis
from subsim_ray.method.prior_draws import constraint_trials
from subsim_ray.method.surrogate.records import Estimate
from subsim_ray.model.types import Floats, Ints
from subsim_ray.stats import ranks as rank_tests
from subsim_ray.stats.basins import separate_clusters
from subsim_ray.stats.mixture import Mixture
from subsim_ray.stats.moments import moments
from subsim_ray.stats.outliers import out_of_range
from subsim_ray.stats.weights import kish_ess, log_sum_exp, resample, summed

_SHOWN_OUTPUTS, _MOST_SHOWN = 200_000, 400  # numbers, and runs, for the plot of the fit
_LEVEL = 0.002  # of the ranks' test, over all parameters
_LEAST_COVERAGE = 0.85  # of 95% intervals. With many tests, a harmless shortfall can be certain.
_MISFIT = 1.0  # log units below the worst held-out run
_LEAST_MODE, _MODE_ERROR = 0.02, 0.1  # the weight of a mode that counts, and a doubtful error of it
_MOST_NAMED = 10  # values of the data that the model does not reach
_LEAST_POWER = 0.5  # One power widens all parameters alike, which is too crude for a larger fault.
# A posterior has not settled if the later half of the runs has moved it by this many sd, or has
# narrowed it by this factor.
_MOST_MOVED, _MOST_NARROWED = 1.2, 1.7
# A density of the wrong shape errs in the evidence by about this much, which the members' spread
# does not show. Where that spread is above the second figure, errors were often far larger.
_SHAPE_ERROR, _MOST_EVIDENCE_ERROR = 0.25, 0.4


@dataclass(frozen=True)
class Draft:
    """Draws from a learned posterior, and the power of the likelihood that is calibrated."""

    posterior: Posterior
    lesson: Lesson
    points: Points
    mixture: Mixture
    power: float

    @property
    def weights(self) -> Floats:
        return self.points.weights(self.power)

    @property
    def own_log_likelihoods(self) -> Floats:
        """Those of the held-out runs, each at its own parameters."""
        return np.asarray(np.einsum("grr->gr", self.posterior.likelihood.held_out).ravel())

    @property
    def log_likelihood(self) -> float:
        """That of the data, as a median over the posterior and the members."""
        order = np.argsort(logs := np.median(self.points.log_likelihoods, axis=0))
        return float(logs[order[np.searchsorted(np.cumsum(self.weights[order]), 0.5)]])

    @property
    def is_misfit(self) -> bool:
        """Whether the data fit clearly worse than every held-out run fits its own parameters."""
        return bool(self.log_likelihood < self.own_log_likelihoods.min() - _MISFIT)

    def errors(self, quantities: Floats) -> Floats:
        """The error of some columns' posterior means that is due to learning from few runs.

        Each member lacks one fold of the runs, so their spread gives the jackknife's estimate.
        """
        members = range(self.posterior.likelihood.members)
        means = [self.points.weights(self.power, member) @ quantities for member in members]
        return _jackknife(np.array(means))


def estimate(draft: Draft, size: int, rng: np.random.Generator) -> Estimate:
    """About `size` of the draws at most. The evidence is NaN: only an `answer` has one."""
    points, weights = draft.points, draft.weights
    values = draft.posterior.problem.prior.values(np.where(weights[:, None] > 0, points.u, 0.0))
    found = moments(values, weights, points.groups)
    errors = draft.errors((values - found.mean) / np.where(found.sd > 0, found.sd, np.inf))
    # So few members tell one parameter's error poorly, so none counts as below the typical one.
    errors = np.hypot(found.error, found.sd * np.maximum(errors, np.sqrt(np.mean(errors**2))))
    # Light draws are thinned, so that the heavy ones can all be kept.
    chances = np.minimum(weights * size, 1.0)
    kept = np.unique(resample(chances, round(chances.sum()), rng))
    u, weights = points.u[kept], weights[kept] / chances[kept]
    weights /= weights.sum()
    logs = points.log_likelihoods.mean(axis=0)[kept]
    shown, outputs = _nearby_outputs(draft, u, weights, rng)
    groups = points.groups[kept]
    return Estimate(u, values[kept], weights, groups, logs, shown, outputs, errors, np.nan, np.nan)


def _nearby_outputs(
    draft: Draft, u: Floats, weights: Floats, rng: np.random.Generator
) -> tuple[Ints, Floats]:
    """The places of some samples, and for each the output of one of the three nearest runs."""
    posterior, lesson = draft.posterior, draft.lesson
    count = int(
        np.clip(_SHOWN_OUTPUTS // lesson.outputs.shape[1], 20, min(_MOST_SHOWN, len(u) // 10))
    )
    shown = resample(weights, max(count, 1), rng)
    inputs = posterior.region.inputs(posterior.coordinates.of(u[shown]))[0]
    nearest = spatial.KDTree(lesson.parameters).query(inputs, 3)[1]
    return shown, lesson.outputs[nearest[np.arange(len(shown)), rng.integers(3, size=len(shown))]]


def _evidence(draft: Draft, rng: np.random.Generator) -> tuple[float, float]:
    """The log of the likelihood's mean over the prior, and its standard error."""
    points, members = draft.points, range(draft.posterior.likelihood.members)
    met, tried = constraint_trials(draft.posterior.problem, 2000, rng)
    each = np.array([log_sum_exp(points.log_masses(1.0, member)) for member in members])
    variance = _jackknife(each) ** 2 + 1 / kish_ess(points.weights(1.0))
    total = float(log_sum_exp(points.log_masses(1.0))) - math.log(max(met, 1) / tried)
    return total, math.sqrt(variance + 1 / max(met, 1) - 1 / tried)


def _jackknife(by_member: Floats) -> Floats:
    """The standard error of an estimate, from its values with each fold of the runs left out."""
    return np.asarray(np.std(by_member, axis=0, ddof=1) * (FOLDS - 1) / math.sqrt(FOLDS))


def final(
    draft: Draft,
    size: int,
    halfway: Estimate | None,
    blocks: tuple[Block, ...],
    is_deterministic: bool,
    rng: np.random.Generator,
) -> tuple[Estimate, LikelihoodDiagnosis]:
    """The answer and its diagnosis. `halfway` is the draft that about half of the runs gave."""
    likelihood, lesson, found = draft.posterior.likelihood, draft.lesson, estimate(draft, size, rng)
    logs, values = likelihood.held_out, lesson.values[likelihood.groups]
    ranks, raw = (calibration.ranks(logs, power, values, rng) for power in (draft.power, 1.0))
    failing = rank_tests.p_values(ranks)["overconfident"] < _LEVEL / ranks.shape[1]
    failing &= rank_tests.coverage(ranks, 0.95) < _LEAST_COVERAGE
    unreached = out_of_range(np.unique(lesson.outputs[:-1], axis=0), lesson.outputs[-1])
    is_sparse, modes = draft.posterior.region.is_sparse, _modes(draft)
    failed = {
        "unreached": len(unreached) > 0,
        "misfit": draft.is_misfit and not len(unreached),
        "overconfident": failing.any(),
        "widened": draft.power < _LEAST_POWER,
        "unsettled": is_sparse or _has_changed(halfway, found),
        "modes": len(modes[0]) > 1 and modes[1].max() > _MODE_ERROR,
    }
    doubts = ("deterministic",) if is_deterministic else tuple(filter(failed.get, failed))

    measure, (log_evidence, error) = _measure(likelihood, blocks), _evidence(draft, rng)
    if measure not in ("partial", "mixed"):
        if doubts or not error < _MOST_EVIDENCE_ERROR:
            measure = "inexact"
        else:
            error = math.hypot(error, _SHAPE_ERROR)
            found = replace(found, log_evidence=log_evidence, log_evidence_se=error)
    return found, LikelihoodDiagnosis(
        doubts=doubts,
        forms=_forms(likelihood, blocks),
        n_learned=len(likelihood.parameters),
        power=draft.power,
        ranks=ranks,
        raw_ranks=raw,
        held_out=draft.own_log_likelihoods,
        of_data=draft.log_likelihood,
        overconfident=tuple(np.flatnonzero(failing).tolist()),
        unreached=tuple(unreached[:_MOST_NAMED].tolist()),
        modes=modes,
        measure=measure,
        fails_nearby=draft.posterior.success is not None,
    )


def _has_changed(before: Estimate | None, now: Estimate) -> bool:
    """Whether the posterior has moved or narrowed so much that more runs would change it again."""
    if before is None:
        return True
    old, new = (moments(each.u, each.weights, each.groups) for each in (before, now))
    moved = np.abs(old.mean - new.mean) > _MOST_MOVED * new.sd
    return bool(np.any(moved | (old.sd > _MOST_NARROWED * new.sd)))


def _measure(likelihood: Likelihood, blocks: tuple[Block, ...]) -> str:
    """What the likelihood is of: "counts", "density" or both; or else "partial" or "mixed"."""
    forms, found = _forms(likelihood, blocks), set()
    for form, density in zip(forms, likelihood.densities, strict=True):
        # A count that follows from the others has probability 1, but such a value has no density.
        is_whole = form.used == form.values or density.rows.measure == "counts"
        found |= set(density.rows.measure.split(" and ")) if is_whole else {"partial"}
    return min(found & {"partial", "mixed"}, default=" and ".join(sorted(found)))


def _modes(draft: Draft) -> Floats:
    """The weights of the separate modes, the greatest first, and below them their errors."""
    weights = draft.weights
    clusters: Ints = separate_clusters(draft.points.u, weights, draft.mixture.means)
    shares = summed(clusters, weights)
    order = np.argsort(-shares)[: np.count_nonzero(shares > _LEAST_MODE)]
    return np.array([shares[order], draft.errors(1.0 * (clusters[:, None] == order))])


def _forms(likelihood: Likelihood, blocks: tuple[Block, ...]) -> tuple[LearnedForm, ...]:
    modelled = [pair for pair in zip(blocks, likelihood.choices, strict=True) if pair[1]]
    return tuple(
        LearnedForm(
            block.name,
            choice.form.name,
            density.rows.cells.shape[1],
            density.network.family.width,
            density.rows.used,
            int(np.sum(block.places >= 0)),
            choice.components,
        )
        for (block, choice), density in zip(modelled, likelihood.densities, strict=True)
        if choice
    )
