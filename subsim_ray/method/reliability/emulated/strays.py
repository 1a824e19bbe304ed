"""Runs that failed away from the regions that an emulator knows, among many inputs.

There, an emulator makes a small dent of such a run, or puts it down to its distance from the
origin, although it may lie in a large region. Among few inputs, further runs soon map that region.
"""

from dataclasses import dataclass

import numpy as np

from subsim_ray.method.reliability.emulated.draft import Draft
from subsim_ray.method.reliability.emulated.sampling import SHAPED_DIMENSIONS
from subsim_ray.method.reliability.regions import regions_of
from subsim_ray.model.types import Bools, Floats

# These are judgements, made on the problems of benchmarks/failure that are not held out.
_MAJOR = 0.1  # A region with a smaller share may be such a dent, and accounts for no run.
_DIRECTED = 2.0  # With a design point nearer than this, failure is no matter of direction.
_STRAY, _UNRELATED = 0.5, 0.15  # of the way towards the nearest design point
_COMMON = 0.25  # If this share of the runs that lie as far out fail, distance alone explains one.


@dataclass(frozen=True, eq=False)
class Strays:
    """All runs, with how much of the way towards a design point each lies, and which fail."""

    draft: Draft
    points: Floats
    progress: Floats
    fails: Bools

    @classmethod
    def of(cls, draft: Draft, u: Floats, fails: Bools) -> "Strays":
        """A system has none, since its margins are emulated apart."""
        runs, progress = draft.emulators.distribution.frame.from_scores(u), np.ones(len(u))
        points = draft.points[draft.failing(500, np.random.default_rng(0))]
        if u.shape[1] > SHAPED_DIMENSIONS and len(points) and not draft.emulators.criterion.system:
            regions = regions_of(points, np.asarray)
            known = regions.points[regions.shares >= _MAJOR]
            if (squares := np.sum(known**2, axis=1)).min() >= _DIRECTED**2:
                progress = (runs @ known.T / squares).max(axis=1)
        return cls(draft, runs, progress, fails)

    def centre(self) -> Floats:
        """A run to make, or none. It keeps the direction that they share, and little else."""
        own = self.points[self.fails & (self.progress < _STRAY)]
        if len(own) < 2:
            return own[:0]
        found = 1.1 * own.mean(axis=0, keepdims=True)
        return np.asarray(found[self.draft.emulators.distribution.log_density(found) > -np.inf])

    @property
    def tell_of_a_region(self) -> bool:
        """Whether one is about as probable as the known failures, or distance is no cause."""
        draft, squares = self.draft, np.sum(self.points**2, axis=1)
        if not (stray := self.fails & (self.progress < _STRAY)).any():
            return False
        usual = np.average(
            np.sum(draft.points**2, axis=1), weights=draft.weights * (draft.mean < 0)
        )
        if squares[stray].min() < usual + 3 * np.sqrt(2 * self.points.shape[1]):
            return True
        if not (own := self.fails & (unrelated := self.progress < _UNRELATED)).any():
            return False
        return bool(self.fails[unrelated & (squares >= 0.8 * squares[own].min())].mean() < _COMMON)
