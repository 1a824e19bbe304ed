"""The pieces that a page is built of."""

from collections.abc import Sequence
from importlib import resources
from pathlib import Path

from subsim_ray.findings.markup import Html, table, tag
from subsim_ray.model.labels import Labels, with_unit
from subsim_ray.report.files import creating

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_OPEN_ROWS = 25


def write_page(path: Path, title: str, subtitle: str, sections: Sequence[Html]) -> Path:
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


def scrolling(cells: Sequence[Sequence[str]], style: str = "") -> Html:
    """A table that scrolls sideways on a narrow screen. The rest of a long one is folded away."""

    def box(rows: Sequence[Sequence[str]]) -> Html:
        return tag("div", table([cells[0], *rows]), class_=f"scroll {style}", tabindex="0")

    if len(cells) <= _OPEN_ROWS + 6:
        return box(cells[1:])
    rest = cells[_OPEN_ROWS + 1 :]
    folded = tag("details", tag("summary", f"{len(rest):,} more rows"), box(rest), class_="rest")
    return tag("div", box(cells[1 : _OPEN_ROWS + 1]), folded)


def named(labels: Labels, name: str, shown: str | None = None) -> Html:
    """A row's heading: a quantity's name and unit, and its label below them."""
    label = labels.label(name)
    below = [tag("small", label)] if label and label != name else []
    return tag("span", with_unit(shown or name, labels.unit(name)), *below)


def moment(stamp: str) -> str:
    return f"{stamp[:10]} {stamp[11:16]} UTC"
