"""Errors and warnings on random simulators whose exact posteriors are known.

A run is right if every mean is within 0.4 sd, and every sd within 0.85 to 1.35 of the true one. It
is far off if a mean is over 1 sd off or an sd is under 0.7 of the true one. The tables count every
run in exact.jsonl, and not only those that were asked for this time.
"""

import itertools
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from benchmarks.problems.posteriors import Case
from benchmarks.problems.random_simulators import CASES, daily
from benchmarks.random_simulators import records
from benchmarks.random_simulators.records import Row
from benchmarks.random_simulators.running import run
from benchmarks.tables import markdown


def measure(case: Case, budget: int, seed: int) -> Row:
    """One run, held against the reference. The evidence's error is NaN if it states none."""
    reference = case.reference()
    result, row = run(case.problem, budget, seed)
    found = result.moments
    evidence = result.log_evidence if result.has_evidence else np.nan
    return {
        "mean_errors": ((found.mean - reference.mean) / reference.sd).tolist(),
        "sd_ratios": (found.sd / reference.sd).tolist(),
        "mean_scores": ((found.mean - reference.mean) / found.error).tolist(),
        "evidence_error": evidence - reference.log_evidence,
        "evidence_se": result.log_evidence_se,
    } | row


def is_right(row: Row) -> bool:
    means, sds = row["mean_errors"], row["sd_ratios"]
    return all(abs(mean) <= 0.4 for mean in means) and all(0.85 <= sd <= 1.35 for sd in sds)


def is_far_off(row: Row) -> bool:
    """A run with NaN for an answer is far off too."""
    means, sds = row["mean_errors"], row["sd_ratios"]
    return not (all(abs(mean) <= 1 for mean in means) and all(sd >= 0.7 for sd in sds))


def by_case(rows: list[Row]) -> str:
    header = ["case", "budget", "right", "far off", "warned", "worst mean: median, most"]
    header += ["sd ratios", "evidence off", "seconds", "slowest plan"]
    lines = []
    for key, runs in records.grouped(rows, "case", "budget").items():
        worst = np.abs([row["mean_errors"] for row in runs]).max(axis=1)
        sds = np.array([row["sd_ratios"] for row in runs])
        evidence = [off for row in runs if np.isfinite(off := row["evidence_error"])]
        lines.append(
            [
                *key,
                f"{sum(map(is_right, runs))}/{len(runs)}",
                sum(map(is_far_off, runs)),
                sum(bool(row["warnings"]) for row in runs),
                f"{np.median(worst):.2f}, {worst.max():.2f}",
                f"{sds.min():.2f} to {sds.max():.2f}",
                f"{np.median(evidence):+.2f}" if evidence else "",
                f"{np.median([row['seconds'] for row in runs]):.1f}",
                f"{max(row['slowest_plan'] for row in runs):.1f}",
            ]
        )
    return markdown(header, lines)


def overall(rows: list[Row]) -> str:
    quiet = [row for row in rows if not row["warnings"]]
    shares = {
        "far off, of those without a warning": [is_far_off(row) for row in quiet],
        "in doubt, of the right ones": [bool(row["warnings"]) for row in rows if is_right(row)],
        "means within 1.96 mcse": _covered(rows),
        "the same, in runs without a warning": _covered(quiet),
    }
    return markdown(["over all runs", "share"], [[k, _share(v)] for k, v in shares.items()])


def _covered(rows: list[Row]) -> list[bool]:
    return [abs(score) <= 1.96 for row in rows for score in row["mean_scores"]]


def _share(flags: Sequence[bool]) -> str:
    return f"{np.mean(flags):.1%} ({sum(flags)} of {len(flags)})" if flags else ""


def main() -> None:
    parser = records.new_parser(__doc__)
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--budgets", nargs="+", type=int, default=[1000])
    parser.add_argument("--seeds", type=int, default=10, help="how many; 0 only prints the tables")
    parser.add_argument(
        "--daily", type=Path, metavar="FILE", help="other data for `daily`: a .npy of 120 rows"
    )
    options = parser.parse_args()
    cases = {name: CASES[name] for name in options.cases}
    if options.daily and cases.pop("daily", None):
        given = daily(np.load(options.daily))
        cases[f"daily {given.digest()[:4]}"] = given
    # Seeds change slowest, so that a sweep that is stopped early has something of every case.
    wanted = itertools.product(range(options.seeds), options.budgets, cases)
    keys = [{"case": case, "budget": budget, "seed": seed} for seed, budget, case in wanted]
    path = options.out / "exact.jsonl"
    records.complete(path, keys, lambda case, budget, seed: measure(cases[case], budget, seed))
    rows = records.read(path)
    print("", by_case(rows), "", overall(rows), sep="\n")


if __name__ == "__main__":
    main()
