"""Redo every experiment of the paper, as Markdown tables and pictures. See docs/benchmarks.md."""

import argparse
from pathlib import Path

from benchmarks.paper import comparison, evidence, halvings, levels, sensitivity
from benchmarks.paths import OUT

PARTS = {
    "levels": lambda folder, runs: levels.redo(folder),
    "evidence": lambda folder, runs: evidence.redo(runs or 40),
    "halvings": lambda folder, runs: halvings.redo(runs or 50),
    "sensitivity": lambda folder, runs: sensitivity.redo(folder, runs or 5),
    "comparison": lambda folder, runs: comparison.redo(folder, runs or 20),
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--runs", type=int, help="behind each mean; the paper has 50 and 100")
    parser.add_argument("--out", type=Path, default=OUT / "paper")
    options = parser.parse_args()
    if options.runs is not None and options.runs < 2:
        parser.error("--runs must be at least 2")
    options.out.mkdir(parents=True, exist_ok=True)
    for part in options.only:
        text = f"## {part}\n\n{PARTS[part](options.out, options.runs)}\n"
        (options.out / f"{part}.md").write_text(text, encoding="utf-8")
        print(text, flush=True)
    print(f"The tables and pictures are in {options.out}.")


if __name__ == "__main__":
    main()
