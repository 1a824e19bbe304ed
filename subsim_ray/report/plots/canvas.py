"""What a plot is made of, and how its panels become a figure.

A plot is a list of panels that each draw on one pair of axes. A figure sets them in a grid, and the
report draws each alone, so that the page can flow them to the reader's screen.
"""

import base64
import io
import math
import textwrap
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from subsim_ray.model.errors import InputError
from subsim_ray.model.labels import with_unit

INK = "#1f2933"
BLUE = "#1f5f9e"
PALE = "#b3cfe8"
ORANGE = "#d9650d"
RED = "#c0281f"
GREY = "#8a939e"
FAINT = "#cfd4da"
SERIES = (BLUE, ORANGE, "#0b8a6a", "#a3479b", "#b38b00", "#56b4e9", RED, GREY)

Part = Literal["adjusted", "fit", "derived", "answer", "pairs", "failures", "sampler"]
Side = Literal["x", "y"]

PANEL_INCHES = (3.6, 2.7)
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
"""For users' names, in which a dollar sign is no formula."""
_BOLD: dict[str, Any] = {"weight": "bold", "y": 1.0}
_LETTERS = {"x": 36, "y": 25}  # that fit along a panel's side
# The browser sets the text, so it has every script that the reader has, and files stay small.
_STYLE = {
    "svg.fonttype": "none",
    "svg.hashsalt": "subsim_ray",
    "font.sans-serif": ["DejaVu Sans", "Verdana"],
    "text.color": INK,
    "axes.labelcolor": INK,
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
}


@dataclass(frozen=True)
class Panel:
    """One pair of axes. `text` says what it shows to a reader who cannot see it."""

    text: str
    draw: Callable[[Axes], None]
    wide: bool = False
    heading: str = ""
    is_residual: bool = False


@dataclass(frozen=True)
class Plot:
    """Panels that belong together. With none, `caption` says why."""

    title: str
    caption: str
    panels: Sequence[Panel] = ()
    columns: int = 3
    places: Sequence[int] | None = None
    """Each panel's cell in the grid, if they do not simply fill it."""
    part: Part = "answer"
    """Where a report has it. "derived", "pairs" and "failures" go below a table of that name."""


class _Figure(Figure):
    """A notebook shows it even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def compose(plot: Plot, figure: Figure | None) -> Figure:
    """Set the panels in a grid, on the user's figure or on one that pyplot knows nothing of."""
    if figure is not None and not hasattr(figure, "add_gridspec"):
        raise InputError(
            f"figure must be a matplotlib figure, such as plt.figure(), and is a "
            f"{type(figure).__name__}. For a part of one, give one of figure.subfigures(...)."
        )
    places = plot.places or range(len(plot.panels))
    columns = max(min(plot.columns, len(places)), 1)
    rows = math.ceil((max(places, default=0) + 1) / columns)
    if figure is None:
        width, height = PANEL_INCHES
        stretch = 2 if any(panel.wide for panel in plot.panels) else 1
        size = max(width * columns * stretch, 5), max(height * rows, 3.6)
        figure = _Figure(figsize=size, layout="constrained")
    if not plot.panels:
        figure.text(0.5, 0.5, plot.caption, ha="center", va="center", wrap=True, **LITERAL)
    grid = figure.add_gridspec(rows, columns)
    for place, panel in zip(places, plot.panels, strict=True):
        paint(panel, figure.add_subplot(grid[place]))
    return figure


def picture(panel: Panel, inches: tuple[float, float]) -> str:
    """A panel as the data address of an SVG file, whatever the user's matplotlib settings."""
    file = io.BytesIO()
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure(figsize=inches)
        paint(panel, figure.add_subplot())
        # Laid out once, here: an engine left on the figure would draw it twice.
        figure.tight_layout(pad=0.4)
        figure.set_layout_engine(None)
        figure.savefig(file, format="svg", dpi=170, metadata={"Date": None, "Creator": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(file.getvalue()).decode()}"


def paint(panel: Panel, axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[:].set_color(GREY)
    axes.tick_params(which="both", color=GREY, labelsize=9)
    axes.locator_params(nbins=5)
    axes.ticklabel_format(scilimits=(-3, 5))
    panel.draw(axes)
    if panel.heading:  # Above the legend, and the axis's power of ten.
        axes.set_title(shorten(panel.heading, 38), loc="left", pad=19, size=10, **_BOLD, **LITERAL)
    for axis in (axes.xaxis, axes.yaxis):
        axis.get_offset_text().set_fontsize(9)


def legend(axes: Axes, handles: Sequence[Any], labels: Sequence[str], columns: int = 4) -> None:
    """A legend above the axes, where it hides nothing."""
    box = axes.legend(
        handles,
        ["-"] * len(labels),  # matplotlib would drop a label that starts with an underscore.
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=columns,
        frameon=False,
        fontsize=9,
        borderaxespad=0.1,
        borderpad=0.2,
        columnspacing=0.9,
        handlelength=1.1,
        handletextpad=0.4,
    )
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set(text=shorten(label), **LITERAL)


def name_axis(axes: Axes, side: Side, text: str, unit: str = "") -> None:
    """Call an axis by the user's words, on two lines if need be. The unit is never cut off."""
    most, unit = _LETTERS[side], shorten(unit, 20)
    lines = [shorten(with_unit(text, unit), 200)]
    if len(lines[0]) > most:
        first = textwrap.wrap(shorten(text, 200), most)[:1] or [""]
        rest = shorten(shorten(text, 200).removeprefix(first[0]).strip(), max(most - len(unit), 8))
        lines = [first[0], with_unit(rest, unit).strip()]
    getattr(axes, f"set_{side}label")("\n".join(lines), **LITERAL)


def shorten(name: str, most: int = 30) -> str:
    """A name on one line that fits under a panel."""
    name = "".join(letter if letter.isprintable() else " " for letter in name)
    return name if len(name) <= most else f"{name[: most - most // 4 - 1]}…{name[-(most // 4) :]}"
