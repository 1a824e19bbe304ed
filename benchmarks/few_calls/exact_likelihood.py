"""Posteriors and marginal likelihoods under a noise model, against exact answers."""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np

import subsim_ray as ss
from benchmarks.problems.noise import Case, linear, lynx_hare, school
from benchmarks.tables import markdown


def score(case: Case, runs: int) -> list[str]:
    """One row of the table: the worst of `runs` seeds, and how their errors compare."""
    found = []
    for seed in range(runs):
        start = time.process_time()
        result = ss.sample(case.problem, max_simulations=case.budget, seed=seed, backend="serial")
        moments = result.moments
        found.append(
            (
                np.abs((moments.mean - case.mean) / case.sd).max(),
                np.abs(moments.sd / case.sd - 1).max(),
                moments.ess.min(),
                result.log_evidence,
                result.log_evidence_se,
                bool(result.warnings),
                1000 * (time.process_time() - start) / result.n_simulations,
            )
        )
    mean, sd, ess, log, error, warned, cost = np.array(found).T
    return [
        f"{case.budget:,}",
        f"{mean.max():.3f}",
        f"{sd.max():.1%}",
        f"{ess.min():,.0f} to {ess.max():,.0f}",
        f"{log.mean():.3f}",
        f"{case.log_evidence:.3f}",
        f"{log.std(ddof=1):.3f} ({error.mean():.3f})",
        f"{warned.sum():.0f}",
        f"{cost.mean():.2f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lynx-hare", type=Path, help="the counts; without them, it is left out")
    parser.add_argument("--runs", type=int, default=10)
    options = parser.parse_args()
    cases = {"influenza": school(), "linear, 5 parameters": linear(5, 20, 0.3, 5000)}
    if options.lynx_hare:
        cases["lynx-hare"] = lynx_hare(options.lynx_hare)
    warnings.simplefilter("ignore", ss.ResultWarning)
    header = ["case", "calls", "worst mean, in sd", "worst sd", "least ESS", "log evidence"]
    header += ["exact", "its spread (stated)", "runs that warn", "CPU ms a call"]
    print(markdown(header, [[name, *score(case, options.runs)] for name, case in cases.items()]))


if __name__ == "__main__":
    main()
