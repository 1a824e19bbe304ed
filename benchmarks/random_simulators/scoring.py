"""Posterior draws of the sbibm tasks on disk, and their C2ST as a step of its own."""

import argparse
import functools
import time
import zlib
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.c2st import FOLDS, c2st, quick_c2st
from benchmarks.problems.sbibm import TASKS
from benchmarks.random_simulators import records
from benchmarks.random_simulators.records import Row
from subsim_ray.model.types import Floats

DRAWS = 10_000
CLASSIFIERS = (*(f"{folds} of {FOLDS} folds" for folds in range(FOLDS, 0, -1)), "quick")
"""From the most trusted to the least."""


def add_options(parser: argparse.ArgumentParser, tasks: list[str], observations: list[int]) -> None:
    """Add the options that choose runs and score them, with these defaults."""
    parser.add_argument("--data", type=Path, required=True, metavar="FOLDER")
    parser.add_argument("--tasks", nargs="+", choices=list(TASKS), default=tasks)
    parser.add_argument("--budgets", nargs="+", type=int, default=[1000])
    parser.add_argument("--observations", nargs="+", type=int, default=observations)
    parser.add_argument("--score", action="store_true", help="score the draws that are on disk")
    parser.add_argument("--quick", action="store_true", help="score by a cheap classifier")
    parser.add_argument(
        "--folds", type=int, choices=range(1, FOLDS + 1), default=FOLDS, help="how many to run"
    )


def wanted(options: argparse.Namespace) -> list[Row]:
    """The keys of the runs that the options ask for."""
    return [
        {"task": task, "budget": budget, "observation": observation}
        for observation in options.observations
        for budget in options.budgets
        for task in options.tasks
    ]


def save(folder: Path, draws: Floats) -> str:
    """Keep the draws under a name made from them, so that no score can be a stale one."""
    draws = np.asarray(draws, np.float32)
    name = f"draws/{zlib.crc32(draws.tobytes()):08x}.npy"
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    np.save(folder / name, draws)
    return name


def score(rows: list[Row], options: argparse.Namespace) -> None:
    """Score those of the rows that the options ask for, unless that has been done."""
    keys = wanted(options)
    chosen = {row["draws"]: row for row in rows if any(k.items() <= row.items() for k in keys)}

    def measure(draws: str, classifier: str) -> Row:
        row, start = chosen[draws], time.process_time()
        reference = TASKS[row["task"]].reference(options.data, row["observation"])
        pair = reference, np.load(options.out / draws)
        found = quick_c2st(*pair) if classifier == "quick" else c2st(*pair, folds=options.folds)
        return {"c2st": found, "seconds": time.process_time() - start}

    classifier = "quick" if options.quick else CLASSIFIERS[FOLDS - options.folds]
    jobs = [{"draws": draws, "classifier": classifier} for draws in chosen]
    records.complete(options.out / "scores.jsonl", jobs, measure)


def best_scores(folder: Path, rows: list[Row]) -> tuple[list[float], str]:
    """The most trusted score of each row, or NaN, and the least trusted classifier among them."""
    scores = records.read(folder / "scores.jsonl")
    scores.sort(key=lambda found: CLASSIFIERS.index(found["classifier"]), reverse=True)
    best = {found["draws"]: found for found in scores}
    used = [best[row["draws"]]["classifier"] for row in rows if row["draws"] in best]
    values = [best.get(row["draws"], {}).get("c2st", np.nan) for row in rows]
    return values, max(used, key=CLASSIFIERS.index, default="not scored")


def run_or_score(path: Path, options: argparse.Namespace, measure: Callable[..., Row]) -> list[Row]:
    """Make the runs that `path` lacks or, if the options ask, score its runs. Returns them all."""
    if options.score or options.quick:
        score(records.read(path), options)
    else:
        records.complete(path, wanted(options), functools.partial(measure, options))
    return records.read(path)
