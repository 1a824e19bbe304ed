"""Whether a solver's outputs are modelled as they are, or as logarithms."""

from dataclasses import dataclass

import numpy as np

from subsim_ray.method.search.density import log_likelihoods
from subsim_ray.model.problem import Problem
from subsim_ray.model.types import Bools, Floats


@dataclass(frozen=True)
class OutputScale:
    """A transform that takes the logarithm of the `logged` outputs, and leaves the others."""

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


def more_quadratic_scale(problem: Problem, u: Floats, outputs: Floats) -> OutputScale:
    """The scale, plain or logarithmic, on which the log-likelihood is nearer to a parabola."""
    scales = [OutputScale.of(outputs, logs=logs) for logs in (False, True)]
    factors = np.exp(np.outer([-0.3, -0.1, 0.1, 0.3], scales[1].logged))
    lines = outputs[0] * np.vstack([1 + np.log(factors), factors])
    found = log_likelihoods(
        problem, np.tile(problem.prior.values(u), (8, 1)), lambda rows: lines[rows]
    ).reshape(2, 4)
    with np.errstate(invalid="ignore"):
        cubic = np.abs(np.diff(found, 3)[:, 0])
    return scales[int(cubic[1] < cubic[0])]
