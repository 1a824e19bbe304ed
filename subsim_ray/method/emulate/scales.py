"""The scales on which a solver's inputs and outputs may be nearly linear."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from subsim_ray.model.prior import Prior
from subsim_ray.model.types import Bools, Floats

INPUTS = ("scores", "quantiles", "logs", "values")


@dataclass(frozen=True)
class OutputScale:
    """Logarithms of the outputs that are marked, and the others as they are."""

    logged: Bools

    @classmethod
    def of(cls, outputs: Floats, *, logs: bool) -> "OutputScale":
        """With `logs`, every output that is positive in all these rows is logged."""
        return cls(np.asarray((outputs > 0).all(axis=0) & logs))

    def forward(self, outputs: Floats) -> Floats:
        return np.log(outputs, out=outputs.copy(), where=self.logged)

    def back(self, scaled: Floats) -> Floats:
        if not self.logged.any():
            return scaled
        return np.where(self.logged, np.exp(np.clip(scaled, -700, 700)), scaled)


def discrete_columns(prior: Prior) -> Bools:
    """Which values stay as they are when the scores move a little."""
    probes = np.outer([-0.7, 0.1, 0.9], np.ones(prior.dimension))
    return np.asarray((prior.values(probes) == prior.values(probes + 1e-6)).any(axis=0))


def inputs(scale: str, u: Floats, values: Floats, discrete: Bools, positive: Bools) -> Floats:
    """Parameters on one of the `INPUTS`. A discrete one is never given by its score.

    Quantiles are the values of a uniform prior, and the logarithms of a log-uniform one.
    """
    if scale == "logs":
        return np.log(np.maximum(values, 1e-300), out=values.copy(), where=positive)
    if scale == "values":
        return values
    return np.where(discrete, values, u if scale == "scores" else special.ndtr(u))
