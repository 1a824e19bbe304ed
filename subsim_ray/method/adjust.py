"""Regression adjustment: from the posterior at a tolerance to an estimate of that at none.

Each candidate regression is fitted to a random half of all the simulations, and scored by the log
posterior density that it gives the samples of the other half, each at its own summary. The best
few are fitted again to other halves and averaged. The average is used only if it scores better
than the unadjusted posterior, smoothed.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from subsim_ray.method.adjust_features import features, is_remote, principal, projection
from subsim_ray.method.adjust_regression import Regression
from subsim_ray.method.mixture import effective_size, log_sum_exp
from subsim_ray.method.smoothing import Allowed, fit_smoother, resample
from subsim_ray.model.types import Bools, Floats, Ints

MAX_DIMENSION = 200
MIN_SAMPLES = 20
_WINDOWS = (1.0, 0.6, 0.25, 0.1, 0.03, 0.01)  # shares of the simulations, nearest first
_SIZES = (1, 3, 8, 20)
_FINALISTS = 3
_SPLITS = 6
_DRAWS = 800  # from each half's fit
_PROPOSALS = 16  # for each held-out sample
_MIN_EFFICIENCY = 0.05


@dataclass(frozen=True)
class Adjustment:
    """What `Result.adjusted` chose, and why.

    Attributes
    ----------
    form
        "none", "linear" or "mixture".
    reason
        The choice in words.
    gain, gain_se
        By how much the best regression beat no adjustment in mean held-out log density, and the
        standard error of that. NaN if no regression was tried.
    """

    form: Literal["none", "linear", "mixture"]
    reason: str
    gain: float = math.nan
    gain_se: float = math.nan

    def __str__(self) -> str:
        return f"Adjustment: {self.form} ({self.reason})"


REMOTE = Adjustment(
    "none",
    "the observed summary is unlike all the simulated ones, so a regression would extrapolate",
)


@dataclass(frozen=True)
class Simulations:
    """Every simulation of a run, as rows. Failed ones have an infinite distance."""

    u: Floats
    summaries: Floats
    distances: Floats
    observed: Floats


@dataclass(frozen=True, eq=False)
class _View:
    """The features of the simulations in one window."""

    inside: Bools
    z: Floats
    """A row for every simulation, zero outside the window, and then the observed one."""


@dataclass(frozen=True, eq=False)
class _Fit:
    view: _View
    size: int
    regression: Regression
    matrix: Floats
    scores: Floats
    """The log posterior density at each tested sample: NaN for those that it was fitted to."""


def adjust(
    simulations: Simulations,
    rows: Ints,
    weights: Floats,
    allowed: Allowed | None,
    rng: np.random.Generator,
) -> tuple[Adjustment, list[Floats]]:
    """Adjust the posterior made of the distinct `rows` with their `weights`.

    Returns the choice and, unless that is "none", draws of normal scores from each of several fits.
    Each fit saw half of the simulations, so they differ by about as much as their average errs.
    """
    if len(rows) < MIN_SAMPLES:
        reason = f"judging a regression takes {MIN_SAMPLES} distinct samples, not {len(rows)}"
        return Adjustment("none", reason), []
    if simulations.u.shape[1] > MAX_DIMENSION:
        return Adjustment("none", f"it is limited to {MAX_DIMENSION} dimensions"), []
    if (simulations.summaries[rows] == simulations.observed).all():
        return Adjustment("none", "every sample matches the observed summary exactly"), []
    usable = np.isfinite(simulations.distances) & np.isfinite(simulations.summaries).all(axis=1)
    if not simulations.observed.size or not usable[rows].all():
        return Adjustment("none", "the summaries are not all finite numbers"), []
    nearest = np.flatnonzero(usable)[np.argsort(simulations.distances[usable], kind="stable")]
    summaries = principal(np.vstack([simulations.summaries[nearest], simulations.observed]))
    if is_remote(summaries):
        return REMOTE, []

    unadjusted = fit_smoother(simulations.u[rows], weights, rng)
    tested = unadjusted.tested
    judge = _Judge(simulations.u, rows[tested], weights[tested], allowed, rng)
    reach = np.searchsorted(
        simulations.distances[nearest], simulations.distances[rows].max(), "right"
    )
    finalists = judge.finalists(_views(summaries, nearest, int(reach), len(usable), rng))
    fits = judge.refit(finalists)
    draws = [found for fit in fits if len(found := judge.draw(fit))]
    if len(draws) < _SPLITS:
        return Adjustment("none", "no regression could be fitted to so few simulations"), []
    gain, error = judge.lead(_averaged([fit.scores for fit in fits]), unadjusted.scores)
    figures = f"held-out log density {gain:+.2f} ± {error:.2f} against no adjustment"
    if not gain > error:
        return Adjustment("none", f"no regression clearly helps: {figures}", gain, error), []
    size = max(len(fit.regression.joint.weights) for fit in fits)
    if size == 1:
        return Adjustment("linear", figures, gain, error), draws
    return Adjustment("mixture", f"up to {size} components; {figures}", gain, error), draws


def _views(
    summaries: Floats, nearest: Ints, least: int, total: int, rng: np.random.Generator
) -> Iterator[list[_View]]:
    """For ever narrower windows of `least` simulations or more, their plain and ranked features."""
    counts = {max(least, round(share * len(nearest))) for share in _WINDOWS}
    for count in sorted(counts, reverse=True):
        inside = np.zeros(total, dtype=bool)
        inside[nearest[:count]] = True
        views = []
        for ranked in (False, True):
            found = features(np.vstack([summaries[:count], summaries[-1]]), ranked, rng)
            z = np.zeros((total + 1, found.shape[1]))
            z[np.append(nearest[:count], total)] = found
            views.append(_View(inside, z))
        yield views


def _averaged(scores: list[Floats]) -> Floats:
    """Each sample's log density under the average of the fits that did not see it."""
    table = np.array(scores)
    counts = (~np.isnan(table)).sum(axis=0)
    total = log_sum_exp(np.where(np.isnan(table), -np.inf, table))
    return np.where(counts > 0, total - np.log(np.maximum(counts, 1)), np.nan)


@dataclass(frozen=True, eq=False)
class _Judge:
    """Fits regressions to some of the scores `u`, and tests them on the samples at `rows`."""

    u: Floats
    rows: Ints
    weights: Floats
    allowed: Allowed | None
    rng: np.random.Generator

    def finalists(self, windows: Iterator[list[_View]]) -> list[_Fit]:
        """Search while more components, or a narrower window, help. Keep the best few fits."""
        train = self._half()
        fits: list[_Fit] = []
        for index, views in enumerate(windows):
            latest = [fit for view in views for fit in self._growing(view, train)]
            fits = sorted(fits + latest, key=self._merit, reverse=True)
            if index >= 2 and not (fits and fits[0] in latest):
                break
        close = []
        for fit in fits:
            behind, error = self.lead(fits[0].scores, fit.scores)
            if behind <= error:
                close.append(fit)
        return ([fit for fit in close if fit.size == 1] or close)[:_FINALISTS]

    def refit(self, finalists: list[_Fit]) -> list[_Fit]:
        """The finalists in turn, on both halves of new splits."""
        fits = []
        for model in (finalists * _SPLITS)[:_SPLITS]:
            half = self._half()
            fits += [self._fit(model.view, model.size, train) for train in (half, ~half)]
        return [fit for fit in fits if fit is not None]

    def lead(self, scores: Floats, others: Floats) -> tuple[float, float]:
        """The weighted mean difference between two sets of scores, and its standard error."""
        known = ~np.isnan(scores - others)
        differences = (scores - others)[known]
        weights = self.weights[known] / self.weights[known].sum()
        mean = float(weights @ differences)
        return mean, float(np.linalg.norm(weights * (differences - mean)))

    def draw(self, fit: _Fit) -> Floats:
        """Equally weighted draws from one fit's posterior at the observed summary."""
        draws, log_weights = fit.regression.propose(
            fit.view.z[-1:] @ fit.matrix, 20 * _DRAWS, self.rng
        )
        weights = np.exp(log_weights[0] - log_weights.max())
        found = [np.empty((0, self.u.shape[1]))]
        for _ in range(10):
            chosen = draws[0, resample(weights, _DRAWS, self.rng)]
            found.append(chosen if self.allowed is None else chosen[self.allowed(chosen)])
            if sum(map(len, found)) >= _DRAWS:
                break
        return self.rng.permutation(np.vstack(found))[:_DRAWS]

    def _half(self) -> Bools:
        """Half of the simulations at random, and half of the tested samples."""
        half = self.rng.random(len(self.u)) < 0.5
        half[self.rows] = self.rng.permutation(len(self.rows)) % 2 == 0
        return half

    def _merit(self, fit: _Fit) -> float:
        return self.lead(fit.scores, np.zeros(len(self.rows)))[0]

    def _growing(self, view: _View, train: Bools) -> list[_Fit]:
        fits: list[_Fit] = []
        for size in _SIZES:
            if fit := self._fit(view, size, train):
                fits.append(fit)
            if len(fits) > 1 and self._merit(fits[-1]) <= self._merit(fits[-2]):
                break
        return fits

    def _fit(self, view: _View, size: int, train: Bools) -> _Fit | None:
        """Fit and score one regression, if there are simulations enough and it can be sampled."""
        own = np.flatnonzero(view.inside & train)
        matrix = projection(view.z[own], self.u[own])
        if not matrix.size or len(own) < 3 * size * (matrix.shape[1] + self.u.shape[1] + 1):
            return None
        others = self.u[train & ~view.inside]
        regression = Regression.fit(view.z[own] @ matrix, self.u[own], others, size, self.rng)
        # Weights this uneven would also make the scores too high.
        trial = regression.propose(view.z[-1:] @ matrix, 1000, self.rng)[1][0]
        if effective_size(np.exp(trial - trial.max())) < _MIN_EFFICIENCY * len(trial):
            return None
        held_out = ~train[self.rows]
        rows = self.rows[held_out]
        scores = np.full(len(self.rows), np.nan)
        scores[held_out] = self._scores(regression, view.z[rows] @ matrix, self.u[rows])
        return _Fit(view, size, regression, matrix, scores)

    def _scores(self, regression: Regression, z: Floats, u: Floats) -> Floats:
        draws, log_weights = regression.propose(z, _PROPOSALS, self.rng)
        log_totals = log_sum_exp(log_weights, axis=1)
        shares = np.exp(log_weights - log_totals[:, None])
        # The log of a mean of a few weights is low by about half of its squared relative error.
        bias = ((shares**2).sum(axis=1) - 1 / _PROPOSALS) / 2
        scores: Floats = regression.log_posterior(z, u) - log_totals + math.log(_PROPOSALS) - bias
        if self.allowed is not None:
            probes = draws.reshape(-1, u.shape[1])[resample(shares.ravel(), 200, self.rng)]
            scores -= math.log((self.allowed(probes).sum() + 1) / (len(probes) + 1))
        return scores
