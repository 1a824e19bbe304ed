"""The report: one page that holds all that it shows, and runs no script."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from subsim_ray.findings.markup import Html, definitions, tag
from subsim_ray.findings.record import Findings
from subsim_ray.findings.verdict import Judged
from subsim_ray.model.errors import InputError, InputWarning, MissingExtra
from subsim_ray.report import sections
from subsim_ray.report.files import Where, target
from subsim_ray.report.layout import caption, moment, scrolling, section, write_page
from subsim_ray.report.learned import CORRELATIONS, DERIVED
from subsim_ray.report.study import study_section, warn_of_stray_labels

if TYPE_CHECKING:
    from subsim_ray.report.plots.canvas import Plot

Plots = Callable[[], Sequence["Plot"]]
"""Makes a page's plots. It is called only if matplotlib is installed."""

_NARROW, _WIDE = (3.6, 2.7), (5.6, 2.9)
_HEADING_INCHES = 0.25


def write_report(
    result: Findings,
    plots: Plots,
    path: Where | None,
    title: str | None,
    adjusted: Callable[[], Findings | None],
) -> Path:
    folder, method = result.run_dir, result.view.title
    name = title or (folder.name if folder else method)
    facts = [method] * (name != method) + [f"begun {moment(result.run.manifest.created)}"]
    file = _file(path, folder)
    warn_of_stray_labels(result)
    return write_page(file, name, ", ".join(facts), list(_sections(result, plots, adjusted())))


def write_comparison(
    comparison: Judged,
    results: Mapping[str, Findings],
    plots: Plots,
    path: Where | None,
    title: str | None,
) -> Path:
    file, parts = _file(path, None), list(_comparison(comparison, results, plots))
    return write_page(file, title or "Model comparison", ", ".join(results), parts)


def _file(path: Where | None, folder: Path | None) -> Path:
    if path is None:
        if folder is None:
            raise InputError('There is no run folder to write to. Name a file: report("run.html").')
        path = folder / "report.html"
    return target(path, "a report", ".html", ".htm")


def _comparison(
    comparison: Judged, results: Mapping[str, Findings], plots: Plots
) -> Iterator[Html]:
    summary = comparison.summary()
    yield sections.verdict_section(comparison.verdict)
    yield section("Models", definitions(summary.facts), scrolling(summary.cells()))
    yield from _Drawn(plots).sections("answer")
    for name, result in results.items():
        yield study_section(result, f"Model {name}: the study")
        made = definitions(result.facts() | result.run.manifest.versions)
        yield section(f"Model {name}: the result", sections.estimates(result.estimates()), made)


def _sections(result: Findings, plots: Plots, adjusted: Findings | None) -> Iterator[Html]:
    status, summary = result.run.status, result.summary()
    error = [tag("pre", status.message)] if status.state == "error" and status.message else []
    yield sections.verdict_section(result.verdict, *error)
    yield study_section(result)
    yield sections.answer_section(result, summary, adjusted)
    if adjusted is not None and adjusted.form != "none":
        yield sections.adjusted_section(adjusted)
        plots = partial(_with_adjusted, result, adjusted, plots)
    drawn = _Drawn(plots)
    yield from drawn.sections("adjusted", "fit", "answer")
    if sections.has_samples(result):
        if result.view.informed:
            yield sections.narrowing_section(result)
            yield from drawn.below(CORRELATIONS, list(sections.correlation_table(result)), "pairs")
        yield from drawn.below(DERIVED, list(sections.derived_table(summary)), "derived")
    if result.n_failed:
        yield sections.failures_section(result)
        yield from drawn.sections("failures")
    workings = [sections.levels_section(result)] if result.chain_levels else []
    workings += [*drawn.sections("sampler"), sections.settings_section(result)]
    yield tag("details", tag("summary", "How the sampler fared"), *workings, class_="workings")


def _with_adjusted(result: Findings, adjusted: Findings, plots: Plots) -> list["Plot"]:
    from subsim_ray.report.plots.posterior import adjusted_plot

    return [adjusted_plot(result, adjusted), *plots()]


class _Drawn:
    """The plots that have panels, as markup, by their part of the page."""

    def __init__(self, plots: Plots) -> None:
        self._parts: dict[str, list[tuple[str, Html]]] = defaultdict(list)
        try:
            from subsim_ray.report.plots.canvas import picture
        except MissingExtra as error:
            warnings.warn(f"The report has no plots. {error}", InputWarning, stacklevel=5)
            self._parts["answer"].append(("Plots", tag("p", f"There are none. {error}")))
            return
        for plot in plots():
            if plot.panels:
                self._parts[plot.part].append((plot.title, _grid(plot, picture)))

    def sections(self, *parts: str) -> list[Html]:
        return [section(title, grid) for part in parts for title, grid in self._parts[part]]

    def below(self, title: str, table: list[Html], part: str) -> list[Html]:
        """One section of a table and its plots, unless there is no table."""
        return [section(title, *table, *(grid for _, grid in self._parts[part]))] if table else []


def _grid(plot: "Plot", picture: Callable[..., str]) -> Html:
    pictures = []
    for panel in plot.panels:
        more = _HEADING_INCHES * bool(panel.heading)
        narrow, wide = ((width, height + more) for width, height in (_NARROW, _WIDE))
        # Shrunk to a phone's width, or to half a sheet, a wide picture could not be read.
        sizes = {"narrow": narrow, "broad": wide} if panel.wide else {"only": narrow}
        images = [
            tag("img", src=picture(panel, inches), alt=panel.text, class_=style)
            for style, inches in sizes.items()
        ]
        pictures.append(tag("div", *images))
    is_wide = plot.panels[0].wide
    # The caption takes the place that a short row of pictures leaves.
    beside = len(pictures) <= (1 if is_wide else 2)
    style = " ".join(["panels", *["wide"] * is_wide, *["beside"] * beside])
    return tag("div", caption(plot.caption), *pictures, class_=style)
