"""Recompute a reference of `benchmarks.problems.abc` by plain importance sampling.

The recorded figures only place the proposal, a wide Student t. Any proposal gives the same
answer within the printed errors, and no sampler under test takes part.
"""

import argparse

import numpy as np
from scipy import stats

from benchmarks.problems.abc import CASES, Case, Reference, moments


def estimate(case: Case, calls: int, rng: np.random.Generator) -> tuple[Reference, Reference]:
    """The reference, and its standard errors in the same form."""
    shape = np.diag(1.2 * np.square(case.reference.sd))
    proposal = stats.multivariate_t(case.reference.mean, shape, df=4)
    rows = proposal.rvs(calls, random_state=rng)
    rows = rows[np.isfinite(case.log_prior(rows))]
    rows = rows[case.distances_at(rows, rng) <= case.tolerance]
    weights = np.exp(case.log_prior(rows) - proposal.logpdf(rows)) / calls
    evidence = weights.sum()
    mean, sd = moments(rows, weights)
    squares = (weights / evidence) ** 2
    return Reference(float(evidence), mean.tolist(), sd.tolist()), Reference(
        float(evidence * np.sqrt(squares.sum() - 1 / calls)),
        np.sqrt(squares @ (rows - mean) ** 2).tolist(),
        (np.sqrt(squares @ ((rows - mean) ** 2 - sd**2) ** 2) / (2 * sd)).tolist(),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=CASES)
    parser.add_argument("--calls", type=int, default=1_000_000)
    options = parser.parse_args()
    value, error = estimate(CASES[options.case], options.calls, np.random.default_rng(0))
    print(f"value {value}\nerror {error}")


if __name__ == "__main__":
    main()
