"""What a result tells of its run, whatever its samples: the cost, the levels and the problem."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from subsim_ray.findings.level import Level, levels_of, seed_level
from subsim_ray.method.metrics import FrozenDistance, fitted_metric
from subsim_ray.method.surrogate.records import ReuseStage
from subsim_ray.model.errors import InputError
from subsim_ray.model.labels import Labels
from subsim_ray.model.layout import Layout
from subsim_ray.model.noise import Noise
from subsim_ray.model.prior import Prior
from subsim_ray.model.problem import Problem
from subsim_ray.model.types import Floats, Params
from subsim_ray.store.run import Run, read_outputs


@dataclass(frozen=True)
class Failure:
    """A simulation that gave no answer."""

    params: Params
    message: str


@dataclass(frozen=True, eq=False, repr=False)
class Recorded:
    """A recorded run, and the figures that need none of its samples."""

    run: Run
    problem: Problem | None
    """The run's problem; None for a result that was loaded without it."""

    @cached_property
    def levels(self) -> list[Level]:
        """The conditional levels, in order. A run that an emulator guided has only the seeds of
        the first: its best draws from the prior, with no moves."""
        return self.chain_levels or seed_level(self.run)

    @cached_property
    def chain_levels(self) -> list[Level]:
        """Those of `levels` in which chains were run."""
        return levels_of(self.run)

    @property
    def n_simulations(self) -> int:
        """The calls that finished, failed ones and those of tuning included."""
        return len(self.run.history.table) + self.run.n_unused

    @property
    def n_unused(self) -> int:
        """How many of `n_simulations` were made for a plan that the run could not finish."""
        history = self.run.history
        ended = self.run.status.state == "finished" and self.stop_reason != "time"
        return self.run.n_unused + ended * int(np.sum(history.table.stage >= len(history.stages)))

    @property
    def n_reused(self) -> int:
        """The earlier runs that it learned from, which `n_simulations` does not count."""
        return sum(len(stage.u) for stage in self.run.history.of(ReuseStage))

    @property
    def n_failed(self) -> int:
        """How many of `n_simulations` failed."""
        return len(self.run.failures)

    @cached_property
    def failures(self) -> list[Failure]:
        """The `params` and `message` of each failed simulation."""
        table = self.run.history.table
        found = zip(table.values[table.failed], self.run.failures, strict=True)
        return [Failure(self.layout.params(values), message) for values, message in found]

    @property
    def stop_reason(self) -> str:
        """Why the run stopped; for one that is not finished, its state."""
        return self.run.status.stop_reason or self.run.status.state

    @property
    def seed(self) -> int:
        """The seed that was given or drawn."""
        return int(self.run.manifest.settings["seed"])

    @property
    def run_dir(self) -> Path | None:
        """The run folder; None if none was given."""
        return self.run.folder

    @property
    def layout(self) -> Layout:
        return self.run.manifest.problem.layout

    @property
    def labels(self) -> Labels:
        """The labels and units that the run was last given: `labels.label("E")`, `.unit("E")`."""
        return self.run.manifest.problem.presentation.labels

    @cached_property
    def prior(self) -> Prior | None:
        """None if it takes the user's code, and the result was loaded without the problem."""
        return self.problem.prior if self.problem else self.run.manifest.problem.rebuild_prior()

    @cached_property
    def noise(self) -> Noise | None:
        """The noise model, unless there is none, or it is the user's own function."""
        if self.problem is None:
            return self.run.manifest.problem.rebuild_noise()
        return self.problem.noise_model

    @cached_property
    def fitted_distance(self) -> FrozenDistance | None:
        """The "scaled", "mahalanobis" or "learned" distance as it was fitted; None for any other.

        Give it as `distance` to the problems of all the models that are to be compared.
        """
        problem = self.run.manifest.problem
        data = problem.distance, problem.observed_summary
        metric = self.run.metric or fitted_metric(*data, self.run.history)
        return None if metric is None else metric.between

    @cached_property
    def simulations(self) -> dict[str, Any]:
        """Every simulation as columns; `params` is a dict of them by parameter name."""
        table = self.run.history.table
        columns = ("stage", "chain", "step", "summary", "distance", "failed", "started", "seconds")
        found = {name: getattr(table, name)[:] for name in columns}
        worker = np.char.decode(table.worker, "utf-8") if len(table) else np.array([], dtype=str)
        return {"params": self.layout.arrays(table.values), **found, "worker": worker}

    def outputs(self) -> list[Floats | None]:
        """The raw output of each simulation in `simulations`, of a run with `keep_outputs`."""
        folder = self.run_dir
        found = read_outputs(folder, self.run.history.table) if folder else []
        if all(output is None for output in found):
            raise InputError("This run kept no raw outputs. Run with keep_outputs=True.")
        return found

    @property
    def has_noise(self) -> bool:
        return self.run.manifest.problem.noise is not None

    def __getstate__(self) -> dict[str, Any]:
        # The user's functions may not pickle, and a result should.
        stored = self.run.manifest.problem
        rebuilt = {"prior": stored.rebuild_prior(), "noise": stored.rebuild_noise()}
        return {**vars(self), "problem": None, **rebuilt}
