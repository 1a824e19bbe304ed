"""How much posterior each simulation buys, beside pyABC and ELFI. See docs/benchmarks.md.

Every finished run is kept in benchmarks/out/efficiency, so the same command goes on after an
interruption. After a change to this package, pass `--fresh plain refined`.
"""

import argparse
import math
import os
import shutil
import subprocess
import sys
from dataclasses import dataclass

import numpy as np
from scipy import stats

from benchmarks.efficiency import trials
from benchmarks.paths import ROOT
from benchmarks.problems.abc import CASES, Case
from benchmarks.tables import markdown

# A run with more parameters says more about the error, so fewer are needed.
RUNS = {"ma2": 200, "influenza": 60, "ten": 25}
Z95 = 1.96


@dataclass(frozen=True)
class EvidenceScore:
    """Estimates over the true evidence: their mean, its error and their standard deviation."""

    ratio: float
    ratio_se: float
    spread: float
    coverage: float


@dataclass(frozen=True)
class Score:
    """What a contender's runs were worth. `rate` is the true ESS per 1,000 calls."""

    runs: int
    calls: float
    rate: float
    rate_se: float
    coverage: float
    short: int
    evidence: EvidenceScore | None


def column(runs: list[trials.Trial], key: str) -> np.ndarray:
    """An error that a run could not state is NaN, and so counts as an interval that missed."""
    return np.array([run[key] for run in runs], dtype=float)


def score_evidence(runs: list[trials.Trial], truth: float) -> EvidenceScore:
    error = column(runs, "log_evidence") - math.log(truth)
    covered = abs(error) <= Z95 * column(runs, "log_evidence_se")
    ratios = np.exp(error)
    return EvidenceScore(ratios.mean(), stats.sem(ratios), ratios.std(ddof=1), covered.mean())


def score(runs: list[trials.Trial], case: Case) -> Score:
    reference, means, calls = case.reference, column(runs, "mean"), column(runs, "calls").mean()
    ess, ess_se = reference.true_ess(means)
    return Score(
        runs=len(runs),
        calls=calls,
        rate=1000 * ess / calls,
        rate_se=1000 * ess_se / calls,
        coverage=np.mean(abs(means - reference.mean) <= Z95 * column(runs, "se")),
        short=sum(run.get("tolerance", 0) > case.tolerance for run in runs),
        evidence=score_evidence(runs, reference.evidence) if "log_evidence" in runs[0] else None,
    )


def report(name: str, scores: dict[str, Score]) -> str:
    rows = []
    for contender, s in scores.items():
        e = s.evidence
        rows.append(
            [contender, s.runs, f"{s.calls:,.0f}", f"{s.rate:.1f} ± {s.rate_se:.1f}"]
            + [f"{s.coverage:.0%}"]
            + (
                [f"{e.ratio:.3f} ± {e.ratio_se:.3f}", f"{e.spread:.1%}", f"{e.coverage:.0%}"]
                if e
                else ["", "", ""]
            )
        )
    header = ["sampler", "runs", "calls", "true ESS per 1,000 calls", "means covered"]
    header += ["evidence / truth", "its spread", "covered"]
    lines = [f"## {name}, tolerance {CASES[name].tolerance}", "", markdown(header, rows), ""]
    lines += [
        f"{contender} stopped above the tolerance in {s.short} runs, which are scored all the same."
        for contender, s in scores.items()
        if s.short
    ]
    for kind in ("even", "tuned"):
        peers = [contender for contender in scores if contender.endswith(kind)]
        if peers and "refined" in scores:
            best = max(peers, key=lambda contender: scores[contender].rate)
            ours, theirs = scores["refined"], scores[best]
            ratio = ours.rate / theirs.rate
            error = ratio * math.hypot(ours.rate_se / ours.rate, theirs.rate_se / theirs.rate)
            lines.append(f"refined / {best} (the better {kind} peer): {ratio:.2f} ± {error:.2f}")
    return "\n".join(lines) + "\n"


def complete(case: str, contender: str, runs: int, python: str) -> None:
    path = trials.path_of(case, contender)
    if missing := max(0, runs - len(trials.read(path))):
        print(f"{case}: {missing} runs of {contender}", file=sys.stderr, flush=True)
        command = [
            python,
            "-W",
            "ignore",
            "-m",
            "benchmarks.efficiency.trials",
            case,
            contender,
            str(runs),
        ]
        one_thread = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        if subprocess.run(command, cwd=ROOT, env=os.environ | one_thread).returncode:
            sys.exit(f"{contender} failed in {python}. The runs that ended are kept.")


def parse() -> argparse.Namespace:
    everyone = trials.OURS + trials.PEERS
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer-python", help="a Python with the `peers` dependency group")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--only", nargs="+", choices=everyone, default=everyone)
    parser.add_argument("--fresh", nargs="+", choices=everyone, default=(), help="forget these")
    parser.add_argument("--runs", type=int, help=f"for every case; by default {RUNS}")
    parser.add_argument("--kept", action="store_true", help="run nothing: report what is on disk")
    options = parser.parse_args()
    if options.runs is not None and options.runs < 2:
        parser.error("--runs must be at least 2")
    if set(options.only) & set(trials.PEERS) and not options.kept:
        python = shutil.which(options.peer_python or "")
        if not python:
            parser.error(
                "give --peer-python, a Python that has pyabc and elfi, or --only plain refined"
            )
        # Not resolved: a virtual environment's Python is a link to one without its packages.
        options.peer_python = os.path.abspath(python)  # noqa: PTH100
    return options


def main() -> None:
    options = parse()
    for case in options.cases:
        for contender in options.fresh:
            trials.path_of(case, contender).unlink(missing_ok=True)
        scores = {}
        for contender in options.only:
            wanted = options.runs or RUNS[case]
            if not options.kept:
                python = sys.executable if contender in trials.OURS else options.peer_python
                complete(case, contender, wanted, python)
            runs = trials.read(trials.path_of(case, contender))[:wanted]
            if len(runs) > 1:
                scores[contender] = score(runs, CASES[case])
        print(report(case, scores), flush=True)


if __name__ == "__main__":
    main()
