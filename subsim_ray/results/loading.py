"""From a recorded run to the result of its method."""

import copy
import os
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from pathlib import Path

from subsim_ray.method.forecast import Settings
from subsim_ray.method.likelihood.method import LearnedLikelihood
from subsim_ray.method.machine import Method
from subsim_ray.method.mcmc import Mcmc
from subsim_ray.method.rare_event import RareEvent
from subsim_ray.method.refine.method import Refinement
from subsim_ray.method.rejection import Rejection
from subsim_ray.method.reliability.emulated.method import FailureEmulation
from subsim_ray.method.reliability.updating import Updating
from subsim_ray.method.repeats import Calibrate, Predict
from subsim_ray.method.solver.method import SolverEmulation
from subsim_ray.method.subsim.method import SubSim
from subsim_ray.model.checks import changeable
from subsim_ray.model.errors import InputError
from subsim_ray.model.problem import Problem
from subsim_ray.results.baselines import McmcResult, RejectionResult
from subsim_ray.results.calibration import Calibration
from subsim_ray.results.emulated import EmulatedResult
from subsim_ray.results.learned import LearnedResult
from subsim_ray.results.prediction import Prediction
from subsim_ray.results.rare_event import FailureResult
from subsim_ray.results.reliability.estimated import EmulatedFailure, EstimatedFailure
from subsim_ray.results.result import Result
from subsim_ray.results.subsim import SubsimResult
from subsim_ray.store.changes import override_for
from subsim_ray.store.description import described
from subsim_ray.store.run import Run, read_run

METHODS: dict[type[Method], type[Result]] = {
    LearnedLikelihood: LearnedResult,
    SolverEmulation: EmulatedResult,
    Refinement: SubsimResult,
    SubSim: SubsimResult,
    Rejection: RejectionResult,
    Mcmc: McmcResult,
    FailureEmulation: EmulatedFailure,
    Updating: EstimatedFailure,
    RareEvent: FailureResult,
    Predict: Prediction,
    Calibrate: Calibration,
}
"""Every method, with the class of its result. A function runs the first that suits."""


def method_for(function: str, problem: Problem | None, settings: Settings) -> type[Method]:
    """The method that a public function runs when it is given these keywords."""
    return next(m for m in METHODS if m.function == function and m.suits(problem, settings))


def result_of(run: Run, problem: Problem | None = None) -> Result:
    classes = {method.name: result for method, result in METHODS.items()}
    # A copy, so that assigning to the user's problem later on leaves the result as it is.
    return classes.get(run.manifest.method, Result).of(run, copy.copy(problem))


def load(
    run_dir: str | os.PathLike[str],
    problem: Problem | None = None,
    *,
    allow_changed: Collection[str] | str | bool = (),
    allow_changed_simulator: bool = False,
) -> Result:
    """The result so far of a finished, running or killed run. It needs neither Ray nor your code.

    Parameters
    ----------
    run_dir
        The run folder.
    problem
        The run's problem. Only what calls your functions needs it: simulating from the posterior,
        and adjusting or drawing under a constraint or a conditional prior. Its labels and units
        take the place of those in the folder.
    allow_changed, allow_changed_simulator
        As for `sample`. The result says what differs, and the folder is left as it is.
    """
    allowed = changeable(allow_changed, allow_changed_simulator)
    run = read_run(Path(run_dir).expanduser().absolute())
    if problem is None:
        return result_of(run)
    if not isinstance(problem, Problem):
        raise InputError(f"`problem` must be a Problem, and is a {type(problem).__name__}.")
    problem.refresh()
    manifest, breaking = run.manifest, partial(problem.count_breaking, run.history.table.values)
    with described(problem) as description:
        found = manifest.changes_to(description, breaking, problem)
    if refused := [change for change in found if change.allowed_as not in allowed]:
        override = override_for(refused)
        raise InputError(
            f"The problem is not that of the run in {run_dir}: it differs in "
            f"{'; '.join(map(str, refused))}. Give the run's own, or none."
            + (f" If it still gives the same answers, add {override}." if override else "")
        )
    # A report names what made the run, so a problem that differs lends it no names.
    manifest = manifest if found else manifest.shown_as(description)
    manifest = replace(manifest, changes=[*manifest.changes, *found])
    return result_of(replace(run, manifest=manifest), problem)
