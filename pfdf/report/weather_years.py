"""The table of `weather_years` in words, and its plot."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from pfdf._estimate import figure, with_error
from pfdf._types import Floats
from pfdf.planning.years import ANY, LOST_LOAD
from pfdf.report.findings import TextTable, records
from pfdf.report.wording import capitalised, violation

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LIMITS, _PANELS, _YEAR_LABELS = 3, 2, 8
TITLE = "Year by year"
LEGEND = "A * marks the worst year of each column. Hours and MWh are for 8,760 hours. A CSV export holds every limit."


class Measure(NamedTuple):
    """One figure by year. ``words`` say what it is, with ``{}`` for its value."""

    title: str
    words: str
    years: list[str]
    values: Floats
    errors: Floats

    @property
    def worst(self) -> int:
        return int(self.values.argmax())


def measures_of(table: pd.DataFrame) -> list[Measure]:
    """Return the figures to show: those of the limits of most consequence, then the cost and any violation."""
    of_limits, of_system = [], []
    for (output, _), rows in table.groupby(["output", "side"], sort=False):
        first, years = records(rows)[0], rows.year.tolist()
        hours = years, rows.hours_per_year.to_numpy(), rows.hours_error.to_numpy()
        energy = years, rows.excess_mwh_per_year.to_numpy(), rows.excess_error_mwh.to_numpy()
        if output == ANY:
            if (cost := rows.cost_per_year.to_numpy()).max() > 0:
                of_system.append(Measure("Cost of the remedy", "the remedy costs {}", years, cost, 0 * cost))
            of_system.append(Measure("Any violation, h", "some limit is violated for {} hours", *hours))
        elif output in LOST_LOAD and first.limit == 0:
            of_limits.append(Measure(f"{capitalised(first.element)}, MWh", "{} MWh of load are lost", *energy))
        elif output == "curtailed:system" and first.limit == 0:
            of_system.insert(0, Measure("Curtailed, MWh", "{} MWh are curtailed", *energy))
        else:
            name = f"{first.element} {violation(first)}" if first.side else first.element
            unit, figures = ("h", hours) if np.isnan(first.excess_mwh_per_year) else ("MWh", energy)
            words = name.replace("{", "{{").replace("}", "}}") + (" for {} hours" if unit == "h" else " by {} MWh")
            of_limits.append(Measure(f"{capitalised(name)}, {unit}", words, *figures))
    return [*of_limits[:_LIMITS], *of_system]


def headline(measures: list[Measure]) -> str:
    """Name the worst year for the figure of most consequence."""
    first = next((one for one in measures if one.values.any()), None)
    if first is None:
        return "No violation was found in any year."
    count, mean = len(first.years), float(first.values.mean())
    worst = first.words.format(figure(first.values[first.worst], 3))
    if np.ptp(first.values) <= 1e-6 * mean:
        return f"{'All years are alike' if count > 1 else 'There is one year'}: {worst}."
    clear = np.count_nonzero(first.values == 0)
    rest = f", and {clear} of the years {'has' if clear == 1 else 'have'} none" * bool(clear)
    return f"The worst of {count} years is {first.years[first.worst]}: {worst}. The mean is {figure(mean, 3)}{rest}."


def years_table(measures: list[Measure]) -> TextTable:
    """Tabulate the mean, and then the years, the worst first."""
    if not measures:
        return TextTable(["Year"], [], 1)
    years = measures[0].years
    rows = [["Mean", *(figure(float(one.values.mean()), 3) for one in measures)]]
    for k in np.lexsort([-one.values for one in reversed(measures)]):
        rows.append([years[k], *(_cell(one, int(k)) for one in measures)])
    return TextTable(["Year", *(one.title for one in measures)], rows, 1)


def _cell(measure: Measure, k: int) -> str:
    value, error = float(measure.values[k]), float(measure.errors[k])
    marked = k == measure.worst and np.ptp(measure.values) > 1e-6 * value
    return "* " * bool(marked) + (with_error(value, error) if error else figure(value, 3))


def plotted(table: pd.DataFrame) -> list[Measure]:
    """Return the figures that get a panel."""
    measures = measures_of(table)
    return [*measures[:1], *measures[1:][-1:]][:_PANELS]


def draw_years(panels: list["Axes"], table: pd.DataFrame) -> None:
    """Draw a bar for each year, with the worst in red and the mean as a line."""
    from pfdf.report.style import BLUE, INK, RED, tidy

    for axes, one in zip(panels, plotted(table), strict=False):
        at = np.arange(len(one.years))
        colours = [RED if k == one.worst else BLUE for k in at]
        axes.bar(at, one.values, color=colours, yerr=one.errors if one.errors.any() else None, ecolor=INK)
        mean = float(one.values.mean())
        line = axes.axhline(mean, color=INK, linewidth=1, linestyle="--")
        labels = [f"Worst: {one.years[one.worst]}, {figure(one.values[one.worst], 3)}", f"Mean: {figure(mean, 3)}"]
        axes.legend([axes.patches[one.worst], line], labels, frameon=False, fontsize=8.5, ncols=2, loc="upper left")
        step = -(-len(at) // (_YEAR_LABELS if len(one.years[0]) < 5 else _YEAR_LABELS // 2))
        axes.set_xticks(at[::step], one.years[::step])
        axes.set_ylim(0, 1.2 * float((one.values + one.errors).max()) or 1.0)
        tidy(axes, title=one.title)
        axes.grid(visible=False, axis="x")
