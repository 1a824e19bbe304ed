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
from benchmarks.problems.sbibm import TASKS
from subsim_ray.model.types import Floats

SIMULATIONS = 10_000
MARGIN = 0.03


def c2st(reference: Floats, draws: Floats, jobs: int) -> float:
    """A classifier's five-fold accuracy at telling the two apart, with sbibm's settings."""
    from sklearn.model_selection import KFold, cross_val_score
    from sklearn.neural_network import MLPClassifier

    data = (np.vstack([reference, draws]) - reference.mean(axis=0)) / reference.std(axis=0, ddof=1)
    labels = np.repeat([0, 1], [len(reference), len(draws)])
    width = 10 * reference.shape[1]
    classifier = MLPClassifier((width, width), max_iter=10_000, random_state=1)
    folds = KFold(5, shuffle=True, random_state=1)
    scores = cross_val_score(classifier, data.astype(np.float32), labels, cv=folds, n_jobs=jobs)
    return float(scores.mean())


def read(data: Path, task: str, observation: int) -> tuple[Floats, Floats]:
    """The observed data and the reference draws."""
    folder = data / task / "files" / f"num_observation_{observation}"
    if not folder.is_dir():
        folder = data / task / str(observation)
    if not folder.is_dir():
        raise SystemExit(f"There is no folder {folder}. See --help for what --data must hold.")
    observed, reference = (
        np.loadtxt(folder / name, delimiter=",", skiprows=1)
        for name in ("observation.csv", "reference_posterior_samples.csv.bz2")
    )
    return observed, reference


def measure(name: str, observation: int, options: argparse.Namespace) -> dict[str, Any]:
    task = TASKS[name]
    observed, reference = read(options.data, name, observation)
    problem = ss.Problem({"theta": task.prior}, task.simulator, observed, summary=task.summary)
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
    parser.add_argument("--tasks", nargs="+", choices=list(TASKS), default=list(TASKS))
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
        task, mean = TASKS[name], np.mean([row["c2st"] for row in rows if row["task"] == name])
        print(
            f"| {name} | {mean:.3f} | {task.smc_abc} | {task.best_neural} "
            f"| {mean < task.smc_abc} | {mean <= task.best_neural + MARGIN} |"
        )


if __name__ == "__main__":
    main()
