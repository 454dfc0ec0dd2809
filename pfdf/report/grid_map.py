"""A diagram of the grid, with buses and branches coloured by how much of the time they violate a limit."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, LogNorm, to_hex
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from pfdf._types import Floats
from pfdf.errors import PfdfError
from pfdf.grid.network import Network
from pfdf.report.layout import bus_positions
from pfdf.report.pictures import Picture, picture
from pfdf.report.style import INK, MUTED, canvas, decades
from pfdf.results.result import Result

_LEAST_COLOURED = 1e-6
_SCALE = LogNorm(_LEAST_COLOURED, 1.0, clip=True)
_COLOURS = LinearSegmentedColormap.from_list("risk", colormaps["YlOrRd"](np.linspace(0.2, 1, 9)))
_CAPTION = "Probability of violating a limit"
_CALM = "#b9c2cb"
_MOST_NUMBERED = 60
_WORST_NUMBERED = 12
_MOST_AS_VECTORS = 600


def plot_grid(
    result: Result, *, positions: Mapping[int, Sequence[float]] | None = None, figure: Figure | None = None
) -> Figure:
    """Draw the grid, with each bus and branch coloured by the probability that it violates a limit.

    Parameters
    ----------
    result
        A result of `solve` or `simulate`.
    positions
        The ``(x, y)`` of every bus, by its number. The default is a layout from the branches alone.
    figure
        An empty Matplotlib figure to draw in. The default is a new one from ``pyplot``.
    """
    network = result.network
    points = bus_positions(network) if positions is None else _given_positions(network, positions)
    figure = canvas(figure, 8, 5.8)
    _draw(figure, network, points, *violation_probabilities(network, result.violations()), _CAPTION)
    return figure


def grid_picture(network: Network, buses: Floats, branches: Floats, caption: str = _CAPTION) -> Picture:
    """Return the diagram for a page, with a probability for each bus and branch."""
    points = bus_positions(network)
    across, up = np.ptp(points, axis=0) + 1
    height = float(np.clip(10 * up / across + 0.8, 3, 5.4 if len(points) <= _MOST_NUMBERED else 7.5))

    def draw(figure: Figure) -> None:
        upright = figure.get_figwidth() < figure.get_figheight()
        _draw(figure, network, points[:, ::-1] if upright else points, buses, branches, caption)

    return picture(draw, 10.5, height, f"The grid, coloured by the {caption.lower()}", phone_height=5.2)


def violation_probabilities(network: Network, violations: pd.DataFrame) -> tuple[Floats, Floats]:
    """Return, for each bus and each branch, the probability of its most violated limit."""
    buses, branches = np.zeros(len(network.buses)), np.zeros(len(network.branches))
    worst = violations[violations.probability > 0].groupby("output").probability.max()
    for output, probability in worst.items():
        kind, _, element = str(output).partition(":")
        if kind in ("vm", "va"):
            np.maximum.at(buses, network.bus_position[int(element)], probability)
        elif kind in ("loading", "p", "q", "s"):
            np.maximum.at(branches, network.branch_position[element], probability)
    return buses, branches


def _draw(figure: Figure, network: Network, points: Floats, buses: Floats, branches: Floats, caption: str) -> None:
    """Draw the grid with a probability for each bus and branch, and the colour scale under it."""
    axes = figure.subplots()
    axes.set_axis_off()
    axes.set_aspect("equal", adjustable="datalim")
    size = float(np.clip(np.sqrt(40 / len(points)), 0.12, 1)) * min(1.0, figure.get_figwidth() / 6)
    _draw_branches(axes, network, points, branches, size)
    _draw_buses(axes, points, buses, size)
    _number_buses(axes, network, points, buses, branches, size)
    for collection in axes.collections:
        collection.set_rasterized(len(points) > _MOST_AS_VECTORS)
    bar = figure.colorbar(
        ScalarMappable(_SCALE, _COLOURS), ax=axes, location="bottom", shrink=0.75, aspect=45, pad=0.01
    )
    bar.set_label(f"{caption} (grey: less, or none)", fontsize=9.5, color=MUTED)
    bar.ax.spines[:].set_visible(False)
    bar.ax.tick_params(which="both", length=0, labelcolor=MUTED, labelsize=9)
    decades(bar.ax.xaxis)


def risk_colour(probability: float) -> str:
    """Return the colour that the diagram gives to a probability."""
    return to_hex(_COLOURS(_SCALE(probability))) if probability >= _LEAST_COLOURED else _CALM


def _coloured(probability: Floats) -> np.ndarray:
    """Return the elements to colour, worst last so that they lie on top."""
    order = np.argsort(probability, kind="stable")
    return order[probability[order] >= _LEAST_COLOURED]


def _draw_branches(axes: Axes, network: Network, points: Floats, probability: Floats, size: float) -> None:
    lines = np.stack([points[network.from_at], points[network.to_at]], axis=1)
    live, hot = network.branches.in_service, _coloured(probability)
    axes.add_collection(LineCollection(list(lines[live]), colors=_CALM, linewidths=1.5 * size + 0.1, zorder=1))
    axes.add_collection(
        LineCollection(list(lines[~live]), colors=MUTED, linewidths=size + 0.2, linestyles=":", zorder=1)
    )
    colours = _COLOURS(_SCALE(probability[hot]))
    axes.add_collection(
        LineCollection(list(lines[hot]), colors=colours, linewidths=1.8 + 2.6 * size, capstyle="round", zorder=2)
    )


def _draw_buses(axes: Axes, points: Floats, probability: Floats, size: float) -> None:
    hot = _coloured(probability)
    axes.scatter(
        points[:, 0], points[:, 1], s=(7 * size) ** 2, color="#8793a0", linewidths=0, zorder=1.5 if size < 0.3 else 3
    )
    colours = _COLOURS(_SCALE(probability[hot]))
    x, y = points[hot].T
    axes.scatter(x, y, s=(3.5 + 9 * size) ** 2, c=colours, edgecolors="white", linewidths=size, zorder=4)


def _number_buses(axes: Axes, network: Network, points: Floats, buses: Floats, branches: Floats, size: float) -> None:
    """Number every bus of a small grid. In a large one, number those at the worst violations, where there is room."""
    chosen = list(range(len(points)))
    if len(points) > _MOST_NUMBERED:
        nearby, chosen = buses.copy(), []
        for ends in (network.from_at, network.to_at):
            np.maximum.at(nearby, ends, branches)
        room = np.ptp(points, axis=0).max() * np.array([0.07, 0.035])
        for k in _coloured(nearby)[::-1][: 10 * _WORST_NUMBERED]:
            if len(chosen) < _WORST_NUMBERED and (np.abs(points[chosen] - points[k]) > room).any(axis=1).all():
                chosen.append(k)
    halo = [withStroke(linewidth=2.5, foreground="white")]
    for k in chosen:
        axes.annotate(
            str(network.buses.number[k]),
            points[k],
            (2 + 3 * size, 2 + 3 * size),
            textcoords="offset points",
            fontsize=8.5,
            color=INK,
            path_effects=halo,
            zorder=5,
        )


def _given_positions(network: Network, positions: Mapping[int, Sequence[float]]) -> Floats:
    points = []
    for number in network.buses.number.tolist():
        try:
            x, y = map(float, positions[number])
        except (LookupError, TypeError, ValueError):
            x = y = np.nan
        if not np.isfinite([x, y]).all():
            raise PfdfError(f"plot_grid: positions has no (x, y) for bus {number}")
        points.append((x, y))
    return np.array(points)
