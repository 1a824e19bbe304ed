"""Observations, with an account of how they were read."""

from dataclasses import dataclass
from typing import Any

import numpy as np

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
    """

    values: Floats
    source: str
    columns: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    texts: tuple[tuple[str, ...], ...] = ()
    sides: Floats | None = None

    def facts(self) -> dict[str, Any]:
        """For `--json`."""
        return {key: value for key, value in vars(self).items() if key not in ("texts", "sides")}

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
