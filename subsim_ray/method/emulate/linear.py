"""The posterior near one run, if the outputs were linear in the normal scores."""

from dataclasses import dataclass

import numpy as np

from subsim_ray.method.emulate.columns import Columns
from subsim_ray.method.emulate.density import derivatives, log_likelihoods
from subsim_ray.method.emulate.runs import Runs, cell
from subsim_ray.method.emulate.scales import OutputScale, more_quadratic_scale
from subsim_ray.model.problem import Problem
from subsim_ray.model.types import Floats, Ints
from subsim_ray.stats.mixture import Mixture


@dataclass(frozen=True)
class Quadratic:
    """A log density by its gradient, and the eigenvalues and eigenvectors of its precision."""

    gradient: Floats
    precisions: Floats
    axes: Floats
    """As columns."""

    def step(self, damping: float = 0.0) -> Floats:
        """Levenberg and Marquardt's step. Without damping it leads to the top."""
        found: Floats = self.axes @ (self.gradient @ self.axes / (self.precisions + damping))
        return found

    def step_of(self, length: float) -> Floats:
        """The best step that is at most this long."""
        along = self.gradient @ self.axes
        dampings = np.append(0.0, np.geomspace(1e-2, np.linalg.norm(along) / length + 1, 200))
        lengths = np.linalg.norm(along / (self.precisions + dampings[:, None]), axis=1)
        return self.step(float(dampings[np.argmax(lengths <= length)]))

    @property
    def gain(self) -> float:
        """How much higher the top is."""
        return float(self.gradient @ self.step()) / 2

    @property
    def root(self) -> Floats:
        """A matrix that turns offsets, as rows, into standard deviations."""
        found: Floats = self.axes * np.sqrt(self.precisions)
        return found


@dataclass(frozen=True)
class Linear:
    """Outputs as a linear function of the scores in `columns`, about the scores `u`."""

    problem: Problem
    u: Floats
    columns: Ints
    scale: OutputScale
    output: Floats
    slopes: Floats
    """A row for each of the columns."""

    @classmethod
    def through(
        cls, problem: Problem, runs: Runs, u: Floats, path: Ints, near: Ints, columns: Ints
    ) -> "Linear":
        """Through the last run of a `path`, whose scores are `u`.

        The slopes are those from its first run to the runs `near` that, with Broyden's update for
        each step since.
        """
        near = near[~runs.failed[near]]
        offsets = (runs.u[near] - runs.u[path[0]])[:, columns]
        lengths = np.linalg.norm(offsets, axis=1, keepdims=True) + 1e-300
        outputs = runs.outputs[np.append(path[::-1], near)]
        scale = more_quadratic_scale(problem, u, outputs)
        along, about = scale.forward(runs.outputs[path]), scale.forward(runs.outputs[near])
        slopes = np.linalg.pinv(offsets / lengths, 1e-6) @ ((about - along[0]) / lengths)
        steps = np.diff(runs.u[path][:, columns], axis=0)
        for step, change in zip(steps, np.diff(along, axis=0), strict=True):
            slopes += np.outer(step / (step @ step + 1e-300), change - step @ slopes)
        return cls(problem, u, columns, scale, along[-1], slopes)

    def log_likelihoods(self, u: Floats) -> Floats:
        offsets = (u - self.u)[:, self.columns]
        return log_likelihoods(
            self.problem,
            self.problem.prior.values(u),
            lambda rows: self.scale.back(self.output + offsets[rows] @ self.slopes),
        )

    def laplace(self, columns: Columns, *, stepped: bool = False) -> Mixture:
        """The normal with the posterior's curvature, about `u` or else about the top."""
        shape, prior = self.quadratic(columns.noise), self.problem.prior
        order = np.argsort(np.append(self.columns, columns.noise))
        root = (shape.axes / np.sqrt(shape.precisions))[order]
        # A discrete parameter fills its cell, however sharply the data fix it.
        whole = np.flatnonzero(columns.discrete)
        cells = np.zeros((len(order), len(whole)))
        if len(whole):
            ends = cell(prior, self.u[None], whole, prior.values(self.u)[None, whole])[:, 0]
            cells[whole, np.arange(len(whole))] = np.minimum((ends[1] - ends[0]) / 3, 1.0)
        centre = self.u + shape.step()[order] * stepped
        return Mixture.of_roots(np.ones(1), centre[None], np.hstack([root, cells])[None])

    def quadratic(self, noise: Ints) -> Quadratic:
        """The log posterior over `columns` and then `noise`; with its curvature, Gauss-Newton's."""
        both = np.append(self.columns, noise)
        count, extra = len(self.columns), len(noise)
        sizes = np.abs(self.slopes).max(axis=0, initial=1e-300)
        basis = np.zeros((len(both), len(both)))
        basis[:extra, count:] = np.eye(extra)
        relative = self.slopes / sizes
        basis[extra:, :count] = np.linalg.eigh(relative @ relative.T)[1].T[::-1]
        axes = basis @ np.eye(len(self.u))[both]
        crossed = extra + min(self.slopes.shape)
        gradient, hessian = derivatives(self.log_likelihoods, self.u, axes, crossed)
        bends, turned = np.linalg.eigh(hessian)
        # Far from the data a heavy tail bends the wrong way; its size still gives the right step.
        return Quadratic(gradient @ basis - self.u[both], np.abs(bends) + 1, basis.T @ turned)
