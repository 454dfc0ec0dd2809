"""Plots as data that a page can hold."""

import base64
import io
import warnings
from collections.abc import Callable
from dataclasses import dataclass

from matplotlib import style
from matplotlib.figure import Figure

_SETTINGS = {
    "svg.fonttype": "none",  # Text stays text, so the browser finds a font for names in any script.
    "svg.hashsalt": "pfdf",
    "font.sans-serif": ["Arial", "Liberation Sans", "Helvetica", "DejaVu Sans"],
}
_PHONE_WIDTH = 3.9


@dataclass(frozen=True)
class Picture:
    """An image as a data address, the words that stand for it, and a version for narrow screens."""

    source: str
    alt: str
    narrow: str = ""


def picture(
    draw: Callable[[Figure], object], width: float, height: float, alt: str, *, phone_height: float | None = None
) -> Picture:
    """Draw a figure of this size in inches. With ``phone_height``, draw it again at the width of a phone."""
    narrow = "" if phone_height is None else _svg(draw, _PHONE_WIDTH, phone_height)
    return Picture(_svg(draw, width, height), alt, narrow)


def _svg(draw: Callable[[Figure], object], width: float, height: float) -> str:
    with style.context(["default", _SETTINGS]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure, file = Figure(figsize=(width, height), layout="constrained"), io.BytesIO()
        draw(figure)
        figure.savefig(file, format="svg", dpi=170, metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"]))
    return f"data:image/svg+xml;base64,{base64.b64encode(file.getvalue()).decode('ascii')}"
