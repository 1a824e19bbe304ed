"""Whether the verdict is true: no wrong answer without a warning, and few needless warnings."""

import argparse
import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import subsim_ray as ss
from benchmarks.problems.graded import DEVELOPED_ON, HELD_OUT, Case
from benchmarks.tables import markdown

# Whether the noise is stated as a model, and the options at each budget.
METHODS: dict[str, tuple[bool, list[dict[str, Any]]]] = {
    "plain": (False, [{"n_samples": 300}, {"n_samples": 1000}]),
    "refined": (False, [{"refine": True, "max_simulations": n} for n in (1000, 4000)]),
    "noise": (True, [{"max_simulations": n} for n in (500, 2000)]),
    "emulated": (True, [{"emulate": True, "max_simulations": n} for n in (80, 400)]),
}
WRONG = 4.0


def judge(case: Case, method: str, options: dict[str, Any], seed: int) -> dict[str, Any]:
    """One run's misses of the means and of the log evidence, in its own stated errors."""
    exact = METHODS[method][0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = ss.sample(case.problem(exact), seed=seed, backend="serial", **options)
    truth = case.answer(None if exact else result.tolerance)
    misses = np.append(result.moments.mean - truth.mean, result.log_evidence - truth.log_evidence)
    # The grid's own error is about 0.002 sd, and as much in the log evidence.
    errors = np.append(result.moments.error, result.log_evidence_se)
    scores = np.abs(misses) / np.hypot(errors, 0.002 * np.append(truth.sd, 1))
    return {
        "scores": np.nan_to_num(scores, nan=1e9).tolist(),
        "warnings": [text[:70] for text in result.warnings],
        "calls": result.n_simulations,
    }


def table(runs: list[dict[str, Any]], cases: dict[str, Case]) -> str:
    rows = []
    for method in [*METHODS, "all"]:
        own = [run for run in runs if run["case"] in cases and method in (run["method"], "all")]
        wrong = np.array([max(r["scores"]) > WRONG or cases[r["case"]].misfit for r in own], bool)
        warned = np.array([bool(run["warnings"]) for run in own], bool)
        easy = np.array([not cases[run["case"]].hard for run in own], bool)
        quiet = [run["scores"] for run in own if not run["warnings"]]
        means, evidences = [s for run in quiet for s in run[:-1]], [run[-1] for run in quiet]
        rows.append(
            [
                method,
                len(own),
                _share(wrong),
                _share(wrong[~warned]),
                _share(warned[easy & ~wrong]),
                *(f"{np.mean(np.array(s) < 1.96):.0%}" if s else "" for s in (means, evidences)),
            ]
        )
    header = ["method", "runs", "wrong", "wrong, of those without a warning"]
    header += ["in doubt, of the right on easy problems", "means covered", "evidence covered"]
    return markdown(header, rows)


def _share(flags: np.ndarray) -> str:
    return f"{flags.sum()} of {len(flags)} ({flags.mean():.1%})" if len(flags) else ""


def main() -> None:
    everything = DEVELOPED_ON | HELD_OUT
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--cases", nargs="+", choices=everything, default=list(everything))
    parser.add_argument("--out", type=Path, default=Path("benchmarks/out/verdicts.jsonl"))
    options = parser.parse_args()
    options.out.parent.mkdir(parents=True, exist_ok=True)
    options.out.touch()
    runs = [json.loads(line) for line in options.out.read_text().splitlines()]
    done = {(run["case"], run["method"], run["budget"], run["seed"]) for run in runs}
    for name in options.cases:
        for method in options.methods:
            for budget, settings in enumerate(METHODS[method][1]):
                for seed in range(options.seeds):
                    if (name, method, budget, seed) not in done:
                        run = {"case": name, "method": method, "budget": budget, "seed": seed}
                        runs.append(run | judge(everything[name], method, settings, seed))
                        with options.out.open("a") as file:
                            print(json.dumps(runs[-1]), file=file)
    for title, cases in (("Developed on", DEVELOPED_ON), ("Held out", HELD_OUT)):
        print(f"{title}:\n\n{table(runs, cases)}\n")


if __name__ == "__main__":
    main()
