"""What a run found: its samples and their figures. Plots, the page and exports work on this."""

import math
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from subsim_ray.findings.recorded import Recorded
from subsim_ray.findings.samples import Samples
from subsim_ray.findings.summary import COLUMNS, Rows, Summary, rows_of
from subsim_ray.findings.verdict import Judged
from subsim_ray.findings.view import View
from subsim_ray.method.columns import Summaries, taken
from subsim_ray.model.data.derived import Derived
from subsim_ray.model.types import Floats
from subsim_ray.stats.moments import Moments, moments, quantiles
from subsim_ray.stats.weights import equal_weights

LOW_ESS = 20


@dataclass(frozen=True, eq=False, repr=False)
class Findings(Recorded, Judged):
    """Weighted samples and the figures that follow from them. `Result` adds the checks."""

    sampled: Samples
    adjustment: str | None = None
    """The regression adjustment that was applied, if any, with the reason for it."""
    form: str = "none"
    """That adjustment's form: "none", "linear" or "mixture". With "none", the samples are the run's
    own. Otherwise they are draws from the regressions, and `distances` are those of the run's
    samples nearest to them."""
    is_posterior: ClassVar[bool] = True

    @property
    def is_abc(self) -> bool:
        """Whether the samples were chosen for lying within a tolerance of the data."""
        return not self.has_noise and self.sampled.rows is not None

    @property
    def u(self) -> Floats:
        return self.sampled.u

    @property
    def values(self) -> Floats:
        return self.sampled.values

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
        return self.sampled.weights

    @property
    def distances(self) -> Floats:
        """Each sample's distance; with a noise model, minus its log-likelihood; else NaN."""
        found = self.sampled.distances
        return np.full(len(self.weights), np.nan) if found is None else found

    @cached_property
    def sample_summaries(self) -> Floats:
        """The flat summary that was simulated at each sample; NaN if none was."""
        return self.own_summaries[:]

    @property
    def own_summaries(self) -> Summaries:
        """The same, but long ones are fetched only as they are indexed."""
        if self.sampled.rows is None:
            width = len(self.run.manifest.problem.observed)
            return np.broadcast_to(np.nan, (len(self.weights), width))
        found: Summaries = taken(self.run.history.table.summary, self.sampled.rows)
        return found

    @cached_property
    def sample_derived(self) -> Derived | None:
        """The derived quantities as columns. An adjusted sample has no simulation, and so none."""
        found, rows = self.run.history.table.derived, self.sampled.rows
        return found[rows] if found and rows is not None and self.form == "none" else None

    @cached_property
    def derived(self) -> dict[str, Floats]:
        """The outputs that the data lack, such as forecasts, with a row for each sample."""
        return self.sample_derived.arrays() if self.sample_derived else {}

    @property
    def fitted(self) -> tuple[Summaries, Floats]:
        """Flat summaries that stand for the posterior's, and their weights. There may be none."""
        if (outputs := self.sampled.outputs) is not None:
            return outputs, equal_weights(len(outputs))
        if self.sampled.rows is None:
            return self.own_summaries[:0], self.weights[:0]
        return self.own_summaries, self.weights

    @property
    def fitted_values(self) -> Floats:
        """The parameters that each row of `fitted` belongs to."""
        chosen = self.sampled.with_output
        return self.values if chosen is None else self.values[chosen]

    @property
    def tolerance(self) -> float:
        """The largest distance that a sample may have; infinite with a noise model."""
        return self.sampled.tolerance

    @property
    def log_evidence(self) -> float:
        """log P(distance <= tolerance); with a noise model, the log marginal likelihood."""
        return self.sampled.log_evidence

    @property
    def log_evidence_se(self) -> float:
        """The standard error of `log_evidence`."""
        return self.sampled.log_evidence_se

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
        return self.sampled.moments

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
        return moments(values, self.weights, self.sampled.groups)

    def _table_rows(self, labels: list[str], values: Floats, found: Moments) -> Rows:
        bounds = quantiles(values, self.weights, [0.025, 0.5, 0.975])
        table = np.vstack([found.mean, found.sd, bounds, found.ess, found.error])
        # What some samples lack has no figures.
        return rows_of(labels, COLUMNS, np.where(np.isnan(values).any(axis=0), np.nan, table))

    @property
    def view(self) -> View:
        """How the plots, the page and the exports show this result."""
        return View(
            bound_label="−log likelihood" if self.has_noise else "tolerance",
            level_bounds=[level.tolerance for level in self.levels],
            stated_settings=self.run.manifest.settings | asdict(self.run.status.goal),
            outcomes=self._outcomes,
        )

    def _outcomes(self, summaries: Summaries, distances: Floats) -> dict[str, Floats]:
        return {"log_likelihood": -distances} if self.has_noise else {"distance": distances}
