"""Subset Simulation for rare events, as users call it."""

import math
from collections.abc import Callable, Mapping
from typing import Any, cast

from typing_extensions import Unpack

from subsim_ray.api.execute import execute
from subsim_ray.api.options import DEFAULTS, RunOptions, checked, optional
from subsim_ray.api.settings import chosen_seed, level_shape, plain_level_size, step_rule
from subsim_ray.method.machine import Limits
from subsim_ray.method.rare_event import RareEvent, tolerance_of
from subsim_ray.method.steps import Step
from subsim_ray.model.data.observations import Observations
from subsim_ray.model.errors import InputError
from subsim_ray.model.prior import Prior
from subsim_ray.model.problem import Problem
from subsim_ray.model.types import Floats, Params, Simulator
from subsim_ray.results.rare_event import FailureResult

_RAREST = 1e-15


def failure_probability(
    performance: Simulator | type,
    prior: Mapping[str, Any] | Prior,
    threshold: float,
    n_samples: int | None = None,
    p0: float = DEFAULTS["p0"],
    *,
    direction: str = "above",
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
        A simulator `(params, rng) -> one number`, such as a `Command`.
    prior
        The distributions of the uncertain inputs, as for a `Problem`.
    threshold
        A performance that equals it is no failure. The same run folder with another threshold
        uses every simulation again.
    direction
        Whether failure lies "above" or "below" the threshold.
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
    checked("direction", direction)
    checked("no_answer", no_answer)
    checked("last_level", last_level)
    problem = performance_problem(
        performance, prior, summary, constraint, direction, labels=labels, units=units
    )
    budget, at_once = optional("max_simulations", max_simulations), optional("parallel", parallel)
    size = plain_level_size(p0, at_once or 1, budget) if n_samples is None else n_samples
    size, share = level_shape(size, p0, problem.prior)
    method = RareEvent(
        problem,
        chosen_seed(seed),
        size,
        share,
        step_rule(step, problem.prior),
        direction=direction,
        no_answer=no_answer,
        last_level=last_level,
        parallel=at_once or 1,
    )
    deepest = math.ceil(math.log(_RAREST) / math.log(share))
    goal = Limits(
        tolerance=tolerance_of(checked("threshold", threshold), direction),
        max_levels=deepest if max_levels is None else checked("max_levels", max_levels),
        max_simulations=budget,
    )
    result = execute(method, goal, options, seed=seed, n_samples=n_samples, parallel=parallel)
    return cast(FailureResult, result)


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
            raise InputError(
                f"The performance must be one number, and has shape {summary.shape}. Give a "
                "`summary` that makes it one, such as its largest value."
            )
        return summary.reshape(1)


class _WithoutData(Problem):
    _observations = _NoData
    has_data = False


def _negated(performance: Floats, _: Floats) -> float:
    return -float(performance[0])


def _plain(performance: Floats, _: Floats) -> float:
    return float(performance[0])
