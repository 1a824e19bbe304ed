"""The search among regressions, by two-fold cross-validation with the logarithmic score.

Each is fitted to a random half of all the simulations, and scored by the log posterior density that
it gives the samples in the other half, each at its own summary.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from subsim_ray.adjust.features import features, projection
from subsim_ray.adjust.regression import Regression
from subsim_ray.adjust.smoothing import Allowed
from subsim_ray.method.records import SimulationTable
from subsim_ray.model.types import Bools, Floats, Ints
from subsim_ray.stats.weights import kish_ess, log_sum_exp, pick, resample

# These are judgements: no measurement of other values is on record.
_WINDOWS = (1.0, 0.6, 0.25, 0.1, 0.03, 0.01)  # shares of the simulations, nearest first
_ALWAYS_TRIED = 3  # windows; a narrower one only if the last held the best fit
_SIZES = (1, 3, 8, 20)  # components: the linear form, then about three times as many each time
_ROWS_EACH = 3  # simulations that a fit needs for each component and column
_DRAWS = 800  # from each fit, so about 10,000 in all
_OVERSAMPLING = 20  # proposals for each of those draws, so that resampling repeats few
_REDRAWS = 10  # rounds in which to replace draws that the constraint refuses
_PROPOSALS = 16  # for each held-out sample, to normalise its density
_TRIAL_PROPOSALS = 1000  # to normalise a fit at the observed summary
_MIN_EFFICIENCY = 0.05  # the least effective share of those
_CONSTRAINT_PROBES = 200  # draws that tell which share of a fit the constraint allows


@dataclass(frozen=True, eq=False)
class Window:
    """The simulations within some distance of the data, and their features."""

    inside: Bools
    z: Floats
    """A row for every simulation, zero outside the window, and then the observed one."""
    flat: Bools
    """The columns of the parameters that are fitted on a uniform scale."""


@dataclass(frozen=True, eq=False)
class Fit:
    """A regression of `size` components, on the features that `matrix` projects."""

    window: Window
    size: int
    regression: Regression
    matrix: Floats
    scores: Floats
    """The log posterior density at each tested sample: NaN for those that it was fitted to."""
    log_total: float

    def log_density(self, u: Floats) -> Floats:
        """The log posterior density at the observed summary, for each row of `u`."""
        z = np.repeat(self.window.z[-1:] @ self.matrix, len(u), axis=0)
        return self.regression.log_posterior(z, u) - self.log_total


def nested_windows(
    summaries: Floats,
    nearest: Ints,
    table: SimulationTable,
    tested: Ints,
    flat: Bools,
    rng: np.random.Generator,
) -> Iterator[list[Window]]:
    """Ever narrower windows that hold the `tested` rows, each as it is and in normal scores.

    `summaries` are those of the rows `nearest`, which are in order of distance, then the observed.
    """
    distances, total = table.distance[nearest], len(table)
    edges = np.quantile(distances, _WINDOWS, method="higher")
    # A window takes in all of a tie: who is in it must depend on the summary alone.
    edges = np.maximum(edges, table.distance[tested].max())
    counts = set(np.searchsorted(distances, edges, "right").tolist())
    for count in sorted(counts, reverse=True):
        inside = np.zeros(total, dtype=bool)
        inside[nearest[:count]] = True
        forms = []
        for ranked in (False, True):
            found = features(np.vstack([summaries[:count], summaries[-1]]), ranked, rng)
            z = np.zeros((total + 1, found.shape[1]))
            z[np.append(nearest[:count], total)] = found
            forms.append(Window(inside, z, flat & (not ranked)))
        yield forms


@dataclass(frozen=True, eq=False)
class CrossValidator:
    """Fits regressions to some of the scores `u`, and tests them on the samples at `rows`."""

    u: Floats
    rows: Ints
    weights: Floats
    allowed: Allowed | None
    rng: np.random.Generator

    def search(self, windows: Iterator[list[Window]]) -> list[Fit]:
        """Try more components and narrower windows while they help. The best fit comes first."""
        train = self._half()
        fits: list[Fit] = []
        for index, forms in enumerate(windows):
            latest = [fit for window in forms for fit in self._growing(window, train)]
            fits = sorted(fits + latest, key=self._mean_score, reverse=True)
            if index + 1 >= _ALWAYS_TRIED and not (fits and fits[0] in latest):
                break
        return fits

    def refit(self, model: Fit) -> list[Fit]:
        """The same regression, fitted to both halves of a new split."""
        half = self._half()
        return [
            fit for train in (half, ~half) if (fit := self._fit(model.window, model.size, train))
        ]

    def paired_difference(self, scores: Floats, others: Floats) -> tuple[float, float]:
        """The weighted mean difference between two sets of scores, and its standard error."""
        known = ~np.isnan(scores - others)
        differences = (scores - others)[known]
        weights = self.weights[known] / self.weights[known].sum()
        mean = float(weights @ differences)
        return mean, float(np.linalg.norm(weights * (differences - mean)))

    def draw(self, fit: Fit) -> Floats:
        """Draws from one fit's posterior at the observed summary, by importance resampling."""
        draws, log_weights = fit.regression.propose(
            fit.window.z[-1:] @ fit.matrix, _OVERSAMPLING * _DRAWS, self.rng
        )
        weights = np.exp(log_weights[0] - log_weights.max())
        found = [np.empty((0, self.u.shape[1]))]
        for _ in range(_REDRAWS):
            chosen = draws[0, resample(weights, _DRAWS, self.rng)]
            found.append(chosen if self.allowed is None else chosen[self.allowed(chosen)])
            if sum(map(len, found)) >= _DRAWS:
                break
        return self.rng.permutation(np.vstack(found))[:_DRAWS]

    def replicate(self, fit: Fit) -> Floats:
        """For each tested sample, a draw from one fit's posterior at that sample's summary."""
        z = fit.window.z[self.rows] @ fit.matrix
        draws, log_weights = fit.regression.propose(z, _PROPOSALS, self.rng)
        return draws[np.arange(len(z)), pick(np.nan_to_num(log_weights.T), self.rng.random(len(z)))]

    def _half(self) -> Bools:
        """Half of the simulations at random, and half of the tested samples."""
        half = self.rng.random(len(self.u)) < 0.5
        half[self.rows] = self.rng.permutation(len(self.rows)) % 2 == 0
        return half

    def _mean_score(self, fit: Fit) -> float:
        return self.paired_difference(fit.scores, np.zeros(len(self.rows)))[0]

    def _growing(self, window: Window, train: Bools) -> list[Fit]:
        """Fits with ever more components, up to the first that scores no better."""
        fits: list[Fit] = []
        for size in _SIZES:
            if fit := self._fit(window, size, train):
                fits.append(fit)
            if len(fits) > 1 and self._mean_score(fits[-1]) <= self._mean_score(fits[-2]):
                break
        return fits

    def _fit(self, window: Window, size: int, train: Bools) -> Fit | None:
        """Fit and score one regression, if there are simulations enough and it can be sampled."""
        own = np.flatnonzero(window.inside & train)
        matrix = projection(window.z[own], self.u[own])
        if not matrix.size or len(own) < _ROWS_EACH * size * (
            matrix.shape[1] + self.u.shape[1] + 1
        ):
            return None
        others = self.u[train & ~window.inside]
        z = window.z[own] @ matrix
        regression = Regression.fit(z, self.u[own], others, size, window.flat, self.rng)
        # Weights this uneven would also make the scores too high.
        trial = regression.propose(window.z[-1:] @ matrix, _TRIAL_PROPOSALS, self.rng)[1][0]
        least = _MIN_EFFICIENCY * len(trial)
        if np.isfinite(trial).sum() < least or kish_ess(np.exp(trial - log_sum_exp(trial))) < least:
            return None
        held_out = ~train[self.rows]
        rows = self.rows[held_out]
        scores = np.full(len(self.rows), np.nan)
        scores[held_out] = self._scores(regression, window.z[rows] @ matrix, self.u[rows])
        log_total = float(log_sum_exp(trial)) - math.log(len(trial))
        return Fit(window, size, regression, matrix, scores, log_total)

    def _scores(self, regression: Regression, z: Floats, u: Floats) -> Floats:
        draws, log_weights = regression.propose(z, _PROPOSALS, self.rng)
        log_totals = log_sum_exp(log_weights, axis=1)
        log_totals[np.isinf(log_totals)] = np.nan  # All were out of bounds, so there is no score.
        shares = np.exp(log_weights - log_totals[:, None])
        # Delta method: the log of a mean of weights is low by half its squared relative error.
        bias = ((shares**2).sum(axis=1) - 1 / _PROPOSALS) / 2
        scores: Floats = regression.log_posterior(z, u) - log_totals + math.log(_PROPOSALS) - bias
        if self.allowed is not None:
            chosen = resample(np.nan_to_num(shares).ravel(), _CONSTRAINT_PROBES, self.rng)
            probes = draws.reshape(-1, u.shape[1])[chosen]
            scores -= math.log((self.allowed(probes).sum() + 1) / (len(probes) + 1))
        return scores
