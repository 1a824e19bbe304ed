"""One timed run of the learned likelihood, with the same defaults for every problem."""

import time
import warnings

import subsim_ray as ss
from benchmarks.few_calls.trials import timed_plans
from benchmarks.random_simulators.records import Row


def run(problem: ss.Problem, budget: int, seed: int) -> tuple[ss.Result, Row]:
    """The result, with what it cost and what it says of itself. Seconds are of processor time."""
    start = time.process_time()
    with timed_plans() as plans, warnings.catch_warnings():
        warnings.simplefilter("ignore", ss.ResultWarning)
        result = ss.sample(
            problem,
            emulate=True,
            max_simulations=budget,
            seed=seed,
            backend="serial",
            progress=False,
        )
    return result, {
        "calls": result.n_simulations,
        "seconds": time.process_time() - start,
        "slowest_plan": max(plans, default=0.0),
        "grade": result.verdict.grade,
        "warnings": result.warnings,
        "facts": result.facts(),
        "particulars": result.view.particulars(),
    }
