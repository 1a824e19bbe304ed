"""Tests of which parameters the solver reads, and of whether it is deterministic."""

from dataclasses import dataclass, replace

import numpy as np

from subsim_ray.method.prior_draws import allowed
from subsim_ray.method.scores import bounded_columns, discrete_columns
from subsim_ray.method.search.density import read_by_noise
from subsim_ray.method.search.runs import Runs
from subsim_ray.model.problem import Problem
from subsim_ray.model.types import Bools, Floats, Ints

_MOST_PROBES = 4  # If the noise model has more parameters than this, they are tested in groups.


@dataclass(frozen=True)
class Columns:
    """The role of each parameter, by its column in the normal scores."""

    solver: Ints
    """The columns that the solver reads."""
    noise: Ints
    """The columns that only the noise model reads. Changing them costs no runs."""
    discrete: Bools
    """A mask of the discrete parameters, over all columns."""
    bounded: Bools
    """A mask of the continuous parameters whose prior is bounded on both sides."""


def presumed(problem: Problem, u: Floats, output: Floats) -> Columns:
    """The roles before any test, which presume that the solver ignores the noise's parameters."""
    noise = read_by_noise(problem, u, output)
    if len(noise) == len(u):  # The solver must read something.
        noise = noise[:0]
    prior = problem.prior
    return _with_noise(
        noise, Columns(noise, noise, discrete_columns(prior), bounded_columns(prior))
    )


def probes(problem: Problem, u: Floats, columns: Columns) -> Floats:
    """The scores of runs that test the roles: `u` again, then with each noise group changed."""
    found = [u]
    for group in _groups(columns):
        trials = np.tile(u, (7, 1))
        trials[:, group] += np.array([1, -1, 0.2, -0.2, 0.02, -0.02, 0])[:, None]
        found.append(trials[np.argmax(allowed(problem, trials))])
    return np.array(found)


def tested(problem: Problem, runs: Runs, columns: Columns, rows: Ints) -> tuple[Columns, float]:
    """The roles that the probes show, and the change of log-likelihood in the repeated run.

    `rows` are those of the first run and of its `probes`.
    """
    first, again, *changed = runs.outputs[rows]
    chance = 3 * np.linalg.norm(np.nan_to_num(again - first))
    groups = zip(_groups(columns), changed, strict=True)
    base = first if np.isnan(again).any() else again
    ignored = [group for group, output in groups if np.linalg.norm(output - base) <= chance]
    noise = np.concatenate([columns.noise[:0], *ignored])
    logs = problem.log_likelihoods(np.array([first, base]), runs.values[rows[[0, 0]]])
    return _with_noise(noise, columns), float(np.abs(logs[1] - logs[0]))


def _groups(columns: Columns) -> list[Ints]:
    count = min(len(columns.noise), _MOST_PROBES)
    return np.array_split(columns.noise, count) if count else []


def _with_noise(noise: Ints, columns: Columns) -> Columns:
    solver = np.setdiff1d(np.arange(len(columns.discrete)), noise)
    return replace(columns, solver=solver, noise=noise)
