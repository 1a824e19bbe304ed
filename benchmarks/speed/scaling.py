"""How busy the workers are kept: on Ray beside pyABC and ELFI, and beyond on a simulated clock."""

import argparse
import json
import subprocess
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

import subsim_ray as ss
from benchmarks.peers.busy import distance_at
from benchmarks.problems.abc import MA2
from benchmarks.problems.solvers import cases
from benchmarks.speed.clock import Times, clocked
from benchmarks.tables import markdown

WORKERS, MEAN, CALLS = 16, 0.2, 4000
REFINED = {"refine": True, "max_simulations": CALLS, "tolerance": 0.03}
SLOW = Times(60.0, 0.5)
CALLS_A_WORKER = 100


def sleeping(mean: float, sigma: float) -> ss.Problem:
    def simulate(params: dict[str, float], rng: np.random.Generator) -> float:
        time.sleep(mean * rng.lognormal(-(sigma**2) / 2, sigma))
        return distance_at(params["a"], params["b"], rng)

    return ss.Problem({name: stats.uniform(-1, 2) for name in "ab"}, simulate, 0.0)


def measure(problem: ss.Problem, **options: Any) -> tuple[float, ss.Result]:
    """The busy share from the first call's start until `sample` returns, with the journal on."""
    with tempfile.TemporaryDirectory() as folder:
        result = ss.sample(problem, run_dir=folder, progress=False, **options)
        wall = time.time() - result.simulations["started"].min()
    return result.simulations["seconds"].sum() / (WORKERS * wall), result


def warm() -> None:
    """Run until every worker has imported what it needs."""
    for _ in range(10):
        _, result = measure(sleeping(MEAN, 0.5), n_samples=10 * WORKERS, max_levels=0)
        if len(set(result.simulations["worker"])) >= WORKERS:
            return


def beside_peers(options: argparse.Namespace) -> str:
    rows = []
    with ss.local_ray(WORKERS):
        warm()
        for sigma, parallel in [(1.0, WORKERS), (0.5, WORKERS), (1.0, 1)]:
            settings = {**REFINED, "parallel": parallel, "seed": options.seed}
            busy, result = measure(sleeping(MEAN, sigma), **settings)
            times, instant = Times(MEAN, sigma), sleeping(0, sigma)
            model = clocked(times, WORKERS, instant, options.seed, **settings)[2]
            name = f"subsim_ray, parallel={parallel}"
            rows.append([name, sigma, result.n_simulations, f"{busy:.1%}", f"{model:.1%}"])
    for peer in ("pyabc", "elfi") if options.peer_python else ():
        for sigma in (1.0, 0.5):
            command = [options.peer_python, "-W", "ignore", "-m", "benchmarks.peers.busy"]
            command += [f"--peer={peer}", f"--mean={MEAN}", f"--sigma={sigma}", f"--calls={CALLS}"]
            found = json.loads(subprocess.check_output(command).splitlines()[-1])
            busy = f"{found['busy']:.1%} ({found['kept']:.1%} on calls that it uses)"
            rows.append([peer, sigma, found["calls"], busy, ""])
    return markdown([f"{WORKERS} workers", "σ", "calls", "busy", "simulated clock"], rows)


def large_clusters(options: argparse.Namespace) -> str:
    """MA(2). The effective sizes are those that the runs state, on average over the parameters."""
    rows = []
    for workers, runs in [(200, 5), (1000, 2)]:
        budget = CALLS_A_WORKER * workers
        for parallel in (1, workers):
            settings = {"refine": True, "max_simulations": budget, "tolerance": MA2.tolerance}
            found = [
                clocked(SLOW, workers, MA2.problem(), parallel=parallel, seed=n, **settings)
                for n in range(options.seed, options.seed + runs)
            ]
            rates = [1000 * result.moments.ess.mean() / budget for result, _, _ in found]
            hours, busy = np.mean([run[1] for run in found]) / 3600, [run[2] for run in found]
            shares = f"{np.mean(busy):.0%} (least {min(busy):.0%})"
            rate = f"{np.mean(rates):.1f} ± {stats.sem(rates):.1f}"
            rows.append([workers, parallel, runs, shares, f"{hours:.1f}", rate])
    return markdown(["workers", "parallel", "runs", "busy", "hours", "ESS per 1,000 calls"], rows)


def emulated(options: argparse.Namespace) -> str:
    name = "lynx-hare" if options.data else "influenza"
    case, rows = cases(options.data or Path())[name](), []
    for workers, parallel in [(1, 1), (16, 16), (64, 64), (64, 1)]:
        found = [
            clocked(SLOW, workers, case.problem, emulate=True, parallel=parallel, seed=n)
            for n in range(options.seed, options.seed + 5)
        ]
        calls = np.median([result.n_simulations for result, _, _ in found])
        confirmed = sum(result.stop_reason == "confirmed" for result, _, _ in found)
        minutes, busy = np.median([run[1:] for run in found], axis=0) / [60, 1]
        figures = f"{calls:.0f}", f"{minutes:.0f}", f"{busy:.0%}", f"{confirmed} of {len(found)}"
        rows.append([workers, parallel, *figures])
    return markdown([f"{name}: workers", "parallel", "calls", "minutes", "busy", "confirmed"], rows)


PARTS = {"peers": beside_peers, "clusters": large_clusters, "emulated": emulated}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer-python", help="a Python that has pyabc and elfi")
    parser.add_argument("--data", type=Path, help="as for benchmarks.few_calls, for lynx-hare")
    parser.add_argument("--only", choices=PARTS)
    parser.add_argument("--seed", type=int, default=1, help="the first")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for name, part in PARTS.items():
        if options.only in (None, name):
            print(part(options), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
