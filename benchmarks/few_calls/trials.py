"""Seeded runs for `benchmarks.few_calls`, scored against their references and kept on disk."""

import contextlib
import functools
import json
import math
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field, replace

import numpy as np

import subsim_ray as ss
from benchmarks.efficiency.trials import read
from benchmarks.paths import OUT
from benchmarks.peers.likelihoods import PeerRun
from benchmarks.problems.features import referenced
from benchmarks.problems.solvers import Case
from subsim_ray.method.search.descent import linearised
from subsim_ray.method.search.runs import known_runs
from subsim_ray.method.solver.records import SolverState
from subsim_ray.method.surrogate.method import Emulation
from subsim_ray.method.surrogate.records import SearchStage, latest_state
from subsim_ray.model.types import Floats
from subsim_ray.stats.mixture import Mixture
from subsim_ray.stats.weights import equal_weights


@dataclass(frozen=True)
class Trial:
    """One run. Errors are NaN where there is no reference, and scores where none is stated."""

    budget: int
    calls: int
    rounds: int
    mean_off: float
    """The worst, in posterior sd."""
    sd_off: float
    evidence_off: float
    right: bool
    warnings: list[str] = field(default_factory=list)
    mean_scores: list[float] = field(default_factory=list)
    """The errors over the stated ones, to which the reference's own is added."""
    evidence_score: float = math.nan
    below_best: float | None = None
    """How far the greatest log-likelihood lies below the best known."""
    calls_by_use: tuple[int, int, int] = (0, 0, 0)
    """Draws to start from, the rest of the search, and the batches."""
    starts: tuple[int, int] = (0, 0)
    """Those that found the greatest optimum, and all."""
    doubts: list[str] = field(default_factory=list)
    """The method's own, as against those about the problem."""
    stated: float = math.nan
    """The worst error by the last batch."""
    slowest_plan: float = 0.0
    seconds: float = 0.0
    """Of processor time."""
    laplace: "Trial | None" = None
    """The normal approximation at the end of the same search."""

    @property
    def sound(self) -> bool:
        """Not in doubt."""
        return not self.warnings


def kept(
    name: str, build: Callable[[], Case], way: str, budget: int | None, runs: int
) -> list[Trial]:
    """The first `runs` seeds, of which the missing ones are made."""
    path = OUT / "few_calls" / f"{name}.{way}.{budget or 'own'}.jsonl"
    path.parent.mkdir(parents=True, exist_ok=True)
    found = read(path)
    for seed in range(len(found), runs):
        case = build()
        found.append(asdict(trial(case, way, budget or case.budget, seed)))
        path.write_text("".join(json.dumps(each) + "\n" for each in found))
    return [
        Trial(**each | {"laplace": each["laplace"] and Trial(**each["laplace"])})
        for each in found[:runs]
    ]


def trial(case: Case, way: str, budget: int, seed: int) -> Trial:
    """`way` is "emulated", "exact", or "reuse": of a run before a tenth of the data changed."""
    options = {"emulate": way != "exact", "seed": seed, "backend": "serial", "progress": False}
    with tempfile.TemporaryDirectory() as folder:
        if way == "reuse":
            ss.sample(case.problem, max_simulations=case.budget, run_dir=folder, **options)
            case, options["reuse"] = with_other_data(case), folder
        start = time.process_time()
        with timed_plans() as plans:
            result = ss.sample(case.problem, max_simulations=budget, **options)
        seconds = time.process_time() - start
    table = result.run.history.table
    found = _scored(case, budget, table.stage, result.values, result.weights, result.log_evidence)
    found = replace(found, warnings=result.warnings)
    found = replace(found, slowest_plan=max(plans, default=0.0), seconds=seconds)
    if case.best_fit is not None:
        below = case.best_fit + float(table.distance.min())
        found = replace(found, below_best=below, right=below < 2)
    if case.mean is not None:
        # The stated errors are of the means, and in units of sd they serve for the logs' too.
        stated = np.hypot(result.moments.error / result.moments.sd, case.mean_error)
        scores = case.errors(result.values, result.weights)[0] / stated
        evidence = found.evidence_off / math.hypot(result.log_evidence_se, case.mean_error)
        found = replace(found, mean_scores=scores.tolist(), evidence_score=evidence)
    if way != "emulated" or not (state := latest_state(result.run.history, SolverState)):
        return found
    search = state.search
    by_use = len(search.draws), search.spent - len(search.draws), len(table) - search.spent
    if diagnosis := result.diagnosis:
        stated = diagnosis.errors.worst if diagnosis.errors else math.nan
        found = replace(
            found,
            starts=(diagnosis.optima[0].starts, diagnosis.starts),
            stated=stated,
            doubts=list(diagnosis.doubts),
        )
    return replace(found, calls_by_use=by_use, laplace=_laplace(case, budget, result))


@functools.cache
def with_other_data(case: Case) -> Case:
    """Every tenth value is half as large again, which moves the posterior by about an sd."""
    data = np.array(case.problem.observed)
    data.ravel()[5::10] *= 1.5
    problem = case.problem.with_observed(data)
    near = ss.sample(problem, emulate=True, seed=0, backend="serial", progress=False)
    spread = np.cov(near.u, rowvar=False, aweights=near.weights)
    like = Mixture.of(np.ones(1), (near.weights @ near.u)[None], 2 * spread[None])
    return referenced(problem, case.budget, like=like)


def of_peer(case: Case, run: PeerRun) -> Trial:
    """It counts as sound unless the peer said that it had fallen short."""
    found = _scored(case, case.budget, np.zeros(0), run.values, run.weights, run.log_evidence)
    doubts = ["It fell short."] if run.warned else []
    return replace(found, calls=int(run.calls), rounds=int(run.rounds), warnings=doubts)


def _scored(
    case: Case, budget: int, stages: np.ndarray, values: Floats, weights: Floats, evidence: float
) -> Trial:
    cost = budget, len(stages), len(set(stages))
    if case.mean is None or not len(weights):
        return Trial(*cost, math.nan, math.nan, math.nan, False)
    means, sds = np.abs(case.errors(values, weights)).max(axis=1).tolist()
    off = math.nan if case.log_evidence is None else float(evidence - case.log_evidence)
    return Trial(*cost, means, sds, off, case.is_right(values, weights, evidence))


def _laplace(case: Case, budget: int, result: ss.Result) -> Trial | None:
    problem, history = case.problem, result.run.history
    state, table = latest_state(history, SolverState), history.table
    if not (search := state.search).descents:
        return None
    runs = known_runs(
        problem, (table.u[:0], table.summary[:0]), table, search.noise, state.log_posteriors
    )
    best = search.descents[search.optima()[0]]
    normal = linearised(problem, runs, best, search.columns).laplace(stepped=True)
    evidence = best.log_posterior - float(normal.log_density(best.u[None])[0])
    values = problem.prior.values(normal.sample(10_000, np.random.default_rng(0)))
    stages = table.stage[history.rows_of(SearchStage)]
    return _scored(case, budget, stages, values, equal_weights(len(values)), evidence)


@contextlib.contextmanager
def timed_plans() -> Iterator[list[float]]:
    """The processor time of each plan."""
    seconds, within = [], Emulation.within

    def timed(*arguments: object) -> object:
        start, plan = time.process_time(), within(*arguments)
        seconds.append(time.process_time() - start)
        return plan

    Emulation.within = timed
    try:
        yield seconds
    finally:
        Emulation.within = within
