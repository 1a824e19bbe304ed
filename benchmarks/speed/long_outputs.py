"""The peak memory of each command on a study with long outputs, against those outputs' size."""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.tables import markdown

MODEL = """import numpy as np
x = np.linspace(0, 1, {width})
def exact(p, rng): return p["a"] + p["b"] * x
def noisy(p, rng): return exact(p, rng) + rng.normal(size=len(x))
def record(): return noisy(dict(a=0.5, b=-0.5), np.random.default_rng(0))
"""
STUDY = """simulator = "model.py:{simulator}"
[prior]
a = {{ distribution = "normal", mean = 0, sd = 1 }}
b = {{ distribution = "normal", mean = 0, sd = 1 }}
[observed]
function = "model.py:record"
[sample]
seed = 1
backend = "{backend}"
max_simulations = {count}
{rest}
"""
KINDS = {
    "ABC": ("noisy", "n_samples = 300"),
    "noise model": ("exact", '[noise]\nmodel = "gaussian"\nsd = 1'),
}
COMMANDS = ("run", "status", "report")


def peak_megabytes(command: str, folder: Path) -> str:
    """Of the largest process that the command waited for."""
    argv = [str(Path(sys.executable).with_name("subsim-ray")), command, "study.toml"]
    with (folder / "log").open("wb") as log:
        process = subprocess.Popen(argv, cwd=folder, stdout=log, stderr=log)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError((folder / "log").read_text())
    return f"{usage.ru_maxrss / 1e3:,.0f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--width", type=int, default=100_000)
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--backend", default="serial")
    chosen = vars(parser.parse_args())
    rows = []
    for kind, (simulator, rest) in KINDS.items():
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            (folder / "model.py").write_text(MODEL.format(**chosen))
            study = STUDY.format(simulator=simulator, rest=rest, **chosen)
            (folder / "study.toml").write_text(study)
            peaks = [peak_megabytes(command, folder) for command in COMMANDS]
            disk = sum(path.stat().st_size for path in folder.rglob("*")) / 1e6
            rows.append([kind, *peaks, f"{disk:,.0f}"])
    print(f"In MB. All the outputs take {8 * chosen['width'] * chosen['count'] / 1e6:,.0f}.\n")
    print(markdown(["study", *COMMANDS, "disk"], rows))


if __name__ == "__main__":
    main()
