"""What do the three safeguards of `adjusted()` buy? Each is left out in turn, on the same fits.

    python -m benchmarks.error_bars.adjustment_parts [--runs 14] [--plain] [--data FOLDER]

The cases are those of `adjustment_errors`, one with an integer whose parity the data tell, and with
--data those of `sbibm`. Runs that are left unadjusted do not count.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from scipy import stats

import subsim_ray as ss
from benchmarks.efficiency.sbibm import PUBLISHED, SIMULATIONS, read
from benchmarks.error_bars.adjustment_errors import CASES
from subsim_ray.adjust import choice
from subsim_ray.model.types import Floats, Params
from subsim_ray.stats.moments import moments

INTEGERS, NOISE = np.arange(30), np.array([3.0, 1.0])
Trial = tuple[ss.Problem, int, int, Any]
"""A problem, its budget, a seed, and the exact answer."""


def variants(trial: Trial, plain: bool) -> dict[str, choice.Draws]:
    """The draws with all safeguards, and without each. Empty if no adjustment is made."""
    problem, budget, seed, _ = trial
    options: dict[str, Any] = {"seed": seed, "backend": "serial", "progress": False}
    result = ss.sample(problem, refine=not plain, max_simulations=budget, **options)
    with (
        patch.object(choice, "_pooled", wraps=choice._pooled) as pooled,
        patch.object(choice, "reweight_integers", wraps=choice.reweight_integers) as reweighted,
    ):
        if result.adjusted().form == "none":
            return {}
    fits, parts, _, to_values = arguments = pooled.call_args.args
    found = {"all": choice._pooled(*arguments)}
    if reweighted.called:
        return {
            "all": choice.reweight_integers(*reweighted.call_args.args),
            "no reweighting": found["all"],
        }
    found["no flexible fits"] = choice._pooled(fits, parts, [], to_values)
    with patch.object(choice, "_consensus_weights", lambda _, u: np.full(len(u), 1 / len(u))):
        return found | {"no consensus": choice._pooled(*arguments)}


def exact_trials(name: str, runs: int) -> Iterator[Trial]:
    case = CASES[name]
    for seed in range(runs):
        rng = np.random.default_rng(seed)
        observed = case.simulate({"theta": case.prior.rvs(random_state=rng)}, rng)
        problem = ss.Problem({"theta": case.prior}, case.simulate, observed)
        yield problem, 4000, seed, case.exact(observed, rng)


def sbibm_trials(name: str, data: Path) -> Iterator[Trial]:
    for number in (1, 2, 3):
        problem, draws = read(data, name, number)
        yield problem, SIMULATIONS, number, (draws.mean(axis=0), draws.std(axis=0))


def integer_trials(runs: int) -> Iterator[Trial]:
    means = np.column_stack([INTEGERS, 3 * (INTEGERS % 2)])

    def simulate(params: Params, rng: np.random.Generator) -> Floats:
        return np.append(rng.normal(means[params["n"]], NOISE), rng.normal(params["x"], 0.3))

    prior = {"n": stats.randint(0, len(INTEGERS)), "x": stats.norm()}
    for seed in range(runs):
        rng = np.random.default_rng(seed)
        observed = simulate({"n": rng.choice(INTEGERS), "x": rng.standard_normal()}, rng)
        likelihood = stats.norm.pdf(observed[:2], means, NOISE).prod(axis=1)
        yield ss.Problem(prior, simulate, observed), 4000, seed, likelihood / likelihood.sum()


def moment_figures(runs: list[tuple[choice.Draws, Any]]) -> str:
    rows = []
    for draws, (mean, sd) in runs:
        found = moments(draws.values, draws.weights, draws.fits)
        rows.append(np.array([found.mean - mean, draws.errors, found.sd - sd]) / sd)
    errors = np.hstack(rows)
    real, stated, of_sd = np.sqrt((errors**2).mean(axis=1))
    covered = np.mean(np.abs(errors[0]) <= 1.96 * errors[1])
    return (
        f"mean off by {real:.3f}, stated {stated:.3f}, covered {covered:.0%}; "
        f"sd off by {of_sd:.3f}, at most {1 + errors[2].max():.2f} times the exact one"
    )


def integer_figures(runs: list[tuple[choice.Draws, Any]]) -> str:
    gaps = [
        np.abs(np.bincount(draws.values[:, 0].astype(int), draws.weights, len(exact)) - exact).sum()
        for draws, exact in runs
    ]
    return f"total variation {np.mean(gaps) / 2:.3f} ± {stats.sem(gaps) / 2:.3f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=14)
    parser.add_argument("--plain", action="store_true", help="levels alone, without refinement")
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="as for the sbibm benchmark")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    cases = {name: exact_trials(name, options.runs) for name in CASES}
    cases["integer"] = integer_trials(options.runs)
    cases |= {name: sbibm_trials(name, options.data) for name in PUBLISHED if options.data}
    print("Root-mean-square errors, in exact posterior sds\n")
    for name, trials in cases.items():
        runs: dict[str, list[tuple[choice.Draws, Any]]] = {}
        for trial in trials:
            for variant, draws in variants(trial, options.plain).items():
                runs.setdefault(variant, []).append((draws, trial[-1]))
        figures = integer_figures if name == "integer" else moment_figures
        for variant, found in runs.items():
            print(f"{name}, {len(found)} runs, {variant}: {figures(found)}", flush=True)


if __name__ == "__main__":
    main()
