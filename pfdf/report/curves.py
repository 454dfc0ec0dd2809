"""Plots of one output's probability, frequency and duration against the level."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pfdf._estimate import figure as written
from pfdf._types import HOURS_PER_YEAR, Floats
from pfdf.grid.outputs import UNSOLVED, Limit, Side
from pfdf.operation.outputs.names import describe
from pfdf.operation.outputs.registry import kind_of
from pfdf.report.style import AMBER, BLUE, INK, RED, canvas, decades, tidy
from pfdf.report.wording import capitalised
from pfdf.results.curve import Curve, one_level
from pfdf.results.result import Result

_TITLES = {"probability": "Probability", "frequency": "Events a year", "duration": "Mean hours of a stay"}
_USUAL_DEPTH = 1e-6
_POINTS = 400


def plot_curve(
    result: Result,
    output: str,
    *,
    above: float | None = None,
    below: float | None = None,
    check: Result | None = None,
    figure: Figure | None = None,
) -> Figure:
    """Plot how likely, how often and for how long an output is past each level, with its limit marked.

    Parameters
    ----------
    result, output
        A result of `solve` or `simulate`, and an output's name such as ``"vm:3"``.
    above, below
        The tail to show and the level to mark. The default is the output's most violated limit, or else the
        upper tail with no mark.
    check
        A second result, usually a simulation, drawn beneath the first with a band of two standard errors.
    figure
        An empty Matplotlib figure to draw in. The default is a new one from ``pyplot``.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import pfdf
    >>> from matplotlib.figure import Figure
    >>> result = pfdf.solve(pfdf.load_study("ieee14"), outputs=["vm:14"])
    >>> len(pfdf.plot_curve(result, "vm:14", below=1.03, figure=Figure()).axes)  # no chronology, so one panel
    1
    """
    curve = result[output]
    limit = _chosen_limit(result, curve, above, below)
    panels = CurvePanels(result, curve.name, limit, check)
    figure = canvas(figure, 3.7 * len(panels.quantities) + 0.6, 3.5)
    for quantity, axes in zip(
        panels.quantities, figure.subplots(1, len(panels.quantities), squeeze=False)[0], strict=True
    ):
        panels.draw(axes, quantity)
    title = f"{curve.name}: {describe(result.network, curve.name)}"
    figure.suptitle(title, x=0.01, ha="left", fontsize=12, fontweight="bold", color=INK, parse_math=False)
    return figure


class CurvePanels:
    """One tail of one output, ready to draw as a panel for each of its quantities."""

    def __init__(self, result: Result, output: str, limit: Limit | None, check: Result | None) -> None:
        self._curve, self._limit = result[output], limit
        self._side: Side = "above" if limit is None else limit.side
        self._lines = [(self._curve, result.method, BLUE)]
        if check is not None:
            self._lines.insert(0, (check[output], check.method, AMBER))
        self._at_limit = 0.0 if limit is None else self._curve.probability(**{self._side: limit.threshold})
        # Six decades are shown, or more where the limit lies deeper.
        self._depth = max(min(_USUAL_DEPTH, self._at_limit / 30 or _USUAL_DEPTH), self._curve.floor)
        self._levels = self._axis()
        self.quantities = ["probability"] if self._curve._cuts.frequency is None else list(_TITLES)

    def draw(self, axes: Axes, quantity: str) -> None:
        """Draw "probability", "frequency" or "duration"."""
        curve = self._curve
        name = "no AC solution" if curve.name == UNSOLVED else f"{kind_of(curve.name).quantity}, {curve.unit}"
        tidy(
            axes,
            title=f"{_TITLES[quantity]} {self._side} the level",
            xlabel=capitalised(name),
        )
        drawn = [
            self._draw_line(axes, quantity, *line)
            for line in self._lines
            if quantity == "probability" or line[0]._cuts.frequency is not None
        ]
        axes.set_autoscale_on(False)
        axes.set_yscale("log")
        axes.set_ylim(*_whole_decades(np.concatenate(drawn), quantity))
        axes.set_xlim(self._levels[0], self._levels[-1])
        axes.xaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10]))
        axes.ticklabel_format(axis="x", useOffset=False)
        decades(axes.yaxis)
        if self._limit is not None:
            self._mark(axes, quantity, self._limit)
        if len(self._lines) > 1 and quantity == "probability":
            corner: Any = "lower left" if self._side == "above" else "lower right"
            axes.legend(loc=corner, frameon=False, fontsize=9, labelcolor=INK)

    def _axis(self) -> Floats:
        shares = [0.01, 1 - self._depth] if self._side == "above" else [self._depth, 0.99]
        ends = [end for curve, _, _ in self._lines for end in curve.quantile(shares) if np.isfinite(end)]
        ends += [] if self._limit is None else [self._limit.level]
        low, high = min(ends, default=0.0), max(ends, default=0.0)
        margin = max(0.06 * (high - low), 1e-3 * abs(high), 1e-6)
        return np.linspace(low - margin, high + margin, _POINTS)

    def _values(self, curve: Curve, query: str, levels: Floats | float) -> Floats:
        values = np.asarray(getattr(curve, query)(**{self._side: levels}))
        return values * HOURS_PER_YEAR if query.startswith("frequency") else values

    def _draw_line(self, axes: Axes, quantity: str, curve: Curve, label: str, colour: str) -> Floats:
        levels = self._levels
        probability, values = self._values(curve, "probability", levels), self._values(curve, quantity, levels)
        # Near certainty the stay grows without bound and the events vanish, which would take over the scale.
        most = 1.0 if quantity == "probability" else max(0.995 * curve._cuts.below[-1], self._at_limit)
        shown = (probability >= self._depth) & (probability <= most + 1e-9) & (values > 0) & np.isfinite(values)
        values = np.where(shown, values, np.nan)
        if curve._cuts.probability_error is not None and quantity != "duration":
            band = 2 * self._values(curve, f"{quantity}_error", levels)
            axes.fill_between(levels, np.maximum(values - band, 1e-300), values + band, color=colour, alpha=0.25, lw=0)
        # A tail that ends at once falls off the logarithmic axis, and is not left hanging.
        line = values if quantity == "duration" else np.where(probability == 0, 1e-300, values)
        axes.plot(levels, line, color=colour, label=label, linewidth=1.4 if curve is self._curve else 4)
        return values[shown]

    def _mark(self, axes: Axes, quantity: str, limit: Limit) -> None:
        outer = self._levels[-1 if limit.side == "above" else 0]
        axes.axvspan(limit.level, outer, color=RED, alpha=0.06, linewidth=0)
        axes.axvline(limit.level, color=RED, linewidth=1, linestyle="--")
        value, words = float(self._values(self._curve, quantity, limit.threshold)), f"limit {limit.level:g}"
        low, high = axes.get_ylim()
        if low <= value <= high:
            axes.plot(limit.level, value, "o", color=RED, markersize=6, markeredgecolor="white", zorder=5)
            words = f"{written(value, 2)} at {words}"
        offset, anchor = (4, "left") if limit.level < self._levels.mean() else (-4, "right")
        place: dict[str, Any] = {
            "xycoords": ("data", "axes fraction"),
            "xytext": (offset, -2),
            "textcoords": "offset points",
        }
        axes.annotate(words, (limit.level, 1), ha=anchor, va="top", color=RED, fontsize=9, **place)


def _whole_decades(values: Floats, quantity: str) -> tuple[float, float]:
    """Return the range of a logarithmic axis, with room at the top for the limit's label."""
    low, high = (values.min(), values.max()) if len(values) else (1.0, 1.0)
    high = 1.0 if quantity == "probability" else high
    low = min(10 ** np.floor(np.log10(low)), 10 ** np.floor(np.log10(high) - 1e-9))
    return low, max(high * (high / low) ** 0.12, 11 * low)


def _chosen_limit(result: Result, curve: Curve, above: float | None, below: float | None) -> Limit | None:
    if above is not None or below is not None:
        return Limit(curve.name, *one_level(above, below))
    return max(
        (limit for limit in result._limits if limit.output == curve.name),
        key=lambda limit: (curve.probability(**{limit.side: limit.threshold}), -abs(limit.level - curve.mean)),
        default=None,
    )
