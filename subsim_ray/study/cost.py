"""A rough forecast of what a study will cost."""

import math
import os
import statistics
from collections.abc import Sequence
from dataclasses import dataclass

from subsim_ray.engine import room
from subsim_ray.method.emulate.method import usual_budget
from subsim_ray.method.refine.pacing import DEFAULT_ESS
from subsim_ray.method.subsim.stopping import MAX_LEVELS
from subsim_ray.model.distances import FITTED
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
    if at_once < workers:
        workers = round(at_once)
        basis += f"; its {'rounds' if emulate else 'chains'} can keep only {workers} workers busy"
    least, most = (_room(study, count, emulate) for count in (low, high))
    sizes = (least.disk, most.disk), (least.memory, most.memory)
    if not seconds:
        return Cost((low, high), basis, workers, None, None, *sizes)
    each = statistics.fmean(seconds[1:] or seconds)  # The first also pays for any set-up.
    times = low * each / workers, high * each / workers
    return Cost((low, high), basis, workers, each, times, *sizes)


def _room(study: Study, count: int, emulate: bool) -> room.Room:
    problem, together = study.problem, count * emulate
    if problem is not None and not emulate and problem.distance in FITTED:
        together = study.setting("n_samples")
    width = 1 if problem is None else problem.observed_summary.size
    return room.needed(count, width, study.prior.dimension, together)


def _emulated(study: Study) -> tuple[float, float, str, float]:
    """As `_simulations`. The range is a judgement, which spans the runs of docs/emulation.md."""
    count = study.prior.dimension
    most = study.options.get("max_simulations") or usual_budget(count)
    low, high, at_once = 50 + 20 * count, min(100 + 100 * count, most), 12 + 3 * count
    basis = f"usual for emulating {count:,} unknown{'s' * (count > 1)}"
    if study.options.get("reuse"):
        low, basis = 2 * at_once, f"{basis}, fewer if the reused runs fit"
    return min(low, most), high, basis, at_once


def _simulations(study: Study) -> tuple[float, float, str, float]:
    """The fewest and most to expect before any budget, why, and how many can run at once."""
    options = study.options
    size = study.setting("n_samples")
    if study.method == "mcmc":
        return size, 2 * size, "the chains and their start", study.setting("n_chains")
    has_noise = study.problem is not None and study.problem.noise is not None
    fills_budget = refines = has_noise or options.get("refine") or "target_ess" in options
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
    return int(study.options.get("workers") or max((os.cpu_count() or 1) // cpus, 1))
