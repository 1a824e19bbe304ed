"""The result of a run."""

import math
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subsim_ray.method.metrics import FrozenDistance, fitted_metric
from subsim_ray.method.records import Population
from subsim_ray.model.errors import InputError
from subsim_ray.model.layout import Layout
from subsim_ray.model.prior import Prior
from subsim_ray.model.problem import Problem
from subsim_ray.model.types import Floats, Params
from subsim_ray.results import diagnosis
from subsim_ray.results.files import Where
from subsim_ray.results.level import Level, levels_of
from subsim_ray.results.reportable import Reportable
from subsim_ray.results.summary import COLUMNS, Summary
from subsim_ray.stats.moments import Moments, moments, quantiles
from subsim_ray.store.run import Run, read_outputs


@dataclass(frozen=True)
class Failure:
    """A simulation that gave no answer."""

    params: Params
    message: str


@dataclass(frozen=True, eq=False, repr=False)
class Result(Reportable):
    """Weighted samples of the posterior, the evidence, and what both are worth.

    Attributes
    ----------
    run
        Everything recorded of the run.
    u, values
        The samples as rows of normal scores, and of flat parameter values.
    problem
        None for a result that was loaded without it.
    adjustment
        The regression adjustment that was applied, if any.
    """

    run: Run
    population: Population
    u: Floats
    values: Floats
    problem: Problem | None = None
    adjustment: str | None = None

    @cached_property
    def samples(self) -> dict[str, NDArray[Any]]:
        """An array for each parameter, with a row for each sample."""
        return self.layout.arrays(self.values)

    @property
    def weights(self) -> Floats:
        """The samples' weights, which sum to 1."""
        return self.population.weights

    @property
    def distances(self) -> Floats:
        return self.run.history.table.distance[self.population.rows]

    @property
    def tolerance(self) -> float:
        return self.population.tolerance

    @property
    def log_evidence(self) -> float:
        """log P(distance <= tolerance); with a noise model, the log marginal likelihood."""
        return self.population.log_evidence

    @property
    def log_evidence_se(self) -> float:
        return self.population.log_evidence_se

    @property
    def evidence(self) -> float:
        return math.inf if self.log_evidence > 709 else math.exp(self.log_evidence)

    @cached_property
    def moments(self) -> Moments:
        """Mean, sd, error and ESS for each column of `values`."""
        return moments(self.values, self.weights, self.population.groups)

    @property
    def mean(self) -> dict[str, Any]:
        return self.layout.statistics(self.moments.mean)

    @property
    def sd(self) -> dict[str, Any]:
        return self.layout.statistics(self.moments.sd)

    @property
    def mcse(self) -> dict[str, Any]:
        """The Monte Carlo error of each mean: ±1.96 of it is a 95% interval."""
        return self.layout.statistics(self.moments.error)

    @property
    def ess(self) -> dict[str, Any]:
        """How many independent samples would give each mean as precisely."""
        return self.layout.statistics(self.moments.ess)

    @cached_property
    def levels(self) -> list[Level]:
        """The conditional levels, in order."""
        return levels_of(self.run)

    @property
    def n_simulations(self) -> int:
        """The calls that finished, failed ones and those of tuning included."""
        return len(self.run.history.table)

    @property
    def n_failed(self) -> int:
        return len(self.run.failures)

    @cached_property
    def failures(self) -> list[Failure]:
        table = self.run.history.table
        found = zip(table.values[table.failed], self.run.failures, strict=True)
        return [Failure(self.layout.params(values), message) for values, message in found]

    @property
    def stop_reason(self) -> str:
        """Why the run stopped; for one that is not finished, its state."""
        return self.run.status.stop_reason or self.run.status.state

    @property
    def seed(self) -> int:
        return int(self.run.manifest.settings["seed"])

    @property
    def run_dir(self) -> Path | None:
        return self.run.folder

    @property
    def layout(self) -> Layout:
        return self.run.manifest.problem.layout

    @cached_property
    def prior(self) -> Prior | None:
        """None if it takes the user's code, and the result was loaded without the problem."""
        return self.problem.prior if self.problem else self.run.manifest.problem.rebuild_prior()

    @cached_property
    def fitted_distance(self) -> FrozenDistance | None:
        """The "scaled", "mahalanobis" or "learned" distance as it was fitted; None for any other.

        Give it as `distance` to the problems of all the models that are to be compared.
        """
        problem = self.run.manifest.problem
        metric = fitted_metric(problem.distance, problem.observed_summary, self.run.history)
        return None if metric is None else metric.between

    @cached_property
    def simulations(self) -> dict[str, Any]:
        """Every simulation as columns; `params` is a dict of them by parameter name."""
        table = self.run.history.table
        columns = ("stage", "chain", "step", "summary", "distance", "failed", "started", "seconds")
        found = {name: getattr(table, name) for name in columns}
        worker = np.char.decode(table.worker, "utf-8") if len(table) else np.array([], dtype=str)
        return {"params": self.layout.arrays(table.values), **found, "worker": worker}

    def outputs(self) -> list[Floats | None]:
        """The raw output of each simulation in `simulations`, of a run with `keep_outputs`."""
        folder = self.run_dir
        found = read_outputs(folder, self.run.history.table) if folder else []
        if all(output is None for output in found):
            raise InputError("This run kept no raw outputs. Run with keep_outputs=True.")
        return found

    def facts(self) -> dict[str, str]:
        """The headline figures as text, by label."""
        return diagnosis.facts(self)

    @property
    def warnings(self) -> list[str]:
        """Each reason to doubt this result, with what to change."""
        return list(diagnosis.warnings(self))

    @property
    def advice(self) -> list[str]:
        """What would improve the result."""
        return list(diagnosis.advice(self))

    def summary(self) -> Summary:
        """The table of mean, sd, quantiles, ESS and Monte Carlo error."""
        found = self.moments
        bounds = quantiles(self.values, self.weights, [0.025, 0.5, 0.975])
        table = np.vstack([found.mean, found.sd, bounds, found.ess, found.error]).T.tolist()
        rows = [dict(zip(COLUMNS, row, strict=True)) for row in table]
        labelled = dict(zip(self.layout.labels, rows, strict=True))
        return Summary(labelled, self.facts(), self.warnings, self.advice)

    # What follows is built on top of a result, and imported only when it is asked for.

    def adjusted(self) -> "Result":
        """The result corrected by regression for the gap that the tolerance leaves."""
        from subsim_ray.results.adjust import adjusted

        return adjusted(self)

    def draw(self, n: int, seed: int | None = None) -> dict[str, NDArray[Any]]:
        """`n` smoothed, equally weighted draws from the posterior."""
        from subsim_ray.results.adjust import draw

        return draw(self, n, seed)

    def to_pandas(self, table: str = "samples") -> Any:
        """A data frame of "samples" (weighted), "draws", "simulations", "summary" or "levels"."""
        from subsim_ray.results.tables import to_pandas

        return to_pandas(self, table)

    def to_csv(self, path: Where, table: str = "samples") -> Path:
        """Write one of the tables of `to_pandas`, with every digit. It needs no extra."""
        from subsim_ray.results.tables import columns_of, write_csv

        return write_csv(columns_of(self, table), path)

    def to_arviz(self, *, simulations: bool = False) -> Any:
        """ArviZ's `InferenceData` (0.x) or `DataTree` (1.x), with weights turned into repeats."""
        from subsim_ray.results.inference_data import to_arviz

        return to_arviz(self, simulations=simulations)

    def to_netcdf(self, path: Where, *, simulations: bool = False) -> Path:
        """Write what `to_arviz` gives, for `arviz.from_netcdf` of either series."""
        from subsim_ray.results.inference_data import to_netcdf

        return to_netcdf(self, path, simulations=simulations)

    def __repr__(self) -> str:
        return repr(self.summary())

    def __getstate__(self) -> dict[str, Any]:
        # The user's functions may not pickle, and a result should.
        return {**vars(self), "problem": None, "prior": self.run.manifest.problem.rebuild_prior()}
