"""The paper's Table 3 and Figure 4: ABC-SubSim with P0 = 0.5 beside three sequential samplers."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.paper.evidence import of_levels
from benchmarks.paper.examples import MA2, OSCILLATOR, Example
from benchmarks.paper.pmc import pmc
from benchmarks.paper.smc import smc
from benchmarks.paper.tempering import tempering
from benchmarks.problems.abc import Population, Reference, moments
from benchmarks.tables import markdown
from subsim_ray import Result
from subsim_ray.model.types import Floats

Runs = list[list[Population]]
"""For each run, a population for each level."""


def populations(example: Example, result: Result) -> list[Population]:
    weights, calls = np.full(example.n_samples, 1 / example.n_samples), example.n_samples
    found = []
    for level in result.levels:
        calls += level.n_simulations
        found.append(Population(example.model.rows(level.samples), weights, calls))
    return found


def run_all(example: Example, runs: int) -> tuple[Floats, dict[str, Runs]]:
    """Our mean tolerances, and every sampler's runs. The others are handed those tolerances."""
    model, n = example.model, example.n_samples
    results = [example.run(seed, p0=0.5, levels=len(example.halvings)) for seed in range(runs)]
    tolerances = of_levels(results, "tolerance").mean(axis=0)
    ours = [populations(example, result) for result in results]
    # ABC-PT does not adapt, so it gets the step that the other two find for themselves.
    steps = math.sqrt(2) * np.mean([[p.rows.std(axis=0) for p in run] for run in ours], axis=0)
    rngs = np.random.default_rng(0).spawn(runs)
    return tolerances, {
        "ABC-SubSim": ours,
        "ABC-SMC": [smc(model, tolerances, n, rng) for rng in rngs],
        "ABC-PT": [tempering(model, tolerances, steps, n, rng) for rng in rngs],
        "ABC-PMC": [pmc(model, tolerances, n, rng) for rng in rngs],
    }


def entropy(population: Population) -> float:
    """That of a normal distribution with the same covariance, which is an upper bound."""
    covariance = np.cov(population.rows, rowvar=False, aweights=population.weights)
    return 0.5 * float(np.linalg.slogdet(2 * math.pi * math.e * covariance)[1])


def measures(runs: Runs, truth: Sequence[float]) -> dict[str, Floats]:
    """Arrays with one row a run and one column a level."""
    means = np.array([[p.weights @ p.rows for p in run] for run in runs])
    return {
        "calls": np.array([[p.calls for p in run] for run in runs]),
        "error": ((means - truth) ** 2).sum(axis=-1),
        "entropy": np.array([[entropy(p) for p in run] for run in runs]),
        "means": means,
    }


def pooled(runs: Runs) -> Reference:
    """The last posterior, from all runs of a sampler together. It has no evidence."""
    rows = np.vstack([run[-1].rows for run in runs])
    mean, sd = moments(rows, np.concatenate([run[-1].weights for run in runs]))
    return Reference(math.nan, mean.tolist(), sd.tolist())


def draw(panels: Sequence[Axes], title: str, found: dict[str, dict[str, Floats]]) -> None:
    calls, error, spread = panels
    for name, measured in found.items():
        levels = np.arange(1, measured["calls"].shape[1] + 1)
        calls.semilogy(levels, measured["calls"].mean(axis=0), ".-", label=name)
        band = np.percentile(measured["calls"], [2.5, 97.5], axis=0)
        calls.fill_between(levels, *band, alpha=0.2)
        error.semilogy(levels[-4:], measured["error"].mean(axis=0)[-4:], ".-")
        spread.plot(levels[-4:], measured["entropy"].mean(axis=0)[-4:], ".-")
    calls.set(title=title, xlabel="level", ylabel="calls so far")
    calls.legend(fontsize="small")
    error.set(xlabel="level", xticks=levels[-4:], ylabel="squared error of the mean")
    spread.set(xlabel="level", xticks=levels[-4:], ylabel="entropy")


def redo(folder: Path, runs: int) -> str:
    figure = Figure(figsize=(10, 5.8), layout="constrained")
    ladders, scores = [], []
    for panels, example in zip(figure.subplots(2, 3), (MA2, OSCILLATOR), strict=True):
        tolerances, samplers = run_all(example, runs)
        ladders += [
            [f"{printed:.3g}" for printed in example.halvings],
            [
                f"{ours:.3g} ({ours / printed - 1:+.0%})"
                for ours, printed in zip(tolerances, example.halvings, strict=True)
            ],
        ]
        found = {name: measures(made, example.truth) for name, made in samplers.items()}
        draw(panels, example.title, found)
        # ABC-PMC's draws are nearly independent, so together they are the best reference there is.
        reference = pooled(samplers["ABC-PMC"])
        for name, measured in found.items():
            last = {key: values[:, -1] for key, values in measured.items()}
            calls, (ess, error) = last["calls"].mean(), reference.true_ess(last["means"])
            scores.append(
                [
                    example.title,
                    name,
                    f"{calls:,.0f}",
                    f"{last['error'].mean():.1e}",
                    f"{last['entropy'].mean():.2f}",
                    f"{ess:.0f} ± {error:.0f}",
                    f"{1000 * ess / calls:.1f} ± {1000 * error / calls:.1f}",
                ]
            )
    figure.savefig(folder / "comparison.png", dpi=90)
    by_level = [[level + 1, *row] for level, row in enumerate(zip(*ladders, strict=True))]
    header = ["example", "sampler", "calls", "squared error", "entropy", "true ESS"]
    return "\n\n".join(
        [
            markdown(["level", "MA(2): paper", "ours", "oscillator: paper", "ours"], by_level),
            markdown([*header, "per 1,000 calls"], scores),
        ]
    )
