"""Runs that were paid for elsewhere, and that an emulator may learn from."""

from dataclasses import dataclass

import numpy as np

from subsim_ray.method.scores import scores_of
from subsim_ray.model.prior import Prior
from subsim_ray.model.types import Floats


@dataclass(frozen=True)
class EarlierRuns:
    """Runs of the same solver that were paid for elsewhere.

    Attributes
    ----------
    values
        Flat parameter values in the order of this problem's prior, a row for each run. NaN
        stands for a parameter that the solver does not read, such as a new noise scale.
    outputs
        As in `Score.summary`: flat, and without the places where this problem's data are missing.
        A row that holds NaN is a failed run.
    sources
        The names of the folders and tables that they came from.
    vouched
        The parts of the problem that differed, and that the user let pass.
    """

    values: Floats
    outputs: Floats
    sources: tuple[str, ...] = ()
    vouched: tuple[str, ...] = ()


def within_prior(prior: Prior, earlier: EarlierRuns) -> tuple[Floats, Floats]:
    """The normal scores and outputs of those earlier runs that this prior could have drawn."""
    u = scores_of(prior, earlier.values)
    same = np.isclose(prior.values(u), earlier.values, rtol=1e-7, atol=1e-9 * _widths(prior))
    kept = (same | np.isnan(earlier.values)).all(axis=1)
    outputs = np.where(np.isfinite(earlier.outputs).all(1, keepdims=True), earlier.outputs, np.nan)
    return u[kept], outputs[kept]


def _widths(prior: Prior) -> Floats:
    ends = prior.values(np.outer([-1.0, 1.0], np.ones(prior.dimension)))
    return np.asarray(np.abs(ends[1] - ends[0]))
