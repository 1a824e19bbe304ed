"""Do the error bars of `adjusted()` cover the exact posterior mean, and does it beat no adjustment?

    python -m benchmarks.error_bars.adjustment_errors [--runs 40] [--plain]

Every run has new data, simulated at a draw from the prior. The exact posterior comes from the
likelihood, by importance sampling from the prior.
"""

import argparse
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

import subsim_ray as ss
from subsim_ray.model.types import Floats, Params
from subsim_ray.stats.weights import kish_ess


@dataclass(frozen=True)
class Case:
    """`law` gives the distribution of the data's independent values, for rows of parameters."""

    prior: Any
    law: Callable[[Floats], tuple[Any, ...]]

    def simulate(self, params: Params, rng: np.random.Generator) -> Floats:
        family, *arguments = self.law(params["theta"][None])
        return getattr(rng, family)(*arguments)[0].astype(float)

    def exact(self, observed: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """The posterior's mean and sd, from draws worth 5,000 or more."""
        size = (100_000, len(self.prior.mean()))
        draws, weights = np.empty((0, size[1])), np.empty(0)
        while not len(draws) or kish_ess(weights / weights.sum()) < 5000:
            theta = self.prior.rvs(size, random_state=rng)
            family, *arguments = self.law(theta)
            density = stats.poisson.logpmf if family == "poisson" else stats.norm.logpdf
            likelihood = np.exp(density(observed, *arguments).sum(axis=1))
            kept = likelihood > 1e-6 * likelihood.max()
            draws, weights = np.vstack([draws, theta[kept]]), np.append(weights, likelihood[kept])
        mean = np.average(draws, axis=0, weights=weights)
        return mean, np.sqrt(np.average((draws - mean) ** 2, axis=0, weights=weights))


TIMES = np.arange(6.0)
CASES = {
    "linear": Case(stats.norm(np.zeros(4), 1), lambda t: ("normal", t, 1.0)),
    "counts": Case(
        stats.lognorm(0.5, scale=[30, 0.4]),
        lambda t: ("poisson", t[:, :1] * np.exp(-t[:, 1:] * TIMES)),
    ),
    "two modes": Case(
        stats.uniform([-2, 0], [5, 2]),
        lambda t: ("normal", np.column_stack([t[:, 0] ** 2 + t[:, 1], t[:, 1]]), [0.4, 0.2]),
    ),
    "unknown scale": Case(
        stats.uniform([-3, 0.3], [6, 2]),
        lambda t: ("normal", t[:, :1] + np.zeros(5), t[:, 1:]),
    ),
}


def measure(case: Case, seed: int, plain: bool) -> tuple[str, Floats]:
    """The form, and rows of errors in exact sds: before, after, as stated, and of the sd."""
    rng = np.random.default_rng(seed)
    observed = case.simulate({"theta": case.prior.rvs(random_state=rng)}, rng)
    mean, sd = case.exact(observed, rng)
    result = ss.sample(
        ss.Problem({"theta": case.prior}, case.simulate, observed),
        refine=not plain,
        max_simulations=4000,
        seed=seed,
        backend="serial",
        progress=False,
    )
    final = result.adjusted()
    after = final.moments
    errors = [result.moments.mean - mean, after.mean - mean, after.error, after.sd - sd]
    return final.form, np.array([*errors, result.moments.sd - sd]) / sd


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=40)
    parser.add_argument("--seed", type=int, default=0, help="that of the first run")
    parser.add_argument("--plain", action="store_true", help="levels alone, without refinement")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print("Root-mean-square errors, in exact posterior sds\n")
    print("| case | forms | mean before | after | stated | covered | sd before | after |")
    print("|---|---|---|---|---|---|---|---|")
    for name, case in CASES.items():
        runs = [measure(case, options.seed + run, options.plain) for run in range(options.runs)]
        forms = Counter(form for form, _ in runs).most_common()
        errors = np.hstack([found for _, found in runs])
        before, after, stated, sd_after, sd_before = np.sqrt((errors**2).mean(axis=1))
        covered = np.mean(np.abs(errors[1]) <= 1.96 * errors[2])
        print(
            f"| {name} | {', '.join(f'{count} {form}' for form, count in forms)} | {before:.3f} "
            f"| {after:.3f} | {stated:.3f} | {covered:.0%} | {sd_before:.3f} | {sd_after:.3f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
