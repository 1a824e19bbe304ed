"""What a run found: its samples and their figures. Plots, the page and exports work on this."""

import math
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subsim_ray.findings.level import Level, levels_of, seed_level
from subsim_ray.findings.summary import COLUMNS, Rows, Summary, rows_of
from subsim_ray.findings.verdict import Judged
from subsim_ray.findings.wording import Wording
from subsim_ray.method.columns import Summaries, taken
from subsim_ray.method.emulate.records import ReuseStage
from subsim_ray.method.metrics import FrozenDistance, fitted_metric
from subsim_ray.method.records import Population
from subsim_ray.model.data.derived import Derived
from subsim_ray.model.errors import InputError
from subsim_ray.model.labels import Labels
from subsim_ray.model.layout import Layout
from subsim_ray.model.noise import Noise
from subsim_ray.model.prior import Prior
from subsim_ray.model.problem import Problem
from subsim_ray.model.types import Floats, Params
from subsim_ray.stats.moments import Moments, moments, quantiles
from subsim_ray.store.run import Run, read_outputs

LOW_ESS = 20


@dataclass(frozen=True)
class Failure:
    """A simulation that gave no answer."""

    params: Params
    message: str


@dataclass(frozen=True, eq=False, repr=False)
class Findings(Judged, Wording):
    """Weighted samples and the figures that follow from them. `Result` adds checks and exports.

    Only `distances` and `sample_summaries` take the samples for rows of the table of simulations.

    Attributes
    ----------
    run
        Everything recorded of the run.
    u, values
        The samples as flat rows: on the scale on which the prior is a standard normal, and as
        parameter values.
    problem
        None for a result that was loaded without it.
    adjustment
        The regression adjustment that was applied, if any, with the reason for it.
    form
        That adjustment's form: "none", "linear" or "mixture". With "none", the samples are the
        run's own. Otherwise they are draws from the regressions, and `distances` are those of the
        run's samples nearest to them.
    errors
        What `mcse` reports for each column of `values`, where the weights and groups cannot tell.
    """

    run: Run
    population: Population
    u: Floats
    values: Floats
    problem: Problem | None = None
    adjustment: str | None = None
    form: str = "none"
    errors: Floats | None = None

    @cached_property
    def samples(self) -> dict[str, NDArray[Any]]:
        """An array for each parameter, with a row for each sample."""
        return self.layout.arrays(self.values)

    @cached_property
    def known(self) -> dict[str, Any]:
        """Each constant's value, and for each tied parameter an array with a row for each sample.

        Ties by a function are left out of a result that was loaded without the problem.
        """
        layout = self.problem.prior.layout if self.problem else self.layout
        rows = [layout.params(row) for row in self.values] if layout.known else []
        return {
            entry.name: np.array([row[entry.name] for row in rows])
            if callable(entry.rule)
            else entry.rule
            for entry in layout.known
        }

    @property
    def weights(self) -> Floats:
        """The samples' weights, which sum to 1."""
        return self.population.weights

    @property
    def distances(self) -> Floats:
        """Each sample's distance; with a noise model, minus its log-likelihood."""
        return self.run.history.table.distance[self.population.rows]

    @cached_property
    def sample_summaries(self) -> Floats:
        """The flat summary that was simulated at each sample."""
        return self.own_summaries[:]

    @property
    def own_summaries(self) -> Summaries:
        """The same, but long ones are fetched only as they are indexed."""
        found: Summaries = taken(self.run.history.table.summary, self.population.rows)
        return found

    @cached_property
    def sample_derived(self) -> Derived | None:
        """The derived quantities as columns. An adjusted sample has no simulation, and so none."""
        found = self.run.history.table.derived
        return found[self.population.rows] if found and self.form == "none" else None

    @cached_property
    def derived(self) -> dict[str, Floats]:
        """The outputs that the data lack, such as forecasts, with a row for each sample."""
        return self.sample_derived.arrays() if self.sample_derived else {}

    @property
    def fitted(self) -> tuple[Summaries, Floats]:
        """Flat summaries that stand for the posterior's, and their weights."""
        return self.own_summaries, self.weights

    @property
    def tolerance(self) -> float:
        """The largest distance that a sample may have; infinite with a noise model."""
        return self.population.tolerance

    @property
    def log_evidence(self) -> float:
        """log P(distance <= tolerance); with a noise model, the log marginal likelihood."""
        return self.population.log_evidence

    @property
    def log_evidence_se(self) -> float:
        """The standard error of `log_evidence`."""
        return self.population.log_evidence_se

    @property
    def evidence(self) -> float:
        """The exponential of `log_evidence`."""
        return math.inf if self.log_evidence > 709 else math.exp(self.log_evidence)

    def evidence_at(self, tolerance: float) -> tuple[float, float]:
        """log P(distance <= tolerance) and its standard error: -inf and NaN if it is unknown."""
        known = self.run.history.stages and tolerance == self.tolerance
        return (self.log_evidence, self.log_evidence_se) if known else (-math.inf, math.nan)

    @cached_property
    def moments(self) -> Moments:
        """Mean, sd, error and ESS for each column of `values`."""
        found = moments(self.values, self.weights, self.population.groups)
        if self.errors is None:
            return found
        ess = np.divide(found.sd, self.errors, out=np.sqrt(found.ess), where=found.sd > 0) ** 2
        return replace(found, error=self.errors, ess=ess)

    @property
    def mean(self) -> dict[str, Any]:
        """The weighted mean of each parameter."""
        return self.layout.statistics(self.moments.mean)

    @property
    def sd(self) -> dict[str, Any]:
        """The weighted standard deviation of each parameter."""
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

    @property
    def fitted_values(self) -> Floats:
        """The parameters that each row of `fitted` belongs to."""
        return self.values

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

    def summary(self) -> Summary:
        """The table of mean, sd, quantiles, ESS and Monte Carlo error."""
        rows = self.estimates().rows
        facts, labels = self.facts(), []
        if (derived := self.sample_derived) is not None:
            labels = [f"{label}_" if label in rows else label for label in derived.labels]
            with np.errstate(invalid="ignore"):  # A quantity may be infinite.
                own = self._derived_moments(derived.values)
                rows |= self._table_rows(labels, derived.values, own)
            if derived.left_out:
                facts["too large to keep"] = ", ".join(derived.left_out)
        found = Summary(rows, facts, self.warnings, self.advice, notes=self.notes)
        return replace(found, derived=frozenset(labels), labels=self.labels)

    def estimates(self) -> Summary:
        """The table of the parameters alone, without facts or checks."""
        rows = self._table_rows(self.layout.labels, self.values, self.moments)
        return Summary(rows, {}, [], [], labels=self.labels)

    def _derived_moments(self, values: Floats) -> Moments:
        return moments(values, self.weights, self.population.groups)

    def _table_rows(self, labels: list[str], values: Floats, found: Moments) -> Rows:
        bounds = quantiles(values, self.weights, [0.025, 0.5, 0.975])
        table = np.vstack([found.mean, found.sd, bounds, found.ess, found.error])
        # What some samples lack has no figures.
        return rows_of(labels, COLUMNS, np.where(np.isnan(values).any(axis=0), np.nan, table))

    # What follows is for the plots, the page and the exports. A method overrides what differs.

    @property
    def trusted_ess(self) -> float:
        """The effective sample size below which the error bars themselves are in doubt."""
        return LOW_ESS

    @property
    def has_noise(self) -> bool:
        return self.run.manifest.problem.noise is not None

    @property
    def level_bounds(self) -> list[float]:
        """The `bound` of each of `levels`."""
        return [level.tolerance for level in self.levels]

    @property
    def bound_label(self) -> str:
        return "−log likelihood" if self.has_noise else self.bound

    @property
    def long_chains(self) -> int:
        """How many chains of equal length the samples are, one after another; 0 if they are not."""
        return 0

    @property
    def stated_settings(self) -> dict[str, Any]:
        """The run's settings and limits, in the user's terms."""
        return self.run.manifest.settings | asdict(self.run.status.goal)

    def outcomes(self, summaries: Summaries, distances: Floats) -> dict[str, Floats]:
        """What some simulations gave, under the name of what it stands for in this method."""
        return {"log_likelihood": -distances} if self.has_noise else {"distance": distances}

    def particulars(self) -> dict[str, Any]:
        """What only this method has to tell, as plain data for `--json`."""
        return {}

    def observed_outcomes(self) -> dict[str, Floats]:
        """The data under the names of `outcomes`, if the two can be held against each other."""
        return {}

    def __getstate__(self) -> dict[str, Any]:
        # The user's functions may not pickle, and a result should.
        stored = self.run.manifest.problem
        rebuilt = {"prior": stored.rebuild_prior(), "noise": stored.rebuild_noise()}
        return {**vars(self), "problem": None, **rebuilt}
