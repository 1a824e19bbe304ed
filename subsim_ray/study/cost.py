"""A rough forecast of what a study will cost."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, replace

from subsim_ray.api.methods import settings_of
from subsim_ray.api.settings import plain_level_size
from subsim_ray.engine import room
from subsim_ray.engine.idle import TOO_IDLE
from subsim_ray.engine.ray.cpus import usable_cpus
from subsim_ray.method import schedule
from subsim_ray.method.emulate.method import usual_budget
from subsim_ray.method.refine.pacing import DEFAULT_ESS
from subsim_ray.method.subsim.stopping import MAX_LEVELS
from subsim_ray.model.distances import FITTED
from subsim_ray.study.loading import Study

# The stages of a typical run, as in the benchmarks. A refined one has the share of its simulations
# in level 0 and in each further level, and then its rounds, with the search for modes.
_LEVEL_SHARE, _LEVELS, _ROUNDS, _EMULATED_ROUNDS = 1 / 40, 3, 11, 18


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
    study: Study, seconds: Sequence[float], workers: int | None, *, emulate: bool = False
) -> Cost:
    """The cost of `study`, if its simulations take about as long as `seconds`.

    With `emulate`, it is what the study would cost if it were emulated.
    """
    emulate = emulate or bool(study.options.get("emulate"))
    low, high, basis, at_once = _emulated(study) if emulate else _simulations(study)
    budget = study.options.get("max_simulations")
    if budget is not None and budget <= low:
        basis = "the budget"
    low, high = (round(min(count, budget or math.inf)) for count in (low, high))
    workers = workers or _workers(study)
    units = [_wall_time(study, count, workers, emulate) for count in (low, high)]
    if at_once < workers:
        workers = round(at_once)
        basis += f"; its {'rounds' if emulate else 'chains'} can keep only {workers} workers busy"
    least, most = (_room(study, count, emulate) for count in (low, high))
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


def _wall_time(study: Study, count: int, workers: int, emulate: bool) -> float:
    """In simulations' mean times, with the wait for the slowest at the end of each stage."""
    parallel = min(study.options.get("parallel", 1), workers)

    def stages(number: float, calls: float, length: float = 1) -> float:
        return number * schedule.duration(calls / length, length, workers)

    if emulate:
        return stages(_EMULATED_ROUNDS, count / _EMULATED_ROUNDS)
    if study.method == "mcmc":
        return stages(1, count, count / study.setting("n_chains"))
    if study.method == "rejection":  # Its batches double.
        doublings = 1 + math.log2(max(count / max(100, parallel), 1))
        return stages(doublings, count / doublings)
    p0 = study.setting("p0")
    if not _refines(study):
        size = min(_level_size(study), count)
        return stages(1, size) + stages((count / size - 1) / (1 - p0), size * (1 - p0), 1 / p0 - 1)
    first = _LEVEL_SHARE * count
    alone = stages(1, first) + stages(_LEVELS, first * (1 - p0), 1 / p0 - 1)
    alone += stages(_ROUNDS, (count - first * (1 + _LEVELS * (1 - p0))) / _ROUNDS)
    return min(alone, schedule.overlapped(count, _ROUNDS, parallel))


def _level_size(study: Study) -> int:
    options = study.options
    if "n_samples" in options or "p0" not in settings_of(study.method):
        return int(study.setting("n_samples"))
    wanted = study.setting("p0"), options.get("parallel", 1), options.get("max_simulations")
    return plain_level_size(*wanted) or int(study.setting("n_samples"))


def _refines(study: Study) -> bool:
    has_noise = study.problem is not None and study.problem.noise is not None
    return bool(has_noise or study.options.get("refine") or "target_ess" in study.options)


def _room(study: Study, count: int, emulate: bool) -> room.Room:
    problem, together = study.problem, count * emulate
    if problem is not None and not emulate and problem.distance in FITTED:
        together = study.setting("n_samples")
    width = 1 if problem is None else problem.observed_summary.size
    return room.needed(count, width, study.prior.dimension, together)


def _emulated(study: Study) -> tuple[float, float, str, float]:
    """As `_simulations`. The range is a judgement, which spans the runs of docs/benchmarks.md."""
    count = study.prior.dimension
    most = study.options.get("max_simulations") or usual_budget(count)
    low, high, at_once = 50 + 20 * count, min(100 + 100 * count, most), 12 + 3 * count
    basis = f"usual for emulating {count:,} unknown{'s' * (count > 1)}"
    parallel = study.options.get("parallel", 1)
    if parallel > at_once:  # Fuller rounds take no longer, and some are saved.
        low, high = (min(calls * (parallel / at_once) ** 0.5, most) for calls in (low, high))
        at_once = parallel
    if study.options.get("reuse"):
        low, basis = 2 * at_once, f"{basis}, fewer if the reused runs fit"
    return min(low, most), high, basis, at_once


def _simulations(study: Study) -> tuple[float, float, str, float]:
    """The fewest and most to expect before any budget, why, and how many can run at once."""
    options = study.options
    size = _level_size(study)
    if study.method == "mcmc":
        return size, 2 * size, "the chains and their start", study.setting("n_chains")
    fills_budget = refines = _refines(study)
    if study.method == "rejection":
        fills_budget = "tolerance" not in options or "n_samples" not in options
    if fills_budget and "max_simulations" in options and "target_ess" not in options:
        return math.inf, math.inf, "the budget", math.inf
    if study.method == "rejection":
        return 10 * size, 1000 * size, "if 10% to 0.1% of the draws hit", math.inf
    if refines:
        ess = options.get("target_ess", DEFAULT_ESS)
        return 5 * ess, 50 * ess, f"at 5 to 50 for each of {ess:,g} effective samples", math.inf
    p0 = study.setting("p0")
    # Levels end at a probability, which is not known yet: these span the usual ones.
    ends = (1e-3, 1e-6) if study.method == "failure_probability" else (1e-2, 1e-5)
    most = options.get("max_levels", MAX_LEVELS)
    few, many = (min(math.ceil(math.log(p, p0)), most) for p in ends)
    low, high = (size * (1 + levels * (1 - p0)) for levels in (few, many))
    levels = f"{few} to {many}" if few < many else str(few)
    return low, high, f"if it takes {levels} levels of {size:,}", max(size * p0, 1)


def _workers(study: Study) -> int:
    if study.options.get("backend") == "serial":
        return 1
    cpus = (study.options.get("resources") or {}).get("cpus") or 1
    return int(study.options.get("workers") or max(usable_cpus() // cpus, 1))
