"""The calibration check, as users call it."""

import json
import shutil
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import numpy as np
from typing_extensions import Unpack

from subsim_ray.api.execute import check_problem, execute, preflight
from subsim_ray.api.methods import METHODS, REQUIRED, settings_of, uses_data
from subsim_ray.api.options import DEFAULTS, RunOptions, checked, completed
from subsim_ray.api.recording import Recording, flat
from subsim_ray.api.settings import chosen_seed
from subsim_ray.identity.format1 import digest
from subsim_ray.method.machine import Limits
from subsim_ray.method.repeats import Calibrate
from subsim_ray.model.checks import one_of
from subsim_ray.model.errors import InputError, InputWarning, ResultWarning, SimulationFailed
from subsim_ray.model.problem import Problem
from subsim_ray.model.types import Floats, Params, Simulator
from subsim_ray.results.calibration import Calibration, trial_record
from subsim_ray.results.result import Result
from subsim_ray.stats.ranks import ranks_of
from subsim_ray.store.manifest import MANIFEST

_HANDED_ON = ("on_failure", "allow_changed", "allow_changed_simulator")


def calibrate(
    problem: Problem,
    n_trials: int = DEFAULTS["n_trials"],
    *,
    method: str = "sample",
    settings: Mapping[str, Any] | None = None,
    adjust: bool = False,
    data_from: Problem | Simulator | None = None,
    seed: int | None = None,
    **options: Unpack[RunOptions],
) -> Calibration:
    """Check that posteriors mean what they say, by inference on data whose truth is known.

    Each trial draws parameters from the prior, simulates data at them, and infers them again, so
    it costs as much as one whole run. Trials run side by side, each on one worker.

    Parameters
    ----------
    problem
        Its data give only the form of the synthetic ones, and the places of missing values.
    n_trials
        The same run folder with a larger number adds to them.
    method, settings
        The inference to check: "sample", "rejection" or "mcmc", and that function's keywords.
    adjust
        Check `result.adjusted()` instead.
    data_from
        Another problem or simulator of the same parameters, which makes the data. It shows what
        happens if the world is not as the model says.
    seed, **options
        As for `sample`. After `max_time` no trial starts, but those under way finish.
    """
    check_problem(problem)
    completed(options)
    one_of("method", method, [name for name in METHODS if uses_data(name)])
    checked("adjust", adjust)
    count, stated = checked("n_trials", n_trials), dict(settings or {})
    source = _source(problem, data_from)
    _try_settings(problem, method, stated)
    run_dir = options.get("run_dir")
    trial = _Trial(
        problem,
        source,
        method,
        stated | {name: value for name, value in options.items() if name in _HANDED_ON},
        adjust,
        None if run_dir is None else Path(run_dir).expanduser().absolute(),
    )
    fixed = {
        "inference": method,
        "inference_settings": json.loads(json.dumps(stated, default=digest)),
        "adjust": adjust,
        "missing": np.flatnonzero(~problem.present).tolist(),
        # Only a folder of format 1 is checked by these two.
        "comparison": digest(
            [problem.summary, problem.distance, problem.data.noise, problem.present]
        ),
        "data_from": None if data_from is None else digest([source.simulator, source.data.noise]),
    }
    blank = np.zeros(problem.prior.dimension)
    code = problem.code()
    if data_from is not None:
        code["data_from"] = [source.simulator, source.data.noise]
    recording = Recording(problem, trial, trial_record(blank, blank, blank, 0, False), code)
    repeats = Calibrate(recording, chosen_seed(seed), fixed)
    return cast(Calibration, execute(repeats, Limits(n_draws=count), options, seed=seed))


@dataclass(frozen=True)
class _Trial:
    """Synthetic data at some parameters, and a whole serial run on them."""

    problem: Problem
    source: Problem
    method: str
    settings: dict[str, Any]
    adjust: bool
    run_dir: Path | None

    def __call__(self, params: Params, rng: np.random.Generator) -> Floats:
        truth, seed = flat(params, self.problem.prior.layout), int(rng.integers(2**48))
        with _quiet():
            problem = self.problem.with_observed(self._data(truth, rng))
            with self._folder(digest([seed, problem.observed_summary])) as folder:
                result = _infer(self.method, problem, **self.settings, seed=seed, run_dir=folder)
            if not len(result.weights):
                raise SimulationFailed("The inference found no samples.")
            result = result.adjusted() if self.adjust else result
            rank = ranks_of(truth, result.values, result.weights, np.random.default_rng(seed))
            found, calls = result.moments, result.n_simulations + 1
            return trial_record(rank, found.mean, found.sd, calls, bool(result.warnings))

    def fingerprint(self) -> Any:
        return self.problem.simulator

    def _data(self, truth: Floats, rng: np.random.Generator) -> Any:
        source, layout = self.source, self.problem.prior.layout
        output = source.simulate(layout.params(truth), rng)
        source.score(output, truth)  # Fails where the output is no answer.
        return self.problem.data.with_gaps(source.replicate(output, layout.params(truth), rng))

    @contextmanager
    def _folder(self, name: str) -> Iterator[Path]:
        """A trial cut short goes on from its folder, if the worker can see the check's."""
        if self.run_dir is None or not (self.run_dir / MANIFEST).exists():
            with tempfile.TemporaryDirectory(prefix="subsim-trial-") as scratch:
                yield Path(scratch)
        else:
            folder = self.run_dir / "trials" / name
            yield folder
            shutil.rmtree(folder, ignore_errors=True)


def _source(problem: Problem, data_from: Problem | Simulator | None) -> Problem:
    if data_from is None:
        source = problem
    elif isinstance(data_from, Problem):
        source = data_from
        source.refresh()
        if source.prior.layout != problem.prior.layout:
            raise InputError("data_from must have the problem's parameters, in the same order.")
    else:
        with _quiet():
            source = Problem(problem.prior, data_from, problem.observed, problem.summary)
    source.check_replicable()
    preflight(source)
    return source


def _try_settings(problem: Problem, method: str, settings: dict[str, Any]) -> None:
    """Have the method check its settings now, with no time to simulate."""
    defaults = {name: value for name, value in settings_of(method).items() if name != "seed"}
    for name in settings:
        one_of(f"A setting of {method}", name, defaults)
    for name, default in defaults.items():
        if default is REQUIRED and name not in settings:
            raise InputError(f"The settings of {method} must include {name}.")
    with _quiet():
        _infer(method, problem, **settings, max_time=0)


def _infer(method: str, problem: Problem, **keywords: Any) -> Result:
    return METHODS[method](problem, backend="serial", progress=False, **keywords)


@contextmanager
def _quiet() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        warnings.simplefilter("ignore", ResultWarning)
        yield
