"""What `Command` costs a call, beyond a bare subprocess.

The bare side runs the same program on a deck that is already filled, in a folder that it reuses,
and reads nothing. The two take turns, and the figure is the median of their differences.
On a busy machine the extra processor time, of this process and its keeper, is the better guide.
"""

import argparse
import json
import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import psutil

from benchmarks.paths import OUT, ROOT
from subsim_ray.external import Command, Table
from subsim_ray.model.types import Params

TARGET_MS = 5.0
EXAMPLES = ROOT / "examples"


def cases(folder: Path) -> Iterator[tuple[str, Command, Params]]:
    (folder / "deck").write_text("".join(f"{{{{x[{i}]}}}}\n" for i in range(20)))
    (folder / "mesh").write_bytes(bytes(50 * 1024**2))
    vector = {"x": np.random.default_rng(0).normal(size=20)}
    yield "cat: 20 values in and out", Command(["cat", "deck"], ["deck"], base=folder), vector
    with_mesh = Command(["cp", "deck", "out"], ["deck"], ["mesh"], "out", base=folder)
    yield "cp: the same, with a mesh of 50 MiB", with_mesh, vector
    if shutil.which("ccx"):
        modes = Table("beam.dat", after="E I G E N V A L U E", columns=4)
        beam = Command(["ccx", "-i", "beam"], ["beam.inp"], [], modes, base=EXAMPLES / "cantilever")
        yield "ccx: the cantilever", beam, {"E": 2.1e11, "depth": 0.03}
    if shutil.which("ngspice"):
        times = np.linspace(5e-5, 2e-3, 40)
        wave = Table(after="Index", columns="v(out)", time="time", times=times)
        argv = ["ngspice", "-n", "-b", "circuit.cir"]
        circuit = Command(argv, ["circuit.cir"], [], wave, base=EXAMPLES / "circuit")
        yield "ngspice: the circuit, 1,000 rows read", circuit, {"R": 20.0, "L": 0.01}


def measure(command: Command, params: Params, folder: Path, calls: int) -> dict[str, float]:
    rng = np.random.default_rng(0)
    filled = command.fill(params, rng)
    for name, data in filled.files.items():
        (folder / name).write_bytes(data)
    keeper = psutil.Process(int(Command(["sh", "-c", "echo $PPID"])({}, rng)[0]))
    command(params, rng)  # The first call also fills the cache of large files.
    cpu = -sum(keeper.cpu_times()[:2])
    times = np.empty((calls, 2))
    for row in times:
        start, cpu_start = time.perf_counter(), time.process_time()
        subprocess.run(filled.argv, cwd=folder, capture_output=True, check=True)
        middle, cpu_middle = time.perf_counter(), time.process_time()
        command(params, rng)
        row[:] = middle - start, time.perf_counter() - middle
        cpu += (time.process_time() - cpu_middle) - (cpu_middle - cpu_start)
    cpu += sum(keeper.cpu_times()[:2])
    bare, wrapped = 1000 * times.T
    return {
        "bare_ms": float(np.median(bare)),
        "wrapped_ms": float(np.median(wrapped)),
        "extra_ms": float(np.median(wrapped - bare)),
        "extra_cpu_ms": 1000 * cpu / calls,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--calls", type=int, default=200)
    calls = parser.parse_args().calls
    results = {}
    print(f"{'':40}{'bare':>8}{'wrapped':>9}{'extra':>8}{'cpu':>8}   ms; target {TARGET_MS:g}")
    with tempfile.TemporaryDirectory() as sources, tempfile.TemporaryDirectory() as reused:
        for name, command, params in cases(Path(sources)):
            row = results[name] = measure(command, params, Path(reused), calls)
            verdict = "met" if row["extra_ms"] <= TARGET_MS else "MISSED"
            print("{:40}{:8.2f}{:9.2f}{:8.2f}{:8.2f}   {}".format(name, *row.values(), verdict))
    OUT.mkdir(exist_ok=True)
    (OUT / "wrapping.json").write_text(json.dumps(results, indent=2))


if __name__ == "__main__":
    main()
