"""Seeded runs of one contender on one case, kept on disk as each ends.

`beside_peers` starts this module in the Python that has the contender installed.
"""

import argparse
import importlib
import json
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.paths import OUT
from benchmarks.peers.schedules import SCHEDULES
from benchmarks.problems.abc import CASES, Case, moments

OURS = ("plain", "refined", "overlapped")
PEERS = tuple(SCHEDULES["ma2"])

Trial = dict[str, Any]


def path_of(case: str, contender: str) -> Path:
    """Where the runs are kept. Other settings get another file."""
    settings = (CASES[case].tolerance, CASES[case].budget, SCHEDULES[case].get(contender))
    return OUT / "efficiency" / f"{case}.{contender}.{zlib.crc32(repr(settings).encode()):08x}"


def read(path: Path) -> list[Trial]:
    """The runs so far, in order of seed. A line that a kill cut short is left out."""
    lines = path.read_text().splitlines(keepends=True) if path.exists() else []
    return [json.loads(line) for line in lines if line.endswith("\n")]


def run_ours(case: Case, contender: str, seed: int) -> Trial:
    options = {} if contender == "plain" else {"refine": True, "max_simulations": case.budget}
    if contender == "overlapped":  # With 100 calls for each worker.
        options["parallel"] = case.budget // 100
    result = case.sample(seed, tolerance=case.tolerance, **options)
    return {
        "calls": result.n_simulations,
        "mean": [result.mean[name] for name in case.prior],
        "se": [result.mcse[name] for name in case.prior],
        "tolerance": result.tolerance,
        "log_evidence": result.log_evidence,
        "log_evidence_se": result.log_evidence_se,
    }


def run_peer(case: str, contender: str, seed: int) -> Trial:
    peer = importlib.import_module(f"benchmarks.peers.with_{contender.partition('-')[0]}")
    population = peer.run(CASES[case], SCHEDULES[case][contender], seed)
    mean, sd = moments(population.rows, population.weights)
    # Neither peer states an error. A user would take it from the weights' ESS, which pyABC logs.
    se = sd * np.linalg.norm(population.weights)
    return {"calls": int(population.calls), "mean": mean.tolist(), "se": se.tolist()}


def extend(case: str, contender: str, runs: int) -> None:
    """Make the runs that are still missing."""
    path = path_of(case, contender)
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a+b") as file:
        file.truncate(path.read_bytes().rfind(b"\n") + 1)
        for seed in range(len(read(path)), runs):
            if contender in OURS:
                trial = run_ours(CASES[case], contender, seed)
            else:
                trial = run_peer(case, contender, seed)
            file.write(json.dumps({"seed": seed, **trial}).encode() + b"\n")
            file.flush()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=CASES)
    parser.add_argument("contender", choices=OURS + PEERS)
    parser.add_argument("runs", type=int)
    options = parser.parse_args()
    extend(options.case, options.contender, options.runs)


if __name__ == "__main__":
    main()
