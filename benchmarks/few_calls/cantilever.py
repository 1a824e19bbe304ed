"""The CalculiX example as it stands, emulated on Ray, against its exact run."""

import argparse

import numpy as np

import subsim_ray as ss
from benchmarks.paths import ROOT
from benchmarks.problems.solvers import Case
from benchmarks.tables import markdown
from subsim_ray.study.loading import load_study


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=10)
    runs, study = parser.parse_args().runs, load_study(ROOT / "examples" / "cantilever")
    with ss.local_ray(2):
        exact = study.run(emulate=False, max_simulations=2000, run_dir=None)
        results = [study.run(seed=seed, run_dir=None) for seed in range(runs)]
    case = Case(exact.problem, 0, exact.moments.mean, exact.moments.sd, exact.log_evidence)
    means, sds = np.abs([case.errors(r.values, r.weights) for r in results]).max(axis=(0, 2))
    evidence = max(abs(result.log_evidence - exact.log_evidence) for result in results)
    calls = [result.n_simulations for result in results]
    figures = {
        "the exact run's least ESS": f"{exact.moments.ess.min():,.0f}",
        "right": sum(case.is_right(r.values, r.weights, r.log_evidence) for r in results),
        "sound": sum(result.verdict.grade == "sound" for result in results),
        "calls": f"{min(calls)} to {max(calls)}",
        "worst mean, in sd": f"{means:.3f}",
        "worst sd": f"{sds:.1%}",
        "worst log evidence": f"{evidence:.3f}",
    }
    print(markdown([f"of {runs} seeds", ""], figures.items()))


if __name__ == "__main__":
    main()
