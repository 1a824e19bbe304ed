"""What an engineer hands on with a failure probability: where and why the system fails."""

from abc import abstractmethod
from dataclasses import asdict, dataclass
from itertools import cycle
from typing import Any

from scipy import special

from subsim_ray.findings import reliability
from subsim_ray.findings.curves import ExceedanceCurve
from subsim_ray.method.reliability.criterion import Criterion
from subsim_ray.method.reliability.regions import Regions
from subsim_ray.model.labels import PERFORMANCE
from subsim_ray.model.types import Floats, Params
from subsim_ray.results.result import NoPosterior


@dataclass(frozen=True)
class DesignPoint:
    """The most probable failure in one region, and that region's share of the probability."""

    params: Params
    share: float


class Anatomy(NoPosterior):
    """The figures that follow from a probability, its regions and its margins' shares."""

    @property
    @abstractmethod
    def probability(self) -> float: ...

    @property
    @abstractmethod
    def interval(self) -> tuple[float, float]: ...

    @property
    @abstractmethod
    def reliable(self) -> bool: ...

    @property
    @abstractmethod
    def criterion(self) -> Criterion: ...

    @abstractmethod
    def curve(self) -> ExceedanceCurve: ...

    @property
    @abstractmethod
    def _regions(self) -> Regions: ...

    @abstractmethod
    def _shares(self) -> Floats: ...

    @property
    def reliability_index(self) -> float:
        """The generalised index β = −Φ⁻¹(probability)."""
        return -float(special.ndtri(self.probability))

    @property
    def design_points(self) -> list[DesignPoint]:
        """One for each region with 1% of the failures, the likeliest first.

        An emulator's are optimised on it. Others are read from the failing samples, and are rough.
        """
        found = zip(self._regions.values, self._regions.shares.tolist(), strict=True)
        return [DesignPoint(self.layout.params(values), share) for values, share in found]

    @property
    def importance(self) -> dict[str, Any]:
        """Each input's importance factor α², averaged over the design points. They sum to 1."""
        return self.layout.statistics(self._regions.importance)

    @property
    def shares(self) -> dict[str, float]:
        """For a system, each margin's share of the failures.

        In series, a failure is split between the margins that fail. In parallel, it goes to the
        one that is nearest to holding.
        """
        derived = self.run.history.table.derived
        if self.criterion.system is None or derived is None or not len(self.weights):
            return {}
        return dict(zip(derived.labels, self._shares().tolist(), strict=False))

    def _handed_on(self) -> dict[str, str]:
        """The summary's lines."""
        found = reliability.handed_on(self, self.reliability_index, self._regions, self.shares)
        if self.sampled.rows is None and (ends := self.curve().tested) and ends[0] < ends[1]:
            unit = " sd of the system's margin" * bool(self.criterion.system)
            found["tested thresholds"] = f"{ends[0]:.4g} to {ends[1]:.4g}{unit}"
        return found

    def _particulars(self) -> dict[str, Any]:
        curve = self.curve() if len(self.weights) else None
        return {
            "interval": self.interval,
            "reliable": self.reliable,
            "design_points": [asdict(point) for point in self.design_points],
            "importance": self.importance,
            "shares": self.shares,
            "curve": curve and asdict(curve),
        }

    @property
    def _event(self) -> str:
        criterion, derived = self.criterion, self.run.history.table.derived
        names = criterion.names or (derived.labels if derived else ("a margin",))
        names = names if criterion.system else (PERFORMANCE,)
        limits = zip(names, cycle(criterion.directions), cycle(criterion.thresholds))
        parts = [
            f"{self.labels.axis(name)[0]} {side} {limit:.6g} {self.labels.unit(name)}".rstrip()
            for name, side, limit in limits
        ]
        return (" and " if criterion.system == "parallel" else " or ").join(parts)
