"""A PEST case from `init --from` to a report, with no edit: python -m benchmarks.pest

The answer is held against Metropolis chains on the same model in NumPy, which share no code with
the package. With --pyemu, the reading of the control files is held against pyemu's instead.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy import optimize, special

import subsim_ray as ss
from benchmarks.pest import case
from benchmarks.pest.with_pyemu import compare_readings
from benchmarks.tables import markdown
from subsim_ray.model.types import Floats

CHAINS, STEPS, THINNING = 128, 20_000, 100


def directly(seed: int) -> Floats:
    """Samples of the adjustable parameters, as (step, chain, parameter)."""
    data, size = case.measurements(seed), len(case.ADJUSTABLE)

    def residuals(u: Floats) -> Floats:
        heads = case.heads(case.adjustable_at(special.ndtr(u)))[:, : data.size]
        return np.hstack([(heads - data) / case.SD, u])

    fit = optimize.least_squares(lambda u: residuals(u[None])[0], np.zeros(size))
    root = np.linalg.cholesky(np.linalg.inv(fit.jac.T @ fit.jac))
    rng = np.random.default_rng(seed)
    u = fit.x + rng.standard_normal((CHAINS, size)) @ root.T / 2
    misfit, kept = (residuals(u) ** 2).sum(axis=1) / 2, []
    for step in range(STEPS):
        moved = u + rng.standard_normal(u.shape) @ root.T * 1.5 / np.sqrt(size)
        new = (residuals(moved) ** 2).sum(axis=1) / 2
        accepted = rng.exponential(size=CHAINS) > new - misfit
        u[accepted], misfit[accepted] = moved[accepted], new[accepted]
        if step >= STEPS // 4 and step % THINNING == 0:
            kept.append(case.adjustable_at(special.ndtr(u)))
    return np.array(kept)


def through_the_command(folder: Path, flags: list[str]) -> ss.Result:
    for words in (
        ["init", "--from", "case.pst"],
        ["check"],
        ["run", *flags],
        ["report", "runs/study"],
    ):
        subprocess.run([sys.executable, "-m", "subsim_ray.cli", *words], cwd=folder, check=True)
    return ss.load(folder / "runs" / "study")


def compare(result: ss.Result, chains: Floats) -> dict[str, float]:
    names = [parameter.name for parameter in case.ADJUSTABLE]
    mean, sd = chains.mean(axis=(0, 1)), chains.std(axis=(0, 1))
    error = chains.mean(axis=0).std(axis=0, ddof=1) / np.sqrt(CHAINS)
    shift = np.abs([result.mean[name] for name in names] - mean) / sd
    ratio = [result.sd[name] for name in names] / sd
    return {
        "simulations": result.n_simulations,
        "median shift of a mean, in sd": float(np.median(shift)),
        "largest shift": float(shift.max()),
        "smallest ratio of sd": float(ratio.min()),
        "largest ratio of sd": float(ratio.max()),
        "largest error of a reference mean, in sd": float((error / sd).max()),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other flags go to `run`.")
    parser.add_argument("--data", type=int, default=0, help="the seed of the measurements")
    parser.add_argument("--folder", type=Path, help="keep the case and its run here")
    parser.add_argument("--pyemu", metavar="PYTHON", help="an interpreter that has pyemu")
    options, flags = parser.parse_known_args()
    with tempfile.TemporaryDirectory() as temporary:
        folder = (options.folder or Path(temporary)).absolute()
        case.write(folder, options.data)
        if options.pyemu:
            print(json.dumps(compare_readings(folder, options.pyemu), indent=2))
            return
        figures = compare(through_the_command(folder, flags), directly(options.data))
    print(markdown(["", "found"], ([name, f"{value:.4g}"] for name, value in figures.items())))


if __name__ == "__main__":
    main()
