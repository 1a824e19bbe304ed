"""A PEST case from `init --from` to a report, with no edit.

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
from benchmarks.few_calls.pest import case
from benchmarks.few_calls.pest.with_pyemu import compare_readings
from benchmarks.tables import markdown
from subsim_ray.model.types import Floats

CHAINS, STEPS, THINNING, TUNING = 64, 40_000, 50, 1_000


def directly(seed: int) -> Floats:
    """Samples of the adjustable parameters, as (step, chain, parameter).

    The chains move by shares of the way between the bounds: in normal scores the ridges are bent.
    """
    data, size = case.measurements(seed), len(case.ADJUSTABLE)

    def residuals(shares: Floats) -> Floats:
        return (case.heads(case.adjustable_at(shares))[:, : data.size] - data) / case.SD

    def misfit(shares: Floats) -> Floats:
        inside = ((shares > 0) & (shares < 1)).all(axis=1)
        found = np.full(len(shares), np.inf)
        if inside.any():
            found[inside] = (residuals(shares[inside]) ** 2).sum(axis=1) / 2
        return found

    def with_prior(u: Floats) -> Floats:
        return np.append(residuals(special.ndtr(u[None])), u)

    best = special.ndtr(optimize.least_squares(with_prior, np.zeros(size)).x)
    slopes = optimize.approx_fprime(best, lambda shares: residuals(shares[None])[0])
    covariance = np.linalg.inv(slopes.T @ slopes + 12 * np.eye(size))  # A share's variance is 1/12.
    rng = np.random.default_rng(seed)
    shares = np.tile(best, (CHAINS, 1))
    current, kept = misfit(shares), []
    for step in range(STEPS):
        if step % TUNING == 0 and step <= STEPS // 4:
            if kept:
                covariance = np.cov(np.vstack(kept).T)
            root, kept = np.linalg.cholesky(covariance) / np.sqrt(size), []
        moved = shares + rng.standard_normal(shares.shape) @ root.T
        new = misfit(moved)
        accepted = rng.exponential(size=CHAINS) > new - current
        shares[accepted], current[accepted] = moved[accepted], new[accepted]
        if step % THINNING == 0:
            kept.append(shares.copy())
    return np.array([case.adjustable_at(rows) for rows in kept])


def through_the_command(folder: Path, flags: list[str]) -> ss.Result:
    for words in (
        ["init", "--from", "case.pst"],
        ["check"],
        ["run", *flags],
        ["report", "runs/study"],
    ):
        subprocess.run([sys.executable, "-m", "subsim_ray.cli", *words], cwd=folder, check=True)
    return ss.load(folder / "runs" / "study")


def compare(result: ss.Result, chains: Floats) -> list[list[str]]:
    """A row each for the parameters and the forecasts, with shifts in the reference's sd."""
    forecasts = np.array([case.heads(rows)[:, case.SD.size :] for rows in chains[::5]])
    groups = {
        "parameters": ([result.samples[p.name] for p in case.ADJUSTABLE], chains),
        "forecasts": ([result.derived[name] for name in case.NAMES[case.SD.size :]], forecasts),
    }
    rows = []
    for title, (ours, reference) in groups.items():
        sd = reference.std(axis=(0, 1))
        mean = np.array(ours) @ result.weights
        shift = np.abs(mean - reference.mean(axis=(0, 1))) / sd
        ratio = np.sqrt((np.array(ours) - mean[:, None]) ** 2 @ result.weights) / sd
        error = reference.mean(axis=0).std(axis=0, ddof=1) / np.sqrt(CHAINS) / sd
        figures = np.median(shift), shift.max(), ratio.min(), ratio.max(), error.max()
        rows.append([title, *(f"{figure:.2f}" for figure in figures)])
    return rows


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
        result = through_the_command(folder, flags)
        rows = compare(result, directly(options.data))
    print(f"\n{result.n_simulations:,} simulations, stopped: {result.stop_reason}")
    header = ["", "median shift", "largest", "least sd ratio", "greatest", "reference's error"]
    print(markdown(header, rows))


if __name__ == "__main__":
    main()
