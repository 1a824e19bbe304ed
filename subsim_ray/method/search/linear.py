"""The posterior near one run, if the outputs were linear in the parameters.

A parameter with a bounded prior counts by its quantile, and any other by its normal score: a ridge
that is straight between bounds is bent in the scores.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from subsim_ray.method.scores import cell
from subsim_ray.method.search.columns import Columns
from subsim_ray.method.search.density import derivatives, log_likelihoods
from subsim_ray.method.search.output_scale import OutputScale, more_quadratic_scale
from subsim_ray.method.search.runs import Runs
from subsim_ray.model.problem import Problem
from subsim_ray.model.types import Bools, Floats, Ints
from subsim_ray.stats.mixture import Mixture

_INNER_STEPS = 12
_EDGE = 8.0  # normal score, beyond which a quantile no longer differs from its bound


@dataclass(frozen=True)
class Chart:
    """Offsets from the scores `centre`, which near it are those of the scores themselves."""

    centre: Floats
    bounded: Bools

    def offsets(self, u: Floats) -> Floats:
        side, near = np.where(self.centre > 0, -1.0, 1.0), np.clip(self.centre, -_EDGE, _EDGE)
        quantiles = side * (special.ndtr(side * u) - special.ndtr(side * self.centre))
        density = np.exp(-(near**2) / 2) / np.sqrt(2 * np.pi)
        return np.where(self.bounded, quantiles / density, u - self.centre)

    def slopes(self, u: Floats) -> Floats:
        near = np.clip(self.centre, -_EDGE, _EDGE)
        return np.where(self.bounded, np.exp((near**2 - u**2) / 2), 1.0)


@dataclass(frozen=True)
class Quadratic:
    """A log posterior by its gradient, and the eigenvalues and eigenvectors of its precision."""

    chart: Chart
    gradient: Floats
    precisions: Floats
    axes: Floats
    """As columns."""

    def step(self, damping: float = 0.0) -> Floats:
        """Levenberg and Marquardt's step. Without damping it leads to the top."""
        found: Floats = self.axes @ (self.gradient @ self.axes / (self.precisions + damping))
        return found

    def step_of(self, length: float) -> Floats:
        """The best step that is about this long, or shorter."""
        along = self.gradient @ self.axes
        dampings = np.append(0.0, np.geomspace(1e-2, np.linalg.norm(along) / length + 1, 200))
        lengths = np.linalg.norm(along / (self.precisions + dampings[:, None]), axis=1)
        damping = float(dampings[np.argmax(lengths <= length)])
        return self._within_bounds(damping) if self.chart.bounded.any() else self.step(damping)

    def _within_bounds(self, damping: float) -> Floats:
        """`step`, for a likelihood that is a parabola in the chart's offsets."""
        chart, start = self.chart, self.chart.centre
        pull, bend = self.gradient + start, (self.axes * (self.precisions - 1)) @ self.axes.T
        bend += damping * np.eye(len(start))

        def merits(u: Floats) -> Floats:
            offsets = chart.offsets(u)
            return np.asarray(np.sum(offsets * (pull - offsets @ bend / 2) - u**2 / 2, axis=1))

        u, shares = start, np.append(0.5 ** np.arange(10), 0.0)[:, None]
        for _ in range(_INNER_STEPS):
            slopes = chart.slopes(u)
            force = slopes * (pull - bend @ chart.offsets(u))
            # Against a bound, the likelihood's push fades as the score grows.
            stiffness = 1 + np.where(chart.bounded, np.maximum(force * u, 0), 0)
            step = np.linalg.solve(np.outer(slopes, slopes) * bend + np.diag(stiffness), force - u)
            trials = u + shares * step
            # Straight on in the offsets, too, as far as the bounds allow.
            side = np.where(u > 0, -1.0, 1.0)
            tails = special.ndtr(side * u)
            moved = tails + side * shares * step * np.exp(-(u**2) / 2) / np.sqrt(2 * np.pi)
            straight = side * special.ndtri(np.clip(moved, tails / 20, 0.98))
            trials = np.vstack([trials, np.where(chart.bounded, straight, trials)])
            found = np.nan_to_num(merits(trials), nan=-np.inf)
            u = trials[np.argmax(found)]
            if found.max() - found[-1] < 0.02 + 1e-3 * found.max():
                break
        return np.asarray(u - start)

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
    """Outputs as a linear function of the solver's parameters, about the scores `u`."""

    problem: Problem
    u: Floats
    columns: Columns
    scale: OutputScale
    output: Floats
    slopes: Floats
    """A row for each of the solver's columns."""

    @classmethod
    def through(
        cls, problem: Problem, runs: Runs, u: Floats, path: Ints, near: Ints, columns: Columns
    ) -> "Linear":
        """Through the last run of a `path`, whose scores are `u`.

        The slopes are those from its first run to the runs `near` that, with Broyden's update for
        each step since.
        """
        near, solver = near[~runs.failed[near]], columns.solver
        scale = more_quadratic_scale(problem, u, runs.outputs[np.append(path[::-1], near)])
        along, about = scale.forward(runs.outputs[path]), scale.forward(runs.outputs[near])
        charts = [Chart(point, columns.bounded[solver]) for point in runs.u[path][:, solver]]
        offsets = charts[0].offsets(runs.u[near][:, solver])
        lengths = np.linalg.norm(offsets, axis=1, keepdims=True) + 1e-300
        slopes = np.linalg.pinv(offsets / lengths, 1e-6) @ ((about - along[0]) / lengths)
        for old, new, change in zip(charts[:-1], charts[1:], np.diff(along, axis=0), strict=True):
            step = old.offsets(new.centre)
            slopes += np.outer(step / (step @ step + 1e-300), change - step @ slopes)
            slopes *= old.slopes(new.centre)[:, None]
        return cls(problem, u, columns, scale, along[-1], slopes)

    def outputs(self, u: Floats) -> Floats:
        return self.scale.back(self.output + self._offsets(u) @ self.slopes)

    def shifted(self, u: Floats, output: Floats) -> "Linear":
        """With the same slopes through another run."""
        usable = np.where(self.scale.logged, np.maximum(output, 1e-300), output)
        return replace(self, output=self.scale.forward(usable) - self._offsets(u) @ self.slopes)

    def gradient(self, shape: Quadratic) -> Floats:
        """Of the log posterior over the solver's columns, along the axes of a like shape."""
        axes = shape.axes.T @ np.eye(len(self.u))[self.columns.solver]
        along = derivatives(self._tangent, self.u, axes, 0)[0]
        found: Floats = shape.axes @ along - self.u[self.columns.solver]
        return found

    def _offsets(self, u: Floats) -> Floats:
        solver = self.columns.solver
        return Chart(self.u[solver], self.columns.bounded[solver]).offsets(u[..., solver])

    def _tangent(self, u: Floats) -> Floats:
        """The log-likelihood, were the outputs linear in the scores."""
        offsets, values = (u - self.u)[:, self.columns.solver], self.problem.prior.values(u)
        return log_likelihoods(
            self.problem,
            values,
            lambda rows: self.scale.back(self.output + offsets[rows] @ self.slopes),
        )

    def laplace(self, *, stepped: bool = False) -> Mixture:
        """The normal with the posterior's curvature, about `u` or else about the top."""
        columns, prior = self.columns, self.problem.prior
        shape = self.quadratic(columns.noise)
        order = np.argsort(np.append(self.columns.solver, columns.noise))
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
        """The log posterior over the solver's columns and then `noise`, as Gauss-Newton has it."""
        both = np.append(self.columns.solver, noise)
        count, extra = len(self.columns.solver), len(noise)
        sizes = np.abs(self.slopes).max(axis=0, initial=1e-300)
        basis = np.zeros((len(both), len(both)))
        basis[:extra, count:] = np.eye(extra)
        relative = self.slopes / sizes
        basis[extra:, :count] = np.linalg.eigh(relative @ relative.T)[1].T[::-1]
        axes = basis @ np.eye(len(self.u))[both]
        crossed = extra + min(self.slopes.shape)
        gradient, hessian = derivatives(self._tangent, self.u, axes, crossed)
        bends, turned = np.linalg.eigh(hessian)
        # Far from the data a heavy tail bends the wrong way; its size still gives the right step.
        chart = Chart(self.u[both], self.columns.bounded[both])
        return Quadratic(
            chart, gradient @ basis - self.u[both], np.abs(bends) + 1, basis.T @ turned
        )
