"""Transforms of a solver's inputs and outputs, which may make it nearly linear to emulate."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from subsim_ray.method.search.density import at_best_noise, log_likelihoods
from subsim_ray.method.search.output_scale import OutputScale
from subsim_ray.method.search.runs import Runs
from subsim_ray.model.prior import Prior
from subsim_ray.model.problem import Problem
from subsim_ray.model.types import Bools, Floats, Ints
from subsim_ray.stats.gaussian_process import Inputs

INPUTS = ("scores", "quantiles", "values", "logs")
"""The scales for parameters. Quantiles are linear in the log of a log-uniform parameter."""
_MOST_THIN_AXES = 20
_MOST_GROUPS = 128  # The noise of the outputs is probed in at most this many groups.
_MOST_COMPONENTS = 100
_NEGLIGIBLE = 2e-3  # A principal component is dropped if its sd is below this share of the noise.


@dataclass(frozen=True)
class InputTransform:
    """Puts the solver's parameters on one of the `INPUTS` scales, and standardises them."""

    scale: str
    columns: Ints
    discrete: Bools
    positive: Bools
    centre: Floats
    spread: Floats
    whitening: Floats
    """Maps standardised parameters to the posterior's principal axes, the thinnest first."""
    ridge: Floats
    """Maps standardised parameters to the directions that the data inform most."""
    fingerprint: Floats
    """A few transformed points, by which two transforms are told apart."""

    @classmethod
    def of(
        cls, scale: str, columns: Ints, discrete: Bools, positive: Bools, u: Floats, values: Floats
    ) -> "InputTransform":
        """Fit to points that roughly fill the posterior. The masks are over all parameters."""
        positive = (positive & (values > 0).all(axis=0) & ~discrete)[columns]
        discrete = discrete[columns]
        none = np.zeros(0)
        transform = cls(scale, columns, discrete, positive, none, none, none, none, none)
        points = transform._scaled(u, values)
        centre = points.mean(axis=0)
        # A discrete parameter that the posterior fixes still has neighbours.
        spread = np.maximum(points.std(axis=0), np.where(discrete, 0.3, 1e-300))
        standard = (points - centre) / spread
        scatter = standard.T @ standard / len(points)
        np.fill_diagonal(scatter, 1.0)
        variances, axes = np.linalg.eigh(scatter)
        whitening = axes / np.sqrt(np.maximum(variances, 1e-14))
        return replace(
            transform,
            centre=centre,
            spread=spread,
            whitening=whitening,
            ridge=whitening[:, :_MOST_THIN_AXES],
            fingerprint=standard[:5],
        )

    def with_ridge(self, prior: Prior, u: Floats, axes: Floats, cloud: Floats) -> "InputTransform":
        """A copy whose `ridge` follows `axes` of the scores at `u`, the most informed first.

        In many dimensions the outputs' slopes show those directions far better than samples do.
        """
        ends = u + np.outer([1, -1], np.full(len(u), 0.01))
        slopes = np.subtract(*self._scaled(ends, prior.values(ends))) / 0.02 / self.spread
        ridge = axes[:, :_MOST_THIN_AXES] / np.where(np.abs(slopes) > 0.1, slopes, 1.0)[:, None]
        standard = (self._scaled(cloud, prior.values(cloud)) - self.centre) / self.spread
        return replace(self, ridge=ridge / np.maximum((standard @ ridge).std(axis=0), 1e-12))

    @property
    def width(self) -> int:
        """How many features `inputs` gives."""
        return len(self.columns) + min(len(self.columns), _MOST_THIN_AXES)

    def inputs(self, u: Floats, values: Floats) -> Inputs:
        """The process's inputs. A solver may bend along a parameter or across the ridge."""
        standard = np.clip((self._scaled(u, values) - self.centre) / self.spread, -1e6, 1e6)
        white = standard @ self.whitening
        return Inputs(white, np.hstack([standard, standard @ self.ridge]))

    def is_like(self, other: "InputTransform") -> bool:
        return bool(np.allclose(self.fingerprint, other.fingerprint, rtol=0, atol=1e-5))

    def _scaled(self, u: Floats, values: Floats) -> Floats:
        u, values = u[:, self.columns], values[:, self.columns]
        if self.scale == "logs":
            return np.log(np.maximum(values, 1e-300), out=values, where=self.positive)
        if self.scale == "values":
            return values
        return np.where(self.discrete, values, u if self.scale == "scores" else special.ndtr(u))


@dataclass(frozen=True)
class OutputEncoding:
    """Encodes outputs as (scaled - centre) / units, and then in principal components, if any."""

    scale: OutputScale
    centre: Floats
    units: Floats
    components: Floats | None = None
    """The principal components, as orthonormal rows."""

    @classmethod
    def of(
        cls, problem: Problem, runs: Runs, noise: Ints, scale: OutputScale, best: int, rows: Ints
    ) -> "OutputEncoding":
        """Centre on the `best` run. The noise units are read off the likelihood's curvature."""
        centre = scale.forward(runs.outputs[best])
        spread = np.abs(scale.forward(runs.outputs[rows]) - centre).mean(axis=0)
        spread = np.maximum(spread, 1e-6 * np.abs(centre) + 1e-150)
        groups = np.array_split(np.argsort(spread), min(len(spread), _MOST_GROUPS))
        steps = np.zeros((len(groups), len(spread)))
        for step, group in zip(steps, groups, strict=True):
            step[group] = 0.1 * spread[group] * (-1) ** np.arange(len(group))
        u = at_best_noise(problem, runs.u[[best]], runs.outputs[[best]], noise)[0]
        trials = scale.back(centre + np.vstack([0 * centre, steps, -steps]))
        values = np.repeat(problem.prior.values(u), len(trials), axis=0)
        found = log_likelihoods(problem, values, lambda part: trials[part])
        ahead, behind = np.clip(found[1:] - found[0], -1e6, 1e6).reshape(2, -1)
        # The squared slope stands in where a heavy tail or a kink leaves no curvature.
        curvatures = np.maximum(np.abs(ahead + behind), (ahead - behind) ** 2 / 16)
        if not curvatures.any():  # Between hard limits, the runs' own spread is all there is.
            curvatures = np.ones(len(curvatures))
        units = np.empty(len(spread))
        for group, curvature in zip(groups, curvatures, strict=True):
            units[group] = spread[group] / np.sqrt(np.clip(100 * curvature / len(group), 1e-8, 1e6))
        return cls(scale, centre, units)

    def encode(self, outputs: Floats) -> Floats:
        """The standardised outputs, before any projection on principal components."""
        return np.asarray(
            np.clip((self.scale.forward(outputs) - self.centre) / self.units, -1e9, 1e9)
        )

    def compressed(self, encoded: Floats, extra_sd: Floats) -> tuple["OutputEncoding", Floats]:
        """A copy with the principal components that matter, and `encoded` projected on them."""
        weighted = encoded / (1 + 10 * extra_sd[:, None])
        wide = len(encoded) < encoded.shape[1]
        squares, axes = np.linalg.eigh(weighted @ weighted.T if wide else weighted.T @ weighted)
        kept = np.flatnonzero(squares > max(len(encoded) * _NEGLIGIBLE**2, 1e-13 * squares[-1]))
        kept = kept[-_MOST_COMPONENTS:]
        axes = weighted.T @ (axes[:, kept] / np.sqrt(squares[kept])) if wide else axes[:, kept]
        if not len(kept):
            axes = np.zeros((encoded.shape[1], 1))
        return replace(self, components=axes.T), encoded @ axes

    def offsets(self, encoded: Floats) -> Floats:
        """The differences from `centre` that encoded outputs stand for, on the outputs' scale."""
        return (encoded if self.components is None else encoded @ self.components) * self.units

    def decode(self, encoded: Floats) -> Floats:
        return self.scale.back(self.centre + self.offsets(encoded))
