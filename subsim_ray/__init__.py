"""Bayesian inference for expensive simulators: ABC by Subset Simulation, on Ray."""

import importlib
from typing import TYPE_CHECKING, Any

from subsim_ray._version import __version__

if TYPE_CHECKING:
    from subsim_ray import external as external
    from subsim_ray.api.baselines import mcmc as mcmc
    from subsim_ray.api.baselines import rejection as rejection
    from subsim_ray.api.calibrate import calibrate as calibrate
    from subsim_ray.api.execute import Interrupted as Interrupted
    from subsim_ray.api.failure import failure_probability as failure_probability
    from subsim_ray.api.predict import predict as predict
    from subsim_ray.api.sample import sample as sample
    from subsim_ray.engine.ray.embedded import local_ray as local_ray
    from subsim_ray.external import Command as Command
    from subsim_ray.jobs.client import ClusterError as ClusterError
    from subsim_ray.model import noise as noise
    from subsim_ray.model.data.experiments import Experiment as Experiment
    from subsim_ray.model.errors import InputError as InputError
    from subsim_ray.model.errors import InputWarning as InputWarning
    from subsim_ray.model.errors import MissingExtra as MissingExtra
    from subsim_ray.model.errors import ResultWarning as ResultWarning
    from subsim_ray.model.errors import RunFolderError as RunFolderError
    from subsim_ray.model.errors import SimulationFailed as SimulationFailed
    from subsim_ray.model.errors import SimulatorError as SimulatorError
    from subsim_ray.model.errors import SimulatorUnavailable as SimulatorUnavailable
    from subsim_ray.model.errors import SubsimError as SubsimError
    from subsim_ray.model.layout import Tied as Tied
    from subsim_ray.model.problem import Problem as Problem
    from subsim_ray.readers import read_observed as read_observed
    from subsim_ray.results import plots as plots
    from subsim_ray.results.compare import compare as compare
    from subsim_ray.results.loading import load as load
    from subsim_ray.results.result import Result as Result

# Each name is imported when it is first used, so that the command answers at once.
_HOMES = {
    "ClusterError": "jobs.client",
    "Command": "external",
    "Experiment": "model.data.experiments",
    "InputError": "model.errors",
    "InputWarning": "model.errors",
    "Interrupted": "api.execute",
    "MissingExtra": "model.errors",
    "Problem": "model.problem",
    "Result": "results.result",
    "ResultWarning": "model.errors",
    "RunFolderError": "model.errors",
    "SimulationFailed": "model.errors",
    "SimulatorError": "model.errors",
    "SimulatorUnavailable": "model.errors",
    "SubsimError": "model.errors",
    "Tied": "model.layout",
    "calibrate": "api.calibrate",
    "compare": "results.compare",
    "failure_probability": "api.failure",
    "load": "results.loading",
    "local_ray": "engine.ray.embedded",
    "mcmc": "api.baselines",
    "predict": "api.predict",
    "read_observed": "readers",
    "rejection": "api.baselines",
    "sample": "api.sample",
}
_NAMESPACES = {"external": "external", "noise": "model.noise", "plots": "results.plots"}

__all__ = ["__version__", *_HOMES]


def __getattr__(name: str) -> Any:
    if name in _NAMESPACES:
        return importlib.import_module(f"{__name__}.{_NAMESPACES[name]}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_NAMESPACES])
