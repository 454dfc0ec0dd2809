"""Where the lost energy comes from, where it falls, and which ratings are worth raising."""

from collections.abc import Mapping, Sequence

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from pfdf._types import HOURS_PER_YEAR
from pfdf.errors import PfdfError
from pfdf.planning.reliability.result import Reliability
from pfdf.report.grid_map import draw_lost_energy, points_of
from pfdf.report.reliability_findings import CAUSES
from pfdf.report.style import AMBER, BLUE, INK, RED, canvas, tidy

_BARS = 8
_NARROW_INCHES = 5


def plot_reliability(
    result: Reliability,
    *,
    grid: bool = False,
    positions: Mapping[int, Sequence[float]] | None = None,
    figure: Figure | None = None,
) -> Figure:
    """Plot the lost energy by cause and by bus, and the worth of one more MVA by branch, with their standard errors.

    With faults on feeders, the second and third panels show SAIDI by bus, and each fault's part in it.

    Parameters
    ----------
    result
        From `reliability`.
    grid, positions
        With either, the lost energy is drawn on the grid instead, at the ``(x, y)`` of each bus if these are given.
    figure
        An empty Matplotlib figure to draw in. The default is a new one from ``pyplot``.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import pfdf
    >>> from matplotlib.figure import Figure
    >>> found = pfdf.reliability(pfdf.load_study("rts79-composite"), max_states=1000)
    >>> len(pfdf.plot_reliability(found, figure=Figure()).axes)
    3
    """
    if not isinstance(result, Reliability):
        raise PfdfError(f"plot_reliability takes the result of reliability, not a {type(result).__name__}")
    network, buses = result._network, result.buses
    if grid or positions is not None:
        points, figure = points_of(network, positions), canvas(figure, 8, 5.8)
        draw_lost_energy(figure, network, points, buses.bus.to_numpy(), buses.eens_mwh.to_numpy())
        return figure
    figure = canvas(figure, 10.5, 3.2)
    panels = figure.subplots(*((3, 1) if figure.get_figwidth() < _NARROW_INCHES else (1, 3)))
    energy, period = ["eens_mwh", "eens_error_mwh"], f"in {result.period_h:,.7g} h"
    _bars(panels[0], result.causes[energy].set_axis(result.causes.cause.map(CAUSES)), RED)
    tidy(panels[0], title="Lost energy by cause", xlabel=f"MWh {period}")
    if len(result.faults):
        _draw_interruptions(panels[1], panels[2], result)
    else:
        _draw_losses(panels[1], panels[2], result)
    for axes in panels:
        axes.grid(False, axis="y")
    return figure


def _draw_interruptions(by_bus: Axes, by_fault: Axes, result: Reliability) -> None:
    buses, faults = result.buses.sort_values("saidi_h", ascending=False, kind="stable"), result.faults
    hours = buses[["lole_h", "lole_error_h"]] * HOURS_PER_YEAR / result.period_h
    _bars(by_bus, hours.set_axis([f"Bus {number}" for number in buses.bus]), AMBER)
    tidy(by_bus, title="The buses that are out longest", xlabel="Hours a year")
    _bars(by_fault, faults[["saidi_h", "saidi_error_h"]].set_axis(faults.outage), BLUE)
    tidy(by_fault, title="The faults that add most", xlabel="Hours of SAIDI")


def _draw_losses(by_bus: Axes, by_branch: Axes, result: Reliability) -> None:
    buses, branches, period = result.buses, result.branches, f"in {result.period_h:,.7g} h"
    _bars(by_bus, buses[["eens_mwh", "eens_error_mwh"]].set_axis([f"Bus {number}" for number in buses.bus]), AMBER)
    tidy(by_bus, title="The buses that lose most", xlabel=f"MWh {period}")
    names = [f"{start}-{end}" for start, end in zip(branches.from_bus, branches.to_bus, strict=True)]
    _bars(by_branch, branches[["worth_per_mva", "worth_error_per_mva"]].set_axis(names), BLUE)
    tidy(by_branch, title="The worth of one more MVA", xlabel=f"Cost saved {period}")


def _bars(axes: Axes, table: pd.DataFrame, colour: str) -> None:
    """Draw the first rows that are above 0, from a column of values and one of errors."""
    shown = table[table.iloc[:, 0] > 0].head(_BARS)
    axes.barh(range(len(shown)), shown.iloc[:, 0], 0.6, xerr=shown.iloc[:, 1], color=colour, ecolor=INK)
    axes.set_yticks(range(len(shown)), list(shown.index))
    axes.set_ylim(max(len(shown), 4) - 0.5, -0.5)
    axes.xaxis.set_major_locator(MaxNLocator(3))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
    if shown.empty:
        axes.set_xticks([])
        axes.text(0.5, 0.5, "None", transform=axes.transAxes, ha="center", color=INK)
