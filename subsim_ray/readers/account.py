"""Observations, with an account of how they were read."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from subsim_ray.model.account import Account, UsedFile
from subsim_ray.model.data.origins import Origin, key_of
from subsim_ray.model.spelling import listed
from subsim_ray.model.types import Floats


@dataclass(frozen=True)
class Observed:
    """Observations, and how they were read.

    Attributes
    ----------
    values
        The numbers, with NaN for those that are missing.
    source
        Where they came from, in words.
    columns
        The names of the columns that were read, where there are any.
    notes
        What was left out or decided on the way.
    texts
        The columns that may name the rows: the one asked for, or else those of text.
    sides
        If any value is a detection limit: -1 where the truth lies below it, 1 above, and else 0.
    along
        The heading and the cells of the column that says where each row lies, if one does.
    digest
        The file's SHA-256.
    """

    values: Floats
    source: str
    columns: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    texts: tuple[tuple[str, ...], ...] = ()
    sides: Floats | None = None
    along: tuple[str, Any] | None = None
    digest: str = ""

    def facts(self) -> dict[str, Any]:
        """For `--json`."""
        return {key: getattr(self, key) for key in ("values", "source", "columns", "notes")}

    def origin(self, name: str, data: Any, columns: Sequence[object] = ()) -> Origin:
        """For a report of `data`, which are these. `name` is the file's, and `columns` as asked."""
        headings = [str(column) for column in self.columns or columns]
        text = f"{name}, column{'s' * (len(headings) > 1)} {listed(headings)}" if headings else name
        if sheet := re.search(r"sheet .*(?=\)$)", self.source):
            text += f" of {sheet[0]}"
        files = (UsedFile("data", name, self.digest),) if self.digest else ()
        return Origin(key_of(data), Account({"data": text}, files), self.columns, self.along)

    def describe(self) -> list[str]:
        """Lines that let a user see that the right numbers were read."""
        if not self.values.size:
            return [f"from {self.source}"]
        size = " x ".join(f"{n:,}" for n in self.values.shape)
        lines = [f"{size} value{'s' * (self.values.size != 1)} from {self.source}"]
        if self.columns:
            table = self.values.reshape(-1, len(self.columns))
            shown = list(zip(self.columns, table.T, strict=True))[:8]
            lines += [f"{name}: {_ends(column)}" for name, column in shown]
        else:
            lines.append(_ends(self.values.ravel()))
        missing = int(np.isnan(self.values).sum())
        notes = [*self.notes, *([f"{missing:,} missing"] if missing else [])]
        return lines + (["; ".join(notes)] if notes else [])


def _ends(values: Floats) -> str:
    texts = ["missing" if np.isnan(v) else f"{v:.7g}" for v in (*values[:5], *values[5:][-3:])]
    return ", ".join(texts if len(values) <= 8 else [*texts[:5], "...", *texts[5:]])
