"""The parts of a report's page, which holds everything it shows and runs no script."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING

from subsim_ray.findings.markup import Html, table, tag
from subsim_ray.findings.verdict import Verdict
from subsim_ray.model.errors import InputWarning, MissingExtra
from subsim_ray.report.files import creating

if TYPE_CHECKING:
    from subsim_ray.report.plots.canvas import Plot

Plots = Callable[[], Sequence["Plot"]]
"""Makes a page's plots. It is called only if matplotlib is installed."""

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_OPEN_ROWS = 25
_NARROW, _WIDE = (3.6, 2.7), (5.6, 2.9)


def write_page(path: Path, title: str, subtitle: str, sections: Iterable[Html]) -> Path:
    style = resources.files(__package__).joinpath("report.css").read_text("utf-8")
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("link", rel="icon", href="data:,"),  # Or the browser would ask for one.
        tag("title", f"{title}: report"),
        tag("style", Html(style)),
    )
    header = tag("header", tag("h1", title), tag("p", subtitle))
    page = tag("html", head, tag("body", header, tag("main", *sections)), lang="en")
    with creating(path) as file:
        file.write(f"<!DOCTYPE html>\n{page}\n".encode(errors="replace"))
    return path


def section(title: str, *parts: str) -> Html:
    return tag("section", tag("h2", title), *parts)


def caption(text: str) -> Html:
    return tag("p", text, class_="caption")


def verdict_section(verdict: Verdict, *more: Html) -> Html:
    parts = [tag("h2", verdict.headline), *more]
    if verdict.warnings:
        parts.append(tag("ul", *(tag("li", warning) for warning in verdict.warnings)))
    for heading, notes in (("What it is worth", [verdict.worth]), ("What next", verdict.advice)):
        if any(notes):
            parts += [tag("h3", heading), *(tag("p", note) for note in notes)]
    return tag("section", *parts, class_=f"verdict {verdict.grade}")


def scrolling(cells: Sequence[Sequence[str]], style: str = "") -> Html:
    """A table that scrolls sideways on a narrow screen. The rest of a long one is folded away."""

    def box(rows: Sequence[Sequence[str]]) -> Html:
        return tag("div", table([cells[0], *rows]), class_=f"scroll {style}", tabindex="0")

    if len(cells) <= _OPEN_ROWS + 6:
        return box(cells[1:])
    rest = cells[_OPEN_ROWS + 1 :]
    folded = tag("details", tag("summary", f"{len(rest):,} more rows"), box(rest))
    return tag("div", box(cells[1 : _OPEN_ROWS + 1]), folded)


def plot_sections(plots: Plots) -> list[Html]:
    """A section for each plot that has panels."""
    try:
        from subsim_ray.report.plots.canvas import picture
    except MissingExtra as error:
        warnings.warn(f"The report has no plots. {error}", InputWarning, stacklevel=6)
        return [section("Plots", tag("p", f"There are none. {error}"))]
    sections = []
    for plot in plots():
        pictures = []
        for panel in plot.panels:
            image = tag("img", src=picture(panel, _NARROW), alt=panel.text)
            if panel.wide:  # Shrunk to a phone's width, a wide picture could not be read.
                wide = tag("source", media="(min-width: 32rem)", srcset=picture(panel, _WIDE))
                image = tag("picture", wide, image)
            pictures.append(image)
        if pictures:
            is_wide = plot.panels[0].wide
            # The caption takes the place that a short row of pictures leaves.
            beside = len(pictures) <= (1 if is_wide else 2)
            style = " ".join(["panels", *["wide"] * is_wide, *["beside"] * beside])
            grid = tag("div", caption(plot.caption), *pictures, class_=style)
            sections.append(section(plot.title, grid))
    return sections
