"""From a recorded run to the result of its method."""

import os
from pathlib import Path

from subsim_ray.method.prior_draws import prior_population
from subsim_ray.model.description import describe
from subsim_ray.model.errors import InputError
from subsim_ray.model.problem import Problem
from subsim_ray.results.baselines import McmcResult, RejectionResult
from subsim_ray.results.calibration import Calibration
from subsim_ray.results.prediction import Prediction
from subsim_ray.results.rare_event import FailureResult, failing
from subsim_ray.results.result import Result
from subsim_ray.store.run import Run, read_run

_CLASSES: dict[str, type[Result]] = {
    "rejection": RejectionResult,
    "mcmc": McmcResult,
    "failure_probability": FailureResult,
    "predict": Prediction,
    "calibrate": Calibration,
}


def result_of(run: Run, problem: Problem | None = None) -> Result:
    history, kind = run.history, _CLASSES.get(run.manifest.method, Result)
    population = history.stages[-1].population if history.stages else prior_population(history)
    if kind is FailureResult:
        population = failing(run, run.status.goal.tolerance)
    elif kind in (Prediction, Calibration):  # Every call that has finished counts at once.
        population = prior_population(history)
    rows = population.rows
    return kind(run, population, history.table.u[rows], history.table.values[rows], problem)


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
