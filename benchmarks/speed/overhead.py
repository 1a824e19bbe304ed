"""The cost of a simulation beyond the simulator, and how time and memory grow with a run."""

import argparse
import json
import subprocess
import tempfile
import time
import tracemalloc
import warnings
from typing import Any

import numpy as np
import psutil
from scipy import stats

import subsim_ray as ss
from benchmarks.peers.busy import distance_at
from benchmarks.tables import markdown


def simulate(params: dict[str, float], rng: np.random.Generator) -> float:
    return distance_at(params["a"], params["b"], rng)


def run(folder: str, n_samples: int, levels: int = 4, **options: Any) -> tuple[float, int]:
    """Seconds and simulations of a run with its journal and checkpoints."""
    problem = ss.Problem({name: stats.uniform(-1, 2) for name in "ab"}, simulate, 0.0)
    options = {"seed": 1, "min_acceptance": 0, "progress": False, "run_dir": folder} | options
    start = time.perf_counter()
    result = ss.sample(problem, n_samples, max_levels=levels, **options)
    return time.perf_counter() - start, result.n_simulations


def bare_ms() -> float:
    rng, start = np.random.default_rng(0), time.perf_counter()
    for _ in range(10_000):
        simulate({"a": 0.1, "b": 0.2}, rng)
    return (time.perf_counter() - start) / 10


def ms_per_call(n_samples: int, backend: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        seconds, calls = run(folder, n_samples, backend=backend)
    return 1e3 * seconds / calls - bare_ms()


def peak_megabytes(n_samples: int) -> float:
    tracemalloc.start()
    with tempfile.TemporaryDirectory() as folder:
        run(folder, n_samples, backend="serial")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


class DriverMemory:
    """Follows the resident size of the driver actor, as a `progress` function."""

    def __init__(self) -> None:
        self.peak = 0
        self._driver: psutil.Process | None = None

    def __call__(self, progress: Any) -> None:
        if self._driver is None:
            family = psutil.Process().children(recursive=True)
            self._driver = next((p for p in family if p.name().startswith("ray::Driver")), None)
        if self._driver is not None:
            self.peak = max(self.peak, self._driver.memory_info().rss)


def large_run() -> list[list[str]]:
    memory = DriverMemory()
    with tempfile.TemporaryDirectory() as folder:
        seconds, calls = run(folder, 25_000, progress=memory)
        # Resumed in a level of its own, so that a journal is replayed as well.
        start, stop_at = time.perf_counter(), calls + 10_000

        def interrupt(progress: Any) -> None:
            if progress.n_simulations > stop_at:
                raise KeyboardInterrupt

        try:
            run(folder, 25_000, 5, progress=interrupt)
        except ss.Interrupted:
            stop_at, start = ss.load(folder).n_simulations, time.perf_counter()
        try:
            run(folder, 25_000, 5, progress=interrupt)
        except ss.Interrupted:
            first_new = np.sort(ss.load(folder).simulations["started"])[stop_at]
            resumed = first_new - (time.time() - (time.perf_counter() - start))
    return [
        ["simulations", f"{calls:,}"],
        ["ms each, beyond the simulator", f"{1e3 * seconds / calls - bare_ms():.2f}"],
        ["the driver's peak memory", f"{memory.peak / 1e6:.0f} MB"],
        [f"resume of {stop_at:,} in mid-level, to the first new simulation", f"{resumed:.1f} s"],
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer-python", help="a Python that has pyabc")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    sizes = (1000, 10_000)
    ms_per_call(100, "serial")
    found = {"serial, ms a call": [ms_per_call(n, "serial") for n in sizes]}
    found["serial, peak kB a sample"] = [1e3 * peak_megabytes(n) / n for n in sizes]
    with ss.local_ray():
        ms_per_call(100, "ray")
        found["Ray, ms a call"] = [ms_per_call(n, "ray") for n in sizes]
        large = large_run()
    rows = [[name, f"{a:.3f}", f"{b:.3f}", f"{b / a:.2f}"] for name, (a, b) in found.items()]
    print(markdown(["", "N = 1,000", "N = 10,000", "ratio"], rows), end="\n\n")
    print(markdown(["a large run on Ray", ""], large))
    if options.peer_python:
        command = [options.peer_python, "-m", "benchmarks.peers.busy", "--peer", "pyabc", "--cost"]
        theirs = json.loads(subprocess.check_output(command).splitlines()[-1])["ms_per_call"]
        serial, ray = (found[f"{name}, ms a call"][0] / theirs for name in ("serial", "Ray"))
        print(f"\npyABC on one core: {theirs:.2f} ms. Ours: {serial:.2f} of it, on Ray {ray:.2f}.")


if __name__ == "__main__":
    main()
