"""Panels as pictures that a page can hold."""

import base64
import io
import warnings

import matplotlib
import matplotlib.style
from matplotlib.figure import Figure

from subsim_ray.results.plots.canvas import INK, Panel, paint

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
