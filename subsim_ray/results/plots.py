"""Plots of results, as matplotlib figures.

No plot changes a matplotlib setting or opens a window. Each takes `figure`, a figure or subfigure
of yours to draw on, such as `plt.figure()` for `plt.show()`. Without it, the plot makes its own.
`parameters` lists names or components, such as `["beta", "x[3]"]`. Without it, a plot of many
parameters shows those that moved furthest from their prior.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

from subsim_ray.model.errors import InputError
from subsim_ray.report.plots.canvas import compose
from subsim_ray.report.plots.clouds import failures_plot, levels_plot, pairs_plot
from subsim_ray.report.plots.posterior import (
    derived_plot,
    intervals_plot,
    marginals_plot,
    ranks_plot,
)
from subsim_ray.report.plots.progress import efficiency_plot, traces_plot
from subsim_ray.report.plots.scales import Names
from subsim_ray.report.plots.timing import workers_plot
from subsim_ray.results.calibration import Calibration
from subsim_ray.results.compare import Comparison
from subsim_ray.results.emulated import EstimatedResult
from subsim_ray.results.rare_event import FailureResult
from subsim_ray.results.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = [
    "derived",
    "efficiency",
    "emulator",
    "exceedance",
    "failures",
    "fit",
    "intervals",
    "levels",
    "marginals",
    "models",
    "pairs",
    "ranks",
    "tolerances",
    "traces",
    "workers",
]

_T = TypeVar("_T")


def levels(result: Result, parameters: Names = None, *, figure: Figure | None = None) -> Figure:
    """The levels closing in: pairs of up to 4 parameters (12 if named), shaded by level."""
    return compose(levels_plot(_result(result), parameters), figure)


def marginals(result: Result, parameters: Names = None, *, figure: Figure | None = None) -> Figure:
    """Weighted histograms of up to 12 parameters (36 if named), each against its prior."""
    return compose(marginals_plot(_result(result), parameters), figure)


def intervals(result: Result, *, figure: Figure | None = None) -> Figure:
    """The 95% interval of every parameter, however many, on the scale of its prior."""
    return compose(intervals_plot(_result(result)), figure)


def pairs(result: Result, parameters: Names = None, *, figure: Figure | None = None) -> Figure:
    """The samples in the three most correlated pairs, or in each pair of up to 12 named ones."""
    return compose(pairs_plot(_result(result), parameters), figure)


def derived(result: Result, *, figure: Figure | None = None) -> Figure:
    """The first 6 derived quantities: a histogram of a number, or a band along an array."""
    return compose(derived_plot(_result(result)), figure)


def fit(result: Result, *, residuals: bool | None = None, figure: Figure | None = None) -> Figure:
    """The data, in a band of the posterior's own simulations or of a prediction's new ones.

    Each column, key and experiment has a panel, against the problem's `along`, and data that a
    summary stands for have one too. With `residuals`, each band is followed by the same less its
    median. By default only a single series has that.
    """
    plot = _result(result)._fit_plot()
    single = sum(panel.is_residual for panel in plot.panels) == 1
    if not (single if residuals is None else residuals):
        plot = replace(plot, panels=[panel for panel in plot.panels if not panel.is_residual])
    return compose(plot, figure)


def tolerances(result: Result, *, figure: Figure | None = None) -> Figure:
    """The tolerance of each level, and the evidence at each tolerance."""
    return compose(_result(result)._tolerances_plot(), figure)


def efficiency(result: Result, *, figure: Figure | None = None) -> Figure:
    """The acceptance rate of each level, and the least ESS against the simulations spent."""
    return compose(efficiency_plot(_result(result)), figure)


def traces(result: Result, parameters: Names = None, *, figure: Figure | None = None) -> Figure:
    """The first chains of `mcmc`, move by move, for up to 6 parameters (18 if named)."""
    return compose(traces_plot(_result(result).unadjusted, parameters), figure)


def failures(result: Result, parameters: Names = None, *, figure: Figure | None = None) -> Figure:
    """Where simulations failed, along the parameters that this depends on most."""
    return compose(failures_plot(_result(result), parameters), figure)


def workers(result: Result, *, figure: Figure | None = None) -> Figure:
    """When each worker was in the simulator, and how long simulations took."""
    return compose(workers_plot(_result(result)), figure)


def emulator(result: EstimatedResult, *, figure: Figure | None = None) -> Figure:
    """The test of an emulator: a solver's against real runs, or a likelihood's calibration."""
    found = _checked(result, EstimatedResult, "an emulated run")  # type: ignore[type-abstract]
    return compose(found._emulator_plot(), figure)


def exceedance(result: FailureResult, *, figure: Figure | None = None) -> Figure:
    """The probability of passing each threshold, from a run of `failure_probability`."""
    return compose(
        _checked(result, FailureResult, "failure_probability")._exceedance_plot(), figure
    )


def models(comparison: Comparison, *, figure: Figure | None = None) -> Figure:
    """Each model's probability, and its course against the tolerance."""
    return compose(_checked(comparison, Comparison, "compare").models_plot(), figure)


def ranks(check: Calibration, parameters: Names = None, *, figure: Figure | None = None) -> Figure:
    """The ranks of a calibration check, for up to 12 parameters (36 if named): the least flat."""
    found = _checked(check, Calibration, "calibrate").ranks
    return compose(ranks_plot(check, found, parameters), figure)


def _result(given: Any) -> Result:
    return _checked(given, Result, "a run, or of load(run_dir)")


def _checked(given: Any, kind: type[_T], source: str) -> _T:
    if not isinstance(given, kind):
        raise InputError(f"This plot takes the result of {source}, not a {type(given).__name__}.")
    return given
