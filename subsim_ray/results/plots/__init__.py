"""Plots of results, as matplotlib figures.

No plot changes a matplotlib setting or opens a window. Each takes `figure`, a figure or subfigure
of yours to draw on, such as `plt.figure()` for `plt.show()`. Without it, the plot makes its own.
`parameters` lists names or components, such as `["beta", "x[3]"]`. Without it, a plot of many
parameters shows those that moved furthest from their prior.
"""

from subsim_ray.results.files import optional

optional("matplotlib", "plots")

from subsim_ray.results.plots.figures import (  # noqa: E402
    efficiency,
    exceedance,
    failures,
    fit,
    intervals,
    levels,
    marginals,
    models,
    ranks,
    tolerances,
    traces,
    workers,
)

__all__ = [
    "efficiency",
    "exceedance",
    "failures",
    "fit",
    "intervals",
    "levels",
    "marginals",
    "models",
    "ranks",
    "tolerances",
    "traces",
    "workers",
]
