"""The scales on which a solver's inputs and outputs may be nearly linear."""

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
"""Quantiles are the values of a uniform prior, and the logarithms of a log-uniform one."""
_MOST_THIN_AXES = 20
_MOST_GROUPS = 128  # of outputs whose noise is probed together
_MOST_COMPONENTS = 100
_NEGLIGIBLE = 2e-3  # of the noise: the spread of a component that is dropped


@dataclass(frozen=True)
class Frame:
    """The solver's parameters on one of the `INPUTS`, in units of the posterior's spread."""

    scale: str
    columns: Ints
    discrete: Bools
    positive: Bools
    centre: Floats
    spread: Floats
    whitening: Floats
    """From standardised parameters to the posterior's principal axes, the thinnest first."""
    ridge: Floats
    """From the same to the directions that the data inform most."""
    marks: Floats
    """A few points in standardised parameters, by which two frames are told apart."""

    @classmethod
    def of(
        cls, scale: str, columns: Ints, discrete: Bools, positive: Bools, u: Floats, values: Floats
    ) -> "Frame":
        """From points that fill about the posterior. The two masks are over all parameters."""
        positive = (positive & (values > 0).all(axis=0) & ~discrete)[columns]
        discrete = discrete[columns]
        none = np.zeros(0)
        frame = cls(scale, columns, discrete, positive, none, none, none, none, none)
        points = frame._scaled(u, values)
        centre = points.mean(axis=0)
        # A discrete parameter that the posterior fixes still has neighbours.
        spread = np.maximum(points.std(axis=0), np.where(discrete, 0.3, 1e-300))
        standard = (points - centre) / spread
        scatter = standard.T @ standard / len(points)
        np.fill_diagonal(scatter, 1.0)
        variances, axes = np.linalg.eigh(scatter)
        whitening = axes / np.sqrt(np.maximum(variances, 1e-14))
        return replace(
            frame,
            centre=centre,
            spread=spread,
            whitening=whitening,
            ridge=whitening[:, :_MOST_THIN_AXES],
            marks=standard[:5],
        )

    def along(self, prior: Prior, u: Floats, axes: Floats, cloud: Floats) -> "Frame":
        """With the ridge across some axes of the scores at `u`, the most informed first.

        In many dimensions the outputs' slopes show it far better than samples do.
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
        """A solver may bend along a parameter or across a ridge, so both kinds are features."""
        standard = np.clip((self._scaled(u, values) - self.centre) / self.spread, -1e6, 1e6)
        white = standard @ self.whitening
        return Inputs(white, np.hstack([standard, standard @ self.ridge]))

    def is_like(self, other: "Frame") -> bool:
        return bool(np.allclose(self.marks, other.marks, rtol=0, atol=1e-5))

    def _scaled(self, u: Floats, values: Floats) -> Floats:
        u, values = u[:, self.columns], values[:, self.columns]
        if self.scale == "logs":
            return np.log(np.maximum(values, 1e-300), out=values, where=self.positive)
        if self.scale == "values":
            return values
        return np.where(self.discrete, values, u if self.scale == "scores" else special.ndtr(u))


@dataclass(frozen=True)
class Packing:
    """Outputs as offsets from those of the best run, in units of the noise."""

    scale: OutputScale
    centre: Floats
    units: Floats
    components: Floats | None = None
    """Orthonormal rows in which long outputs are stated."""

    @classmethod
    def of(
        cls, problem: Problem, runs: Runs, noise: Ints, scale: OutputScale, best: int, rows: Ints
    ) -> "Packing":
        """The units are read off the likelihood, since the user's own does not state them."""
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
        bends = np.maximum(np.abs(ahead + behind), (ahead - behind) ** 2 / 16)
        if not bends.any():  # as between hard limits, where the runs' own spread is all there is
            bends = np.ones(len(bends))
        units = np.empty(len(spread))
        for group, bend in zip(groups, bends, strict=True):
            units[group] = spread[group] / np.sqrt(np.clip(100 * bend / len(group), 1e-8, 1e6))
        return cls(scale, centre, units)

    def packed(self, outputs: Floats) -> Floats:
        return np.asarray(
            np.clip((self.scale.forward(outputs) - self.centre) / self.units, -1e9, 1e9)
        )

    def compressed(self, packed: Floats, slack: Floats) -> tuple["Packing", Floats]:
        """In the principal components that the noise does not drown."""
        weighted = packed / (1 + 10 * slack[:, None])
        wide = len(packed) < packed.shape[1]
        squares, axes = np.linalg.eigh(weighted @ weighted.T if wide else weighted.T @ weighted)
        kept = np.flatnonzero(squares > max(len(packed) * _NEGLIGIBLE**2, 1e-13 * squares[-1]))
        kept = kept[-_MOST_COMPONENTS:]
        axes = weighted.T @ (axes[:, kept] / np.sqrt(squares[kept])) if wide else axes[:, kept]
        if not len(kept):
            axes = np.zeros((packed.shape[1], 1))
        return replace(self, components=axes.T), packed @ axes

    def offsets(self, packed: Floats) -> Floats:
        """From the centre, on the outputs' scale."""
        return (packed if self.components is None else packed @ self.components) * self.units

    def unpacked(self, packed: Floats) -> Floats:
        return self.scale.back(self.centre + self.offsets(packed))
