"""The summary of something other than a posterior."""

import math
from dataclasses import dataclass

from subsim_ray.results.summary import Summary


@dataclass(frozen=True, repr=False)
class OwnSummary(Summary):
    """A table with columns of its own."""

    heading: str
    """What a row stands for."""
    formats: dict[str, str]
    """The format of each column."""

    def cells(self) -> list[list[str]]:
        lines = [[self.heading, *self.formats]]
        for label, row in self.rows.items():
            figures = [
                "n/a" if math.isnan(row[column]) else format(row[column], form)
                for column, form in self.formats.items()
            ]
            lines.append([label, *figures])
        return lines
