"""Distances that do not depend on units, fitted once to the simulations of level 0."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from subsim_ray.method.columns import blocks
from subsim_ray.method.records import History, SimulationTable
from subsim_ray.model.distances import FITTED
from subsim_ray.model.types import Bools, Floats
from subsim_ray.stats.shrinkage import least_eigenvalue

_MAD_TO_SD = 1.4826
_OUTLIER = 5.0  # in robust standard deviations
_PENALTIES = np.logspace(-6, 1, 15)  # as shares of the number of simulations
_LEAST_SKILL = 0.02


@dataclass(frozen=True, eq=False)
class FittedMetric:
    """The Euclidean distance between features of the summaries, after a linear map."""

    observed: Floats
    scale: Floats
    """Infinite for a summary that is left out."""
    matrix: Floats | None = None
    bends: Floats | None = None
    """Shape (2, summaries): each one's median and spread, if features are not just linear."""
    outlier: float = _OUTLIER

    def __call__(self, summaries: Floats) -> Floats:
        difference = (summaries - self.observed) / self.scale
        if self.bends is not None:
            origin = _features(0 * self.observed, self.bends, self.outlier)
            difference = _features(difference, self.bends, self.outlier) - origin
        if self.matrix is not None:
            difference = difference @ self.matrix
        found: Floats = np.hypot.reduce(difference, axis=1, initial=0.0)
        return found

    def distances(self, table: SimulationTable) -> Floats:
        """Those of a table's simulations, infinite where one failed."""
        found = np.full(len(table), np.inf)
        if len(rows := np.flatnonzero(~table.failed)):
            found[rows] = np.concatenate([self(some) for some in blocks(table.summary, rows)])
        return found

    @property
    def between(self) -> "FrozenDistance":
        """This metric as a problem's `distance`, so that other runs can share it."""
        return FrozenDistance(self)

    def fingerprint(self) -> Any:
        parts = (self.scale, self.matrix, self.bends)
        # Rounded, since machines differ in the last digits of a fit.
        return [" ".join(f"{x:.5e}" for x in part.ravel()) for part in parts if part is not None]


@dataclass(frozen=True)
class FrozenDistance:
    """A metric that was fitted in another run of the same data."""

    metric: FittedMetric

    def __call__(self, simulated: Floats, observed: Floats) -> float:
        return float(self.metric(np.ravel(simulated - observed)[None] + self.metric.observed)[0])

    def fingerprint(self) -> Any:
        return self.metric.fingerprint()


def fitted_metric(distance: Any, observed: Floats, history: History) -> FittedMetric | None:
    """The metric that `distance` names. None if it is not a fitted one, or cannot be fitted yet."""
    pilot = _pilot(history)
    if not isinstance(distance, str) or distance not in FITTED or not pilot.any():
        return None
    summaries = history.table.summary[pilot]
    scale = _scale(summaries, observed)
    scaled = (summaries - observed) / scale
    if distance == "scaled" or len(scaled) < 4:
        return FittedMetric(observed, scale)
    if distance == "mahalanobis":
        return FittedMetric(observed, scale, _whitening(scaled))
    return _learned(FittedMetric(observed, scale), scaled, history.table.u[pilot])


def constant_summaries(history: History) -> Bools:
    """Which summaries had one value in all the simulations that a metric is fitted to."""
    table, rows = history.table, np.flatnonzero(_pilot(history))
    ends = [end for some in blocks(table.summary, rows) for end in (some.min(0), some.max(0))]
    return _is_constant(np.array(ends)) if ends else np.zeros(table.summary.shape[1], dtype=bool)


def _pilot(history: History) -> Bools:
    pilot: Bools = (history.table.stage == 0) & ~history.table.failed
    return pilot


def _is_constant(summaries: Floats) -> Bools:
    """Rounding errors are not variation."""
    constant: Bools = np.ptp(summaries, axis=0) <= 1e-14 * np.abs(summaries).max(axis=0)
    return constant


def _scale(summaries: Floats, observed: Floats) -> Floats:
    """The median absolute deviation, or where most values tie, the typical one of the others."""
    deviations = np.abs(summaries - np.median(summaries, axis=0))
    scale = _MAD_TO_SD * np.median(deviations, axis=0)
    constant = _is_constant(summaries)
    for column in np.flatnonzero((scale == 0) & ~constant):
        apart = deviations[deviations[:, column] > 0, column]
        scale[column] = np.median(apart) * np.sqrt(len(apart) / len(summaries))
    # A constant that misses the data may yet change further on: its miss counts as one unit.
    miss = np.abs(summaries[0] - observed)
    return np.where(constant, np.where(miss > 1e-12 * np.abs(observed), miss, np.inf), scale)


def _whitening(scaled: Floats) -> Floats:
    """A matrix that decorrelates the summaries. A wild simulation counts as a merely large one."""
    centred = scaled - np.median(scaled, axis=0)
    # Whole rows are shrunk, which keeps the linear relations between summaries.
    centred /= np.maximum(np.abs(centred).max(axis=1, keepdims=True) / _OUTLIER, 1.0)
    _, spreads, axes = np.linalg.svd(centred - centred.mean(axis=0), full_matrices=False)
    count, width = centred.shape
    variances = spreads**2 / (count - 1)
    least = max(float(least_eigenvalue(count, width, 3)), 1e-10)
    floor = max(float(variances.sum()) / width, 1e-3) * least
    whitening: Floats = (axes.T * ((variances + floor) ** -0.5 - floor**-0.5)) @ axes
    whitening += np.eye(width) * floor**-0.5
    return whitening


def _features(scaled: Floats, bends: Floats, outlier: float) -> Floats:
    """Each summary, and a bounded step and bump of it, so that the regression can curve."""
    standard = (scaled - bends[0]) / bends[1]
    tamed = outlier * np.arcsinh(standard / outlier)
    return np.concatenate([tamed, np.tanh(standard), np.log1p(tamed**2)], axis=-1)


def _learned(plain: FittedMetric, scaled: Floats, u: Floats) -> FittedMetric:
    """Summaries that predict the parameters (Fearnhead and Prangle, 2012), by ridge regression.

    Each prediction is measured in its own leave-one-out error, so a parameter counts as much as
    the data can tell about it.
    """
    bends = np.array([np.median(scaled, axis=0), np.ones(scaled.shape[1])])
    features = _features(scaled, bends, plain.outlier)
    features, u = features - features.mean(axis=0), u - u.mean(axis=0)
    count, width = scaled.shape
    errors, slopes = np.mean(u**2, axis=0), np.zeros((features.shape[1], u.shape[1]))
    total = errors.copy()
    for used in (width, features.shape[1]):
        left, spreads, right = np.linalg.svd(features[:, :used], full_matrices=False)
        projected = left.T @ u
        for penalty in _PENALTIES * count:
            kept = spreads**2 / (spreads**2 + penalty)
            slack = np.maximum(1 - left**2 @ kept - 1 / count, 1e-12)
            error = np.mean(((u - (left * kept) @ projected) / slack[:, None]) ** 2, axis=0)
            better = error < errors
            errors[better] = error[better]
            fit = (right.T * (spreads / (spreads**2 + penalty))) @ projected
            slopes[:used, better] = fit[:, better]
    skilled = errors < (1 - _LEAST_SKILL) * total
    if not skilled.any():
        return plain
    return FittedMetric(plain.observed, plain.scale, (slopes / np.sqrt(errors))[:, skilled], bends)
