"""Failure probabilities against exact answers, and beside OpenTURNS's SubsetSampling."""

import argparse
import functools
import json
import math
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.efficiency.trials import read
from benchmarks.paths import OUT
from benchmarks.problems.tails import CASES, TailCase
from benchmarks.tables import markdown
from subsim_ray.api.failure import performance_problem
from subsim_ray.method.machine import Limits, Stop
from subsim_ray.method.rare_event import RareEvent, tolerance_of
from subsim_ray.method.records import History, Simulation, SimulationTable
from subsim_ray.method.subsim.stopping import MAX_LEVELS
from subsim_ray.model.types import Floats
from subsim_ray.results.loading import result_of
from subsim_ray.results.rare_event import FailureResult
from subsim_ray.store.description import describe
from subsim_ray.store.manifest import Manifest, Status
from subsim_ray.store.run import Run

PROBABILITIES = (1e-3, 1e-6, 1e-9)
HEADER = ["problem", "probability", "calls", "estimate / exact", "real c.o.v.", "stated c.o.v."]
HEADER += ["marked reliable", "interval covers", "c.o.v. × √calls"]

Record = list[float]


def in_memory(case: TailCase, threshold: float, seed: int, n_samples: int) -> FailureResult:
    """What `failure_probability` gives, to the last bit, but several times as fast.

    These functions cost next to nothing, so the journal would take nearly all of the time.
    """
    problem = performance_problem(case.performance, case.prior)
    method, dimension = RareEvent(problem, seed, n_samples, 0.2), problem.prior.dimension
    goal = Limits(tolerance_of(threshold, "above"))
    history, made = History((), SimulationTable.of(0, [], dimension, 1)), []
    # Filled in place, since joining tables of a thousand dimensions would take half the time.
    rows, columns = (MAX_LEVELS + 1) * n_samples, vars(history.table).items()
    columns = [(name, column) for name, column in columns if column is not None]
    room = SimulationTable(**{name: np.empty((rows, *c.shape[1:]), c.dtype) for name, c in columns})

    def evaluate(chain: int, step: int, u: Floats) -> float:
        values = problem.prior.values(u)
        found = case.function(values)
        made.append(Simulation(chain, step, u, values, np.array([found]), -found, None, 0, 0, ""))
        return -found

    while not isinstance(plan := method.plan(history, goal), Stop):
        made.clear()
        for job in plan.jobs():
            job.run(evaluate)
        start, new = len(history.table), SimulationTable.of(len(history.stages), made, dimension, 1)
        for name, _ in columns:
            getattr(room, name)[start : start + len(new)] = getattr(new, name)
        table = room[: start + len(new)]
        history = History((*history.stages, plan.finish(History(history.stages, table))), table)
    manifest = Manifest(method.name, method.settings(), describe(problem))
    result = result_of(Run(manifest, Status("finished", plan.reason, goal=goal), history, [], None))
    assert isinstance(result, FailureResult)
    return result


def ours(name: str, n_samples: int, seed: int) -> list[Record]:
    """For each probability: the estimate, its c.o.v., the calls, reliable or not, covered or not.

    A run to a lower threshold is the first part of the deepest run with its seed.
    """
    thresholds = _thresholds(name)
    deepest = in_memory(CASES[name], thresholds[-1], seed, n_samples)
    levels, stages = np.array(deepest.level_thresholds), deepest.run.history.table.stage
    found = []
    for probability, threshold in zip(PROBABILITIES, thresholds, strict=True):
        result, calls = deepest.at(threshold), int(np.sum(stages <= np.sum(levels < threshold)))
        covered = result.interval[0] <= probability <= result.interval[1]
        found.append([result.evidence, result.cov, calls, result.reliable, covered])
    return found


def openturns(p0: float, n_samples: int, seed: int) -> list[Record]:
    """The same for linear-100 at 1e-6. It marks no run as unreliable."""
    import openturns as ot

    calls = []

    def performance(x: ot.Sample) -> Floats:
        calls.append(len(x))
        return np.asarray(x).sum(axis=1, keepdims=True) / 10

    function = ot.PythonFunction(100, 1, func_sample=performance)
    output = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(100)))
    event = ot.ThresholdEvent(output, ot.Greater(), _thresholds("linear-100")[1])
    ot.RandomGenerator.SetSeed(seed)
    algorithm = ot.SubsetSampling(event)
    algorithm.setConditionalProbability(p0)
    algorithm.setMaximumOuterSampling(n_samples // 100)
    algorithm.setBlockSize(100)
    algorithm.run()
    result = algorithm.getResult()
    estimate, cov = result.getProbabilityEstimate(), result.getCoefficientOfVariation()
    return [[estimate, cov, sum(calls), True, abs(estimate - 1e-6) <= 1.96 * cov * estimate]]


@functools.cache
def _thresholds(name: str) -> list[float]:
    return [CASES[name].threshold(probability) for probability in PROBABILITIES]


def repeat(run: Callable[[int], list[Record]], runs: int, path: Path, resume: bool) -> Floats:
    """Shape (probabilities, runs, columns). Each run is kept on disk as it ends."""
    done = read(path) if resume else []
    with path.open("w") as file:
        for seed in range(runs):
            if seed == len(done):
                done.append({"records": run(seed)})
            print(json.dumps(done[seed]), file=file, flush=True)
    return np.array([run["records"] for run in done[:runs]], dtype=float).swapaxes(0, 1)


def row(name: str, probability: float, found: Floats) -> list[str]:
    estimates, stated, calls, reliable, covered = found.T
    ratio, runs = estimates / probability, len(found)
    cov = ratio.std(ddof=1) / ratio.mean()
    again = ratio[np.random.default_rng(0).integers(runs, size=(1000, runs))]
    unit_error = np.std(again.std(axis=1) / again.mean(axis=1)) * math.sqrt(calls.mean())
    return [
        name,
        f"{probability:.0e}",
        f"{calls.mean():,.0f}",
        f"{ratio.mean():.2f} ± {ratio.std(ddof=1) / math.sqrt(runs):.2f}",
        f"{cov:.2f}",
        f"{math.sqrt(np.nanmean(stated**2)):.2f}",
        f"{reliable.mean():.0%}",
        f"{covered.mean():.0%}",
        f"{cov * math.sqrt(calls.mean()):.0f} ± {unit_error:.0f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--n-samples", type=int, default=1000)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--resume", action="store_true", help="keep the runs of an earlier call")
    options = parser.parse_args()
    out, size, rows = OUT / "rare_events", options.n_samples, []
    out.mkdir(parents=True, exist_ok=True)
    for name in options.cases:
        contenders = {name: (functools.partial(ours, name, size), PROBABILITIES)}
        for p0 in (0.1, 0.2) if name == "linear-100" else ():
            contenders[f"OpenTURNS-{p0}"] = functools.partial(openturns, p0, size), (1e-6,)
        for label, (run, probabilities) in contenders.items():
            found = repeat(run, options.runs, out / f"{label}.{size}.jsonl", options.resume)
            rows += [row(label, *pair) for pair in zip(probabilities, found, strict=True)]
    print(markdown(HEADER, rows))


if __name__ == "__main__":
    main()
