"""Where descents begin: draws from the prior, variations of dead ends, and mirror images."""

from collections.abc import Sequence

import numpy as np
from scipy import special, stats

from subsim_ray.method.prior_draws import allowed, draw_prior
from subsim_ray.method.search.columns import Columns
from subsim_ray.method.search.descent import Descent
from subsim_ray.method.search.runs import Runs
from subsim_ray.model.problem import Problem
from subsim_ray.model.types import Floats, Ints

_MOST_IMAGES = 12
_CENTRAL_START_ABOVE = 16  # In fewer dimensions, the prior's centre was a worse start than draws.
_APART = 5.0  # An image within this many posterior sd is the same optimum.


def latin_hypercube(problem: Problem, count: int, rng: np.random.Generator) -> Floats:
    """A Latin hypercube of the prior. Plain draws replace points that break the constraint."""
    u = special.ndtri(stats.qmc.LatinHypercube(problem.prior.dimension, seed=rng).random(count))
    if not (kept := allowed(problem, u)).all():
        u[~kept] = draw_prior(problem, int((~kept).sum()), rng)
    return np.asarray(u)


def first_draws(problem: Problem, count: int, rng: np.random.Generator, *, central: bool) -> Floats:
    """Candidate starts. With `central`, one may lie near the centre, which draws would miss."""
    u = latin_hypercube(problem, count, rng)
    # At the centre itself a symmetric solver would have no slope.
    if central and u.shape[1] > _CENTRAL_START_ABOVE and allowed(problem, u[:1] / 10)[0]:
        u[0] /= 10
    return u


def later_draws(
    problem: Problem, dead_ends: Sequence[Descent], count: int, rng: np.random.Generator
) -> Floats:
    """Candidate starts. Half keep some parameters of a lesser optimum, which may be right."""
    u = latin_hypercube(problem, count, rng)
    if dead_ends:
        ranked = sorted(dead_ends, key=lambda descent: -descent.log_posterior)
        ends = np.array([descent.u for descent in ranked[: len(ranked) // 2 + 1]])
        varied = np.where(rng.random(u.shape) < 0.5, ends[rng.integers(len(ends), size=count)], u)
        taken = (np.arange(count) % 2 == 0) & allowed(problem, varied)
        u[taken] = varied[taken]
    return u


def mirror_images(
    problem: Problem, optimum: Descent, columns: Columns, rng: np.random.Generator
) -> Floats:
    """Copies of an optimum with a sign flipped, or two parameters of one prior exchanged.

    Such symmetries are the usual cause of equal optima, which few starts would all find.
    """
    if optimum.quadratic is None:
        return np.zeros((0, len(optimum.u)))
    quantiles = problem.prior.values(np.outer([-1.0, 0.0, 1.0], np.ones(len(optimum.u))))
    images = []
    for first in columns.solver:
        if np.isclose(quantiles[0, first], -quantiles[2, first], rtol=1e-6, atol=0):
            images.append(np.where(np.arange(len(optimum.u)) == first, -optimum.u, optimum.u))
        for second in columns.solver[columns.solver > first]:
            if (quantiles[:, first] == quantiles[:, second]).all():
                images.append(optimum.u.copy())
                images[-1][[first, second]] = optimum.u[[second, first]]
    u = np.reshape(images, (-1, len(optimum.u)))
    u = rng.permutation(u[_mahalanobis(u, optimum, columns) > _APART])[:_MOST_IMAGES]
    return u[allowed(problem, u)]


def promising_images(
    problem: Problem, runs: Runs, images: Ints, optimum: Descent, columns: Columns
) -> list[int]:
    """Up to two mirror images that fit far better than the optimum's quadratic predicts."""
    images = images[np.isfinite(runs.log_posteriors[images])]
    rows = np.append(optimum.row, images)
    values = np.tile(problem.prior.values(optimum.u), (len(rows), 1))
    logs = problem.log_likelihoods(runs.outputs[rows], values)
    expected = _mahalanobis(runs.u[images], optimum, columns) ** 2 / 2
    below = optimum.log_posterior - runs.log_posteriors[images]
    good = (logs[0] - logs[1:] < expected / 20) & (
        below < (optimum.log_posterior - optimum.log_posteriors[0]) / 2 + 5
    )
    return [int(row) for row in images[good][np.argsort(below[good])][:2]]


def _mahalanobis(u: Floats, optimum: Descent, columns: Columns) -> Floats:
    """The distance of each row of scores from the optimum, in posterior sd."""
    assert optimum.quadratic is not None
    offsets = (u - optimum.u)[:, columns.solver] @ optimum.quadratic.whitening
    return np.asarray(np.linalg.norm(offsets, axis=1))


def choose_starts(
    runs: Runs, draws: Ints, descents: Sequence[Descent], columns: Columns, count: int
) -> list[int]:
    """Up to `count` draws that fit well, and lie far from earlier descents' starts and ends."""
    rows = np.setdiff1d(draws[np.isfinite(runs.log_posteriors[draws])], [d.first for d in descents])
    rows = rows[np.argsort(-runs.log_posteriors[rows], kind="stable")]
    rows = rows[: max(len(rows) // 3, 2 * count)]
    u = runs.u[rows][:, columns.solver]
    found: list[int] = []
    gaps = np.full(len(rows), 1e6)
    for row in [row for descent in descents for row in (descent.first, descent.row)]:
        gaps = np.minimum(gaps, np.linalg.norm(u - runs.u[row, columns.solver], axis=1))
    while len(found) < count and gaps.any():
        # A draw twice as far away makes up for four times the rank.
        place = int(np.argmax(gaps / np.sqrt(np.arange(len(rows)) + 3.0)))
        found.append(int(rows[place]))
        gaps = np.minimum(gaps, np.linalg.norm(u - u[place], axis=1))
    return found
