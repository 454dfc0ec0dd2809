"""The look that the plots share."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from pfdf._estimate import figure as written

INK = "#1f2933"
MUTED = "#66727f"
FAINT = "#dde2e7"
BLUE = "#1b5e9b"
AMBER = "#e39a2d"
RED = "#c0362c"


def canvas(figure: Figure | None, width: float, height: float) -> Figure:
    """Return the user's figure, or a new one of this size in inches that ``pyplot.show`` will show."""
    if figure is not None:
        return figure
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), layout="constrained")


def tidy(axes: Axes, *, title: str = "", xlabel: str = "", ylabel: str = "") -> None:
    """Label the axes, with users' names as plain text, and quieten the frame."""
    axes.set_title(title, loc="left", fontsize=10.5, color=INK, parse_math=False)
    axes.set_xlabel(xlabel, fontsize=9.5, color=MUTED, parse_math=False)
    axes.set_ylabel(ylabel, fontsize=9.5, color=MUTED, parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(FAINT)
    axes.tick_params(which="both", color=FAINT, labelcolor=MUTED, labelsize=9)
    axes.grid(color=FAINT, linewidth=0.5)
    axes.set_axisbelow(True)


def decades(axis: Any) -> None:
    """Label a logarithmic axis at its decades, as the tables write numbers."""
    axis.set_major_locator(LogLocator(numticks=10))
    axis.set_major_formatter(FuncFormatter(lambda value, _: written(value, 1)))
    axis.set_minor_formatter(NullFormatter())
