"""Simulations against the data, in the data's own terms."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from subsim_ray.findings.record import Findings
from subsim_ray.method.columns import Summaries
from subsim_ray.model.errors import InputError
from subsim_ray.model.labels import ALONG, OBSERVED, SUMMARY, Labels
from subsim_ray.model.noise import Noise
from subsim_ray.model.types import Floats, Ints
from subsim_ray.presentation.records import Measured, Series
from subsim_ray.presentation.series import series_of
from subsim_ray.report.plots.band import PROBABILITIES, Axis, Band, draw_band
from subsim_ray.report.plots.canvas import Panel, Plot, shorten
from subsim_ray.report.plots.posterior import NO_SAMPLES
from subsim_ray.stats.moments import quantiles
from subsim_ray.stats.weights import equal_weights
from subsim_ray.store.description import Description

_MOST_BANDS = 24
_MOST_WITH_RESIDUALS = 8
_MOST_WIDE = 4  # A wide panel is drawn twice, for a desk and for a phone.

_Shown = list[tuple[str, Band]]
"""Bands, each with its heading."""


def fit_plot(result: Findings) -> Plot:
    title, problem = "Fit to the data", result.run.manifest.problem
    if not len(result.weights):
        return Plot(title, NO_SAMPLES)
    if not result.is_posterior:
        raise InputError(f"A run of {result.run.manifest.method} has no data to fit.")
    if not len(result.fitted[1]):
        return Plot(title, "Nothing was simulated at the samples. Use predict to see the fit.")
    shown: _Shown = []
    start, experiments = 0, problem.presentation.experiments
    for (name, own), measured in zip(
        problem.by_experiment().items(), experiments.values(), strict=True
    ):
        noise = own.rebuild_noise() if name else result.noise
        shown += _bands(result.labels, name, measured.raw, raw=True)
        is_summary = "summary" in measured.account.facts
        found = _bands(result.labels, name, measured.compared, summary=is_summary)
        for series, (heading, band) in zip(measured.compared, found, strict=True):
            columns = np.array(series.columns)
            bounds = _bounds(*result.fitted, np.where(columns < 0, -1, start + columns))
            band = replace(band, bounds=bounds)
            shown.append((heading, _with_noise(result, own, noise, band, columns)))
        start += len(own.observed)
    if result.has_noise:
        caption = (
            "The band holds the simulator's output at the posterior's samples, without the "
            "measurement noise, so the data should scatter about it, with no pattern."
        )
    elif not result.is_abc:
        caption = (
            "The band holds the simulations whose parameters lie nearest to the posterior's "
            f"samples, so the data should look like one of them.{_outside(shown)}"
        )
    else:
        caption = (
            "The band holds the accepted simulations. They were chosen for being close to the "
            f"data, so new ones at the same parameters would scatter more.{_outside(shown)}"
        )
    caption += _notes(shown, list(experiments.values()))
    return _plot(title, caption, shown, noise_free=result.has_noise)


def prediction_plot(
    result: Findings, draws: Floats, shape: tuple[int, ...], observed: Floats | None
) -> Plot:
    """New simulations, each a flat row of `draws`, against the data if there are any."""
    title = "Predictive band"
    if not len(draws):
        return Plot(title, NO_SAMPLES)
    draws = draws[~np.isnan(draws).all(axis=1)]
    if not len(draws):
        return Plot(title, "No output is shaped like the data.")
    shown: _Shown = []
    for name, listed, is_summary, start, key in _predicted(result, shape, observed):
        found = _bands(result.labels, name, listed, summary=is_summary)
        for series, (heading, band) in zip(listed, found, strict=True):
            own = np.array(getattr(series, key))
            own = np.where((own < 0) | np.isnan(draws[:, start + own]).any(axis=0), -1, start + own)
            bounds = _bounds(draws, equal_weights(len(draws)), own)
            shown.append((heading, replace(band, bounds=bounds)))
    caption = "The band holds new simulations at parameters drawn from the posterior."
    return _plot(title, caption + _outside(shown), shown, noise_free=False)


def _predicted(
    result: Findings, shape: tuple[int, ...], observed: Floats | None
) -> Iterator[tuple[str, list[Series], bool, int, str]]:
    """Of each experiment: its name and series, whether they are a summary's, and where a draw has
    them: from which place on, and by which of the series' fields."""
    problem = result.run.manifest.problem
    experiments = problem.presentation.experiments
    if observed is None or problem.shown is None:
        data = np.full(shape, np.nan) if observed is None else observed
        yield "", series_of(data, "output", result.labels)[0], False, 0, "places"
    elif result.run.manifest.settings["second"] == "summary":
        yield "", next(iter(experiments.values())).raw, False, 0, "places"
    else:
        start, has_gaps = 0, np.isnan(observed).any()  # Only an array keeps its missing places.
        for name, own in experiments.items():
            is_summary = "summary" in own.account.facts
            yield name, own.compared, is_summary, start, "places" if has_gaps else "columns"
            start += own.count


def _bands(
    labels: Labels,
    experiment: str,
    listed: list[Series],
    *,
    raw: bool = False,
    summary: bool = False,
) -> _Shown:
    """The observed values of some series, under the user's names."""
    found = []
    # "along" is an axis without a name, or else stands for any.
    unnamed = any(each.along == ALONG and each.kind in ("numbers", "dates") for each in listed)
    for series in listed:
        name, whole = series.name, SUMMARY if summary else OBSERVED
        own = name, name.rpartition(".")[2]
        common = labels.label(whole, within=experiment)
        label = labels.label(*own, within=experiment) or common
        unit = labels.unit(*own, whole, within=experiment)
        if series.kind == "names":  # They share their unit, if they have any.
            unit = labels.unit(series.x[0], within=experiment) or unit
        # Several series under one label are told apart by their heading.
        parts = [
            labels.label(experiment) or experiment,
            name * (label == common != "" and len(listed) > 1),
        ]
        parts.append("raw data" if raw else "summary" if summary else "")
        heading = ": ".join(filter(None, parts))
        label = label or ("value" if name == OBSERVED else name)
        axis = _axis(labels, experiment, series, unnamed, summary=summary)
        found.append((heading, Band(label, unit, axis, np.array(series.values, dtype=float))))
    return found


def _axis(labels: Labels, experiment: str, series: Series, unnamed: bool, *, summary: bool) -> Axis:
    names, x = (series.along, *[ALONG] * (not unnamed)), series.x
    if series.kind == "rows":
        plain = "value of the summary, in order" if summary else "row of the data"
        plain = "row" if np.isnan(series.values).all() else plain
        label = "" if summary else labels.label(ALONG, within=experiment)
        return Axis(label or plain, "", series.kind, np.array(x))
    label = labels.label(*names, within=experiment) or series.along * (series.along != ALONG)
    if series.kind == "names":
        x = [labels.label(name, within=experiment) or name for name in x]
        return Axis(series.along * (series.along != ALONG), "", series.kind, np.array(x))
    label = label or ("date" if series.kind == "dates" else "position")
    return Axis(label, labels.unit(*names, within=experiment), series.kind, np.array(x))


def _bounds(simulated: Summaries, weights: Floats, columns: Ints) -> Floats:
    bounds = quantiles(simulated[:, np.maximum(columns, 0)], weights, PROBABILITIES)
    bounds[:, columns < 0] = np.nan
    return bounds


def _with_noise(
    result: Findings, problem: Description, noise: Noise | None, band: Band, columns: Ints
) -> Band:
    """With the error bars and detection limits that hold at the posterior's median."""
    if noise is None or band.bounds is None:
        return band
    layout = result.problem.prior.layout if result.problem else result.layout
    params = layout.params(quantiles(result.values, result.weights, [0.5])[0])
    output, observed, present = problem.observed_summary, problem.observed_whole, columns >= 0
    output[columns[present]] = band.bounds[2, present]
    if (sizes := noise.sizes(output, observed, params)) is None:
        return band
    sides = noise.beyond_limits(observed, params)[columns] * present
    return replace(band, errors=np.where(present, sizes[columns], np.nan), sides=sides)


def _plot(title: str, caption: str, shown: _Shown, *, noise_free: bool) -> Plot:
    shown = shown[:_MOST_BANDS]
    fitted = [band for _, band in shown if band.bounds is not None]
    wide = len(shown) == len(fitted) <= _MOST_WIDE // 2
    panels = []
    for heading, band in shown:
        name = f"{band.label} ({heading})" if heading else band.label
        text = f"The data of {name}" if band.bounds is None else f"The band and data of {name}"
        panels.append(Panel(text, partial(draw_band, band), wide, heading))
        several = np.isfinite(band.observed).sum() > 1
        if band.bounds is not None and several and len(fitted) <= _MOST_WITH_RESIDUALS:
            draw = partial(draw_band, band.residuals(noise_free=noise_free))
            title_of = f"{shorten(heading or band.label, 26)}: residuals" if len(shown) > 1 else ""
            panels.append(Panel(f"The residuals of {name}", draw, wide, title_of, True))
    if len(shown) == len(fitted) and not wide:  # In rows of three, the pairs would be torn apart.
        panels.sort(key=lambda panel: panel.is_residual)
    columns = 1 if len(shown) == 1 else 2 if len(shown) == len(fitted) else 3
    return Plot(title, caption, panels, columns, part="fit")


def _outside(shown: _Shown) -> str:
    outside = count = 0
    for _, band in shown:
        if band.bounds is not None:
            outside += np.sum((band.observed < band.bounds[0]) | (band.observed > band.bounds[-1]))
            count += np.isfinite(band.observed).sum()
    return f" Outside the 95% band: {outside:,} of the {count:,} values shown." if count else ""


def _notes(shown: _Shown, experiments: list[Measured]) -> str:
    bands = [band for _, band in shown]
    hidden = sum(own.hidden for own in experiments) + max(len(shown) - _MOST_BANDS, 0)
    notes = {
        "Error bars reach one sd of the noise to each side, and about 19 in 20 residuals should "
        "lie within ±2.": any(band.errors is not None for band in bands),
        "A triangle is a detection limit, and points to where the truth lies.": any(
            band.sides is not None and band.sides.any() for band in bands
        ),
        "Only the summary was compared, and kept of each simulation, so the data themselves have "
        "no band.": any(own.raw for own in experiments),
        "Long series are thinned.": any(
            series.length > len(series.x)
            for own in experiments
            for series in own.compared + own.raw
        ),
        f"{hidden:,} more series are not shown.": hidden > 0,
    }
    return "".join(f" {note}" for note, holds in notes.items() if holds)
