"""A diagram of the grid, with buses and branches coloured by how much of the time they violate a limit."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from pfdf._types import Floats, Ints
from pfdf.errors import PfdfError
from pfdf.grid.coordinates import coordinates_of
from pfdf.grid.network import Network
from pfdf.operation.outputs.elements import Branches, Buses
from pfdf.operation.outputs.registry import KINDS
from pfdf.report.layout import bus_positions
from pfdf.report.pictures import Picture, picture
from pfdf.report.style import INK, MUTED, RED, canvas, decades
from pfdf.results.result import Result

_LEAST_COLOURED = 1e-6
_SCALE = LogNorm(_LEAST_COLOURED, 1.0, clip=True)
_COLOURS = LinearSegmentedColormap.from_list("risk", colormaps["YlOrRd"](np.linspace(0.2, 1, 9)))
_CAPACITY_COLOURS = LinearSegmentedColormap.from_list("capacity", colormaps["YlGnBu"](np.linspace(0.15, 1, 9)))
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
        The ``(x, y)`` of every bus, by its number. By default the network's own, or else a layout.
    figure
        An empty Matplotlib figure to draw in. The default is a new one from ``pyplot``.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import pfdf
    >>> from matplotlib.figure import Figure
    >>> result = pfdf.simulate(pfdf.load_study("ieee14"), samples=200, rng=1)
    >>> figure = pfdf.plot_grid(result, figure=Figure())
    """
    network = result.network
    points, figure = points_of(network, positions), canvas(figure, 8, 5.8)
    _draw(figure, network, points, *violation_probabilities(network, result.violations()), _CAPTION)
    return figure


def grid_picture(network: Network, buses: Floats, branches: Floats, caption: str = _CAPTION) -> Picture:
    """Return the diagram for a page, with a probability for each bus and branch."""
    alt = f"The grid, coloured by the {caption.lower()}"
    return _picture(network, lambda figure, points: _draw(figure, network, points, buses, branches, caption), alt)


def capacity_picture(network: Network, buses: Ints, capacity_mw: Floats) -> Picture:
    """Return the diagram for a page, with the hosting capacity of some buses, given by number."""
    alt = "The grid, with each bus coloured by its hosting capacity"
    return _picture(network, lambda figure, points: draw_capacities(figure, network, points, buses, capacity_mw), alt)


def lost_energy_picture(network: Network, buses: Ints, lost_mwh: Floats) -> Picture:
    """Return the diagram for a page, with the energy that some buses lose, given by number."""
    alt = "The grid, with each bus coloured by the energy that it loses"
    return _picture(network, lambda figure, points: draw_lost_energy(figure, network, points, buses, lost_mwh), alt)


def _picture(network: Network, draw_at: Callable[[Figure, Floats], None], alt: str) -> Picture:
    points = bus_positions(network)
    across, up = np.ptp(points, axis=0) + 1
    height = float(np.clip(10 * up / across + 0.8, 3, 5.4 if len(points) <= _MOST_NUMBERED else 7.5))

    def draw(figure: Figure) -> None:
        upright = figure.get_figwidth() < figure.get_figheight() and coordinates_of(network) is None
        draw_at(figure, points[:, ::-1] if upright else points)

    return picture(draw, 10.5, height, alt, phone_height=5.2)


def violation_probabilities(network: Network, violations: pd.DataFrame) -> tuple[Floats, Floats]:
    """Return, for each bus and each branch, the probability of its most violated limit."""
    buses, branches = np.zeros(len(network.buses)), np.zeros(len(network.branches))
    worst = violations[violations.probability > 0].groupby("output").probability.max()
    for output, probability in worst.items():
        kind, _, element = str(output).partition(":")
        table = KINDS[kind].elements if kind in KINDS and element != "system" else None
        if isinstance(table, Buses):
            np.maximum.at(buses, network.bus_position[int(element)], probability)
        elif isinstance(table, Branches):
            np.maximum.at(branches, network.branch_position[element], probability)
    return buses, branches


def _draw(figure: Figure, network: Network, points: Floats, buses: Floats, branches: Floats, caption: str) -> None:
    """Draw the grid with a probability for each bus and branch, and the colour scale under it."""
    axes, size = _draw_grid(figure, network, points, buses, branches)
    _number_buses(axes, network, points, buses, branches, size)
    _add_scale(axes, len(points), ScalarMappable(_SCALE, _COLOURS), f"{caption} (grey: less, or none)")


def draw_capacities(figure: Figure, network: Network, points: Floats, buses: Ints, capacity_mw: Floats) -> None:
    """Draw the grid with the hosting capacity of some buses, given by number."""
    none, at = np.zeros(len(network.branches)), np.array([network.bus_position[bus] for bus in buses], dtype=np.intp)
    axes, size = _draw_grid(figure, network, points, np.zeros(len(points)), none)
    bounded = (capacity_mw > 0) & np.isfinite(capacity_mw)
    least, most = (capacity_mw[bounded].min(), capacity_mw[bounded].max()) if bounded.any() else (1.0, 1.0)
    scale = ScalarMappable(LogNorm(least, most) if most > 30 * least else Normalize(0, most), _CAPACITY_COLOURS)
    area, (x, y) = (3.5 + 10 * size) ** 2, points[at].T
    colours = scale.to_rgba(capacity_mw[bounded])
    axes.scatter(x[bounded], y[bounded], area, colours, edgecolors="white", linewidths=size, zorder=4)
    key = ["Hosting capacity in MW"]
    for marked, style, words in (
        (capacity_mw == 0, {"marker": "X", "color": RED, "linewidths": 0}, "a cross: none"),
        (np.isinf(capacity_mw), {"color": "white", "edgecolors": INK}, "a ring: unbounded"),
    ):
        axes.scatter(x[marked], y[marked], area, zorder=4, **style)
        key += [words] * bool(marked.any())
    rank = np.zeros(len(points))
    rank[at] = 1 + capacity_mw.clip(max=2 * most) / most
    _number_buses(axes, network, points, rank, none, size)
    _add_scale(axes, len(points), scale, "; ".join(key))


def draw_lost_energy(figure: Figure, network: Network, points: Floats, buses: Ints, lost_mwh: Floats) -> None:
    """Draw the grid with the energy that some buses lose, given by number. A mark's area goes with it too."""
    none, share = np.zeros(len(network.branches)), np.zeros(len(points))
    most = lost_mwh.max(initial=0) or 1.0
    share[[network.bus_position[bus] for bus in buses]] = lost_mwh / most
    axes, size = _draw_grid(figure, network, points, np.zeros(len(points)), none)
    at, scale = _coloured(share), ScalarMappable(Normalize(0, most), _COLOURS)
    area = (3.5 + 18 * size) ** 2 * (0.15 + 0.85 * share[at])
    x, y = points[at].T
    axes.scatter(x, y, area, _COLOURS(share[at]), edgecolors="white", linewidths=size, zorder=4)
    _number_buses(axes, network, points, share, none, size)
    _add_scale(axes, len(points), scale, "Energy not supplied, in MWh (grey: none)")


def _draw_grid(figure: Figure, network: Network, points: Floats, buses: Floats, branches: Floats) -> tuple[Axes, float]:
    """Return the axes, and the size of the marks, which is 1 on a small grid."""
    axes = figure.subplots()
    axes.set_axis_off()
    axes.set_aspect("equal", adjustable="datalim")
    size = float(np.clip(np.sqrt(40 / len(points)), 0.12, 1)) * min(1.0, figure.get_figwidth() / 6)
    _draw_branches(axes, network, points, branches, size)
    _draw_buses(axes, points, buses, size)
    return axes, size


def _add_scale(axes: Axes, buses: int, scale: ScalarMappable, label: str) -> None:
    for collection in axes.collections:
        collection.set_rasterized(buses > _MOST_AS_VECTORS)
    bar = axes.figure.colorbar(scale, ax=axes, location="bottom", shrink=0.75, aspect=45, pad=0.01)
    bar.set_label(label, fontsize=9.5, color=MUTED, wrap=True)
    bar.ax.spines[:].set_visible(False)
    bar.ax.tick_params(which="both", length=0, labelcolor=MUTED, labelsize=9)
    if isinstance(scale.norm, LogNorm):
        decades(bar.ax.xaxis)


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


def points_of(network: Network, positions: Mapping[int, Sequence[float]] | None) -> Floats:
    """Return the user's places for the buses, or else the network's own or a layout."""
    if positions is None:
        return bus_positions(network)
    points = []
    for number in network.buses.number.tolist():
        try:
            x, y = map(float, positions[number])
        except (LookupError, TypeError, ValueError):
            x = y = np.nan
        if not np.isfinite([x, y]).all():
            raise PfdfError(f"positions has no (x, y) for bus {number}")
        points.append((x, y))
    return np.array(points)
