"""Subset Simulation for rare events, as users call it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

from typing_extensions import Unpack

from subsim_ray.api.execute import execute, preflight
from subsim_ray.api.limit_state import LimitState, criterion_of, joined_prior, several_numbers
from subsim_ray.api.options import DEFAULTS, RunOptions, checked, optional
from subsim_ray.api.reuse import Source, earlier_runs
from subsim_ray.api.reuse_margins import read_margins
from subsim_ray.api.settings import chosen_seed, level_shape, plain_level_size, step_rule
from subsim_ray.method.machine import Limits, Method
from subsim_ray.method.rare_event import RareEvent, tolerance_of
from subsim_ray.method.reliability.criterion import Criterion
from subsim_ray.method.reliability.emulated.batches import first_size
from subsim_ray.method.reliability.emulated.course import SMALLEST_CHECK
from subsim_ray.method.reliability.emulated.method import FailureEmulation
from subsim_ray.method.reliability.updating import Updating
from subsim_ray.method.steps import Step
from subsim_ray.model.data.observations import Observations
from subsim_ray.model.errors import InputError
from subsim_ray.model.prior import Prior
from subsim_ray.model.problem import Problem
from subsim_ray.model.types import Floats, Params, Simulator
from subsim_ray.results.rare_event import FailureResult
from subsim_ray.results.result import Result

_RAREST = 1e-15
_MOST_EMULATED = 300  # inputs. The runs that more would take are too many for a Gaussian process.
# The settings that only levels have a use for, as they are when left out.
_OF_LEVELS = {"p0": DEFAULTS["p0"], "step": "auto", "max_levels": None, "last_level": False}


def failure_probability(
    performance: Simulator | type,
    prior: Mapping[str, Any] | Prior,
    threshold: float | Sequence[float] | Mapping[str, float],
    n_samples: int | None = None,
    p0: float = DEFAULTS["p0"],
    *,
    direction: str | Sequence[str] | Mapping[str, str] = "above",
    system: str | None = None,
    given: Problem | Result | None = None,
    emulate: bool = False,
    reuse: Source | Sequence[Source] | None = None,
    no_answer: str = "safe",
    last_level: bool = False,
    summary: Callable[[Any], Any] | None = None,
    constraint: Callable[[Params], Any] | None = None,
    step: Step = "auto",
    max_levels: int | None = None,
    max_simulations: int | None = None,
    parallel: int | None = None,
    seed: int | None = None,
    labels: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
    **options: Unpack[RunOptions],
) -> FailureResult:
    """Estimate P(performance > threshold) by Subset Simulation.

    Parameters
    ----------
    performance
        A simulator `(params, rng) -> one number`, such as a `Command`. With `system`, it returns
        several margins: a list, or a dict by name.
    prior
        The distributions of the uncertain inputs, as for a `Problem`.
    threshold
        A performance that equals it is no failure. The same run folder with another threshold
        uses every simulation again.
    direction
        Whether failure lies "above" or "below" the threshold.
    system
        "series" fails if any margin passes its threshold, and "parallel" if all do. `threshold`
        and `direction` may then be lists or dicts, with an entry for each margin.
    given
        A calibration `Problem` with a noise model. Its parameters are taken as its posterior has
        them, and `prior` holds any further inputs, or is `{}`. A simulation then also runs the
        problem's simulator, unless that is `performance` itself. A result of `sample` stands for
        its problem, and with `emulate` its runs are reused.
    emulate
        For a deterministic performance: run the levels on an emulator of each margin, which takes
        about a hundred simulations and not thousands. It stops when fresh ones confirm the answer.
    reuse
        Earlier runs for the emulator to learn from: results or folders of this function, tables
        with a column "performance" or one for each margin, or with `given`, its calibration's.
    no_answer
        What a failed simulation stands for. With "safe" the estimate is a lower bound. Choose
        "failure" if the solver breaks down because the system does.
    last_level
        Also run a level at the threshold, for `n_samples` failing samples in place of at least
        `n_samples * p0`. It leaves the estimate as it is.
    summary
        A function `output -> one number`, for a simulator that returns more.
    constraint
        A function `params -> bool`. The probability is conditional on it.
    step
        "auto" suits tails. "paper" and explicit steps use Modified Metropolis, as in `sample`.
    max_levels
        Unless given, as many as a probability of 1e-15 takes.
    labels, units
        As for a `Problem`. The performance has the name "performance".
    n_samples, p0, max_simulations, parallel, seed, **options
        As for `sample`.
    """
    checked("no_answer", no_answer)
    checked("last_level", last_level)
    criterion = criterion_of(threshold, direction, optional("system", system))
    reuse = None if isinstance(reuse, list | tuple) and not reuse else reuse
    if isinstance(given, Result):
        reuse, given = given if reuse is None and emulate else reuse, _problem_of(given)
    shown = {"labels": labels, "units": units}
    problem = failure_problem(performance, prior, summary, constraint, criterion, given, **shown)
    budget, at_once = optional("max_simulations", max_simulations), optional("parallel", parallel)
    stated = {"p0": p0, "step": step, "max_levels": max_levels, "last_level": last_level}
    stated |= {"n_samples": n_samples, "max_simulations": budget, "no_answer": no_answer}
    check_settings(problem, stated | {"emulate": emulate, "given": given, "reuse": reuse})
    side, limit = ("below", 0.0) if system else (criterion.directions[0], criterion.thresholds[0])
    goal = Limits(tolerance=tolerance_of(limit, side), max_simulations=budget)
    method: Method
    if given is not None and options.get("keep_outputs"):
        raise InputError("With given, a simulation has two outputs. Leave keep_outputs out.")
    if emulate:
        earlier = earlier_runs(reuse, problem, options, partial(read_margins, criterion))
        method = FailureEmulation(
            problem,
            chosen_seed(seed),
            earlier,
            criterion=criterion,
            no_answer=no_answer,
            given=given,
            parallel=at_once or 1,
        )
        return cast(FailureResult, execute(method, goal, options, seed=seed, parallel=parallel))
    size = plain_level_size(p0, at_once or 1, budget) if n_samples is None else n_samples
    size, share = level_shape(size, p0, problem.prior)
    inheritable: dict[str, Any] = {"seed": seed, "n_samples": n_samples, "parallel": parallel}
    if given is not None:
        method = Updating(problem, chosen_seed(seed), size, criterion, given, parallel=at_once or 1)
    else:
        method = RareEvent(
            problem,
            chosen_seed(seed),
            size,
            share,
            step_rule(step, problem.prior),
            direction=side,
            no_answer=no_answer,
            last_level=last_level,
            system=criterion if system else None,
            parallel=at_once or 1,
        )
        deepest = math.ceil(math.log(_RAREST) / math.log(share))
        most = deepest if max_levels is None else checked("max_levels", max_levels)
        goal, inheritable["looks_elsewhere"] = replace(goal, max_levels=most), None
    return cast(FailureResult, execute(method, goal, options, **inheritable))


def check_settings(problem: Problem, settings: Mapping[str, Any]) -> None:
    """Raise `InputError` unless these keywords of `failure_probability` go together."""
    emulate, given = checked("emulate", settings.get("emulate", False)), settings.get("given")
    if settings.get("reuse") is not None and not emulate:
        raise InputError("reuse trains an emulator. Add emulate=True, or leave reuse out.")
    if given is not None and settings.get("no_answer") == "failure":
        raise InputError(
            'A run without an answer has no likelihood, so no_answer="failure" cannot go with '
            "given. Let the performance return a failing value there."
        )
    unused = _OF_LEVELS | {"n_samples": None} if emulate else {} if given is None else _OF_LEVELS
    if stray := [n for n, unset in unused.items() if str(settings.get(n, unset)) != str(unset)]:
        raise InputError(
            f"With {'emulate' if emulate else 'given'}, no levels are run on the simulator. Leave "
            f"out {', '.join(stray)}; max_simulations bounds the run."
        )
    dimension = problem.prior.dimension
    if emulate and dimension > _MOST_EMULATED:
        raise InputError(
            f"emulate takes up to {_MOST_EMULATED} inputs, and the prior has {dimension:,}. Leave "
            "it out: the cost of plain levels hardly grows with the inputs."
        )
    least = SMALLEST_CHECK + first_size(dimension) * (settings.get("reuse") is None)
    if emulate and (settings.get("max_simulations") or least) < least:
        raise InputError(
            f"A first design and one check of the emulator take {least} simulations. Raise "
            f"max_simulations to that at least, and to {least + 100} or more to confirm it."
        )


def failure_problem(
    performance: Simulator | type,
    prior: Mapping[str, Any] | Prior,
    summary: Callable[[Any], Any] | None,
    constraint: Callable[[Params], Any] | None,
    criterion: Criterion,
    given: Problem | None,
    **shown: Any,
) -> Problem:
    """The problem that `failure_probability` simulates."""
    if isinstance(performance, Problem) or (given is None and criterion.system is None):
        side = criterion.directions[0]
        return performance_problem(performance, prior, summary, constraint, side, **shown)
    if given is not None:
        if not isinstance(given, Problem):
            raise InputError(
                f"given must be a Problem or its result, and is a {type(given).__name__}."
            )
        given.refresh()
        preflight(given)
        prior = joined_prior(given, prior)
    return LimitState(prior, performance, summary, constraint, criterion, given, **shown)


def _problem_of(result: Result) -> Problem:
    if result.problem is None or not result.is_posterior:
        raise InputError(
            "given needs the calibration's simulator, which this result lacks. Give its Problem, "
            "or load it as load(run_dir, problem)."
        )
    return result.problem


def performance_problem(
    performance: Simulator | type,
    prior: Mapping[str, Any] | Prior,
    summary: Callable[[Any], Any] | None = None,
    constraint: Callable[[Params], Any] | None = None,
    direction: str = "above",
    **shown: Any,
) -> Problem:
    """The problem whose distance falls as the performance nears failure."""
    if isinstance(performance, Problem):
        raise InputError("Give the performance function and the prior, not a Problem.")
    distance = _negated if direction == "above" else _plain
    return _WithoutData(prior, performance, 0.0, summary, distance, constraint, **shown)


class _NoData(Observations):
    def _summary_of_data(self, observed: Any) -> Any:
        return observed  # It only stands in for them.

    def _reshape(self, summary: Floats) -> Floats:
        if summary.size != 1:
            raise InputError(several_numbers(summary.shape))
        return summary.reshape(1)


class _WithoutData(Problem):
    _observations = _NoData
    has_data = False


def _negated(performance: Floats, _: Floats) -> float:
    return -float(performance[0])


def _plain(performance: Floats, _: Floats) -> float:
    return float(performance[0])
