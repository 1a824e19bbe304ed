"""Refined runs against exact answers: bias, coverage, effective samples and the cost of fitting."""

import argparse
import time
import warnings

import numpy as np
from scipy import stats

import subsim_ray as ss
from benchmarks.problems.exact import CASES, Case
from benchmarks.tables import markdown
from subsim_ray.method.machine import Stop
from subsim_ray.method.records import History
from subsim_ray.method.refine.method import Refinement
from subsim_ray.method.refine.records import RefinedStage
from subsim_ray.method.subsim.method import SubSim


def fitting_cost(problem: ss.Problem, result: ss.Result) -> float:
    """CPU milliseconds a simulation to fit, draw and weigh, found by redoing a run's stages."""
    method = Refinement.of(SubSim(problem, **result.run.manifest.settings))
    stages, table = result.run.history.stages, result.run.history.table
    start, count = time.process_time(), 0
    for number, stage in enumerate(stages):
        if isinstance(stage, RefinedStage):
            before = History(stages[:number], table[table.stage < number])
            plan = method.plan(before, result.run.status.goal)
            assert not isinstance(plan, Stop)
            plan.finish(History(before.stages, table[table.stage <= number]))
            count += np.count_nonzero(table.stage == number)
    return 1000 * (time.process_time() - start) / count


def score(case: Case, budget: int, runs: int) -> list[str]:
    found = []
    for seed in range(runs):
        result = ss.sample(
            case.problem,
            tolerance=case.tolerance,
            refine=True,
            max_simulations=budget,
            seed=seed,
            backend="serial",
        )
        miss, log_miss = result.moments.mean[0] - case.mean, result.log_evidence - case.log_evidence
        errors = result.moments.error[0], result.log_evidence_se
        found.append((miss, log_miss, *errors, result.moments.ess[0], bool(result.warnings)))
    miss, log_miss, error, log_error, ess, warned = np.array(found).T
    return [
        f"{budget:,}",
        f"{case.sd**2 / np.mean(miss**2):.0f} ({np.median(ess):.0f})",
        f"{np.exp(log_miss).mean():.3f} ± {stats.sem(np.exp(log_miss)):.3f}",
        f"{np.mean(abs(miss) < 1.96 * error):.0%}",
        f"{np.mean(abs(log_miss) < 1.96 * log_error):.0%}",
        f"{warned.sum():.0f}",
        f"{fitting_cost(case.problem, result):.2f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=40)
    runs = parser.parse_args().runs
    warnings.simplefilter("ignore", ss.ResultWarning)
    rows = [
        [name, *score(make(), 4000 if name == "100 dimensions" else 2000, runs)]
        for name, make in CASES.items()
    ]
    header = ["problem", "calls", "true ESS (stated)", "evidence / exact", "mean covered"]
    print(markdown([*header, "evidence covered", "runs that warn", "fitting, ms a call"], rows))


if __name__ == "__main__":
    main()
