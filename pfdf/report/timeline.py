"""Plots of a cascade simulation: one cascade's timeline, and the demand not served."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pfdf._estimate import figure as written
from pfdf.errors import PfdfError
from pfdf.report.cascade_findings import costliest
from pfdf.report.findings import records
from pfdf.report.style import AMBER, BLUE, INK, MUTED, RED, canvas, tidy
from pfdf.report.wording import span

if TYPE_CHECKING:
    from pfdf.cascading.result import CascadeResult

# The rows of the timeline. More would show a long cascade whole, and push the other panels off the screen.
_MOST_BRANCHES = 25


def plot_cascade(result: "CascadeResult", cascade: int | None = None, *, figure: Figure | None = None) -> Figure:
    """Plot one cascade: when each branch was out, the load shed, and the traced branch's temperature if it is kept.

    Parameters
    ----------
    result
        A result of `pfdf.cascade`.
    cascade
        A number from ``result.cascades``. The default is the cascade that lost the most energy.
    figure
        An empty Matplotlib figure to draw in. The default is a new one from ``pyplot``.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, with its panels on one clock that starts at the first trip.

    Raises
    ------
    PfdfError
        If the run had no such cascade.

    Examples
    --------
    >>> import pfdf
    >>> from matplotlib.figure import Figure
    >>> result = pfdf.cascade(pfdf.load_study("mrts"), years=1, rng=1)
    >>> figure = pfdf.plot_cascade(result, figure=Figure())
    >>> figure.axes[-1].get_xlabel()
    'Hours from the first trip'
    """
    timeline = Timeline(result, cascade)
    figure = canvas(figure, 8, timeline.height)
    timeline.draw(figure)
    row = timeline.row
    title = f"Cascade {row.cascade}, year {row.year}, hour {row.start_h:,.0f}: {written(row.energy_mwh)} MWh lost"
    figure.suptitle(title, x=0.01, ha="left", fontsize=12, fontweight="bold", color=INK)
    return figure


class Timeline:
    """The events of one cascade, on a clock that starts at its first trip."""

    def __init__(self, result: "CascadeResult", cascade: int | None) -> None:
        if not hasattr(result, "cascades"):
            raise PfdfError(f"plot_cascade takes the result of pfdf.cascade, not a {type(result).__name__}")
        rows = costliest(result) if cascade is None else result.cascades[result.cascades.cascade == cascade]
        if rows.empty:
            which = "" if cascade is None else f" {cascade}"
            raise PfdfError(
                f"{result.study_name}: there is no cascade{which} to plot; the run had {len(result.cascades)}"
            )
        self._result, self.row = result, records(rows.head(1))[0]
        events = result.events[result.events.cascade == self.row.cascade]
        self._events = events.assign(time_h=events.time_h - self.row.start_h)
        self._end = max(self.row.duration_h, self._events.time_h.max(), 1e-3)
        self._window = -0.12 * self._end, 1.06 * self._end
        self._branches = list(dict.fromkeys(events.branch[events.event == "trip"]))
        self._traced = (
            result.trace_year == self.row.year and result.trace_branch in self._branches and len(result.trace)
        )
        self._heights = [0.4 + 0.24 * min(len(self._branches), _MOST_BRANCHES), 1.2] + ([1.2] if self._traced else [])
        self.height = sum(self._heights) + 0.4 * len(self._heights) + 0.7

    def draw(self, figure: Figure) -> None:
        """Draw the panels, one under another."""
        panels = figure.subplots(len(self._heights), sharex=True, height_ratios=self._heights)
        self._draw_outages(panels[0])
        self._draw_shedding(panels[1])
        if self._traced:
            self._draw_temperature(panels[2])
        panels[-1].set_xlim(*self._window)
        panels[-1].set_xlabel("Hours from the first trip")

    def _draw_outages(self, axes: Axes) -> None:
        shown = self._branches[:_MOST_BRANCHES]
        part = "" if shown == self._branches else f" (first {len(shown)} of {len(self._branches)})"
        tidy(axes, title=f"Branches out, in order of tripping{part}")
        for k, branch in enumerate(shown):
            own = self._events[self._events.branch == branch]
            trips, back = own.time_h[own.event == "trip"], np.append(own.time_h[own.event == "reconnect"], self._end)
            ends = back[np.minimum(np.searchsorted(back, trips, side="right"), len(back) - 1)]
            axes.barh(k, ends - trips, 0.7, left=trips, color=AMBER, alpha=0.55)
            axes.plot(trips, np.full(len(trips), k), "|", color=RED, markersize=11, markeredgewidth=2)
            if k:
                self._label_delay(axes, k, trips.iloc[0])
        branches = self._result.branches.set_index("branch").loc[shown]
        names = [f"{row.Index} ({row.from_bus}-{row.to_bus})" for row in records(branches)]
        axes.set_yticks(range(len(shown)), names, parse_math=False)
        axes.set_ylim(len(shown) - 0.4, -0.6)
        axes.grid(axis="y", visible=False)

    def _label_delay(self, axes: Axes, row: int, time_h: float) -> None:
        """Trips that follow within minutes look simultaneous beside hours of repair, so their times are written."""
        offset, anchor = (5, "left") if time_h < 0.6 * self._end else (-5, "right")
        words = f"after {span(time_h, 3)}" if time_h > 0 else "at once"
        axes.annotate(words, (time_h, row), (offset, 0), textcoords="offset points", ha=anchor, va="center", fontsize=8)

    def _draw_shedding(self, axes: Axes) -> None:
        tidy(axes, title="Load shed after each trip or reconnection", ylabel="MW")
        times, shed = [0, *self._events.time_h, self._end], [0, *self._events.shed_mw, 0]
        axes.fill_between(times, shed, step="post", color=RED, alpha=0.15, linewidth=0)
        axes.step(times, shed, where="post", color=RED, linewidth=1.4)
        axes.set_ylim(0, 1.1 * max(*shed, 1))

    def _draw_temperature(self, axes: Axes) -> None:
        result = self._result
        tidy(axes, title=f"Temperature of branch {result.trace_branch} at each event", ylabel="°C")
        times = result.trace.time_h.to_numpy() - self.row.start_h
        first, last = np.searchsorted(times, self._window)
        near = slice(max(first - 1, 0), last + 1)
        axes.plot(times[near], result.trace.temperature_c.to_numpy()[near], ".-", color=BLUE, linewidth=1)
        trip = result.branches.set_index("branch").trip_temperature_c[result.trace_branch]
        axes.set_ylim(top=trip + 0.2 * (trip - axes.get_ylim()[0]))
        axes.axhline(trip, color=RED, linewidth=1, linestyle="--")
        axes.annotate(
            f"trips at {trip:.0f} °C",
            (1, trip),
            (0, 3),
            ("axes fraction", "data"),
            "offset points",
            ha="right",
            color=RED,
            fontsize=9,
        )


def draw_loss_by_load(axes: Axes, result: "CascadeResult") -> None:
    """Draw the expected demand not served against the total load."""
    table = result.edns_by_load
    tidy(axes, title="Demand not served, by total load", xlabel="Total load, MW", ylabel="Mean MW")
    axes.plot(table.load_mw, table.edns_mw, color=BLUE, linewidth=3, label="all causes")
    axes.plot(table.load_mw, table.cascade_mw, color=AMBER, linewidth=1.6, label="cascades")
    axes.set_ylim(bottom=0)
    axes.legend(frameon=False, fontsize=9, labelcolor=INK)


def draw_loss_by_hour(axes: Axes, result: "CascadeResult") -> None:
    """Draw the expected demand not served through the year."""
    table = result.edns_by_hour
    tidy(axes, title="Demand not served, through the year", xlabel="Hour of the year", ylabel="Mean MW")
    lossy = table[table.edns_mw > 0]
    axes.vlines(lossy.hour, 0, lossy.edns_mw, color=BLUE, linewidth=0.8, rasterized=True)
    axes.axhline(0, color=MUTED, linewidth=0.8)
    axes.set_xlim(0, len(table))
    axes.set_ylim(bottom=0)
