"""Simulations from a posterior, held against the data."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from subsim_ray.findings.checks import cost_facts
from subsim_ray.findings.summary import Summary, rows_of
from subsim_ray.findings.view import View
from subsim_ray.method.columns import Summaries
from subsim_ray.model.checks import number
from subsim_ray.model.layout import Parameter
from subsim_ray.model.types import Floats
from subsim_ray.results.result import NoPosterior

if TYPE_CHECKING:
    from subsim_ray.report.plots.canvas import Plot

_MISFIT = 0.01
_FEW_DRAWS = 40


class Prediction(NoPosterior):
    """Draws from the posterior predictive distribution. `samples` are their parameters."""

    # A row of the table holds a draw and then, by the setting `second`, its summary or the output
    # before the noise. The problem's observed summary is laid out alike.

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one draw."""
        return tuple(self.run.manifest.settings["shape"])

    @property
    def draws(self) -> Floats:
        """Data as they might be measured, with any noise: one for each sample."""
        return self._flat_draws.reshape(len(self.weights), *self.shape)

    @property
    def noise_free(self) -> Floats | None:
        """The simulator's outputs before the noise model acted; None without one."""
        if self.run.manifest.settings["second"] != "output":
            return None
        return self.sample_summaries[:, self._size :].reshape(self.draws.shape)

    @property
    def summaries(self) -> Floats | None:
        """The flat summary of each draw; None if the draws are all that is compared."""
        has_summary = self.run.manifest.settings["second"] == "summary"
        return self.sample_summaries[:, self._size :] if has_summary else None

    @property
    def observed(self) -> Floats | None:
        """The data, with NaN where they are missing; None for a forecast."""
        settings = self.run.manifest.settings
        if settings["forecast"]:
            return None
        values = self.run.manifest.problem.observed_summary[: self._size]
        values[settings["missing"]] = np.nan
        return values.reshape(self.shape)

    def band(self, level: float = 0.9) -> tuple[Floats, Floats, Floats]:
        """The low end, median and high end of a central interval at each point."""
        level = number("level", level, 0, 1)
        found = np.full((3, self._size), np.nan)
        draws = self._flat_draws
        if (some := ~np.isnan(draws).all(axis=0)).any():
            quantile = np.nanquantile if np.isnan(draws).any() else np.quantile
            found[:, some] = quantile(draws[:, some], [0.5 - level / 2, 0.5, 0.5 + level / 2], 0)
        low, median, high = found.reshape(3, *self.shape)
        return low, median, high

    @cached_property
    def p_value(self) -> float:
        """The share of draws that lie as far from the others as the data do; NaN for a forecast.

        It is taken on the summary if there is one. The data were used for the fit as well, so it
        errs towards accepting the model.
        """
        observed, draws = self.observed, self.summaries
        if observed is None or not len(self.weights):
            return math.nan
        if draws is None:
            draws = self._flat_draws
        else:
            observed = self.run.manifest.problem.observed_summary[self._size :]
        every = np.vstack([observed.ravel(), draws])
        every = every[:, np.ptp(every, axis=0) > 0]  # That drops the missing values too.
        strangeness = np.sum(((every - every.mean(axis=0)) / every.std(axis=0)) ** 2, axis=1)
        return float(np.mean(strangeness >= strangeness[0]))

    def facts(self) -> dict[str, str]:
        found = {"draws": f"{len(self.weights):,}"}
        if self.observed is not None and len(self.weights):
            low, _, high = self.band()
            inside = np.sum((low <= self.observed) & (self.observed <= high))
            found["in the 90% band"] = f"{inside:,} of {np.sum(~np.isnan(self.observed)):,} values"
            found["predictive p-value"] = f"{self.p_value:.2g}"
        return found | cost_facts(self)

    def summary(self) -> Summary:
        """The table of each point's observed value and predicted quantiles."""
        columns = dict(zip(("5%", "50%", "95%"), self.band(), strict=True))
        if self.observed is not None:
            columns = {"observed": self.observed, **columns}
        table = np.array([np.ravel(column) for column in columns.values()])
        rows = rows_of(Parameter("y", self.shape, False, 0).labels, columns, table)
        notes = self.facts(), self.warnings, self.advice
        return Summary(rows, *notes, "point", dict.fromkeys(columns, ".5g"), legend="")

    @property
    def view(self) -> View:
        return replace(
            super().view,
            title="Posterior predictive simulation",
            heading="Prediction",
            legend="simulated at",
            draws_from_prior=False,
            study_note="The parameters were drawn from the posterior of another run.",
            arviz_groups=("posterior", "posterior_predictive"),
            observed_outcomes=lambda: {} if self.observed is None else {"y": self.observed},
        )

    def _outcomes(self, summaries: Summaries, distances: Floats) -> dict[str, Floats]:
        return {"y": summaries[:, : self._size].reshape(len(summaries), *self.shape)}

    def _fit_plot(self) -> "Plot":
        from subsim_ray.report.plots.fit import prediction_plot

        return prediction_plot(self, self._flat_draws, self.shape, self.observed)

    def _own_plots(self) -> list["Plot"]:
        return [self._fit_plot()]

    def _precision(self) -> tuple[str, bool]:
        worth = f"The band rests on {len(self.weights):,} simulations, and on the posterior."
        if math.isfinite(self.p_value):
            worth += (
                f" About {self.p_value:.0%} of them are as unusual as the data. The "
                "data were used for the fit too, so that check is lenient."
            )
        return worth, False

    def _effect_of_failed(self) -> str:
        return "The band leaves them out."

    @property
    def _size(self) -> int:
        return math.prod(self.shape)

    @property
    def _flat_draws(self) -> Floats:
        return self.sample_summaries[:, : self._size]

    def _doubts(self) -> Iterator[str]:
        if self.run.manifest.settings["noise_left_out"]:
            yield (
                "The draws are the simulator's outputs without the measurement noise, so the data "
                "may well lie outside their band. Noise can be drawn from a model in "
                "subsim_ray.noise, or a function with a `draw` method, where there is no summary."
            )
        elif self.p_value <= _MISFIT:
            yield (
                f"The data do not look like the model's own (p = {self.p_value:.2g}). Look where "
                "they leave the band: the model may lack an effect, or some of the noise."
            )
        if unlike := int(np.isnan(self._flat_draws).all(axis=1).sum()):
            yield (
                f"{unlike:,} outputs are not shaped like the data, and the band leaves them out. "
                "`summaries` has them all."
            )
        if len(self.weights) < _FEW_DRAWS:
            yield f"{len(self.weights)} draws give only a rough band. Run again with more."
