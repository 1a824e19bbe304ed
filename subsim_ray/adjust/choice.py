"""Regression adjustment: from the posterior at a tolerance to an estimate of that at none.

The idea is that of Beaumont, Zhang and Balding (2002). Here the best few regressions are fitted to
random halves of the simulations and averaged (subsample aggregation). The average is used only if
it predicts held-out samples better than the unadjusted posterior does, smoothed.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import special

from subsim_ray.adjust.features import flat_columns, is_unlike, principal
from subsim_ray.adjust.search import CrossValidator, Fit, nested_windows
from subsim_ray.adjust.smoothing import MAX_DIMENSION, Allowed, fit_smoother, integer_columns
from subsim_ray.method.records import SimulationTable
from subsim_ray.model.prior import Prior
from subsim_ray.model.types import Floats, Ints
from subsim_ray.stats.determinism import looks_deterministic
from subsim_ray.stats.moments import moments, unit_of
from subsim_ray.stats.weights import kish_ess, log_sum_exp

# These are judgements: no measurement of other values is on record.
MIN_SAMPLES = 20  # Fewer leave too few held out to tell one fit from another.
_FINALISTS = 3  # regressions that are averaged
_SPLITS = 6  # random halvings, with two fits each: their spread gives the error
_NEAR_SHARE, _NEAR_COUNT = 0.15, 300  # Only samples this near the data are tested, or this many.
_NOISE_ROWS, _NOISE_ROWS_EACH = 100, 3  # looked at for noise: at least, and for each dimension
_DISSENT = 1.5  # in log density: fits may differ by this much at no cost
_QUORUM = 3  # One fit in so many must put mass in a place.
_GAMMA_SHAPES = np.geomspace(0.03, 30, 7)  # from very uneven integers to nearly smooth ones

_CLEAR_GAIN = 2  # standard errors. With 1, harmful fits got through.
_STRONG_EVIDENCE = 3.0  # a log Bayes factor that is "strong" by Kass and Raftery's convention

Form = Literal["none", "linear", "mixture"]


@dataclass(frozen=True, eq=False)
class Draws:
    """Samples of an adjusted posterior."""

    u: Floats
    values: Floats
    weights: Floats
    fits: Ints
    """Which fit each sample is from."""
    errors: Floats
    """Of the mean of each column of `values`, as an estimate of the exact posterior's."""


@dataclass(frozen=True, eq=False)
class Adjustment:
    """The form that was chosen, why, and unless it is "none", what came of it."""

    form: Form
    reason: str
    draws: Draws | None = None

    def __str__(self) -> str:
        return f"{self.form} ({self.reason})"


REMOTE = Adjustment(
    "none",
    "the observed summary is unlike all the simulated ones, so a regression would extrapolate",
)


def adjust(
    table: SimulationTable,
    observed: Floats,
    rows: Ints,
    weights: Floats,
    prior: Prior,
    allowed: Allowed | None,
    rng: np.random.Generator,
) -> Adjustment:
    """Adjust the posterior that is made of the distinct `rows` of `table`, with their `weights`."""
    if len(rows) < MIN_SAMPLES:
        return Adjustment("none", f"it takes {MIN_SAMPLES} distinct samples, not {len(rows)}")
    if prior.dimension > MAX_DIMENSION:
        return Adjustment("none", f"it is limited to {MAX_DIMENSION} dimensions")
    if (table.summary[rows] == observed).all():
        return Adjustment("none", "every sample matches the observed summary exactly")
    usable = np.flatnonzero(table.distance < np.inf)
    nearest = usable[np.argsort(table.distance[usable], kind="stable")]
    summaries = principal(np.vstack([table.summary[nearest], observed]))
    if is_unlike(summaries):
        return REMOTE
    closest = nearest[: max(_NOISE_ROWS_EACH * prior.dimension, _NOISE_ROWS)]
    if looks_deterministic(table.u[closest], table.summary[closest]):
        return Adjustment(
            "none", "the simulator has no noise, so all that would be left is a point"
        )

    unadjusted = fit_smoother(table.u[rows], weights, rng)
    distances = table.distance[rows[unadjusted.tested]]
    edge = table.distance[nearest[int(_NEAR_SHARE * len(nearest))]]
    near = distances <= max(edge, np.sort(distances)[:_NEAR_COUNT][-1])
    tested = unadjusted.tested[near]
    validator = CrossValidator(table.u, rows[tested], weights[tested], allowed, rng)
    flat = flat_columns(prior, rng)
    tried = validator.search(nested_windows(summaries, nearest, table, validator.rows, flat, rng))
    finalists = _near_best(validator, tried)
    fits = [fit for model in (finalists * _SPLITS)[:_SPLITS] for fit in validator.refit(model)]
    parts = [part for fit in fits if len(part := validator.draw(fit))]
    if len(parts) < _SPLITS:
        return Adjustment("none", "no regression could be fitted to these simulations")
    gain, error = validator.paired_difference(_ensemble_scores(fits), unadjusted.scores[near])
    figures = f"held-out log density {gain:+.2f} ± {error:.2f} against no adjustment"
    if not gain > _CLEAR_GAIN * error:
        return Adjustment("none", f"no regression clearly helps: {figures}")

    flexible = [validator.refit(model) for model in _more_flexible(finalists, tried)]
    draws = _pooled(
        fits, parts, [list(map(validator.draw, pair)) for pair in flexible], prior.values
    )
    if (integers := integer_columns(prior.layout)).any():
        replicas = prior.values(np.vstack([validator.replicate(fit) for fit in fits]))
        for column in np.flatnonzero(integers).tolist():
            seen = table.values[validator.rows, column]
            draws = reweight_integers(draws, column, seen, replicas[:, column], validator.weights)
    size = max(len(fit.regression.joint.weights) for fit in fits)
    if size == 1:
        return Adjustment("linear", figures, draws)
    return Adjustment("mixture", f"up to {size} components; {figures}", draws)


def _near_best(validator: CrossValidator, fits: list[Fit]) -> list[Fit]:
    """The one-standard-error rule: a few fits that near the best, all linear if the best is."""
    differences = [validator.paired_difference(fits[0].scores, fit.scores) for fit in fits]
    close = [fit for fit, (behind, error) in zip(fits, differences, strict=True) if behind <= error]
    return [fit for fit in close if fit.size == 1 or fits[0].size > 1][:_FINALISTS]


def _more_flexible(finalists: list[Fit], fits: list[Fit]) -> list[Fit]:
    """The best of the fits with more components, and of those with a narrower window."""
    best = finalists[0]
    larger = [fit for fit in fits if fit.size > best.size]
    narrower = [fit for fit in fits if fit.window.inside.sum() < best.window.inside.sum()]
    return larger[:1] + narrower[:1]


def _ensemble_scores(fits: list[Fit]) -> Floats:
    """Each tested sample's log density under the fits that did not see it (out of bag)."""
    scores = np.array([fit.scores for fit in fits])
    counts = (~np.isnan(scores)).sum(axis=0)
    total = log_sum_exp(np.where(np.isnan(scores), -np.inf, scores))
    return np.where(counts > 0, total - np.log(np.maximum(counts, 1)), np.nan)


def _pooled(
    fits: list[Fit],
    parts: list[Floats],
    flexible: list[list[Floats]],
    to_values: Callable[[Floats], Floats],
) -> Draws:
    """The draws of all the fits as one posterior, with the errors of its means.

    Fits to halves of the same simulations differ by as much as their average errs by chance
    (half-sample replication). How far more flexible fits lie from them stands for their bias.
    """
    u = np.vstack(parts)
    values, weights = to_values(u), _consensus_weights(fits, u)
    groups = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    found = moments(values, weights, groups)
    squares, unit = [], unit_of(values - found.mean)
    for pair in flexible:
        gaps = [(to_values(part).mean(axis=0) - found.mean) / unit for part in pair if len(part)]
        if len(gaps) == 2:  # The halves err independently, so their product is free of that.
            squares.append(np.maximum(gaps[0] * gaps[1], 0))
    bias = sum(squares) / max(len(squares), 1)
    errors = unit * np.sqrt(len(parts) * (found.error / unit) ** 2 + bias)
    return Draws(u, values, weights, groups, errors)


def _consensus_weights(fits: list[Fit], u: Floats) -> Floats:
    """Weights that are equal, but for draws in a place where only a few of the fits put any.

    Far from most simulations a fit may invent a faint tail, which costs its score next to nothing
    and can double the standard deviation.
    """
    densities = np.sort([fit.log_density(u) for fit in fits], axis=0)
    support = densities[-(len(fits) // _QUORUM)] - log_sum_exp(densities)
    weights: Floats = np.exp(np.minimum(support - np.median(support) + _DISSENT, 0))
    return weights / np.sum(weights)


def reweight_integers(
    draws: Draws, column: int, seen: Floats, replicas: Floats, weights: Floats
) -> Draws:
    """Put back the differences between neighbouring integers that a regression smooths over.

    Were the fits right, each value would be as common in `replicas`, which holds several of their
    draws for each tested sample, as among those samples' own values, `seen`. If it clearly is not,
    the draws are weighted by the ratio, shrunk by empirical Bayes in a gamma-Poisson model.
    """
    size = kish_ess(weights / weights.sum())
    levels, places = np.unique(
        np.concatenate([seen, replicas, draws.values[:, column]]), return_inverse=True
    )
    own, replicated, drawn = np.split(places, np.cumsum([len(seen), len(replicas)]))
    counts = np.bincount(own, weights, len(levels))
    expected = np.bincount(replicated, np.resize(weights, len(replicas)), len(levels))
    counts, expected = (size * found / found.sum() for found in (counts, expected))
    shapes = _GAMMA_SHAPES[:, None]
    evidence = special.gammaln(counts + shapes) - special.gammaln(shapes) + shapes * np.log(shapes)
    evidence += expected - (counts + shapes) * np.log(expected + shapes)
    # Of a rare value, the replicas say too little.
    evidence = evidence[:, expected >= 1].sum(axis=1)
    if evidence.max() < _STRONG_EVIDENCE:
        return draws
    shape = shapes[np.argmax(evidence), 0]
    ratios = (counts + shape) / (expected + shape)
    ratios[(counts == 0) & (expected >= _STRONG_EVIDENCE)] = 0
    corrected = draws.weights * ratios[drawn]
    corrected /= corrected.sum()
    # The weights rest on the samples, and bring their noise along.
    spread = moments(draws.values, corrected, draws.fits).sd
    return replace(draws, weights=corrected, errors=np.hypot(draws.errors, spread / size**0.5))
