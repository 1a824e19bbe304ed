"""Which plots suit which result."""

from typing import Any

from subsim_ray.results.plots.band import fit_plot
from subsim_ray.results.plots.canvas import Plot
from subsim_ray.results.plots.clouds import failures_plot, levels_plot
from subsim_ray.results.plots.posterior import intervals_plot, marginals_plot
from subsim_ray.results.plots.progress import efficiency_plot, tolerances_plot, traces_plot
from subsim_ray.results.plots.timing import workers_plot

_MANY_PARAMETERS = 8


def plots_of(result: Any) -> list[Plot]:
    """The plots of a report, the answer first and the run's workings after it."""
    plots = []
    if result.run.history.stages:
        plots += [marginals_plot(result)]
        plots += [intervals_plot(result)] if result.layout.dimension > _MANY_PARAMETERS else []
        plots += [fit_plot(result), levels_plot(result), tolerances_plot(result)]
        plots += [efficiency_plot(result), traces_plot(result)]
    return [*plots, workers_plot(result), failures_plot(result)]
