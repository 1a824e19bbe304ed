"""ABC-SubSim, as users call it."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from typing_extensions import Unpack

from subsim_ray.api.execute import check_problem, execute
from subsim_ray.api.options import DEFAULTS, RunOptions, checked, optional
from subsim_ray.api.reuse import Source, earlier_runs, warn_if_unused
from subsim_ray.api.settings import (
    chosen_seed,
    least_tolerance,
    level_shape,
    plain_level_size,
    step_rule,
)
from subsim_ray.method.machine import Limits, Method
from subsim_ray.method.refine.method import Refinement
from subsim_ray.method.refine.pacing import DEFAULT_ESS, level_size
from subsim_ray.method.solver.guided import Guided
from subsim_ray.method.steps import Step
from subsim_ray.method.subsim.method import SubSim
from subsim_ray.method.subsim.stopping import Quantity, squared_norm
from subsim_ray.method.surrogate.method import Emulation
from subsim_ray.model.errors import InputError, InputWarning
from subsim_ray.model.problem import Problem
from subsim_ray.model.user_code import check_arguments
from subsim_ray.results.loading import method_for
from subsim_ray.results.result import Result

# The settings that emulation has no use for, as they are when left out.
_OF_LEVELS = dict.fromkeys(
    ("n_samples", "tolerance", "max_levels", "target_ess", "min_acceptance")
) | {"p0": DEFAULTS["p0"], "step": "auto", "stable": False}


def sample(
    problem: Problem,
    n_samples: int | None = None,
    p0: float = DEFAULTS["p0"],
    *,
    tolerance: float | None = None,
    max_levels: int | None = None,
    max_simulations: int | None = None,
    refine: bool = False,
    target_ess: float | None = None,
    emulate: bool = False,
    structure: str | None = None,
    reuse: Source | Sequence[Source] | None = None,
    step: Step = "auto",
    min_acceptance: float | None = None,
    stable: bool | Quantity = False,
    parallel: int | None = None,
    seed: int | None = None,
    **options: Unpack[RunOptions],
) -> Result:
    """Sample the posterior and estimate the evidence by ABC-SubSim.

    Parameters
    ----------
    problem
        The prior, the simulator and the data.
    n_samples
        Samples in each level, N. Unless given: 1000, or with `refine`, what suits the budget.
    p0
        The share of a level that seeds the next, P0.
    tolerance
        The distance to reach. With None, the run stops where a further level would gain little;
        with `refine`, it is as low as the budget can fill.
    max_levels
        The most conditional levels: 20 unless given, or 200 on the way to a refinement.
    max_simulations
        Never exceeded: a level that might not fit is not begun. It counts the whole run,
        with what a resumed one has spent before.
    refine
        Use the levels only to find the region, and fill it by importance sampling, which gives
        several times more effective samples for each simulation. It goes on to `max_simulations`
        or `target_ess`. A problem with `noise` is always refined.
    target_ess
        Refine until every parameter has this effective sample size: 400 if there is no budget.
    emulate
        Learn a stand-in from every run, and test it on others. For a deterministic simulator with
        `noise` it emulates the outputs, in hundreds of simulations, until fresh ones confirm the
        answer. For a random simulator it learns the likelihood of the raw output, in about eight
        rounds that spend `max_simulations`: 1000 unless given.
    structure
        What a random simulator's output is, if you know: one "vector", rows that are independent
        "replicates", or a "series" of rows. Unless given, it is found from held-out runs.
    reuse
        Earlier runs of the same simulator for the emulator to learn from, at no cost: run folders,
        results, or tables of parameters and outputs. Their data, noise and prior may be others.
    step
        "auto" (from the seeds' spread), "paper" (tuned to an acceptance rate of 0.2 to 0.4), or
        standard deviations in the parameters' units: one, one for each level, or a dict of those.
    min_acceptance
        Stop after a level that accepts fewer of its moves: 0.15, or 0.01 with a `tolerance`.
    stable
        Stop when the mean of this function of the parameters no longer changes. True stands for
        the paper's ‖θ‖².
    parallel
        How many simulations the plan should keep in flight. It sizes levels, rounds and batches,
        and lets stages overlap. Like the seed, it is recorded and shapes the result; `workers`
        only says how many do run.
    seed
        With None, one is drawn, recorded, and used again when the run is resumed.
    run_dir
        Where the run is recorded. The same call again resumes it, and a lower tolerance or a
        larger budget carries it further.
    backend
        "ray", or "serial" for debuggers and very cheap simulators.
    workers
        The most simulations at once. An embedded Ray gets this many slots.
    address
        A cluster to join. With None: the Ray already connected, else RAY_ADDRESS, else an
        embedded one.
    progress
        On in a terminal or notebook unless given. A function gets each `Progress` snapshot.
    max_time
        Seconds after which this call starts no more simulations.
    on_failure
        By default `SimulationFailed` and NaN count as failed simulations, and other exceptions
        stop the run. "raise" stops at both, and "reject" counts both.
    resources
        What one simulation needs, such as ``{"cpus": 4, "memory": "8 GB", "licence": 1}``.
    keep_outputs
        Keep raw outputs in the run folder, for `Result.outputs`.
    allow_changed
        Resume although these have changed: any of "simulator", "summary", "distance", "noise",
        "constraint" and "prior", or True for all. After a change to one of the first four, two
        stored simulations are made again. The result has a note if they agree, else a warning.
    allow_changed_simulator
        The same as naming "simulator" there.
    retry_failed
        Make the run's failed simulations again, after a repair. It first says what that costs.
    dashboard
        Have an embedded Ray serve its dashboard.
    """
    check_problem(problem)
    goal = Limits(
        tolerance=optional("tolerance", tolerance, least_tolerance(problem)),
        max_levels=optional("max_levels", max_levels),
        max_simulations=optional("max_simulations", max_simulations),
        min_acceptance=optional("min_acceptance", min_acceptance),
    )
    reuse = None if isinstance(reuse, list | tuple) and not reuse else reuse
    at_once = optional("parallel", parallel) or 1
    if optional("structure", structure) and not (emulate and problem.noise is None):
        raise InputError(
            "structure is for learning the likelihood of a random simulator: emulate=True, with no "
            "noise model. Leave it out."
        )
    if checked("emulate", emulate):
        of_levels = {"n_samples": n_samples, "tolerance": tolerance, "max_levels": max_levels}
        of_levels |= {"target_ess": target_ess, "min_acceptance": min_acceptance}
        check_emulation(of_levels | {"p0": p0, "step": step, "stable": stable})
        if checked("refine", refine):
            warnings.warn(
                "refine has no effect with emulate=True, which samples the emulator. For an exact "
                "answer, leave emulate out.",
                InputWarning,
                stacklevel=2,
            )
        stated = {"emulate": True, "structure": structure, "reuse": reuse} | vars(goal)
        chosen, earlier = (
            method_for("sample", problem, stated),
            earlier_runs(reuse, problem, options),
        )
        assert issubclass(chosen, Emulation)
        emulation = chosen(problem, chosen_seed(seed), earlier=earlier, parallel=at_once)
        return execute(emulation.configured(stated), goal, options, seed=seed, parallel=parallel)
    if reuse is not None and problem.noise is None:
        raise InputError(
            "reuse trains an emulator, and an ABC run has none. Add emulate=True, give a "
            "deterministic simulator its noise model, or leave reuse out."
        )
    goal = _with_refinement(goal, problem, refine, target_ess)
    size = n_samples
    if n_samples is None and goal.refine:
        size = level_size(goal, problem.prior.dimension, round(1 / checked("p0", p0)), at_once)
    elif n_samples is None:
        size = plain_level_size(p0, at_once, goal.max_simulations)
    size, share = level_shape(size, p0, problem.prior)
    quantity = squared_norm if stable is True else stable or None
    if quantity is not None:
        check_arguments("stable", quantity, ("params",))
    rule = step_rule(step, problem.prior)
    levels = SubSim(problem, chosen_seed(seed), size, share, rule, quantity, parallel=at_once)
    refinement = Refinement.of(levels)
    method: Method = refinement
    if problem.noise is not None:
        unset = all(given is None for given in (n_samples, max_levels, min_acceptance, quantity))
        wanted = unset and rule == "auto" and share == DEFAULTS["p0"]
        if reuse is not None and not wanted:
            raise InputError(
                "With settings for the levels, such as n_samples, a run goes by levels, which "
                "learn nothing from reuse. Leave out those settings, or reuse."
            )
        earlier = earlier_runs(reuse, problem, options)
        method = Guided(problem, refinement.seed, refinement, wanted, earlier, parallel=at_once)
    result = execute(method, goal, options, seed=seed, n_samples=n_samples, parallel=parallel)
    if reuse is not None:
        warn_if_unused(result)
    return result


def check_emulation(settings: Mapping[str, Any]) -> None:
    """Raise `InputError` if these keywords of `sample` include some that emulation cannot use."""
    if given := [name for name, unset in _OF_LEVELS.items() if _is_set(settings.get(name), unset)]:
        raise InputError(
            f"An emulated run has no levels and no refinement. Leave out {', '.join(given)}; "
            "max_simulations bounds it."
        )


def _is_set(value: Any, unset: Any) -> bool:
    return value is not None and str(value) != str(unset)  # As text, since it may be an array.


def _with_refinement(
    goal: Limits, problem: Problem, refine: bool, target_ess: float | None
) -> Limits:
    checked("refine", refine)
    if problem.noise is not None and goal.tolerance is not None:
        raise InputError(
            "With a noise model the posterior is exact, and has no tolerance. Leave it out, and "
            "give max_simulations or target_ess."
        )
    if target_ess is not None:
        return replace(goal, refine=True, target_ess=checked("target_ess", target_ess))
    if not refine and problem.noise is None:
        return goal
    return replace(goal, refine=True, target_ess=None if goal.max_simulations else DEFAULT_ESS)
