"""How the time to read a table grows with its width."""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np

import subsim_ray as ss

ROWS, WIDTHS, REPEATS = 100, (100, 1000), 3


def seconds(folder: Path, width: int, digits: int, *, by_name: bool) -> float:
    """The least CPU time of a few readings. Three decimals could also be groups of thousands."""
    names, path = [f"c{index}" for index in range(width)], folder / "table.csv"
    values = np.random.default_rng(0).uniform(1, 99, (ROWS, width))
    np.savetxt(path, values, f"%.{digits}f", ",", header=",".join(names), comments="")
    times = []
    for _ in range(REPEATS):
        start = time.process_time()
        found = ss.read_observed(path, names if by_name else None)
        times.append(time.process_time() - start)
    np.testing.assert_allclose(found, values, atol=10.0**-digits)
    return min(times)


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    print(f"| {ROWS} rows | {WIDTHS[0]:,} columns | {WIDTHS[1]:,} columns | ratio |")
    print("|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for digits, by_name in ((2, False), (3, False), (3, True)):
            narrow, wide = (seconds(Path(folder), w, digits, by_name=by_name) for w in WIDTHS)
            case = f"{digits} decimals" + ", every column named" * by_name
            print(f"| {case} | {narrow:.2f} s | {wide:.2f} s | {wide / narrow:.1f} |")


if __name__ == "__main__":
    main()
