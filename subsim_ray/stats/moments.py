"""Weighted means, standard deviations and quantiles, and the Monte Carlo errors of the means."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from subsim_ray.model.types import Floats, Ints
from subsim_ray.stats.weights import kish_ess, summed


@dataclass(frozen=True)
class Moments:
    """The mean, standard deviation, error and ESS of each column of some samples."""

    mean: Floats
    sd: Floats
    error: Floats
    """The Monte Carlo error of the mean: ±1.96 of it is a 95% interval."""
    ess: Floats
    """The effective sample size: how many independent samples would give that error."""


def moments(values: Floats, weights: Floats, groups: Ints) -> Moments:
    """The moments of each column of `values`, with cluster-robust errors of the means.

    The squared error is Σ (Σ w (x - mean))² / (1 - Σ w). The inner sums run over the samples of one
    group, and the outer over the groups, which are taken as independent.
    """
    if not len(values):
        unknown = np.full(values.shape[1], np.nan)
        return Moments(unknown, unknown, unknown, np.zeros(values.shape[1]))
    # From one of the samples, so that a constant column has exactly no spread.
    shifted = values - values[0]
    offset = weights @ shifted
    centred = np.where(weights[:, None] > 0, shifted - offset, 0.0)
    unit = unit_of(centred * np.sqrt(weights)[:, None])
    centred /= unit
    variance = weights @ centred**2
    _, index = np.unique(groups, return_inverse=True)
    shares = summed(index, weights)
    families = kish_ess(shares)
    if families < 1.5:  # One family cannot tell how far it lies from the truth.
        unknown = np.full_like(variance, np.nan)
        return Moments(
            values[0] + offset, unit * np.sqrt(variance), unknown, np.ones_like(variance)
        )
    totals = np.zeros((len(shares), values.shape[1]))
    np.add.at(totals, index, weights[:, None] * centred)
    # A large family pulls the mean towards itself, and few families make the estimate noisy.
    squared_error = (1 / (1 - shares)) @ totals**2
    squared_error *= student_factor(families) ** 2
    ess = np.divide(
        variance, squared_error, out=np.full_like(variance, families), where=squared_error > 0
    )
    ess = np.clip(ess, 1, max(kish_ess(weights), len(values)))
    return Moments(
        values[0] + offset, unit * np.sqrt(variance), unit * np.sqrt(variance / ess), ess
    )


def unit_of(values: Floats) -> Floats:
    """For each column, a power of two near its size.

    In that unit, squares neither overflow nor underflow, and every digit stays as it was.
    """
    unit: Floats = np.ldexp(0.5, np.frexp(np.abs(values).max(axis=0))[1])
    return unit


def student_factor(families: float) -> float:
    """Student's 97.5% quantile over the normal one, for a variance from so many groups."""
    return float(special.stdtrit(families + 1, 0.975) / special.ndtri(0.975))


def quantiles(values: Floats, weights: Floats, probabilities: list[float]) -> Floats:
    """The weighted quantiles of each column, uninterpolated, with a row for each probability."""
    found = np.full((len(probabilities), values.shape[1]), np.nan)
    for index, column in enumerate(values.T if len(values) else ()):
        order = np.argsort(column)
        places = np.searchsorted(np.cumsum(weights[order]), np.array(probabilities) - 1e-12)
        found[:, index] = column[order[np.minimum(places, len(order) - 1)]]
    return found


def gamma(chains: Floats) -> float:
    """The paper's autocorrelation factor γ = 2 Σ (1 - lag / length) ρ(lag), over the lags.

    `chains` holds the values of one quantity, with a row for each chain.
    """
    length = chains.shape[1]
    centred = chains - chains.mean()
    centred /= unit_of(centred.ravel())
    variance = np.mean(centred**2)
    if not variance > 0:
        return float(length - 1)
    covariances = [np.mean(centred[:, :-lag] * centred[:, lag:]) for lag in range(1, length)]
    return float(2 * (1 - np.arange(1, length) / length) @ covariances / variance)
