"""From a recorded run to the result of its method."""

import os
from pathlib import Path

from subsim_ray.model.description import describe
from subsim_ray.model.errors import InputError
from subsim_ray.model.problem import Problem
from subsim_ray.results.baselines import McmcResult, RejectionResult
from subsim_ray.results.calibration import Calibration
from subsim_ray.results.emulated import EmulatedResult
from subsim_ray.results.prediction import Prediction
from subsim_ray.results.rare_event import FailureResult
from subsim_ray.results.result import Result
from subsim_ray.results.subsim import SubsimResult
from subsim_ray.store.run import Run, read_run

_CLASSES: dict[str, type[Result]] = {
    "subsim": SubsimResult,
    "emulate": EmulatedResult,
    "rejection": RejectionResult,
    "mcmc": McmcResult,
    "failure_probability": FailureResult,
    "predict": Prediction,
    "calibrate": Calibration,
}
"""The class of each method's result, by the name in its manifest."""


def result_of(run: Run, problem: Problem | None = None) -> Result:
    return _CLASSES.get(run.manifest.method, Result).of(run, problem)


def load(run_dir: str | os.PathLike[str], problem: Problem | None = None) -> Result:
    """The result so far of a finished, running or killed run. It needs neither Ray nor your code.

    Parameters
    ----------
    run_dir
        The run folder.
    problem
        The run's problem. Only what calls your functions needs it: simulating from the posterior,
        and adjusting or drawing under a constraint or a conditional prior.
    """
    run = read_run(Path(run_dir).expanduser().absolute())
    if problem is not None and (differences := run.manifest.problem.differences(describe(problem))):
        raise InputError(
            f"The problem is not that of the run in {run_dir}: it differs in "
            f"{'; '.join(differences)}. Give the run's own, or none."
        )
    return result_of(run, problem)
