"""Runs kept as lines of JSON, so that a benchmark can be stopped and resumed."""

import argparse
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.paths import OUT

Row = dict[str, Any]


def new_parser(description: str | None) -> argparse.ArgumentParser:
    """A parser with the option that says where the runs are kept."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "--out",
        type=Path,
        default=OUT / "random_simulators",
        metavar="FOLDER",
        help="Runs that it holds are skipped, so name another after a change to the method.",
    )
    return parser


def read(path: Path) -> list[Row]:
    """The rows so far. A line that a kill cut short is left out."""
    lines = path.read_text().splitlines(keepends=True) if path.exists() else []
    return [json.loads(line) for line in lines if line.endswith("\n")]


def complete(path: Path, keys: list[Row], make: Callable[..., Row]) -> None:
    """Append `make(**key)` for each key that no row of the file has yet."""
    path.parent.mkdir(parents=True, exist_ok=True)
    done = read(path)
    with path.open("a+b") as file:
        file.truncate(path.read_bytes().rfind(b"\n") + 1)
        for key in keys:
            if not any(key.items() <= row.items() for row in done):
                print(*(f"{name} {value}" for name, value in key.items()), sep=", ", flush=True)
                done.append(key | make(**key))
                file.write(json.dumps(done[-1], default=_plain).encode() + b"\n")
                file.flush()


def grouped(rows: list[Row], *names: str) -> dict[tuple[Any, ...], list[Row]]:
    """The rows by their values of `names`, in sorted order."""
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[name] for name in names), []).append(row)
    return dict(sorted(groups.items()))


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)
