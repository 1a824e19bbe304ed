"""C2ST on six sbibm tasks, with the same call and the same defaults for all.

    python -m benchmarks.efficiency.sbibm --data FOLDER

FOLDER holds TASK/N/observation.csv and TASK/N/reference_posterior_samples.csv.bz2 for each
observation N. The `sbibm/tasks` folder of github.com/sbi-benchmark/sbibm will do as it is.
"""

import argparse
import json
import time
from pathlib import Path
from typing import Any

import numpy as np

import subsim_ray as ss
from benchmarks.c2st import c2st
from benchmarks.problems.sbibm import TASKS
from subsim_ray.model.types import Floats

SIMULATIONS = 10_000
MARGIN = 0.03
PUBLISHED = {
    "two_moons": (0.707, 0.554),
    "gaussian_mixture": (0.722, 0.551),
    "gaussian_linear": (0.829, 0.536),
    "sir": (0.626, 0.561),
    "slcp": (0.969, 0.713),
    "lotka_volterra": (0.996, 0.738),
}
"""The mean C2ST at 10,000 simulations of SMC-ABC, and of the best neural method."""


def read(data: Path, name: str, observation: int) -> tuple[ss.Problem, Floats]:
    """The problem as ABC is given it, and the reference draws."""
    problem = TASKS[name].problem(data, observation)
    if name == "lotka_volterra":
        problem.summary = np.log
    return problem, TASKS[name].reference(data, observation)


def measure(name: str, observation: int, options: argparse.Namespace) -> dict[str, Any]:
    problem, reference = read(options.data, name, observation)
    seed = options.seed + observation
    result = ss.sample(
        problem,
        refine=True,
        max_simulations=SIMULATIONS,
        seed=seed,
        backend="serial",
        progress=False,
    )
    started = time.process_time()
    final = result if options.unadjusted else result.adjusted()
    draws = final.draw(len(reference), seed)["theta"]
    seconds = time.process_time() - started
    return {
        "task": name,
        "observation": observation,
        "simulations": result.n_simulations,
        "form": getattr(final, "form", "not tried"),
        "fit_seconds": round(seconds, 1),
        "c2st": round(c2st(reference, draws, options.jobs), 4),
    }


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--data", type=Path, required=True, metavar="FOLDER")
    parser.add_argument("--tasks", nargs="+", choices=list(PUBLISHED), default=list(PUBLISHED))
    parser.add_argument("--observations", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1, help="folds of the C2ST to run at once")
    parser.add_argument("--unadjusted", action="store_true", help="leave out adjusted()")
    parser.add_argument("--out", type=Path, default=Path("benchmarks/out/sbibm.json"))
    options = parser.parse_args()
    options.out.parent.mkdir(parents=True, exist_ok=True)
    rows = []
    for name in options.tasks:
        for observation in options.observations:
            rows.append(measure(name, observation, options))
            print(json.dumps(rows[-1]), flush=True)
            options.out.write_text(json.dumps(rows, indent=1))
    print(f"\n| task | C2ST | SMC-ABC | best neural | below SMC-ABC | neural + {MARGIN} or less |")
    print("|---|---|---|---|---|---|")
    for name in options.tasks:
        smc_abc, best_neural = PUBLISHED[name]
        mean = np.mean([row["c2st"] for row in rows if row["task"] == name])
        print(
            f"| {name} | {mean:.3f} | {smc_abc} | {best_neural} "
            f"| {mean < smc_abc} | {mean <= best_neural + MARGIN} |"
        )


if __name__ == "__main__":
    main()
