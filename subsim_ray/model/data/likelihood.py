"""A noise model, or the user's function, held against the observed data."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from subsim_ray.model.data.containers import like, numbers
from subsim_ray.model.errors import InputError, SimulationFailed
from subsim_ray.model.layout import Layout
from subsim_ray.model.noise import LogDensity, Noise
from subsim_ray.model.types import Floats, Params
from subsim_ray.model.user_code import check_arguments


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The density of the data, given a deterministic output."""

    noise: Noise | LogDensity
    observed: Floats
    """The observed summary in its own shape, with NaN where it is missing."""
    parts: Mapping[Any, Any] | None
    """The observed data, if they are a dict that no summary turns into an array."""

    def check(self, trials: list[Params]) -> None:
        """Raise `InputError` if the noise cannot work at some of these parameters."""
        if isinstance(self.noise, str | type):
            raise InputError(
                f"The noise is {self.noise!r}. Give a model with its settings, such as "
                "subsim_ray.noise.Gaussian(sd=0.1), or a function (output, observed, params)."
            )
        check_arguments("noise", self.noise, ("output", "observed", "params"))
        if isinstance(self.noise, Noise):
            for params in trials:
                self.noise.check(self.observed, params)

    def log(self, output: Any, summary: Floats, params: Params) -> float:
        """The log-likelihood of an output, whose summary is shaped like the observed one."""
        present = ~np.isnan(self.observed)
        if self.parts is not None and not isinstance(self.noise, Noise):
            terms = self.noise(output, self.parts, params)
        elif present.all() or isinstance(self.noise, Noise):
            terms = self.noise(summary, self.observed, params)
        else:
            terms = self.noise(summary[present], self.observed[present], params)
        if terms is None or np.size(terms) not in (1, present.sum()):
            raise InputError(
                "The noise must return a log density, in all or for each point, and returned "
                f"{terms!r}."
            )
        total = float(np.sum(terms))
        if not total < math.inf:
            raise SimulationFailed(f"The log density of the noise is {total}.")
        return total

    def logs(self, summaries: Floats, values: Floats, layout: Layout) -> Floats:
        """The log-likelihood of each row of flat summaries, and -inf where it has none."""
        if isinstance(self.noise, Noise):
            params = layout.arrays(values)
            if known := set(self.noise.parameters()) - set(params):  # Constants and ties.
                rows = [layout.params(row) for row in values]
                params |= {name: np.array([row[name] for row in rows]) for name in known}
            found = self.noise.log_densities(summaries, self.observed, params)
            return np.where(found < np.inf, found, -np.inf)
        found, present = np.full(len(values), -np.inf), ~np.isnan(self.observed)
        with np.errstate(all="ignore"):
            for index, (flat, row) in enumerate(zip(summaries, values, strict=True)):
                summary = np.full(present.shape, np.nan)
                summary[present] = flat
                output = None if self.parts is None else like(self.parts, summary)
                try:
                    found[index] = self.log(output, summary, layout.params(row))
                except InputError:
                    raise
                except (SimulationFailed, ArithmeticError, ValueError):
                    continue  # An estimated output may be one that the solver never gives.
        return found

    def check_drawable(self) -> None:
        if not hasattr(self.noise, "draw"):
            raise InputError(
                "The noise function gives densities, but cannot make data. Use a model from "
                "subsim_ray.noise, or give it a method draw(output, params, rng) -> data."
            )

    def draw(self, output: Any, params: Params, rng: np.random.Generator) -> Any:
        """Data in the form of the output, as they might be measured."""
        self.check_drawable()
        draw = self.noise.draw  # type: ignore[union-attr]
        if self.parts is None or not isinstance(self.noise, Noise):
            return draw(output, params, rng)
        return like(self.parts, draw(numbers(output), params, rng))
