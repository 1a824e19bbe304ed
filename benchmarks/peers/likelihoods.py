"""Samplers that take a log-likelihood, on the problems of `benchmarks.few_calls`.

Each run is kept in benchmarks/out/peers as it ends, so the same command goes on after an
interruption. It needs a Python with PyVBMC and nautilus.
"""

import argparse
import importlib
import os
import subprocess
import time
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

import subsim_ray as ss
from benchmarks.paths import OUT
from benchmarks.problems.solvers import cases
from subsim_ray.model.types import Floats

PEERS = ("pyvbmc", "nautilus")


@dataclass
class Counted:
    """A problem's log-likelihood at normal scores. A round is a batch that could run at once."""

    problem: ss.Problem
    calls: int = 0
    rounds: int = 0

    def __call__(self, scores: Floats) -> Floats:
        self.calls, self.rounds = self.calls + len(scores), self.rounds + 1
        problem, rng = self.problem, np.random.default_rng(0)
        values = problem.prior.values(scores)
        outputs = [problem.simulate(problem.prior.layout.params(row), rng) for row in values]
        return -np.array(
            [problem.score(*pair).distance for pair in zip(outputs, values, strict=True)]
        )


@dataclass(frozen=True)
class Posterior:
    """What a peer found, in normal scores. `warned` is whether it said that it fell short."""

    scores: Floats
    weights: Floats
    log_evidence: float
    warned: bool


@dataclass(frozen=True)
class PeerRun:
    """One that ended in an error has no samples."""

    values: Floats
    weights: Floats
    log_evidence: float
    warned: bool
    calls: int
    rounds: int
    seconds: float
    """Of processor time."""


def path_of(case: str, peer: str, seed: int) -> Path:
    return OUT / "peers" / f"{case}.{peer}.{seed}.npz"


def kept(case: str, peer: str, runs: int) -> list[PeerRun]:
    """Those of the first `runs` seeds that are on disk."""
    paths = [path for seed in range(runs) if (path := path_of(case, peer, seed)).exists()]
    return [PeerRun(**{name: a[()] for name, a in np.load(path).items()}) for path in paths]


def complete(python: str, data: Path, case: str, runs: int) -> None:
    """Have another Python make the runs that are missing."""
    env = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    for peer in PEERS:
        command = [python, "-W", "ignore", "-m", __name__, str(data), case, peer, str(runs)]
        subprocess.run(command, env=env, check=True)


def run(problem: ss.Problem, peer: str, seed: int) -> PeerRun:
    module = importlib.import_module(f"benchmarks.peers.with_{peer}")
    counted, start = Counted(problem), time.process_time()
    dimension = problem.prior.dimension
    try:
        found: Posterior = module.run(counted, dimension, seed)
    except np.linalg.LinAlgError:  # PyVBMC's Gaussian process may break down.
        found = Posterior(np.zeros((0, dimension)), np.zeros(0), np.nan, warned=True)
    answer = problem.prior.values(found.scores), found.weights, found.log_evidence, found.warned
    return PeerRun(*answer, counted.calls, counted.rounds, time.process_time() - start)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of the problems' data")
    parser.add_argument("case")
    parser.add_argument("peer", choices=PEERS)
    parser.add_argument("runs", type=int)
    options = parser.parse_args()
    problem = cases(options.data)[options.case]().problem
    for seed in range(options.runs):
        if not (path := path_of(options.case, options.peer, seed)).exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            unfinished = path.with_suffix(".unfinished.npz")
            np.savez(unfinished, **asdict(run(problem, options.peer, seed)))
            unfinished.rename(path)


if __name__ == "__main__":
    main()
