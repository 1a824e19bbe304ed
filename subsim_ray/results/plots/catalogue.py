"""Which plots suit which result."""

from typing import Any

from subsim_ray.model.errors import InputError
from subsim_ray.results.kinds import has_noise, kind_of
from subsim_ray.results.plots.band import band_plot
from subsim_ray.results.plots.canvas import Plot
from subsim_ray.results.plots.clouds import failures_plot, levels_plot
from subsim_ray.results.plots.posterior import NO_SAMPLES, intervals_plot, marginals_plot
from subsim_ray.results.plots.progress import efficiency_plot, tolerances_plot, traces_plot
from subsim_ray.results.plots.timing import workers_plot
from subsim_ray.results.result import Result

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


def fit_plot(result: Result) -> Plot:
    title = "Fit to the data"
    if not kind_of(result).is_posterior:
        raise InputError(f"A run of {result.run.manifest.method} has no data to fit.")
    if not len(result.weights):
        return Plot(title, NO_SAMPLES)
    if has_noise(result):
        caption = (
            "The band holds the simulator's output at the posterior's samples, without the "
            "measurement noise, so the data should scatter about it."
        )
    else:
        caption = (
            "The band holds the accepted simulations. They were chosen for being close to the "
            "data, so new ones at the same parameters would scatter more."
        )
    simulated = result.run.history.table.summary[result.population.rows]
    return band_plot(title, caption, result.run.manifest.problem, simulated, result.weights)
