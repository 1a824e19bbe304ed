"""The Gauss-Newton model of the posterior near one run, in which the outputs are linear.

They are linear in the quantile of a parameter with a bounded prior, and in the normal score of any
other: a ridge that is straight between bounds is bent in the scores.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from subsim_ray.method.scores import score_interval
from subsim_ray.method.search.columns import Columns
from subsim_ray.method.search.density import derivatives, log_likelihoods
from subsim_ray.method.search.output_scale import OutputScale, more_quadratic_scale
from subsim_ray.method.search.runs import Runs
from subsim_ray.model.problem import Problem
from subsim_ray.model.types import Bools, Floats, Ints
from subsim_ray.stats.mixture import Mixture

_INNER_STEPS = 12
_EDGE = 8.0  # Beyond this normal score, a quantile no longer differs from 0 or 1.


@dataclass(frozen=True)
class QuantileChart:
    """Local coordinates about the scores c = `centre`: u - c, or (Φ(u) - Φ(c)) / φ(c) for a
    `bounded` parameter. Φ and φ are the standard normal distribution function and density."""

    centre: Floats
    bounded: Bools

    def offsets(self, u: Floats) -> Floats:
        side, clipped = np.where(self.centre > 0, -1.0, 1.0), np.clip(self.centre, -_EDGE, _EDGE)
        quantiles = side * (special.ndtr(side * u) - special.ndtr(side * self.centre))
        density = np.exp(-(clipped**2) / 2) / np.sqrt(2 * np.pi)
        return np.where(self.bounded, quantiles / density, u - self.centre)

    def slopes(self, u: Floats) -> Floats:
        """The derivative of each offset by its score."""
        clipped = np.clip(self.centre, -_EDGE, _EDGE)
        return np.where(self.bounded, np.exp((clipped**2 - u**2) / 2), 1.0)


@dataclass(frozen=True)
class Quadratic:
    """A quadratic log posterior: its gradient g, and the eigensystem of its precision H."""

    chart: QuantileChart
    gradient: Floats
    precisions: Floats
    axes: Floats
    """The eigenvectors of H as columns. `precisions` are the eigenvalues."""

    def step(self, damping: float = 0.0) -> Floats:
        """The Levenberg-Marquardt step (H + damping I)⁻¹ g. Undamped, it leads to the peak."""
        found: Floats = self.axes @ (self.gradient @ self.axes / (self.precisions + damping))
        return found

    def trust_region_step(self, length: float) -> Floats:
        """The step with the least damping that keeps it within about `length`."""
        along = self.gradient @ self.axes
        dampings = np.append(0.0, np.geomspace(1e-2, np.linalg.norm(along) / length + 1, 200))
        lengths = np.linalg.norm(along / (self.precisions + dampings[:, None]), axis=1)
        damping = float(dampings[np.argmax(lengths <= length)])
        return self._within_bounds(damping) if self.chart.bounded.any() else self.step(damping)

    def _within_bounds(self, damping: float) -> Floats:
        """The damped step if the log-likelihood is quadratic in the chart, by Newton's method."""
        chart, start = self.chart, self.chart.centre
        linear_term = self.gradient + start
        curvature = (self.axes * (self.precisions - 1)) @ self.axes.T
        curvature += damping * np.eye(len(start))

        def objective(u: Floats) -> Floats:
            offsets = chart.offsets(u)
            terms = offsets * (linear_term - offsets @ curvature / 2) - u**2 / 2
            return np.asarray(np.sum(terms, axis=1))

        u, fractions = start, np.append(0.5 ** np.arange(10), 0.0)[:, None]
        for _ in range(_INNER_STEPS):
            slopes = chart.slopes(u)
            gradient = slopes * (linear_term - curvature @ chart.offsets(u))
            # Against a bound, the likelihood's push fades as the score grows.
            stiffness = 1 + np.where(chart.bounded, np.maximum(gradient * u, 0), 0)
            hessian = np.outer(slopes, slopes) * curvature + np.diag(stiffness)
            step = np.linalg.solve(hessian, gradient - u)
            trials = u + fractions * step
            # Also try steps that are straight in the quantiles, as far as the bounds allow.
            side = np.where(u > 0, -1.0, 1.0)
            tails = special.ndtr(side * u)
            moved = tails + side * fractions * step * np.exp(-(u**2) / 2) / np.sqrt(2 * np.pi)
            straight = side * special.ndtri(np.clip(moved, tails / 20, 0.98))
            trials = np.vstack([trials, np.where(chart.bounded, straight, trials)])
            found = np.nan_to_num(objective(trials), nan=-np.inf)
            u = trials[np.argmax(found)]
            if found.max() - found[-1] < 0.02 + 1e-3 * found.max():
                break
        return np.asarray(u - start)

    @property
    def gain(self) -> float:
        """The rise of the log posterior that the undamped step predicts: g H⁻¹ g / 2."""
        return float(self.gradient @ self.step()) / 2

    @property
    def whitening(self) -> Floats:
        """A root of H, which turns rows of offsets into posterior standard deviations."""
        found: Floats = self.axes * np.sqrt(self.precisions)
        return found


@dataclass(frozen=True)
class Linearisation:
    """Outputs as a linear function of the solver's parameters, about the scores `u`."""

    problem: Problem
    u: Floats
    columns: Columns
    scale: OutputScale
    output: Floats
    slopes: Floats
    """The Jacobian of the scaled outputs, with a row for each of the solver's columns."""

    @classmethod
    def through(
        cls, problem: Problem, runs: Runs, u: Floats, path: Ints, stencil: Ints, columns: Columns
    ) -> "Linearisation":
        """The linearisation at the last run of `path`, whose scores are `u`.

        The slopes are finite differences from the first run to those of `stencil`, with Broyden's
        rank-one update for each step since.
        """
        stencil, solver = stencil[~runs.failed[stencil]], columns.solver
        scale = more_quadratic_scale(problem, u, runs.outputs[np.append(path[::-1], stencil)])
        along, about = scale.forward(runs.outputs[path]), scale.forward(runs.outputs[stencil])
        charts = [QuantileChart(at, columns.bounded[solver]) for at in runs.u[path][:, solver]]
        offsets = charts[0].offsets(runs.u[stencil][:, solver])
        lengths = np.linalg.norm(offsets, axis=1, keepdims=True) + 1e-300
        slopes = np.linalg.pinv(offsets / lengths, 1e-6) @ ((about - along[0]) / lengths)
        for old, new, change in zip(charts[:-1], charts[1:], np.diff(along, axis=0), strict=True):
            step = old.offsets(new.centre)
            slopes += np.outer(step / (step @ step + 1e-300), change - step @ slopes)
            slopes *= old.slopes(new.centre)[:, None]
        return cls(problem, u, columns, scale, along[-1], slopes)

    def outputs(self, u: Floats) -> Floats:
        return self.scale.back(self.output + self._offsets(u) @ self.slopes)

    def shifted(self, u: Floats, output: Floats) -> "Linearisation":
        """The linearisation with the same slopes that passes through another run."""
        usable = np.where(self.scale.logged, np.maximum(output, 1e-300), output)
        return replace(self, output=self.scale.forward(usable) - self._offsets(u) @ self.slopes)

    def gradient(self, quadratic: Quadratic) -> Floats:
        """The gradient of the log posterior, by differences along the axes of `quadratic`."""
        axes = quadratic.axes.T @ np.eye(len(self.u))[self.columns.solver]
        along = derivatives(self._log_likelihood, self.u, axes, 0)[0]
        found: Floats = quadratic.axes @ along - self.u[self.columns.solver]
        return found

    def _offsets(self, u: Floats) -> Floats:
        solver = self.columns.solver
        return QuantileChart(self.u[solver], self.columns.bounded[solver]).offsets(u[..., solver])

    def _log_likelihood(self, u: Floats) -> Floats:
        """The log-likelihood of outputs that are linear in the scores, bounded or not."""
        offsets, values = (u - self.u)[:, self.columns.solver], self.problem.prior.values(u)
        return log_likelihoods(
            self.problem,
            values,
            lambda rows: self.scale.back(self.output + offsets[rows] @ self.slopes),
        )

    def laplace(self, *, stepped: bool = False) -> Mixture:
        """Laplace's normal approximation, centred on `u`, or if `stepped` on the peak."""
        columns = self.columns
        quadratic = self.quadratic(columns.noise)
        order = np.argsort(np.append(self.columns.solver, columns.noise))
        root = (quadratic.axes / np.sqrt(quadratic.precisions))[order]
        # A discrete parameter fills its interval of scores, however sharply the data fix it.
        discrete = np.flatnonzero(columns.discrete)
        widths = np.zeros((len(order), len(discrete)))
        if len(discrete):
            ends = score_interval(self.problem.prior, self.u[None], discrete)[:, 0]
            widths[discrete, np.arange(len(discrete))] = np.minimum((ends[1] - ends[0]) / 3, 1.0)
        centre = self.u + quadratic.step()[order] * stepped
        return Mixture.of_roots(np.ones(1), centre[None], np.hstack([root, widths])[None])

    def quadratic(self, noise: Ints) -> Quadratic:
        """The Gauss-Newton model over the solver's columns, followed by those in `noise`."""
        both = np.append(self.columns.solver, noise)
        count, extra = len(self.columns.solver), len(noise)
        sizes = np.abs(self.slopes).max(axis=0, initial=1e-300)
        basis = np.zeros((len(both), len(both)))
        basis[:extra, count:] = np.eye(extra)
        relative = self.slopes / sizes
        basis[extra:, :count] = np.linalg.eigh(relative @ relative.T)[1].T[::-1]
        axes = basis @ np.eye(len(self.u))[both]
        crossed = extra + min(self.slopes.shape)
        gradient, hessian = derivatives(self._log_likelihood, self.u, axes, crossed)
        eigenvalues, eigenvectors = np.linalg.eigh(hessian)
        # Far from the data a heavy tail bends the wrong way; its size still gives the right step.
        chart = QuantileChart(self.u[both], self.columns.bounded[both])
        return Quadratic(
            chart, gradient @ basis - self.u[both], np.abs(eigenvalues) + 1, basis.T @ eigenvectors
        )
