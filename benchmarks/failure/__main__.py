"""Failure probabilities by emulation and by plain levels, beside OpenTURNS and UQpy.

Each run adds a line to benchmarks/out/failure.jsonl, and is not made again. UQpy pins an older
NumPy, so run it from an environment of its own: `--methods "UQpy kriging"` does not import
subsim_ray.
"""

import argparse
import json
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from benchmarks.failure.peers import PEERS
from benchmarks.paths import OUT
from benchmarks.problems import limit_states
from benchmarks.problems.held_out_limit_states import HELD_OUT
from benchmarks.problems.limit_states import LimitState
from benchmarks.tables import markdown

GROUPS = limit_states.GROUPS | {"held out": HELD_OUT}
CASES = limit_states.CASES | HELD_OUT
HEADER = ["problems", "method", "runs", "calls", "rounds", "error", "covered", "warned", "silent"]
Record = dict[str, Any]


def ours(case: LimitState, seed: int, *, emulate: bool) -> Record:
    import subsim_ray as ss

    options: Record = {"seed": seed, "backend": "serial", "progress": False, "system": case.system}
    result = ss.failure_probability(
        case.performance, case.prior, 0, direction="below", emulate=emulate, **options
    )
    # A level's chains make four moves, one after another.
    rounds = len(set(zip(*(result.simulations[key] for key in ("stage", "step")), strict=True)))
    found = {"probability": result.probability, "interval": result.interval}
    return found | {"calls": result.n_simulations, "rounds": rounds, "warned": not result.reliable}


METHODS: dict[str, Callable[[LimitState, int], Record]] = {
    "emulated": partial(ours, emulate=True),
    "plain levels": partial(ours, emulate=False),
    **PEERS,
}


def row(records: list[Record]) -> list[str]:
    """Medians and counts. A silent run is over 20% off, outside its interval, and not warned of."""
    exact = np.array([CASES[record["case"]].probability for record in records])
    found, calls, rounds, warned, intervals = (
        np.array([record[key] for record in records])
        for key in ("probability", "calls", "rounds", "warned", "interval")
    )
    errors = np.nan_to_num(np.abs(found / exact - 1), nan=np.inf)
    covered = (intervals[:, 0] <= exact) & (exact <= intervals[:, 1])
    counts = covered, warned, (errors > 0.2) & ~covered & ~warned
    costs = [f"{np.median(cost):,.0f}" for cost in (calls, rounds)]
    return [str(len(records)), *costs, f"{np.median(errors):.1%}", *(str(c.sum()) for c in counts)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10, help="with 0, only print the table")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=["emulated"])
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--each", action="store_true", help="print a row for each problem")
    options, path = parser.parse_args(), OUT / "failure.jsonl"
    OUT.mkdir(exist_ok=True)
    path.touch()
    records = [json.loads(line) for line in path.read_text().splitlines()]
    done = {(record["method"], record["case"], record["seed"]) for record in records}
    warnings.simplefilter("ignore")
    # The defaults were tried on seeds up to 20.
    for seed in range(21, 21 + options.seeds):
        for method, name in ((m, n) for m in options.methods for n in options.cases):
            if (method, name, seed) in done or (method in PEERS and name.endswith("_system")):
                continue
            start, found = time.process_time(), METHODS[method](CASES[name], seed)
            own = {"method": method, "case": name, "seed": seed}
            records.append(own | found | {"cpu_seconds": time.process_time() - start})
            with path.open("a") as file:
                print(json.dumps(records[-1]), file=file)
    groups = {name: [name] for name in options.cases} if options.each else GROUPS | {"all": CASES}
    rows = [
        [group, method, *row(chosen)]
        for group, names in groups.items()
        for method in METHODS
        if (chosen := [r for r in records if r["method"] == method and r["case"] in names])
    ]
    print(markdown(HEADER, rows))


if __name__ == "__main__":
    main()
