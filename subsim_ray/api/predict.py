"""Posterior predictive simulation, as users call it."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from typing_extensions import Unpack

from subsim_ray.api.execute import execute, preflight
from subsim_ray.api.options import DEFAULTS, MAX_SAMPLES, RunOptions, checked, completed
from subsim_ray.api.recording import Recording, Row, flat
from subsim_ray.api.settings import MAX_VALUES, chosen_seed
from subsim_ray.identity.format1 import digest
from subsim_ray.method.machine import Limits
from subsim_ray.method.repeats import Predict
from subsim_ray.model.checks import whole
from subsim_ray.model.data.containers import numbers
from subsim_ray.model.data.observations import Observations
from subsim_ray.model.errors import InputError, InputWarning
from subsim_ray.model.problem import Problem
from subsim_ray.model.types import Floats, Params, Simulator
from subsim_ray.results.prediction import Prediction
from subsim_ray.results.result import Result
from subsim_ray.store.changes import changes
from subsim_ray.store.description import describe

_MOST_RAW_VALUES = 100_000
"""Of larger data only the summary is kept, if there is one."""


def predict(
    result: Result,
    n_draws: int = DEFAULTS["n_draws"],
    *,
    simulator: Simulator | type | None = None,
    shape: int | tuple[int, ...] = (),
    seed: int | None = None,
    **options: Unpack[RunOptions],
) -> Prediction:
    """Simulate at samples of a posterior, to check the model against the data or to forecast.

    Parameters
    ----------
    result
        A posterior, adjusted or not. Load one as ``load(run_dir, problem)``.
    n_draws
        One simulation each. The same run folder with a larger number adds to them.
    simulator
        Another simulator of the same parameters, such as a later time or another load. Its
        output is taken as it is: no summary, no noise, and no data to compare with.
    shape
        The shape of that simulator's output: one number unless given.
    seed, **options
        As for `sample`. The run folder must be another than the result's.
    """
    _check_posterior(result)
    count = checked("n_draws", n_draws)
    if simulator is not None:
        work = _Replica(_forecast(result, simulator, shape), noisy=False)
    elif result.problem is None:
        raise InputError("This result has no simulator. Load it as load(run_dir, problem).")
    elif shape != ():
        raise InputError("`shape` is that of another `simulator`. Give both, or neither.")
    else:
        result.problem.refresh()
        preflight(result.problem)
        _warn_of_edits(result, result.problem, completed(options)["allow_changed"])
        work = _Replica(result.problem, noisy=_can_draw_noise(result.problem))
    problem, observed = work.problem, work.observed()
    if count * observed.size > MAX_VALUES:
        raise InputError(
            f"{count:,} draws of {observed.size:,} values are more than the limit of "
            f"{MAX_VALUES:,} values. Lower n_draws."
        )
    stated = {
        "posterior": digest([result.u.round(9), result.weights.astype(np.float32)]),
        "shape": list(observed.shape),
        "missing": np.flatnonzero(np.isnan(observed)).tolist(),
        "second": work.second,
        "forecast": simulator is not None,
        "noise_left_out": problem.noise is not None and not work.noisy,
    }
    like = work.row(np.nan_to_num(observed), observed * 0, problem.observed_summary)
    code = {part: thing for part, thing in problem.code().items() if part != "distance"}
    recording = Recording(problem, work, np.nan_to_num(like), code)
    method = Predict(recording, chosen_seed(seed), stated, result.u, result.weights)
    return cast(Prediction, execute(method, Limits(n_draws=count), options, seed=seed))


@dataclass(frozen=True)
class _Replica:
    """One simulation, as the row that a `Prediction` reads."""

    problem: Problem
    noisy: bool

    def __call__(self, params: Params, rng: np.random.Generator) -> Row:
        problem, values = self.problem, flat(params, self.problem.prior.layout)
        output = problem.simulate(params, rng)
        score = problem.score(output, values)
        data = plain = self._as_data(problem.data.arranged(output), score.summary)
        if self.noisy:
            drawn = problem.replicate(output, problem.prior.layout.params(values), rng)
            data = self._as_data(drawn, numbers(drawn).ravel()[problem.present.ravel()])
        return Row(self.row(data, plain, score.summary), 0.0, score.derived)

    @property
    def second(self) -> str | None:
        if self.noisy:
            return "output"
        return "summary" if self.problem.summary and self._raw() is not None else None

    def row(self, data: Floats, output: Floats, summary: Floats) -> Floats:
        second = {"output": output, "summary": summary, None: np.empty(0)}[self.second]
        return np.concatenate([data.ravel(), second.ravel()])

    def observed(self) -> Floats:
        """The data if they are an array, and otherwise their summary."""
        raw = self._raw()
        return self.problem.observed_summary if raw is None else raw

    def fingerprint(self) -> Any:
        return [self.problem.simulator, self.problem.summary, self.problem.data.noise]

    def _raw(self) -> Floats | None:
        raw = _array(self.problem.observed)
        return (
            None if raw is None or (self.problem.summary and raw.size > _MOST_RAW_VALUES) else raw
        )

    def _as_data(self, output: Any, summary: Floats) -> Floats:
        if (raw := self._raw()) is None:
            return summary
        found = _array(output)  # With a summary, outputs may differ in length.
        return found.copy() if found is not None and found.size == raw.size else raw * np.nan


def _array(thing: Any) -> Floats | None:
    try:
        return None if isinstance(thing, Mapping) else numbers(thing).reshape(np.shape(thing))
    except (TypeError, ValueError):
        return None


def _check_posterior(result: Result) -> None:
    if not isinstance(result, Result) or not result.is_posterior:
        raise InputError("The first argument must be the result of sample, rejection or mcmc.")
    if not result.run.history.stages or not len(result.weights):
        raise InputError("This result has no posterior samples yet. Run it further first.")
    if result.run.status.state != "finished" or result.stop_reason == "time":
        note = "The posterior's run is not finished, so this predicts from its result so far."
        warnings.warn(note, InputWarning, stacklevel=3)
    for note in result.run.manifest.change_warnings():
        warnings.warn(f"Of the posterior: {note}", InputWarning, stacklevel=3)


def _warn_of_edits(result: Result, problem: Problem, allowed: Any) -> None:
    """Predicting with edited code mixes nothing stored, and may be meant: so no refusal."""
    found = changes(result.run.manifest.problem, describe(problem), problem)
    if edited := [str(change) for change in found if change.allowed_as not in allowed]:
        warnings.warn(
            f"The problem has changed since the posterior was made, in: {'; '.join(edited)}. This "
            "predicts with the new code at the old posterior's samples.",
            InputWarning,
            stacklevel=3,
        )


def _can_draw_noise(problem: Problem) -> bool:
    try:
        problem.check_replicable()
    except InputError:
        return False
    return problem.noise is not None


def _forecast(result: Result, simulator: Simulator | type, shape: Any) -> Problem:
    if result.prior is None:
        raise InputError("This result's prior needs your code. Load it as load(run_dir, problem).")
    sizes = [whole("shape", size, most=MAX_SAMPLES) for size in np.ravel(shape).tolist()]
    return _Forecast(result.prior, simulator, np.zeros(sizes))


class _Shape(Observations):
    def _reshape(self, summary: Floats) -> Floats:
        if summary.size == 1:
            return super()._reshape(summary)
        raise InputError(f"The simulator's output has shape {summary.shape}. Give that as `shape`.")


class _Forecast(Problem):
    _observations = _Shape
    has_data = False
