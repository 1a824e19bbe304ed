"""The table of a result, with what it is worth."""

import math
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from subsim_ray.findings.markup import notebook
from subsim_ray.model.labels import Labels, with_unit
from subsim_ray.model.types import Floats

COLUMNS = ("mean", "sd", "2.5%", "50%", "97.5%", "ess", "mcse")
_LEGEND = (
    "2.5% to 97.5% is the central 95% interval. ess is the effective sample size, and mcse the "
    "Monte Carlo error of the mean: ±1.96 of it is a 95% interval for the mean that an endless "
    "run would give."
)
ADJUSTED_HEADING = "Adjusted posterior"
ADJUSTED_LEGEND = (
    "This estimates the posterior at tolerance 0, by regression on the same simulations. It "
    "did clearly better than the posterior above, which the tolerance widens, on simulations that "
    "were kept back as a test. Its mcse includes the regression's own error."
)
Rows = dict[str, dict[str, float]]


@dataclass(frozen=True, repr=False)
class Summary(Mapping[str, dict[str, float]]):
    """A row for each component, as `summary["beta"]["mean"]`. It prints as a table.

    `mcse` is the Monte Carlo error of the mean: ±1.96 of it is a 95% interval.
    """

    rows: Rows
    facts: dict[str, str]
    """The tolerance, the evidence, the cost and so on, by label."""
    warnings: list[str]
    advice: list[str]
    heading: str = "parameter"
    """What a row stands for."""
    formats: Mapping[str, str] | None = None
    """The format of each column, for a table that is not a posterior's."""
    legend: str = _LEGEND
    """What the columns mean."""
    notes: list[str] = field(default_factory=list)
    derived: frozenset[str] = frozenset()
    """The rows that are derived quantities, and no parameters."""
    labels: Labels = field(default_factory=Labels)

    def __getitem__(self, label: str) -> dict[str, float]:
        return self.rows[label]

    def __iter__(self) -> Iterator[str]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def cells(self) -> list[list[str]]:
        """The table as text, heading first, with digits to suit each row's spread."""
        head = [self.heading, *(self.formats or COLUMNS)]
        return [head, *([self._called(name), *self._figures(self[name])] for name in self)]

    def _called(self, name: str) -> str:
        notes = [self.labels.unit(name), "derived" * (name in self.derived)]
        return with_unit(name, ", ".join(filter(None, notes)))

    def _figures(self, row: dict[str, float]) -> list[str]:
        if self.formats:
            forms = self.formats.items()
            return ["n/a" if math.isnan(row[c]) else format(row[c], form) for c, form in forms]
        figures = [figure(row[column], row["sd"]) for column in COLUMNS[:5]]
        ess = "n/a" if math.isnan(row["ess"]) else f"{row['ess']:,.0f}"
        return [*figures, ess, figure(row["mcse"], None)]

    def _first_cells(self) -> list[list[str]]:
        cells = self.cells()
        if len(cells) <= 42:
            return cells
        return [*cells[:41], [f"({len(cells) - 41} more)", *[""] * (len(cells[0]) - 1)]]

    def _repr_html_(self) -> str:
        return notebook(self._first_cells(), self.facts, self.warnings, self.notes, self.advice)

    def __repr__(self) -> str:
        lines = aligned(self._first_cells())
        width = max(map(len, self.facts), default=0) + 1
        lines += ["", *(f"{label + ':':{width}} {text}" for label, text in self.facts.items())]
        notes = labelled(self.warnings, self.notes, self.advice)
        wrapped = [textwrap.fill(note, 100, subsequent_indent="  ") for note in notes]
        return "\n".join([*lines, *([""] if notes else []), *wrapped])


def rows_of(labels: Iterable[str], names: Iterable[str], columns: Floats) -> Rows:
    """The rows of a table, from an array with a line for each named column."""
    rows = [dict(zip(names, row, strict=True)) for row in columns.T.tolist()]
    return dict(zip(labels, rows, strict=True))


def aligned(cells: Sequence[Sequence[str]], gap: int = 2, labels: int = 1) -> list[str]:
    """A table as lines of text, with its columns of `labels` to the left and figures right."""
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    pads = [str.ljust] * labels + [str.rjust] * (len(widths) - labels)
    return [
        (" " * gap).join(pad(c, w) for pad, c, w in zip(pads, row, widths, strict=True)).rstrip()
        for row in cells
    ]


def labelled(warnings: Sequence[str], notes: Sequence[str], advice: Sequence[str]) -> list[str]:
    kinds = {"Warning": warnings, "Note": notes, "Next": advice}
    return [f"{label}: {text}" for label, texts in kinds.items() for text in texts]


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
