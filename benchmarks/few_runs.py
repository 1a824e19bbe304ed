"""Emulation as users meet it: a real solver against its exact run, and reuse after new data.

See docs/few-runs.md. The first part needs CalculiX, and the second the lynx-hare counts.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np

import subsim_ray as ss
from benchmarks import exact_likelihood
from benchmarks.few_calls_problems import Case
from benchmarks.problems import ROOT
from benchmarks.tables import markdown
from subsim_ray.study.loading import load_study

HEADER = ["case", "right", "sound", "runs", "worst mean, in sd", "worst sd", "worst log evidence"]


def reference(exact: ss.Result) -> Case:
    found = exact.moments
    print(f"The exact run took {exact.n_simulations:,} runs, for an ESS of {found.ess.min():,.0f}.")
    return Case(exact.problem, 0, found.mean, found.sd, exact.log_evidence)


def row(name: str, case: Case, results: list[ss.Result]) -> list[str]:
    means, sds = np.abs([case.errors(r.values, r.weights) for r in results]).max(axis=(0, 2))
    calls = [result.n_simulations for result in results]
    right = sum(case.is_right(r.values, r.weights, r.log_evidence) for r in results)
    return [
        name,
        f"{right} of {len(calls)}",
        str(sum(result.verdict.grade == "sound" for result in results)),
        f"{min(calls)} to {max(calls)}",
        f"{means:.3f}",
        f"{sds:.1%}",
        f"{max(abs(result.log_evidence - case.log_evidence) for result in results):.3f}",
    ]


def cantilever(runs: int) -> list[str]:
    """The example as it stands, on Ray."""
    study = load_study(ROOT / "examples" / "cantilever")
    with ss.local_ray(2):
        case = reference(study.run(emulate=False, max_simulations=2000, run_dir=None))
        return row("cantilever", case, [study.run(seed=seed, run_dir=None) for seed in range(runs)])


def new_counts(path: Path, runs: int) -> list[str]:
    """Four of the 42 counts are changed by 20% to 40%, and the first run is reused."""
    before = exact_likelihood.lynx_hare(path).problem
    counts = before.observed.copy()
    counts[[3, 8, 13, 18], [0, 1, 0, 1]] *= [1.4, 0.7, 0.8, 1.3]
    after, results = before.with_observed(counts), []
    case = reference(ss.sample(after, max_simulations=15_000, seed=0, backend="serial"))
    for seed in range(runs):
        options = {"emulate": True, "seed": seed, "backend": "serial"}
        first = ss.sample(before, max_simulations=500, **options)
        results.append(ss.sample(after, reuse=first, max_simulations=100, **options))
    shift = np.abs(case.errors(first.values, first.weights)[0]).max()
    print(f"The new counts move a mean by {shift:.2f} sd.")
    return row("lynx-hare, reused", case, results)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cantilever", action="store_true", help="run the CalculiX example")
    parser.add_argument("--lynx-hare", type=Path, help="the counts; without them, it is left out")
    parser.add_argument("--runs", type=int, default=10)
    options = parser.parse_args()
    warnings.simplefilter("ignore", ss.ResultWarning)
    rows = [cantilever(options.runs)] if options.cantilever else []
    rows += [new_counts(options.lynx_hare, options.runs)] if options.lynx_hare else []
    print(markdown(HEADER, rows))


if __name__ == "__main__":
    main()
