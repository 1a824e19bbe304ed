"""Cheap tests of how outputs depend on the parameters, which say what forms are worth a fit."""

import numpy as np
from scipy import special, stats

from subsim_ray.model.types import Bools, Floats

_FALSE_DISCOVERIES = 0.02
_SHUFFLES = 12
_EXCHANGEABLE = 6.0  # sd of the shuffled statistics. A wrong pass only costs a fit.
_MOST_RUNS, _MOST_ROWS = 300, 200  # that the test of exchangeability looks at


def normal_scores(values: Floats) -> Floats:
    """Each column's ranks as standard normal quantiles, which no scale or heavy tail changes."""
    return np.asarray(special.ndtri(stats.rankdata(values, axis=0) / (len(values) + 1)))


def p_values(outputs: Floats, parameters: Floats) -> Floats:
    """F tests of whether each output's level (first line) or spread (second) has a quadratic
    trend in any parameter."""
    standard = (parameters - parameters.mean(axis=0)) / (parameters.std(axis=0) + 1e-300)
    basis = _basis(np.hstack([standard, standard**2]))
    used, free = basis.shape[1], max(len(basis) - basis.shape[1] - 1, 1)
    scores = normal_scores(outputs)
    both = np.array([scores, np.abs(scores)])
    both -= both.mean(axis=1, keepdims=True)
    explained = np.sum((basis.T @ both) ** 2, axis=1)
    rest = np.maximum(np.sum(both**2, axis=1) - explained, 1e-9)
    return np.asarray(special.fdtrc(used, free, explained / used / (rest / free)))


def discoveries(p: Floats) -> Bools:
    """Which p-values are significant at a false discovery rate (Benjamini and Hochberg, 1995)."""
    ranked = np.sort(p, axis=None)
    passing = ranked[ranked <= _FALSE_DISCOVERIES * np.arange(1, p.size + 1) / p.size]
    return np.asarray(p <= passing.max(initial=-1.0))


def are_exchangeable(table: Floats, parameters: Floats, rng: np.random.Generator) -> bool:
    """Whether the order of each run's rows seems to tell nothing, by a permutation test.

    `table` has the axes (run, row, column). One statistic is how much the rows' levels and spreads
    differ by their place, at any parameters, and the other how alike neighbours are.
    """
    table = table[:_MOST_RUNS, ~np.isnan(table[0]).any(axis=1)][:, :_MOST_ROWS]
    runs, rows, columns = table.shape
    if rows < 2:
        return False
    scores = normal_scores(table.reshape(-1, columns)).reshape(table.shape)
    scores -= scores.mean(axis=1, keepdims=True)
    both = np.concatenate([scores, np.abs(scores) - np.abs(scores).mean(1, keepdims=True)], axis=2)
    basis = np.column_stack([np.full(runs, runs**-0.5), _basis(parameters[:runs])])

    def statistics(arranged: Floats) -> list[float]:
        by_place = np.sum((basis.T @ arranged.reshape(runs, -1)) ** 2)
        alike = np.einsum("nrc,nrc->nc", arranged[:, 1:], arranged[:, :-1])
        return [by_place, *alike.sum(axis=0), np.sum(alike**2)]

    orders = np.argsort(rng.random((_SHUFFLES, runs, rows, 1)), axis=2)
    shuffled = np.array([statistics(np.take_along_axis(both, order, axis=1)) for order in orders])
    gaps = np.abs(statistics(both) - shuffled.mean(axis=0))
    return bool(np.all(gaps <= _EXCHANGEABLE * shuffled.std(axis=0) + 1e-6))


def _basis(regressors: Floats) -> Floats:
    """Orthonormal columns that span the centred regressors."""
    axes, sizes, _ = np.linalg.svd(regressors - regressors.mean(axis=0), full_matrices=False)
    return np.asarray(axes[:, sizes >= 1e-8 * sizes[0]])
