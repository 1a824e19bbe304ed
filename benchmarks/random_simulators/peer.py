"""The `sbi` package's sequential neural likelihood beside ours, by C2ST and processor time.

    python3 -m venv .venv-sbi
    .venv-sbi/bin/pip install sbi==0.28.0 cloudpickle
    .venv-sbi/bin/python -m benchmarks.random_simulators.peer --data FOLDER
    python -m benchmarks.random_simulators.peer --data FOLDER --score

Our columns are those that `benchmarks.random_simulators.sbibm` has left in the same --out. The peer
has one thread, its default MAF and training, and sbibm's 10 rounds and 100 slice-sampling chains.
To save time, the chains discard 50 steps and keep every fifth, where sbibm's discard 250 and keep
every tenth. They start afresh in each round, by the package's default resampling.
"""

import argparse
import time
from pathlib import Path

from benchmarks.problems.sbibm import TASKS
from benchmarks.random_simulators import records, scoring
from benchmarks.random_simulators.records import Row
from benchmarks.tables import markdown

BOXED = ["two_moons", "gaussian_mixture", "slcp"]
"""Tasks with a uniform prior, which is the only kind that is handed to the peer."""


def measure(options: argparse.Namespace, task: str, budget: int, observation: int) -> Row:
    from benchmarks.peers import with_sbi

    problem, start = TASKS[task].problem(options.data, observation), time.process_time()
    draws, training = with_sbi.run(problem, budget, scoring.DRAWS, seed=observation)
    seconds = time.process_time() - start
    return {"draws": scoring.save(options.out, draws), "seconds": seconds, "training": training}


def table(folder: Path, rows: list[Row]) -> str:
    names = "task", "budget", "observation"
    ours = records.grouped(records.read(folder / "sbibm.jsonl"), *names)
    lines = []
    for key, (peer, *_) in records.grouped(rows, *names).items():
        for method, row in [("sbi", peer), *(("ours", own) for own in ours.get(key, []))]:
            (score,), classifier = scoring.best_scores(folder, [row])
            training = f"{row['training']:.0f}" if "training" in row else ""
            lines.append(
                [*key, method, f"{score:.3f}", classifier, f"{row['seconds']:.0f}", training]
            )
    return markdown([*names, "method", "C2ST", "classifier", "seconds", "of them training"], lines)


def main() -> None:
    parser = records.new_parser(__doc__)
    scoring.add_options(parser, BOXED, observations=[1])
    options = parser.parse_args()
    rows = scoring.run_or_score(options.out / "peer.jsonl", options, measure)
    print("", table(options.out, rows), sep="\n")


if __name__ == "__main__":
    main()
