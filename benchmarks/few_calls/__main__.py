"""A posterior from a few hundred solver runs: how right it is, and whether it says when it is not.

    python -m benchmarks.few_calls --data FOLDER

Each run is kept in benchmarks/out/few_calls as it ends, so the same command goes on after an
interruption. Delete that folder when the method changes.
"""

import argparse
import functools
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

import subsim_ray as ss
from benchmarks.few_calls.trials import Trial, kept, of_peer
from benchmarks.peers import likelihoods
from benchmarks.problems.features import CASES as FEATURES
from benchmarks.problems.solvers import Case, cases
from benchmarks.tables import markdown

SMALL_BUDGETS = (50, 100, 250)
PARTS = ("targets", "exact", "reuse", "budgets", "peers", "features")
PEER_CASES, PEER_RUNS = ("influenza", "lynx-hare"), 3
HEADER = ["problem", "budget", "right", "sound", "calls", "rounds", "worst mean", "worst sd"]
HEADER += ["worst log evidence"]


def row(label: str, trials: Sequence[Trial]) -> list[str]:
    """Calls and rounds are medians, with the most. The errors are the worst of all seeds."""

    def spread(counts: list[int]) -> str:
        return f"{np.median(counts):,.0f} ({max(counts):,})"

    def worst(errors: list[float], form: str) -> str:
        return "" if np.isnan(errors).all() else format(np.nanmax(np.abs(errors)), form)

    return [
        label,
        f"{trials[0].budget:,}",
        f"{sum(t.right for t in trials)} of {len(trials)}",
        str(sum(t.sound for t in trials)),
        spread([t.calls for t in trials]),
        spread([t.rounds for t in trials]),
        worst([t.mean_off for t in trials], ".2f"),
        worst([t.sd_off for t in trials], ".0%"),
        worst([t.evidence_off for t in trials], ".2f"),
    ]


def honesty(trials: Sequence[Trial]) -> str:
    """Whether the grade and the error bars say what the results are worth."""
    known = [t for t in trials if not np.isnan(t.mean_off)]
    sound, right = [t for t in known if t.sound], [t for t in known if t.right]
    means = np.concatenate([t.mean_scores for t in known])
    evidence = np.array([t.evidence_score for t in known])
    lines = [
        ["sound, and over 0.3 sd off", f"{sum(t.mean_off > 0.3 for t in sound)} of {len(sound)}"],
        ["right, and not in doubt", f"{sum(t.sound for t in right)} of {len(right)}"],
    ]
    for name, scores in (("means", means), ("log evidences", evidence)):
        stated = scores[~np.isnan(scores)]
        lines.append([f"95% intervals of {name} that cover", _share(np.abs(stated) < 1.96)])
    for name, some in (("all runs", known), ("sound runs", sound)):
        each = [np.mean(np.abs(t.mean_scores) < 1.96) for t in some if t.mean_scores[0] > -np.inf]
        lines.append([f"the same for means, {name} counting alike", f"{np.mean(each):.0%}"])
    return markdown([f"of {len(known)} runs", ""], lines)


def costs(label: str, trials: Sequence[Trial]) -> list[str]:
    """Where the calls go, and the processor's time."""
    calls = np.mean([t.calls_by_use for t in trials], axis=0)
    slowest, seconds = max(t.slowest_plan for t in trials), np.mean([t.seconds for t in trials])
    return [label, *(f"{count:,.0f}" for count in calls), f"{slowest:.1f}", f"{seconds:.1f}"]


def beside_peers(name: str, case: Case, ours: Sequence[Trial]) -> None:
    """With the peers' runs that are on disk. They have no budget, and stop by themselves."""
    found = {"emulate": ours, "search and Laplace": [trial.laplace for trial in ours]}
    for peer in likelihoods.PEERS:
        found[peer] = [of_peer(case, run) for run in likelihoods.kept(name, peer, PEER_RUNS)]
    rows = [[label, *row(label, each)[2:]] for label, each in found.items() if each]
    _show(f"{name}, beside the peers", ["method", *HEADER[2:]], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="see problems/solvers.py; else only features")
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--sweep-runs", type=int, default=10, help="for budgets and features")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--only", nargs="+", help="the names of some problems")
    parser.add_argument("--peer-python", help="has PyVBMC and nautilus; else their kept runs do")
    options = parser.parse_args()
    warnings.simplefilter("ignore", ss.ResultWarning)
    warnings.simplefilter("ignore", ss.InputWarning)

    def chosen(builders: dict[str, Callable[[], Case]]) -> dict[str, Callable[[], Case]]:
        names = [name for name in builders if name in (options.only or builders)]
        return {name: functools.cache(builders[name]) for name in names}

    def trials(name: str, way: str = "emulated", budget: int | None = None) -> list[Trial]:
        swept = name in features or (way == "emulated" and budget)
        runs = options.sweep_runs if swept else options.runs
        return kept(name, (real | features)[name], way, budget, runs)

    real = chosen(cases(options.data)) if options.data else {}
    features, graded = chosen(FEATURES), []
    if "targets" in options.parts and real:
        found = {name: trials(name) for name in real}
        graded += [trial for each in found.values() for trial in each]
        _show("At each problem's budget", HEADER, [row(*pair) for pair in found.items()])
        normal = [row(name, [t.laplace for t in each]) for name, each in found.items()]
        _show("The search alone, with Laplace's normal", HEADER, normal)
        header = ["problem", "draws", "search", "batches", "slowest plan, s", "a run, s"]
        _show("Calls and processor time", header, [costs(*pair) for pair in found.items()])
        for name, each in found.items():
            if each[0].below_best is not None:
                print(name, "below the best fit:", *(f"{t.below_best:.1f}" for t in each), "\n")
    for way, budget in (("exact", 2500), ("reuse", 100)):
        if way in options.parts and "lynx-hare" in real:
            _show(way, HEADER, [row("lynx-hare", trials("lynx-hare", way, budget))])
    if "budgets" in options.parts and real:
        pairs = [(name, trials(name, budget=budget)) for name in real for budget in SMALL_BUDGETS]
        graded += [trial for _, each in pairs for trial in each]
        _show("At small budgets", HEADER, [row(*pair) for pair in pairs])
    if graded:
        print(honesty(graded), "\n")
    for name in PEER_CASES:
        if "peers" in options.parts and name in real:
            if options.peer_python:
                likelihoods.complete(options.peer_python, options.data, name, PEER_RUNS)
            beside_peers(name, real[name](), trials(name))
    if "features" in options.parts and features:
        found = {name: trials(name) for name in features}
        _show("Each kind of prior and noise", HEADER, [row(*pair) for pair in found.items()])
        print(honesty([trial for each in found.values() for trial in each]))


def _show(title: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    print(f"{title}\n\n{markdown(header, rows)}\n", flush=True)


def _share(hits: np.ndarray) -> str:
    return f"{hits.mean():.0%} of {len(hits):,}" if len(hits) else "none stated"


if __name__ == "__main__":
    main()
