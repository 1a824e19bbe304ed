"""What counts as a failure: one threshold, or a system of several."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from subsim_ray.method.records import SimulationTable
from subsim_ray.model.errors import InputError
from subsim_ray.model.types import Floats

SIGNS = {"above": -1.0, "below": 1.0}
"""What turns a performance into a distance, which falls as failure nears."""


@dataclass(frozen=True)
class Criterion:
    """The limit on each performance. Its margin is its distance from that, and fails below 0.

    Attributes
    ----------
    thresholds, directions
        One for each performance, or one for all.
    system
        "series" fails if any margin does, and "parallel" if all do. None for one performance.
    names
        Those of the performances, if the thresholds were given by name.
    """

    thresholds: tuple[float, ...]
    directions: tuple[str, ...]
    system: str | None = None
    names: tuple[str, ...] = ()

    @classmethod
    def read(cls, stored: Mapping[str, Any]) -> "Criterion":
        """From its fields as a run's settings hold them."""
        thresholds, directions = tuple(stored["thresholds"]), tuple(stored["directions"])
        return cls(thresholds, directions, stored["system"], tuple(stored["names"]))

    @property
    def signs(self) -> Floats:
        return np.array([SIGNS[direction] for direction in self.directions])

    def performances(self, table: SimulationTable) -> Floats:
        """A row for each run, with NaN if it failed. A system's are its derived quantities."""
        if self.system is None or table.derived is None:
            return np.asarray(table.summary[:, :1])
        if np.isnan(table.derived.values[~table.failed]).any():
            raise InputError(
                "The performance returned other margins in some calls than in others. Let it "
                "return the same ones each time."
            )
        return table.derived.values

    def margins(self, performances: Floats) -> Floats:
        return np.asarray(self.signs * (performances - np.array(self.thresholds)))

    def joined(self, margins: Floats) -> Floats:
        """The system's margin, from those along the last axis."""
        return np.asarray(margins.max(-1) if self.system == "parallel" else margins.min(-1))

    def parts(self, count: int) -> list[list[int]]:
        """The groups of margins that can cause failure alone, and so are followed apart."""
        return [list(range(count))] if self.system == "parallel" else [[i] for i in range(count)]

    def shares(self, margins: Floats, weights: Floats) -> Floats:
        """Each margin's share of some failures.

        In series, a failure is split between the margins that fail. In parallel, it goes to the
        one that is nearest to holding, for which the margins must be on one scale.
        """
        deciding = (margins < 0) if self.system != "parallel" else np.zeros(margins.shape, bool)
        deciding |= margins == self.joined(margins)[:, None]
        return np.asarray(weights @ (deciding / np.maximum(deciding.sum(1, keepdims=True), 1)))


def criterion_settings(criterion: Criterion, no_answer: str) -> dict[str, Any]:
    """A single threshold is no setting but a limit, so that a resumed run may have another."""
    if criterion.system is None:
        return {"direction": criterion.directions[0], "no_answer": no_answer}
    return {"direction": "below", "no_answer": no_answer, "system": asdict(criterion)}


@dataclass(frozen=True, eq=False)
class ScaledSystem:
    """A system's margins on one scale: each in units of its own spread under the prior."""

    criterion: Criterion
    scales: Floats

    @classmethod
    def of(cls, criterion: Criterion, performances: Floats) -> "ScaledSystem":
        """From draws of the prior. The spread is taken on the side of failure."""
        margins = criterion.margins(performances[~np.isnan(performances).any(axis=1)])
        if not len(margins):
            return cls(criterion, np.ones(performances.shape[1]))
        low, middle = np.quantile(margins, [0.16, 0.5], axis=0)
        scales = middle - low
        for fallback in (margins.std(axis=0), np.abs(middle), 1.0):
            scales = np.where(scales > 1e-12 * np.abs(middle), scales, fallback)
        return cls(criterion, scales)

    def margins(self, performances: Floats) -> Floats:
        return self.criterion.margins(performances) / self.scales

    def __call__(self, performances: Floats) -> Floats:
        """The system's margin for each row; infinite for a run that failed."""
        found = self.criterion.joined(self.margins(performances))
        return np.where(np.isnan(found), np.inf, found)
