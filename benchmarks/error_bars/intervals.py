"""How often each method's stated 95% intervals hold the exact answer, warned of or not."""

import argparse
import functools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import stats

import subsim_ray as ss
from benchmarks.diagnosis import verdicts
from benchmarks.problems.exact import CASES, DEEP, Case
from benchmarks.problems.graded import DEVELOPED_ON
from benchmarks.tables import markdown

Scores = tuple[float, float]
"""The misses of the first mean and of the log evidence, in their stated errors."""


def abc(function: Callable[..., ss.Result], cases: list[Case], seed: int, **options: Any) -> Scores:
    case = cases[seed % len(cases)]
    result = function(
        case.problem, tolerance=case.tolerance, seed=seed, backend="serial", **options
    )
    if result.tolerance != case.tolerance:  # It says so, and the exact answer is then another.
        return math.nan, math.nan
    mean = (result.moments.mean[0] - case.mean) / result.moments.error[0]
    return np.nan_to_num(mean, nan=np.inf), (
        result.log_evidence - case.log_evidence
    ) / result.log_evidence_se


def exact(method: str, seed: int) -> Scores:
    easy = [case for case in DEVELOPED_ON.values() if not case.hard]
    options = verdicts.METHODS[method][1][-1]
    scores = verdicts.judge(easy[seed % len(easy)], method, options, seed)["scores"]
    return scores[0], scores[-1]


def rare(seed: int) -> Scores:
    prior, threshold = {"x": stats.norm(np.zeros(10))}, stats.norm.isf(1e-6) * math.sqrt(10)
    result = ss.failure_probability(
        lambda p, rng: p["x"].sum(), prior, threshold, 300, seed=seed, backend="serial"
    )
    low, high = result.interval
    return math.nan, 0.0 if low <= 1e-6 <= high else math.inf


def rows() -> Iterator[tuple[str, Callable[[int], Scores]]]:
    seven = [make() for make in CASES.values()]
    cheap = [CASES[name]() for name in ("continuous", "skewed", "constrained")]
    refined = {"refine": True, "max_simulations": 2000}
    yield "plain, seven problems", functools.partial(abc, ss.sample, seven, n_samples=500)
    for name, case in DEEP.items():
        label = f"plain, evidence {math.exp(case.log_evidence):.0e}: {name}"
        yield label, functools.partial(abc, ss.sample, [case], n_samples=500)
    yield "refined, six problems", functools.partial(abc, ss.sample, seven[:6], **refined)
    yield (
        "refined, the three deep ones",
        functools.partial(abc, ss.sample, [*DEEP.values()], refine=True, max_simulations=4000),
    )
    overlapped = functools.partial(abc, ss.sample, parallel=30)
    yield "overlapped, six problems", functools.partial(overlapped, seven[:6], **refined)
    yield (
        "overlapped, the three deep ones",
        functools.partial(overlapped, [*DEEP.values()], refine=True, max_simulations=4000),
    )
    yield "rejection, three problems", functools.partial(abc, ss.rejection, cheap, n_samples=30)
    yield "mcmc, three problems", functools.partial(abc, ss.mcmc, cheap, n_samples=1000)
    yield "noise model, six problems", functools.partial(exact, "noise")
    yield "emulated, six problems", functools.partial(exact, "emulated")
    yield "failure probability 1e-6", rare


def covered(scores: np.ndarray) -> str:
    scores = scores[~np.isnan(scores)]
    return f"{np.mean(np.abs(scores) < 1.96):.0%} of {len(scores)}" if len(scores) else ""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--only", default="", help="the rows whose label holds this text")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    table = []
    for label, run in rows():
        if options.only in label:
            scores = np.array([run(seed) for seed in range(options.runs)])
            table.append([label, *map(covered, scores.T)])
    print(markdown(["method", "mean covered", "log evidence covered"], table))


if __name__ == "__main__":
    main()
