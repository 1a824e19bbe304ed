"""How busy the workers are kept: beside pyABC and ELFI, from 1 to 32 of them, and beyond."""

import argparse
import json
import subprocess
import tempfile
import time
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats

import subsim_ray as ss
from benchmarks.peers.busy import distance_at
from benchmarks.schedule import Costs, busy_share, samples_needed
from benchmarks.tables import markdown

MEAN, SIGMA = 0.1, 0.5


def sleeping(mean: float) -> ss.Problem:
    def simulate(params: dict[str, float], rng: np.random.Generator) -> float:
        time.sleep(mean * rng.lognormal(-(SIGMA**2) / 2, SIGMA))
        return distance_at(params["a"], params["b"], rng)

    return ss.Problem({name: stats.uniform(-1, 2) for name in "ab"}, simulate, 0.0)


def measure(slots: int, mean: float = MEAN, **options: Any) -> tuple[float, ss.Result]:
    """The busy share from the first call's start until `sample` returns, with the journal on."""
    with tempfile.TemporaryDirectory() as folder:
        result = ss.sample(sleeping(mean), seed=1, run_dir=folder, progress=False, **options)
        wall = time.time() - result.simulations["started"].min()
    return result.simulations["seconds"].sum() / (slots * wall), result


def warm(workers: int) -> None:
    """Run until every worker has imported what it needs."""
    for _ in range(10):
        _, result = measure(workers, n_samples=10 * workers, max_levels=0)
        if len(set(result.simulations["worker"])) >= workers:
            return


def beside_peers(peer_python: str | None) -> str:
    with ss.local_ray(16):
        warm(16)
        plain, plain_run = measure(16, n_samples=1000, max_levels=3)
        refined, refined_run = measure(16, refine=True, max_simulations=6000, tolerance=0.03)
    ideal = busy_share(Costs(MEAN, SIGMA), 16, 1000, 3)
    rows = [
        ["ideal schedule of the levels", "", f"{ideal:.1%}", ""],
        ["subsim_ray, levels", plain_run.n_simulations, f"{plain:.1%}", f"{plain:.1%}"],
        ["subsim_ray, refine=True", refined_run.n_simulations, f"{refined:.1%}", f"{refined:.1%}"],
    ]
    for peer in ("pyabc", "elfi") if peer_python else ():
        command = [str(peer_python), "-W", "ignore", "-m", "benchmarks.peers.busy", "--peer", peer]
        found = json.loads(subprocess.check_output(command).splitlines()[-1])
        rows.append([peer, found["calls"], f"{found['busy']:.1%}", f"{found['kept']:.1%}"])
    return markdown(["16 workers", "calls", "busy", "busy with calls that are used"], rows)


def fitted_costs(alone: ss.Result, instant: ss.Result) -> Costs:
    """The model's costs, from a run on one worker and one whose simulator takes no time."""
    own = alone.simulations["stage"] == 1
    start, seconds = alone.simulations["started"][own], alone.simulations["seconds"][own]
    idle = np.max(start + seconds) - start.min() - seconds.sum()
    between_tasks = float(idle / alone.levels[0].n_chains)
    start, level = instant.simulations["started"], instant.simulations["stage"] == 1
    driver = float(np.ptp(start[level]) / instant.levels[0].n_chains)
    pause = float(start[level].min() - start[~level].max())
    return Costs(MEAN, SIGMA, max(between_tasks - driver, 0), driver, pause / len(instant.weights))


def speed_up() -> tuple[str, Costs]:
    sizes = {32: 1000, 16: 1000, 8: 1000, 4: 200, 2: 100, 1: 100}
    with ss.local_ray(32):
        warm(32)
        runs = {k: measure(k, n_samples=n, max_levels=1, workers=k) for k, n in sizes.items()}
    with ss.local_ray(2):
        warm(2)
        _, instant = measure(2, mean=0, n_samples=5000, max_levels=1)
    costs = fitted_costs(runs[1][1], instant)
    rows = [
        [k, sizes[k], f"{k * busy:.1f}", f"{busy:.1%}", f"{busy_share(costs, k, sizes[k], 1):.1%}"]
        for k, (busy, _) in sorted(runs.items())
    ]
    return markdown(["workers", "N", "speed-up", "busy", "model"], rows), costs


def predictions(costs: Costs) -> str:
    rows = []
    for mean in (0.1, 60.0):
        for workers in (200, 1000):
            slow = replace(costs, mean=mean)
            shares = [f"{busy_share(slow, workers, n, 3):.0%}" for n in (1000, 5 * workers)]
            needed = [samples_needed(slow, workers, 3, share) or "none" for share in (0.75, 0.9)]
            rows.append([f"{mean:g} s", workers, *shares, *needed])
    header = ["simulation", "workers", "busy at N = 1,000", "at one chain each"]
    return markdown([*header, "N for 75%", "N for 90%"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer-python", help="a Python that has pyabc and elfi")
    parser.add_argument("--only", choices=["peers", "speed-up"])
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.only != "speed-up":
        print(beside_peers(options.peer_python), end="\n\n", flush=True)
    if options.only != "peers":
        table, costs = speed_up()
        print(table, costs, predictions(costs), sep="\n\n")


if __name__ == "__main__":
    main()
