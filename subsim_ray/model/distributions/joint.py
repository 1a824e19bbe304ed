"""Priors that are learnt from samples: a kernel density estimate, or an earlier posterior.

Both are normal mixtures. Rosenblatt's transform takes independent normal scores to such a mixture,
one column after another, and each parameter's own distribution takes that to its values.
"""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special, stats

from subsim_ray.model.distributions.quantiles import from_recipe
from subsim_ray.model.errors import InputError
from subsim_ray.model.types import Floats

_FARTHEST = 30.0  # normal score, well before its probability underflows
_CELLS = 200_000  # numbers in one block, which bounds the memory
_MOST_STEPS = 120  # Every other step at least halves the bracket, so this reaches the rounding.
# For a mixture of many components, the first column is interpolated in a table of this size.
_MANY, _NODES, _REACH = 50, 2000, 12.0


@dataclass(frozen=True, eq=False)
class Joint:
    """A mixture of k normals in d dimensions.

    Attributes
    ----------
    weights, means, factors
        Shapes (k,), (k, d) and (k, d, d), or (1, d, d) if all share one lower Cholesky factor.
    source
        What it is, in words.
    digest
        That of the samples, since a fit to them may differ in its last digits between machines.
    """

    weights: Floats
    means: Floats
    factors: Floats
    source: str
    digest: str

    def of_columns(self, columns: Sequence[int]) -> "Joint":
        """The mixture of these alone, in this order."""
        if list(columns) == list(range(self.means.shape[1])):
            return self
        if len(set(columns)) < len(columns):
            raise InputError("Two parameters are the same one of an earlier result. Tie them.")
        roots = self.factors[:, columns]
        factors = np.asarray(np.linalg.cholesky(roots @ roots.transpose(0, 2, 1)))
        return Joint(self.weights, self.means[:, columns], factors, self.source, self.digest)

    def at(self, u: Floats) -> Floats:
        """The points for independent normal scores, which may be those of the first columns."""
        size = u.shape[-1]
        if len(self.weights) == 1:
            return np.asarray(self.means[0, :size] + u @ self.factors[0, :size, :size].T)
        rows = np.clip(u, -_FARTHEST, _FARTHEST).reshape(-1, size)
        if size == 1 and len(self.weights) > _MANY:
            return np.asarray(np.interp(u, *self._table))
        blocks = np.array_split(rows, rows.size * len(self.weights) // _CELLS + 1)
        return np.vstack([self._transformed(block) for block in blocks]).reshape(u.shape)

    def moments(self) -> tuple[Floats, Floats]:
        """The mean and the sd of each column."""
        mean = self.weights @ self.means
        return mean, np.sqrt(self.weights @ ((self.means - mean) ** 2 + (self.factors**2).sum(2)))

    def _transformed(self, u: Floats) -> Floats:
        found = np.empty(u.shape)
        logs = np.tile(np.log(self.weights), (len(u), 1))
        standard = np.zeros((*logs.shape, u.shape[1]))
        for column, scores in enumerate(u.T):
            row = self.factors[:, column]
            centres = self.means[:, column] + (standard[..., :column] * row[:, :column]).sum(2)
            if column == 0 and len(self.weights) > _MANY:
                found[:, 0] = np.interp(scores, *self._table)
            else:
                weights = special.softmax(logs, axis=1)
                found[:, column] = _quantiles(weights, centres, row[:, column], scores)
            standard[..., column] = (found[:, [column]] - centres) / row[:, column]
            logs -= standard[..., column] ** 2 / 2 + np.log(row[:, column])
        return found

    @cached_property
    def _table(self) -> tuple[Floats, Floats]:
        """Normal scores of the first column, and its values there."""
        centres, sd = self.means[:, 0], self.factors[:, 0, 0]
        nodes = np.linspace((centres - _REACH * sd).min(), (centres + _REACH * sd).max(), _NODES)
        signs = np.where(nodes < np.average(centres, weights=self.weights), 1.0, -1.0)
        pairs = zip(signs, nodes, strict=True)
        tails = [self.weights @ special.ndtr(sign * (x - centres) / sd) for sign, x in pairs]
        return np.maximum.accumulate(signs * special.ndtri(np.maximum(tails, 1e-300))), nodes


def _quantiles(weights: Floats, centres: Floats, sd: Floats, scores: Floats) -> Floats:
    """Where each row's mixture has that row's normal score: by Newton's steps within a bracket."""
    # Mirrored, so that it works in the lower tail, where probabilities keep their digits.
    signs, targets = np.where(scores > 0, -1.0, 1.0), -np.abs(scores)
    centres = signs[:, None] * centres
    each = centres + sd * targets[:, None]
    low, high, x = each.min(axis=1), each.max(axis=1), (weights * each).sum(axis=1)
    rows, misses = np.arange(len(x)), np.full(len(x), np.inf)
    for _ in range(_MOST_STEPS):
        standard, own = (x[rows, None] - centres[rows]) / sd, weights[rows]
        with np.errstate(all="ignore"):
            found = special.ndtri(np.minimum((own * special.ndtr(standard)).sum(axis=1), 1.0))
            slope = (own * np.exp((found[:, None] ** 2 - standard**2) / 2) / sd).sum(axis=1)
            miss = found - targets[rows]
            step = x[rows] - miss / slope
        low[rows] = np.where(miss < 0, x[rows], low[rows])
        high[rows] = np.where(miss > 0, x[rows], high[rows])
        gains = (low[rows] <= step) & (step <= high[rows]) & (np.abs(miss) < misses[rows] / 2)
        going = ~(np.abs(miss) < 1e-11)
        x[rows[going]] = np.where(gains, step, (low[rows] + high[rows]) / 2)[going]
        misses[rows] = np.abs(miss)
        if not len(rows := rows[going]):
            break
    return np.asarray(signs * x)


@dataclass(frozen=True, eq=False)
class Linked:
    """In a prior: a parameter whose normal scores under `base` are some columns of a mixture."""

    base: Any
    joint: Joint
    columns: tuple[int, ...]

    def fingerprint(self) -> Any:
        return self.base, self.joint.digest, self.columns


def with_links(stated: Mapping[str, Any]) -> dict[str, Any]:
    """The entries of a prior, with estimates and results as `Linked` ones.

    The names that have the same estimate or result are drawn together.
    """
    groups: dict[int, list[str]] = {}
    for name, entry in stated.items():
        if isinstance(entry, stats.gaussian_kde) or hasattr(entry, "as_prior"):
            groups.setdefault(id(entry), []).append(name)
    found = dict(stated)
    for names in groups.values():
        entry = stated[names[0]]
        is_estimate = isinstance(entry, stats.gaussian_kde)
        found |= _of_estimate(entry, names) if is_estimate else entry.as_prior(names)
    return found


def _of_estimate(estimate: Any, names: list[str]) -> dict[str, Linked]:
    points, size = np.asarray(estimate.dataset, dtype=float).T, int(estimate.d)
    if size == 1 and len(names) > 1:
        return {name: _of_estimate(estimate, [name])[name] for name in names}
    if len(names) not in (1, size):
        raise InputError(
            f"The estimate of {size} dimensions is the prior of {', '.join(names)}. Give it to one "
            f"name, as a vector, or to {size}, in the order of its rows."
        )
    weights, covariance = np.asarray(estimate.weights, dtype=float), estimate.covariance
    points, weights = points[weights > 0], weights[weights > 0]
    centre, spread = points.mean(axis=0), np.sqrt(points.var(axis=0) + np.diag(covariance))
    factor = np.linalg.cholesky(covariance / np.outer(spread, spread))
    source = f"kernel density estimate from {len(points):,} points"
    digest = rough_digest(points, weights, covariance)
    joint = Joint(weights, (points - centre) / spread, factor[None], source, digest)
    if len(names) < size:
        return {names[0]: Linked(stats.norm(centre, spread), joint, tuple(range(size)))}
    return {n: Linked(stats.norm(centre[i], spread[i]), joint, (i,)) for i, n in enumerate(names)}


def rough_digest(*arrays: Floats) -> str:
    """Of their first nine digits, on which machines agree."""
    text = " ".join(f"{value:.8e}" for array in arrays for value in np.ravel(array))
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def joints_of(stated: Mapping[str, Any]) -> list[tuple[Joint, list[str]]]:
    """Each mixture of a prior with its parameters, and with its columns in their order."""
    groups: dict[Joint, list[str]] = {}
    for name, entry in stated.items():
        if isinstance(entry, Linked):
            groups.setdefault(entry.joint, []).append(name)
    return [
        (joint.of_columns([c for name in names for c in stated[name].columns]), names)
        for joint, names in groups.items()
    ]


def joint_recipes(stated: Mapping[str, Any], bases: Mapping[str, Any]) -> dict[str, Any]:
    """The `Linked` entries as plain data, given their bases'. A mixture is stored only once."""
    found: dict[str, Any] = {}
    for joint, names in joints_of(stated):
        if any(bases[name] is None for name in names):
            found |= dict.fromkeys(names)
            continue
        for name in names:
            own = {"with": names, "source": joint.source, "digest": joint.digest}
            found[name] = own | {"columns": list(stated[name].columns), "base": bases[name]}
        arrays = joint.weights, joint.means, joint.factors
        found[names[0]]["mixture"] = [array.tolist() for array in arrays]
    return found


def from_joint_recipes(recipes: Mapping[str, Any]) -> dict[str, Linked]:
    found = {}
    for first in (recipe for recipe in recipes.values() if "mixture" in recipe):
        weights, means, factors = map(np.array, first["mixture"])
        joint, start = Joint(weights, means, factors, first["source"], first["digest"]), 0
        for name in first["with"]:
            end = start + len(recipes[name]["columns"])
            found[name] = Linked(
                from_recipe(recipes[name]["base"]), joint, tuple(range(start, end))
            )
            start = end
    return found
