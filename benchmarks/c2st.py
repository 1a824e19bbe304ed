"""The classifier two-sample test: 0.5 if draws pass for the reference, and 1 at worst."""

import itertools

import numpy as np

from subsim_ray.model.types import Floats, Ints

FOLDS = 5
QUICK_ROWS = 2000


def c2st(reference: Floats, draws: Floats, jobs: int = 1, folds: int = FOLDS) -> float:
    """A classifier's five-fold accuracy at telling the two apart, with sbibm's settings.

    With fewer `folds`, only the first of the five are run. That has the same expectation.
    """
    from sklearn.model_selection import KFold, cross_val_score
    from sklearn.neural_network import MLPClassifier

    data, labels = _labelled(reference, draws)
    width = 10 * reference.shape[1]
    classifier = MLPClassifier((width, width), max_iter=10_000, random_state=1)
    splits = itertools.islice(KFold(FOLDS, shuffle=True, random_state=1).split(data), folds)
    return float(cross_val_score(classifier, data, labels, cv=list(splits), n_jobs=jobs).mean())


def quick_c2st(reference: Floats, draws: Floats) -> float:
    """A cheap stand-in for tuning, which reads low: a small network that is stopped early."""
    from sklearn.model_selection import cross_val_score
    from sklearn.neural_network import MLPClassifier

    rng = np.random.default_rng(0)
    data, labels = _labelled(*(rng.permutation(rows)[:QUICK_ROWS] for rows in (reference, draws)))
    classifier = MLPClassifier(
        (64, 64), learning_rate_init=0.005, early_stopping=True, n_iter_no_change=15, random_state=1
    )
    return float(cross_val_score(classifier, data, labels, cv=3).mean())


def _labelled(reference: Floats, draws: Floats) -> tuple[np.ndarray, Ints]:
    data = (np.vstack([reference, draws]) - reference.mean(axis=0)) / reference.std(axis=0, ddof=1)
    return data.astype(np.float32), np.repeat([0, 1], [len(reference), len(draws)])
