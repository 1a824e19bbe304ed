"""What each method's samples are, for the plots, the report and the exports to name them truly."""

import math
from dataclasses import dataclass

import numpy as np

from subsim_ray.model.types import Floats, Ints
from subsim_ray.results.calibration import Calibration
from subsim_ray.results.prediction import Prediction
from subsim_ray.results.rare_event import FailureResult
from subsim_ray.results.result import Result


@dataclass(frozen=True)
class Kind:
    """How the result of one method is presented."""

    title: str
    samples: str = "posterior"
    """What the samples are, in a legend."""
    heading: str = "Posterior"
    """What the summary's table is."""
    group: str = "posterior"
    """The samples' group in ArviZ."""
    figures: tuple[str, ...] = ("tolerance", "log_evidence", "log_evidence_se")
    """The attributes that state the answer."""

    @property
    def is_posterior(self) -> bool:
        return self.samples == "posterior"


_KINDS = {
    "subsim": Kind("ABC-SubSim"),
    "rejection": Kind("Rejection ABC"),
    "mcmc": Kind("ABC-MCMC"),
    "failure_probability": Kind(
        "Failure probability by Subset Simulation",
        "failing",
        "Failure probability, and the parameters at failure",
        figures=("threshold", "probability", "cov"),
    ),
    "predict": Kind("Posterior predictive simulation", "simulated at", "Prediction", figures=()),
    "calibrate": Kind("Calibration check", "true values", "Calibration", "prior", ()),
}


def kind_of(result: Result) -> Kind:
    method = result.run.manifest.method
    return _KINDS.get(method) or Kind(method)


def has_noise(result: Result) -> bool:
    return result.run.manifest.problem.noise is not None


def bound_name(result: Result) -> str:
    """What a level's tolerance is a bound on."""
    if isinstance(result, FailureResult):
        return "threshold"
    return "−log likelihood" if has_noise(result) else "tolerance"


def level_bounds(result: Result) -> list[float]:
    """Each level's tolerance in the user's terms."""
    if isinstance(result, FailureResult):
        return result.level_thresholds
    return [level.tolerance for level in result.levels]


def n_chains(result: Result) -> int:
    """How many chains of equal length the samples are, one after another."""
    chained = result.run.history.of_kind("moves")
    own = np.array_equal(result.values, result.run.history.table.values[result.population.rows])
    return int(result.run.manifest.settings["n_chains"]) if chained and own else 1


def outcomes(result: Result, rows: Ints) -> dict[str, Floats]:
    """What some simulations gave, under the name of what it stands for in this method."""
    table = result.run.history.table
    if isinstance(result, FailureResult):
        return {"performance": table.summary[rows, 0]}
    if isinstance(result, Prediction):
        draws = table.summary[rows, : math.prod(result.shape)]
        return {"y": draws.reshape(*rows.shape, *result.shape)}
    if isinstance(result, Calibration):
        return {"rank": table.summary[rows, : result.layout.dimension]}
    distances = table.distance[rows]
    return {"log_likelihood": -distances} if has_noise(result) else {"distance": distances}
