"""The table of a posterior, with what it is worth."""

import math
import textwrap
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from subsim_ray.results.markup import notebook

COLUMNS = ("mean", "sd", "2.5%", "50%", "97.5%", "ess", "mcse")


@dataclass(frozen=True, repr=False)
class Summary(Mapping[str, dict[str, float]]):
    """A row for each component, as `summary["beta"]["mean"]`. It prints as a table.

    `mcse` is the Monte Carlo error of the mean: ±1.96 of it is a 95% interval.
    """

    rows: dict[str, dict[str, float]]
    facts: dict[str, str]
    """The tolerance, the evidence, the cost and so on, by label."""
    warnings: list[str]
    advice: list[str]

    def __getitem__(self, label: str) -> dict[str, float]:
        return self.rows[label]

    def __iter__(self) -> Iterator[str]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def cells(self) -> list[list[str]]:
        """The table as text, heading first, with digits to suit each row's spread."""
        lines = [["parameter", *COLUMNS]]
        for label, row in self.rows.items():
            figures = [figure(row[column], row["sd"]) for column in COLUMNS[:5]]
            lines.append([label, *figures, f"{row['ess']:,.0f}", figure(row["mcse"], None)])
        return lines

    def _first_cells(self) -> list[list[str]]:
        cells = self.cells()
        if len(cells) <= 42:
            return cells
        return [*cells[:41], [f"({len(cells) - 41} more)", *[""] * (len(cells[0]) - 1)]]

    def _repr_html_(self) -> str:
        return notebook(self._first_cells(), self.facts, self.warnings, self.advice)

    def __repr__(self) -> str:
        cells = self._first_cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
            for row in cells
        ]
        width = max(map(len, self.facts), default=0) + 1
        lines += ["", *(f"{label + ':':{width}} {text}" for label, text in self.facts.items())]
        notes = [f"Warning: {text}" for text in self.warnings]
        notes += [f"Next: {text}" for text in self.advice]
        wrapped = [textwrap.fill(note, 100, subsequent_indent="  ") for note in notes]
        return "\n".join([*lines, *([""] if notes else []), *wrapped])


def figure(value: float, spread: float | None) -> str:
    """`value` with as many digits as a `spread` makes meaningful; two without one."""
    if not math.isfinite(value):
        return "n/a" if math.isnan(value) else str(value)
    if spread is None or not spread > 0 or not value:
        return f"{value:.{2 if spread is None else 6}g}"
    last = math.floor(math.log10(spread)) - 2
    if -6 <= last <= 2 and abs(value) < 1e7:
        return f"{value:.{max(-last, 0)}f}"
    return f"{value:.{min(max(math.floor(math.log10(abs(value))) - last, 1), 15)}e}"
