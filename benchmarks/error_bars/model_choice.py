"""Model probabilities against exact ones: bias, and whether the stated errors are right."""

import argparse
import math
import warnings
from typing import Any

import numpy as np
from scipy import stats

import subsim_ray as ss
from benchmarks.tables import markdown
from subsim_ray.model.types import Floats, Params
from subsim_ray.results.compare import Comparison

OBSERVED, NOISE, TOLERANCE = 1.0, 0.1, 0.05
PRIORS = {"narrow": (0.0, 0.6), "wide": (0.0, 2.0)}
ODDS = {"narrow": 2.0, "wide": 1.0}
WAYS: dict[str, dict[str, Any]] = {
    "levels": {"n_samples": 200, "tolerance": TOLERANCE},
    "refined": {"refine": True, "max_simulations": 800, "tolerance": TOLERANCE},
    "noise": {"max_simulations": 500},
}


def measured(params: Params, rng: np.random.Generator) -> float:
    return float(params["m"] + NOISE * rng.standard_normal())


def noise_free(params: Params, rng: np.random.Generator) -> float:
    return float(params["m"])


def problem_of(name: str, with_noise: bool = False) -> ss.Problem:
    prior = {"m": stats.norm(*PRIORS[name])}
    if with_noise:
        return ss.Problem(prior, noise_free, OBSERVED, noise=ss.noise.Gaussian(NOISE))
    return ss.Problem(prior, measured, OBSERVED)


def exact(tolerance: float | None) -> float:
    """The probability of the narrow model."""
    odds = []
    for name, (mean, sd) in PRIORS.items():
        data = stats.norm(mean, math.hypot(sd, NOISE))
        if tolerance is None:
            odds.append(ODDS[name] * data.pdf(OBSERVED))
        else:
            odds.append(ODDS[name] * np.diff(data.cdf(OBSERVED + tolerance * np.array([-1, 1])))[0])
    return float(odds[0] / sum(odds))


def comparison(way: str, seed: int) -> Comparison:
    options = WAYS[way] | {"backend": "serial", "progress": False}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ss.ResultWarning)
        results = {
            name: ss.sample(problem_of(name, way == "noise"), seed=2 * seed + index, **options)
            for index, name in enumerate(PRIORS)
        }
    return ss.compare(results, ODDS)


def repeat(way: str, runs: int) -> Floats:
    """Rows: each run's error from the exact probability, its stated error, and if it covers."""
    found = []
    for seed in range(runs):
        compared = comparison(way, seed)
        truth, (low, high) = exact(compared.tolerance), compared.intervals["narrow"]
        error = compared.probabilities["narrow"] - truth
        found.append([error, compared.errors["narrow"], low <= truth <= high])
    return np.array(found).T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=30)
    runs, rows = parser.parse_args().runs, []
    for way in WAYS:
        errors, stated, covered = repeat(way, runs)
        bias = f"{errors.mean():+.4f} ± {errors.std(ddof=1) / math.sqrt(runs):.4f}"
        sizes = [f"{math.sqrt(np.mean(found**2)):.4f}" for found in (errors, stated)]
        truth = exact(WAYS[way].get("tolerance"))
        rows.append([way, f"{truth:.3f}", bias, *sizes, f"{covered.mean():.0%}"])
    print(markdown(["runs", "exact", "bias", "real error", "stated error", "covers"], rows))


if __name__ == "__main__":
    main()
