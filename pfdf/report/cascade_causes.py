"""The plot of the causes of a cascade simulation's loss (Sansavini et al. 2014, Figures 11 to 16)."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pfdf.cascading.causes import CAUSES, QUADRANTS, Quadrants
from pfdf.errors import PfdfError
from pfdf.report.style import AMBER, BLUE, INK, MUTED, RED, canvas, tidy

if TYPE_CHECKING:
    from pfdf.cascading.result import CascadeResult

_COLOURS = {1: "#7a4fa3", 2: BLUE, 3: AMBER, 4: RED}
_LABELS = {
    "load_mw": "Total load, MW",
    "ambient_c": "Air temperature, °C",
    "wind_m_s": "Wind speed, m/s",
    "infeed_mw": "Wind power and other infeed, MW",
}
_SHARES = np.linspace(0, 1, 101)
# More points than this add nothing to the eye, and much to the size of a report.
_MOST_POINTS = 5000


def plot_causes(
    result: "CascadeResult",
    *,
    load_mw: float | None = None,
    dns_mw: float | tuple[float, float] | None = None,
    figure: Figure | None = None,
) -> Figure:
    """Plot each hour's loss against its load, and the temperature, wind and infeed in each quadrant of that plot.

    Two more panels follow the hour of the largest loss through the years, and mark those with a large loss in it.

    Parameters
    ----------
    result
        A result of `pfdf.cascade` in which some demand is not supplied.
    load_mw, dns_mw
        The bounds of the quadrants, as in `CascadeResult.causes`.
    figure
        An empty Matplotlib figure to draw in. The default is a new one from ``pyplot``.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, with six panels.

    Examples
    --------
    >>> import pfdf
    >>> from matplotlib.figure import Figure
    >>> result = pfdf.cascade(pfdf.load_study("mrts-nearest"), years=2, rng=1)
    >>> len(pfdf.plot_causes(result, figure=Figure()).axes)
    6
    """
    if not hasattr(result, "loss_hours"):
        raise PfdfError(f"plot_causes takes the result of pfdf.cascade, not a {type(result).__name__}")
    quadrants = Quadrants.of(result._record, load_mw, dns_mw)
    if result.loss_hours.empty:
        raise PfdfError(f"{result.study_name}: all demand was supplied, so there are no causes to plot")
    figure = canvas(figure, 11, 6.8)
    draw_causes(figure, result, quadrants)
    title = f"Causes of the demand not served in {result.study_name}"
    figure.suptitle(title, x=0.01, ha="left", fontsize=12, fontweight="bold", color=INK, parse_math=False)
    return figure


def draw_causes(figure: Figure, result: "CascadeResult", quadrants: Quadrants) -> None:
    """Draw the six panels, in one column if the figure is narrow."""
    columns = 3 if figure.get_figwidth() > 6 else 1
    scatter, load, infeed, *by_cause = np.ravel(figure.subplots(6 // columns, columns))
    hours, numbers = result.loss_hours, quadrants.numbers(result.loss_hours)
    _draw_quadrants(scatter, hours, quadrants)
    _draw_worst_hour(load, result.worst_hour, "load_mw")
    _draw_worst_hour(infeed, result.worst_hour, "infeed_mw")
    for axes, cause in zip(by_cause, CAUSES, strict=True):
        tidy(
            axes, title="By quadrant (dots: 95th percentile)", xlabel=_LABELS[cause], ylabel="Share of the hours below"
        )
        _draw_distribution(axes, result._percentiles[cause], "all hours", color=MUTED, linewidth=3, alpha=0.4)
        _draw_distribution(axes, result._start_hours[cause], "cascade starts", color=INK, linestyle="--")
        for number, words in QUADRANTS.items():
            _draw_distribution(axes, hours[cause][numbers == number], f"{number}: {words}", color=_COLOURS[number])
    entries = by_cause[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=columns, frameon=False, fontsize=9, labelcolor=INK)


def _draw_quadrants(axes: Axes, hours: pd.DataFrame, quadrants: Quadrants) -> None:
    tidy(axes, title="Each hour with loss", xlabel=_LABELS["load_mw"], ylabel="Demand not served, MW")
    if len(hours) > _MOST_POINTS:  # Keep the rare large losses, and thin the others evenly.
        ranked, largest = hours.sort_values("dns_mw", ascending=False), _MOST_POINTS // 5
        hours = pd.concat([ranked[:largest], ranked[largest :: len(hours) // (_MOST_POINTS - largest) + 1]])
    colours = [_COLOURS[number] for number in quadrants.numbers(hours)]
    axes.scatter(hours.load_mw, hours.dns_mw, 9, colours, alpha=0.6, linewidths=0, rasterized=True)
    axes.axvline(quadrants.load_mw, color=MUTED, linewidth=0.8)
    left, right = axes.get_xlim()
    axes.hlines(quadrants.dns_mw, [left, quadrants.load_mw], [quadrants.load_mw, right], color=MUTED, linewidth=0.8)
    axes.set(xlim=(left, right), ylim=(0, 1.08 * axes.get_ylim()[1]))
    for number, corner in {1: (0.04, 0.95), 2: (0.04, 0.05), 3: (0.96, 0.05), 4: (0.96, 0.95)}.items():
        axes.text(*corner, str(number), transform=axes.transAxes, ha="center", va="center", color=INK, weight="bold")


def _draw_distribution(axes: Axes, values: "pd.Series[float]", label: str, **style: str | float) -> None:
    if len(values):
        levels = np.quantile(values, _SHARES)
        axes.plot(levels, _SHARES, label=label, marker="o", markersize=4, markevery=[95], **style)  # type: ignore[arg-type]


def _draw_worst_hour(axes: Axes, years: pd.DataFrame, quantity: str) -> None:
    if years.empty:
        axes.set_visible(False)
        return
    title = f"Hour {years.hour.iloc[0]:,} of each year"
    tidy(axes, title=title, xlabel=_LABELS[quantity], ylabel="Share of the years below")
    years = years.sort_values(quantity).assign(share=np.arange(1, len(years) + 1) / len(years))
    axes.step(years[quantity], years.share, where="post", color=MUTED, linewidth=1.2)
    large = years[years.dns_mw > years.dns_mw.max() / 2]
    axes.plot(large[quantity], large.share, "o", color=RED, markersize=5, label="over half the largest loss")
    axes.set_ylim(0, 1.05)
    axes.legend(fontsize=8, labelcolor=INK, handletextpad=0)
