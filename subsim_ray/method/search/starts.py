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
_MANY_DIMENSIONS = 16  # In fewer, the middle was a worse start than the draws.
_APART = 5.0  # posterior sd, within which an image is the same optimum


def spread_draws(problem: Problem, count: int, rng: np.random.Generator) -> Floats:
    """A Latin hypercube of the prior, made up by plain draws where the constraint cuts it."""
    u = special.ndtri(stats.qmc.LatinHypercube(problem.prior.dimension, seed=rng).random(count))
    if not (kept := allowed(problem, u)).all():
        u[~kept] = draw_prior(problem, int((~kept).sum()), rng)
    return np.asarray(u)


def first_draws(problem: Problem, count: int, rng: np.random.Generator, *, middle: bool) -> Floats:
    """With `middle` and many dimensions, one is near the prior's middle, where no draw comes."""
    u = spread_draws(problem, count, rng)
    # Not at it: there, a symmetric solver has no slope.
    if middle and u.shape[1] > _MANY_DIMENSIONS and allowed(problem, u[:1] / 10)[0]:
        u[0] /= 10
    return u


def later_draws(
    problem: Problem, dead_ends: Sequence[Descent], count: int, rng: np.random.Generator
) -> Floats:
    """Half of them keep some parameters of a lesser optimum, which often has a part right."""
    u = spread_draws(problem, count, rng)
    if dead_ends:
        ranked = sorted(dead_ends, key=lambda descent: -descent.height)
        ends = np.array([descent.u for descent in ranked[: len(ranked) // 2 + 1]])
        varied = np.where(rng.random(u.shape) < 0.5, ends[rng.integers(len(ends), size=count)], u)
        taken = (np.arange(count) % 2 == 0) & allowed(problem, varied)
        u[taken] = varied[taken]
    return u


def mirror_images(
    problem: Problem, optimum: Descent, columns: Columns, rng: np.random.Generator
) -> Floats:
    """An optimum with a sign flipped, or two parameters of one prior exchanged.

    Such symmetries are the usual cause of equal optima, which few starts would all find.
    """
    if optimum.shape is None:
        return np.zeros((0, len(optimum.u)))
    marks = problem.prior.values(np.outer([-1.0, 0.0, 1.0], np.ones(len(optimum.u))))
    images = []
    for first in columns.solver:
        if np.isclose(marks[0, first], -marks[2, first], rtol=1e-6, atol=0):
            images.append(np.where(np.arange(len(optimum.u)) == first, -optimum.u, optimum.u))
        for second in columns.solver[columns.solver > first]:
            if (marks[:, first] == marks[:, second]).all():
                images.append(optimum.u.copy())
                images[-1][[first, second]] = optimum.u[[second, first]]
    u = np.reshape(images, (-1, len(optimum.u)))
    u = rng.permutation(u[_distances(u, optimum, columns) > _APART])[:_MOST_IMAGES]
    return u[allowed(problem, u)]


def promising(
    problem: Problem, runs: Runs, images: Ints, optimum: Descent, columns: Columns
) -> list[int]:
    """The best images that fit far better than the optimum's own slopes would have it."""
    images = images[np.isfinite(runs.heights[images])]
    rows = np.append(optimum.row, images)
    values = np.tile(problem.prior.values(optimum.u), (len(rows), 1))
    logs = problem.log_likelihoods(runs.outputs[rows], values)
    expected = _distances(runs.u[images], optimum, columns) ** 2 / 2
    below = optimum.height - runs.heights[images]
    good = (logs[0] - logs[1:] < expected / 20) & (
        below < (optimum.height - optimum.heights[0]) / 2 + 5
    )
    return [int(row) for row in images[good][np.argsort(below[good])][:2]]


def _distances(u: Floats, optimum: Descent, columns: Columns) -> Floats:
    """In posterior sd."""
    assert optimum.shape is not None
    offsets = (u - optimum.u)[:, columns.solver] @ optimum.shape.root
    return np.asarray(np.linalg.norm(offsets, axis=1))


def chosen(
    runs: Runs, draws: Ints, descents: Sequence[Descent], columns: Columns, count: int
) -> list[int]:
    """Good draws that lie far from the earlier starts, and from where those have led."""
    rows = np.setdiff1d(draws[np.isfinite(runs.heights[draws])], [d.first for d in descents])
    rows = rows[np.argsort(-runs.heights[rows], kind="stable")][: max(len(rows) // 3, 2 * count)]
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
