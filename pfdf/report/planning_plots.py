"""Plots of the planning tables."""

import calendar
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pfdf._estimate import figure as written
from pfdf._types import HOURS_PER_YEAR, Floats
from pfdf.errors import PfdfError
from pfdf.planning.contingencies import VIOLATION
from pfdf.planning.spells import hours_between
from pfdf.planning.tables import MAKERS, maker_of
from pfdf.planning.uptake import ANY
from pfdf.report.findings import records
from pfdf.report.grid_map import draw_capacities, points_of
from pfdf.report.names import row_words
from pfdf.report.options_plots import draw_options, options_height
from pfdf.report.planning_findings import kind_name, spell_order
from pfdf.report.style import AMBER, BLUE, FAINT, INK, MUTED, RED, canvas, decades, tidy
from pfdf.report.weather_years import draw_years, plotted

if TYPE_CHECKING:
    from pfdf.study.study import Study

_BARS, _CURVES, _LONGEST_NAME = 12, 4, 30
_NARROW_INCHES = 5


def plot_planning(
    table: pd.DataFrame,
    *,
    study: "Study | None" = None,
    positions: Mapping[int, Sequence[float]] | None = None,
    figure: Figure | None = None,
) -> Figure:
    """Plot a table of `events`, `any_violation`, `timed_limits`, `contingencies`, `hosting_capacity` or `uptake`.

    A table of `compare_options` gets each option's saving beside its price, and one of `weather_years` a bar a year.
    Events get the distribution of their durations, and a map of month by hour of day. Uptake gets curves over the
    shares, and the others bars for their worst rows. Filter the table first to plot a part of it.

    Parameters
    ----------
    table
        As the function returned it, or some of its rows.
    study, positions
        With the study, hosting capacities are drawn on the grid, at the ``(x, y)`` of each bus if these are given.
    figure
        An empty Matplotlib figure to draw in. The default is a new one from ``pyplot``.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import pfdf
    >>> from matplotlib.figure import Figure
    >>> spells = pfdf.events(pfdf.load_study("rts79-measured"), years=1)
    >>> len(pfdf.plot_planning(spells[spells.output == "vm:10"], figure=Figure()).axes)  # with the colour scale
    3
    """
    if (maker := maker_of(table)) is None:
        raise PfdfError(f"plot_planning takes the table of {MAKERS}")
    if maker == "hosting_capacity" and study is not None:
        if unknown := set(table.bus) - set(study.network.bus_position):
            raise PfdfError(f"plot_planning: bus {min(unknown)} of the table is not in {study.network.source}")
        points, figure = points_of(study.network, positions), canvas(figure, 8, 5.8)
        draw_capacities(figure, study.network, points, table.bus.to_numpy(), table.capacity_mw.to_numpy())
        return figure
    figure = canvas(figure, 9.5, natural_height(table))
    {
        "events": _events,
        "any_violation": _any_violation,
        "timed_limits": _timed_limits,
        "contingencies": _contingencies,
        "hosting_capacity": _capacities,
        "uptake": _uptake,
        "weather_years": _weather_years,
        "compare_options": draw_options,
    }[maker](figure, table)
    return figure


def natural_height(table: pd.DataFrame) -> float:
    """Return the inches that a table's plot needs, with its panels side by side."""
    if maker_of(table) == "compare_options":
        return options_height(table)
    return 3.4 if maker_of(table) in ("events", "uptake", "weather_years") else 1.3 + 0.26 * min(len(table), _BARS)


def panel_count(table: pd.DataFrame) -> int:
    """Return how many panels a table's plot has. In a narrow figure they stand one above the other."""
    maker = maker_of(table)
    if maker == "events":
        return 1 + (table.start.dtype.kind == "M")
    if maker == "weather_years":
        return max(len(plotted(table)), 1)
    if maker == "uptake":
        return 2
    if maker == "any_violation":
        return 1 + int(table.events_per_year.notna().any())
    return 1 + int(maker == "contingencies" and table.risk_share.notna().any())


def _panels(figure: Figure, table: pd.DataFrame) -> list[Axes]:
    count = panel_count(table)
    shape = (count, 1) if figure.get_figwidth() < _NARROW_INCHES else (1, count)
    return list(figure.subplots(*shape, squeeze=False).ravel())


def _weather_years(figure: Figure, table: pd.DataFrame) -> None:
    draw_years(_panels(figure, table), table)


def _events(figure: Figure, table: pd.DataFrame) -> None:
    durations, *rest = _panels(figure, table)
    years, by_limit = table.attrs.get("years", 1.0), table.groupby(["output", "side"], sort=False).duration_h
    tidy(durations, title="How long", xlabel="Hours", ylabel="Spells a year that last at least so long")
    worst = spell_order(table)[:_CURVES]
    curves = [(_spell_name(table, by_limit.get_group(key).index[0]), by_limit.get_group(key)) for key in worst]
    curves += [("all of them", table.duration_h)] * (by_limit.ngroups > 1)
    colours = [*(BLUE, AMBER, RED, "#3b8f6b")[: len(worst)], MUTED]
    for (name, lasting), colour in zip(curves, colours, strict=False):
        lengths = np.sort(lasting.to_numpy())
        at = np.unique(len(lengths) - np.geomspace(1, len(lengths), 300).round().astype(int))
        more = len(lengths) - lengths.searchsorted(lengths[at])
        x, y = np.append(0.8 * lengths[0], lengths[at]), np.append(len(lengths), more) / years
        durations.step(x, y, where="pre", color=colour, linewidth=1.5, label=name.replace("$", r"\$"))
    if len(table):
        durations.set(xscale="log", yscale="log")
        durations.set_xlim(left=max(0.8 * table.duration_h.min(), table.duration_h.median() / 30))
        for axis in (durations.xaxis, durations.yaxis):
            decades(axis)
        durations.legend(frameon=False, fontsize=8, labelcolor=INK, handlelength=1.2)
    # A limit that is always violated would colour every hour alike.
    varying = table[by_limit.transform("sum") < 0.99 * HOURS_PER_YEAR * years]
    for axes in rest:
        hours = np.ma.masked_equal(month_by_hour(varying if len(varying) else table) / years, 0)
        tidy(
            axes,
            title="When" + ", without the limits that are always violated" * (0 < len(varying) < len(table)),
            xlabel="Hour of the day" + " (UTC)" * (table.start.dt.tz is not None),
        )
        image = axes.pcolormesh(hours, cmap="YlOrRd", vmin=0, rasterized=True)
        axes.set_yticks(np.arange(12) + 0.5, calendar.month_abbr[1:])
        axes.set_xticks(range(0, 25, 6))
        axes.invert_yaxis()
        axes.grid(visible=False)
        bar = figure.colorbar(image, ax=axes, aspect=25, pad=0.02)
        bar.set_label("Hours a year with a violation", fontsize=9.5, color=MUTED)
        bar.ax.spines[:].set_visible(False)
        bar.ax.tick_params(length=0, labelcolor=MUTED, labelsize=9)


def _spell_name(table: pd.DataFrame, row: Any) -> str:
    element, side = table.loc[[row], ["element", "side"]].iloc[0]
    return f"{element[:_LONGEST_NAME]} {side}"


def month_by_hour(events: pd.DataFrame) -> Floats:
    """Return the hours in which any of the spells lasts, by month and hour of the day. Overlaps count once."""
    hours, start = np.zeros((12, 24)), events.start.dt.tz_localize(None)
    if not len(events):
        return hours
    origin = start.min().floor("h")
    begin_h = ((start - origin) / pd.Timedelta(hours=1)).to_numpy()
    end_h = begin_h + events.duration_h.to_numpy()
    clock = pd.date_range(origin, periods=int(end_h.max()) + 1, freq="h")
    totals = np.zeros(len(clock))
    for own in events.groupby("year").indices.values():
        order = np.asarray(own)[np.argsort(begin_h[own], kind="stable")]
        reached = np.maximum.accumulate(end_h[order])
        fresh = np.maximum(begin_h[order], np.append(0, reached[:-1]))
        totals += hours_between(np.arange(len(clock) + 1.0), fresh, reached - fresh)
    np.add.at(hours, (clock.month - 1, clock.hour), totals.round(6))
    return hours


def _any_violation(figure: Figure, table: pd.DataFrame) -> None:
    names = [kind_name(row) for row in records(table)]
    columns = {"hours_per_year": "Hours a year", "events_per_year": "Events a year"}
    for axes, (column, label), colour in zip(_panels(figure, table), columns.items(), (BLUE, AMBER), strict=False):
        _bars(axes, names, table[column], label, colour)


def _timed_limits(figure: Figure, table: pd.DataFrame) -> None:
    rows, axes = table.head(_BARS), figure.subplots()
    names = [f"{row_words(row)} {row.side}" for row in records(rows)]
    _bars(axes, names, rows.hours_per_year, "Hours a year past the limit", FAINT, "within the allowance")
    axes.barh(range(len(rows)), rows.hours_beyond_per_year, 0.7, color=RED, label="beyond it")
    figure.legend(loc="outside upper right", ncols=2, frameon=False, fontsize=9, labelcolor=INK, handlelength=1)


def _contingencies(figure: Figure, table: pd.DataFrame) -> None:
    rankings = [
        ("added_hours_per_year", "If it were out all year", "Hours a year added", BLUE),
        ("risk_hours_per_year", "At its own probability", "Real hours a year added", AMBER),
    ]
    for axes, (column, title, label, colour) in zip(_panels(figure, table), rankings, strict=False):
        ranked = table[table[column] > 0].sort_values(column, ascending=False, kind="stable")
        rows = ranked.drop_duplicates("outage").head(_BARS)
        names = [
            f"{row.outage}: {row_words(row) if row.outcome == VIOLATION else row.outcome}" for row in records(rows)
        ]
        _bars(axes, names, rows[column], label, colour, title=title)


def _capacities(figure: Figure, table: pd.DataFrame) -> None:
    rows = table[np.isfinite(table.capacity_mw)].nlargest(_BARS, "capacity_mw")
    _bars(figure.subplots(), [f"bus {bus}" for bus in rows.bus], rows.capacity_mw, "Hosting capacity in MW", BLUE)


def _uptake(figure: Figure, table: pd.DataFrame) -> None:
    chances, hours = _panels(figure, table)
    tidy(chances, title="How likely", xlabel="Homes equipped, %", ylabel="Placements that violate, %")
    tidy(
        hours,
        title="How long: the median, up to the 95th percentile",
        xlabel="Homes equipped, %",
        ylabel="Hours a year",
    )
    by_limit = table.sort_values("share", kind="stable").groupby(["output", "side"], sort=False)
    totals = by_limit.chance.sum()
    worst = [key for key in totals[totals > 0].nlargest(_CURVES + 1).index if key[0] != ANY][:_CURVES]
    curves = [((ANY, ""), INK, 3.2)] * ((ANY, "") in totals.index)
    curves += [(key, colour, 1.4) for key, colour in zip(worst, (BLUE, AMBER, RED, "#3b8f6b"), strict=False)]
    for key, colour, width in curves:
        rows, name = by_limit.get_group(key), "any limit" if key[0] == ANY else " ".join(key).replace("$", r"\$")
        style: dict[str, Any] = {"color": colour, "linewidth": width, "marker": "o", "markersize": 2 * width}
        chances.plot(100 * rows.share, 100 * rows.chance, label=name, **style)
        hours.plot(100 * rows.share, rows.median_hours_per_year, **style)
        hours.fill_between(
            100 * rows.share, rows.median_hours_per_year, rows.p95_hours_per_year, color=colour, alpha=0.1, linewidth=0
        )
    chances.set_ylim(-3, 103)
    if curves:
        chances.legend(frameon=False, fontsize=8, labelcolor=INK, handlelength=1.2)


def _bars(
    axes: Axes, names: list[str], values: pd.Series, xlabel: str, colour: str, label: str = "", title: str = ""
) -> None:
    tidy(axes, title=title, xlabel=xlabel)
    bars = axes.barh(range(len(names)), values, 0.7, color=colour, label=label)
    axes.bar_label(bars, [written(value) for value in values], padding=2, fontsize=8, color=MUTED)
    short = [name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME - 1]}…" for name in names]
    axes.set_yticks(range(len(names)), short, parse_math=False)
    axes.tick_params(axis="y", length=0, labelcolor=INK)
    axes.invert_yaxis()
    axes.margins(x=0.2)
    axes.set_xlim(left=0)
    axes.grid(axis="y", visible=False)
    axes.locator_params(axis="x", nbins=4)
