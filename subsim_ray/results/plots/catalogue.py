"""Which plots suit which result."""

from subsim_ray.results.calibration import Calibration
from subsim_ray.results.compare import Comparison
from subsim_ray.results.plots.band import fit_plot
from subsim_ray.results.plots.canvas import Plot
from subsim_ray.results.plots.clouds import failures_plot, levels_plot
from subsim_ray.results.plots.curves import exceedance_plot, models_plot
from subsim_ray.results.plots.posterior import intervals_plot, marginals_plot
from subsim_ray.results.plots.progress import efficiency_plot, tolerances_plot, traces_plot
from subsim_ray.results.plots.rank_histograms import ranks_plot
from subsim_ray.results.plots.timing import workers_plot
from subsim_ray.results.prediction import Prediction
from subsim_ray.results.rare_event import FailureResult
from subsim_ray.results.result import Result

_MANY_PARAMETERS = 8


def plots_of(subject: Result | Comparison) -> list[Plot]:
    """The plots of a report: the answer first, and the run's workings after it."""
    if isinstance(subject, Comparison):
        return [models_plot(subject)]
    return [*_answer(subject), workers_plot(subject), failures_plot(subject)]


def _answer(result: Result) -> list[Plot]:
    if isinstance(result, Prediction):
        return [fit_plot(result)]
    if isinstance(result, Calibration):
        return [ranks_plot(result)]
    if not result.run.history.stages:  # The samples so far are only the prior's.
        return []
    plots = [marginals_plot(result)]
    if result.layout.dimension > _MANY_PARAMETERS:
        plots.append(intervals_plot(result))
    if isinstance(result, FailureResult):
        plots.insert(0, exceedance_plot(result))
    else:
        plots.append(fit_plot(result))
    workings = (levels_plot, tolerances_plot, efficiency_plot, traces_plot)
    return plots + [plot(result) for plot in workings]
