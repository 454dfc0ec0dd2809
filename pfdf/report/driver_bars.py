"""A plot of the inputs that contribute most to a violation."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from pfdf.errors import PfdfError
from pfdf.report.style import AMBER, BLUE, INK, MUTED, canvas, tidy

_SHARES = {"probability_share": ("of the probability", BLUE), "frequency_share": ("of the events", AMBER)}
_LONGEST_NAME = 36


def plot_drivers(drivers: pd.DataFrame, *, top: int = 8, figure: Figure | None = None) -> Figure:
    """Plot each input's share of a violation's probability and of its frequency.

    Parameters
    ----------
    drivers
        The table that `pfdf.drivers` returns.
    top
        How many inputs get bars of their own. The others share one.
    figure
        An empty Matplotlib figure to draw in. The default is a new one from ``pyplot``.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import pfdf
    >>> from matplotlib.figure import Figure
    >>> figure = pfdf.plot_drivers(pfdf.drivers(pfdf.load_study("ieee14"), "vm:14", below=1.03), figure=Figure())
    """
    if not isinstance(drivers, pd.DataFrame) or not {"input", *_SHARES} <= set(drivers.columns):
        raise PfdfError("plot_drivers takes the table that pfdf.drivers returns")
    shares = _leading(drivers, top)
    figure = canvas(figure, 6.5, 1.2 + 0.42 * len(shares))
    axes = figure.subplots()
    tidy(axes, xlabel="Share")
    rows, height = np.arange(len(shares)), 0.76 / max(len(shares.columns), 1)
    for k, column in enumerate(shares.columns):
        label, colour = _SHARES[column]
        bars = axes.barh(rows - 0.38 + (k + 0.5) * height, shares[column], height, color=colour, label=label)
        axes.bar_label(bars, fmt="{:.0%}", padding=2, fontsize=8, color=MUTED)
    axes.set_yticks(rows, list(shares.index), parse_math=False)
    axes.tick_params(axis="y", length=0, labelcolor=INK)
    axes.invert_yaxis()
    axes.margins(x=0.18)
    axes.grid(axis="y", visible=False)
    axes.locator_params(axis="x", nbins=4)
    axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    if len(shares.columns):
        figure.legend(loc="outside upper right", ncols=2, frameon=False, fontsize=9, labelcolor=INK, handlelength=1)
    return figure


def _leading(drivers: pd.DataFrame, top: int) -> pd.DataFrame:
    """Return the shares of the inputs that lead on either count, and the sum of the others."""
    shares = drivers.set_index("input")[list(_SHARES)].dropna(axis="columns", how="all")
    shares = shares.iloc[np.argsort(-shares.abs().max(axis="columns").to_numpy(), kind="stable")]
    names = [str(name) for name in shares.index]
    shares.index = pd.Index([name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME - 1]}…" for name in names])
    if len(shares) <= top + 1:
        return shares
    others = shares.iloc[top:].sum().to_frame(f"{len(shares) - top:,} others").T
    return pd.concat([shares.iloc[:top], others])
