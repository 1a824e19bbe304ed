"""C2ST on all ten sbibm tasks, from their raw outputs and with nothing declared.

    python -m benchmarks.random_simulators.sbibm --data FOLDER
    python -m benchmarks.random_simulators.sbibm --data FOLDER --score

The first makes the runs and keeps their draws. The second makes no run, and scores the draws by
sbibm's own classifier, which needs scikit-learn. With --quick, which implies --score, a cheap
classifier stands in. benchmarks/problems/sbibm.py says what FOLDER holds.
"""

import argparse
import time
from pathlib import Path

import numpy as np

from benchmarks.problems.sbibm import TASKS
from benchmarks.random_simulators import records, scoring
from benchmarks.random_simulators.records import Row
from benchmarks.random_simulators.running import run
from benchmarks.tables import markdown


def measure(options: argparse.Namespace, task: str, budget: int, observation: int) -> Row:
    """One run, whose seed is the observation's number. Its seconds include the drawing."""
    result, row = run(TASKS[task].problem(options.data, observation), budget, observation)
    start = time.process_time()
    draws = result.draw(scoring.DRAWS, observation)["theta"]
    row["seconds"] += time.process_time() - start
    return {"draws": scoring.save(options.out, draws)} | row


def table(folder: Path, rows: list[Row]) -> str:
    header = ["budget", "task", "C2ST", "published", "ahead", "by observation", "classifier"]
    header += ["seconds", "slowest plan", "verdicts"]
    lines = []
    for (budget, task), runs in records.grouped(rows, "budget", "task").items():
        runs.sort(key=lambda row: row["observation"])
        scores, classifier = scoring.best_scores(folder, runs)
        mean, published = np.mean(scores), TASKS[task].published.get(budget)
        lines.append(
            [
                budget,
                task,
                f"{mean:.3f}",
                published or "",
                mean < published if published and np.isfinite(mean) else "",
                ", ".join(
                    f"{r['observation']}: {s:.3f}" for r, s in zip(runs, scores, strict=True)
                ),
                classifier,
                f"{np.mean([row['seconds'] for row in runs]):.1f}",
                f"{max(row['slowest_plan'] for row in runs):.1f}",
                ", ".join(row["grade"] for row in runs),
            ]
        )
    return markdown(header, lines)


def main() -> None:
    parser = records.new_parser(__doc__)
    scoring.add_options(parser, list(TASKS), observations=[1, 2, 3])
    options = parser.parse_args()
    rows = scoring.run_or_score(options.out / "sbibm.jsonl", options, measure)
    print("", table(options.out, rows), sep="\n")


if __name__ == "__main__":
    main()
