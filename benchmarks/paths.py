"""Where the benchmarks find the examples, and keep what they write."""

from pathlib import Path

ROOT = Path(__file__).parents[1]
OUT = ROOT / "benchmarks" / "out"
