"""What each option saves, beside what it costs."""

import textwrap

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from pfdf.report.options_findings import currency, money, ranked
from pfdf.report.style import AMBER, BLUE, INK, tidy

_NARROW_INCHES = 5
_MEASURES = {"cost": "Cost saved a year", "violation_h": "Hours past a limit that are saved a year"}


def options_height(table: pd.DataFrame) -> float:
    return 1.0 + 0.42 * len(table)


def draw_options(figure: Figure, table: pd.DataFrame) -> None:
    """Draw a bar for each option's saving, and where it has a price, one for that. Both are level sums a year."""
    rows, axes = ranked(table), figure.subplots()
    at, priced = np.arange(len(rows)), rows.npv.notna().to_numpy()
    key = "cost" if priced.any() or rows.saved_cost_per_year.any() else "violation_h"
    saved, error = rows[f"saved_{key}_per_year"], rows[f"saved_{key}_per_year_error"]
    if priced.any():
        price = rows.price_per_year
        saved, error = (rows.net_per_year + price).fillna(saved), rows.net_per_year_error.fillna(error)
        axes.barh(at - 0.19, saved, 0.36, xerr=error, color=BLUE, ecolor=INK, label="What it saves")
        axes.barh(at + 0.19, price.fillna(0), 0.36, color=AMBER, label="What it costs")
        figure.legend(loc="outside upper center", ncols=2, frameon=False, fontsize=9.5)
    else:
        axes.barh(at, saved, 0.6, xerr=error, color=BLUE, ecolor=INK)
    yearly = f"{currency(table).strip() or 'Money'} a year, over its life"
    tidy(axes, xlabel=yearly if priced.any() else _MEASURES[key])
    narrow = figure.get_figwidth() < _NARROW_INCHES
    names = [textwrap.fill(name, 14 if narrow else 34, max_lines=2, placeholder="...") for name in rows.option]
    axes.set_yticks(at, names, parse_math=False, color=INK)
    axes.set_ylim(len(rows) - 0.5, -0.5)
    axes.grid(False, axis="y")
    axes.xaxis.set_major_locator(MaxNLocator(3 if narrow else 6, steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: money(value)))
