"""A rough forecast of what a study will cost."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, replace

from subsim_ray.api.methods import settings_of
from subsim_ray.api.options import DEFAULTS
from subsim_ray.api.settings import plain_level_size
from subsim_ray.engine import room
from subsim_ray.engine.idle import TOO_IDLE
from subsim_ray.engine.ray.cpus import usable_cpus
from subsim_ray.method.likelihood.method import USUAL_BUDGET
from subsim_ray.model.distances import FITTED
from subsim_ray.results.loading import method_for
from subsim_ray.study.loading import Study


@dataclass(frozen=True)
class Cost:
    """Low and high figures. `basis` says what they assume."""

    simulations: tuple[int, int]
    basis: str
    workers: int
    seconds_each: float | None
    seconds: tuple[float, float] | None
    disk_bytes: tuple[float, float]
    memory_bytes: tuple[float, float]
    busy: float = 1.0
    """The share of the workers' time in use, if simulations' times vary by about half."""


def expected_cost(
    study: Study,
    seconds: Sequence[float],
    workers: int | None,
    *,
    emulate: bool = False,
    is_random: bool = False,
) -> Cost:
    """The cost of `study`, if its simulations take about as long as `seconds`.

    With `emulate`, it is what the study would cost if it were emulated. Unless its simulator
    `is_random`, that takes a noise model, which the study may not have yet.
    """
    options = {**study.options, "emulate": True} if emulate else dict(study.options)
    if is_random and options.get("max_simulations", 0) > USUAL_BUDGET:
        del options["max_simulations"]  # It was meant for ABC, and would all be spent.
    method = method_for(study.method, None if emulate and not is_random else study.problem, options)
    settings = {name: DEFAULTS[name] for name in ("p0", "n_chains")}
    settings |= {**options, "n_samples": _level_size(study), "given": set(options)}
    forecast = method.forecast(study.prior.dimension, settings)
    budget = options.get("max_simulations") or math.inf
    basis = "the budget" if budget <= forecast.low else forecast.basis
    low, high = (round(min(count, budget)) for count in (forecast.low, forecast.high))
    workers = workers or _workers(study)
    units = [forecast.duration(count, workers) for count in (low, high)]
    if forecast.at_once < workers:
        workers = round(forecast.at_once)
        basis += f"; its {forecast.bounded_by} can keep only {workers} workers busy"
    least, most = (_room(study, count, method.holds_summaries) for count in (low, high))
    sizes = (least.disk, most.disk), (least.memory, most.memory)
    busy = high / (workers * units[1])
    if not seconds:
        return Cost((low, high), basis, workers, None, None, *sizes, busy)
    each = statistics.fmean(seconds[1:] or seconds)  # The first also pays for any set-up.
    return Cost((low, high), basis, workers, each, (each * units[0], each * units[1]), *sizes, busy)


def parallel_cost(study: Study, seconds: Sequence[float], workers: int | None) -> Cost | None:
    """The cost with `parallel` set to the workers, if that would keep them clearly busier."""
    workers = workers or _workers(study)
    if "parallel" not in settings_of(study.method) or study.options.get("parallel", 1) >= workers:
        return None
    planned = replace(study, options={**study.options, "parallel": workers})
    now, then = (expected_cost(each, seconds, workers) for each in (study, planned))
    in_use, would_be = (cost.busy * cost.workers / workers for cost in (now, then))
    return (
        then if in_use < TOO_IDLE and would_be > 1.1 * in_use and then.workers == workers else None
    )


def _level_size(study: Study) -> int:
    options = study.options
    if "n_samples" in options or "p0" not in settings_of(study.method):
        return int(study.setting("n_samples"))
    wanted = study.setting("p0"), options.get("parallel", 1), options.get("max_simulations")
    return plain_level_size(*wanted) or int(study.setting("n_samples"))


def _room(study: Study, count: int, holds_all: bool) -> room.Room:
    problem, together = study.problem, count * holds_all
    if problem is not None and not holds_all and problem.distance in FITTED:
        together = study.setting("n_samples")
    width = 1 if problem is None else problem.observed_summary.size
    return room.needed(count, width, study.prior.dimension, together)


def _workers(study: Study) -> int:
    if study.options.get("backend") == "serial":
        return 1
    cpus = (study.options.get("resources") or {}).get("cpus") or 1
    return int(study.options.get("workers") or max(usable_cpus() // cpus, 1))
