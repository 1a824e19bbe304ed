"""Failure probabilities under a posterior, against exact tails, emulated and not."""

import argparse
import warnings
from typing import Any

import numpy as np
from scipy import stats

import subsim_ray as ss
from benchmarks.tables import markdown

HEADER = ["noise", "exact", "emulate", "calls", "median error", "worst", "covered", "warned"]
GRID = np.linspace(1e-3, 60, 600_000)
PRIOR = stats.lognorm(0.5, scale=10)


def strength(params: dict[str, Any], rng: np.random.Generator) -> Any:
    return params["R"]


def reading(params: dict[str, Any], rng: np.random.Generator) -> Any:
    """Three gauges, none of them linear."""
    return np.array([2.0, 3.0, 4.0]) * params["R"] ** np.array([0.9, 0.8, 0.7])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    seeds, rows, data = range(parser.parse_args().seeds), [], np.array([17, 21, 21])
    means = reading({"R": GRID[:, None]}, np.random.default_rng(0))
    noises = {
        "Gaussian": (ss.noise.Gaussian(1.0), stats.norm.pdf(data, means, 1.0), 1e-6),
        "Student-t": (ss.noise.StudentT(1.0), stats.t.pdf(data, 4, means, 1.0), 1e-5),
        "Poisson": (ss.noise.Poisson(), stats.poisson.pmf(data, means), 1e-7),
    }
    warnings.simplefilter("ignore")
    for name, (noise, likelihoods, exact) in noises.items():
        below = np.cumsum(PRIOR.pdf(GRID) * likelihoods.prod(axis=1))
        limit = float(np.interp(exact, below / below[-1], GRID))
        options: dict[str, Any] = {"direction": "below", "backend": "serial", "progress": False}
        options["given"] = ss.Problem({"R": PRIOR}, reading, data, noise=noise)
        for emulate in (True, False):
            found = [
                ss.failure_probability(strength, {}, limit, emulate=emulate, seed=seed, **options)
                for seed in seeds
            ]
            errors = [abs(result.probability / exact - 1) for result in found]
            calls = f"{np.median([result.n_simulations for result in found]):,.0f}"
            covered = sum(r.interval[0] <= exact <= r.interval[1] for r in found)
            own = f"{np.median(errors):.1%}", f"{np.max(errors):.1%}", covered
            rows.append([name, exact, emulate, calls, *own, sum(not r.reliable for r in found)])
    print(markdown(HEADER, rows))


if __name__ == "__main__":
    main()
