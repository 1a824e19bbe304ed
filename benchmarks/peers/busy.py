"""How busy pyABC and ELFI keep their workers, and what pyABC costs per simulation.

    python -m benchmarks.peers.busy --peer elfi --workers 16 --mean 0.1 --sigma 0.5
    python -m benchmarks.peers.busy --peer pyabc --cost

Each prints one line of JSON. `busy` is the share of the workers' time spent in the simulator,
from the start of the first call until the peer returns, so start-up is not charged. `kept`
leaves out the calls that the peer started in advance and threw away when a generation was full.
"""

import argparse
import json
import logging
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

# Four generations, as many barriers as three levels and their prior sample.
TOLERANCES = [0.62, 0.33, 0.2, 0.13]
NOISE = 0.05
CALLS_PER_PARTICLE = {"pyabc": 12.5, "elfi": 19.5}

Kept = Callable[[np.ndarray], np.ndarray]
"""Picks from the log, whose rows are (start, end, a), the calls that a peer made use of."""


def distance_at(a: float, b: float, rng: np.random.Generator) -> float:
    return float(np.hypot(*(np.array([a, b]) + NOISE * rng.standard_normal(2))))


@dataclass(frozen=True)
class Sleeper:
    """A simulator that takes a lognormal time and logs when it began and ended."""

    log: Path
    mean: float
    sigma: float

    def __call__(self, a: float, b: float) -> float:
        start = time.time()
        rng = np.random.default_rng()
        time.sleep(self.mean * rng.lognormal(-(self.sigma**2) / 2, self.sigma))
        distance = distance_at(a, b, rng)
        # One short appending write, so lines from several processes do not mix.
        with self.log.open("a") as file:
            file.write(f"{start!r} {time.time()!r} {float(a)!r}\n")
        return distance

    def batch(self, a: np.ndarray, b: np.ndarray, **_: Any) -> np.ndarray:
        return np.array([self(*row) for row in zip(a, b, strict=True)])


def prepare_pyabc(simulate: Callable[[float, float], float], size: int, workers: int) -> Any:
    import pyabc

    logging.getLogger("ABC").setLevel(logging.ERROR)
    for name in ("ABC.Sampler", "ABC.History"):
        logging.getLogger(name).setLevel(logging.ERROR)
    many = workers > 1
    abc = pyabc.ABCSMC(
        lambda params: {"distance": simulate(params["a"], params["b"])},
        pyabc.Distribution(a=pyabc.RV("uniform", -1, 2), b=pyabc.RV("uniform", -1, 2)),
        lambda simulated, _: simulated["distance"],
        population_size=size,
        eps=pyabc.ListEpsilon(TOLERANCES),
        sampler=pyabc.MulticoreEvalParallelSampler(workers) if many else pyabc.SingleCoreSampler(),
    )
    abc.new("sqlite://", {"distance": 0.0})
    return abc


def run_pyabc(sleeper: Sleeper, size: int, workers: int) -> tuple[float, Kept]:
    history = prepare_pyabc(sleeper, size, workers).run(max_nr_populations=len(TOLERANCES))
    returned = time.time()

    def kept(log: np.ndarray) -> np.ndarray:
        # A generation keeps its first `size` hits in order of start: later starts are surplus.
        used = np.ones(len(log), dtype=bool)
        ends = history.get_all_populations().set_index("t")["population_end_time"]
        for t in range(len(TOLERANCES)):
            particles = history.get_distribution(t=t)[0]["a"].to_numpy()
            last = log[np.isin(log[:, 2], particles), 0].max()
            used &= (log[:, 0] <= last) | (log[:, 0] > ends[t].to_pydatetime().timestamp())
        return used

    return returned, kept


def first_column(values: np.ndarray, **_: Any) -> np.ndarray:
    return np.ravel(values)


def run_elfi(sleeper: Sleeper, size: int, workers: int, ahead: float) -> tuple[float, Kept]:
    import elfi
    from elfi.clients.multiprocessing import Client

    consumed: list[float] = []

    class Watched(elfi.SMC):
        def update(self, batch: dict[str, np.ndarray], batch_index: int) -> None:
            consumed.extend(batch["a"])
            super().update(batch, batch_index)

    client = Client(workers)
    elfi.set_client(client)
    a, b = (elfi.Prior("uniform", -1, 2, name=name) for name in "ab")
    output = elfi.Simulator(sleeper.batch, a, b, observed=np.zeros(1), name="output")
    distance = elfi.Discrepancy(first_column, output, name="distance")
    # ELFI takes results in order, so with its default of one batch a worker, one slow call
    # idles all the others.
    sampler = Watched(distance, batch_size=1, max_parallel_batches=round(ahead * workers))
    sampler.sample(size, thresholds=TOLERANCES, bar=False)
    returned = time.time()
    client.pool.close()
    client.pool.join()
    return returned, lambda log: np.isin(log[:, 2], consumed)


def shares(log: np.ndarray, used: np.ndarray, returned: float, workers: int) -> dict[str, float]:
    """The shares of the workers' time spent on all calls, and on those marked `used`."""
    seconds = returned - log[:, 0].min()
    spent = np.diff(np.minimum(log[:, :2], returned), axis=1).ravel()
    return {
        "calls": len(log),
        "kept_calls": int(used.sum()),
        "seconds": seconds,
        "busy": spent.sum() / (workers * seconds),
        "kept": spent[used].sum() / (workers * seconds),
    }


def measure_busy(options: argparse.Namespace, size: int) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        sleeper = Sleeper(Path(folder, "stamps"), options.mean, options.sigma)
        if options.peer == "pyabc":
            returned, kept = run_pyabc(sleeper, size, options.workers)
        else:
            returned, kept = run_elfi(sleeper, size, options.workers, options.ahead)
        log = np.loadtxt(sleeper.log)
    return {"workers": options.workers, **shares(log, kept(log), returned, options.workers)}


def measure_cost(size: int) -> dict[str, float]:
    """pyABC's time per call on one core, less that of the simulator."""
    rng = np.random.default_rng(0)
    abc = prepare_pyabc(lambda a, b: distance_at(a, b, rng), size, workers=1)
    start = time.perf_counter()
    calls = abc.run(max_nr_populations=len(TOLERANCES)).total_nr_simulations
    middle = time.perf_counter()
    for _ in range(calls):
        distance_at(0.0, 0.0, rng)
    beyond = (middle - start) - (time.perf_counter() - middle)
    return {"calls": calls, "ms_per_call": 1e3 * beyond / calls}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--peer", choices=sorted(CALLS_PER_PARTICLE), required=True)
    parser.add_argument("--workers", type=int, default=16)
    parser.add_argument("--mean", type=float, default=0.1, help="seconds per call")
    parser.add_argument("--sigma", type=float, default=0.5, help="sd of the log of that time")
    parser.add_argument("--calls", type=int, default=3000, help="roughly how many to make")
    parser.add_argument("--ahead", type=float, default=5, help="ELFI's batches per worker")
    parser.add_argument("--cost", action="store_true", help="pyABC's cost per call on one core")
    options = parser.parse_args()
    if options.cost and options.peer != "pyabc":
        parser.error("--cost is for --peer pyabc")
    size = max(10, round(options.calls / CALLS_PER_PARTICLE[options.peer]))
    figures = measure_cost(size) if options.cost else measure_busy(options, size)
    print(json.dumps({"peer": options.peer, **figures}))


if __name__ == "__main__":
    main()
