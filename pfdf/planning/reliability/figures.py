"""From weighted states to figures and their variances. The shortage with no network is the control variate.

Its probability, depth and frequency are known from the convolution, so the system's figures are sampled only in what
the network adds (Tindemans and Strbac 2020).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pfdf._types import Floats, Ints
from pfdf.grid.outputs import LIMIT_TOLERANCE
from pfdf.planning.reliability.outcomes import Outcomes

CAUSES = ("generation", "network", "islands", "collapse")


class Figure(NamedTuple):
    """A mean over time, for the system or by element, and its variance."""

    mean: Floats
    variance: Floats

    @property
    def error(self) -> Floats:
        return np.sqrt(self.variance)


Figures = dict[str, Figure]


class Transitions(NamedTuple):
    """Some ways out of the states: the state that each leaves, its rate per hour, and where it leads."""

    state: Ints
    rate: Floats
    shed_mw: sparse.csr_array
    short_mw: Floats


def figures_of(
    found: Outcomes, moves: Transitions | None, weight: Floats, lost_load_price: float, *, exact: bool
) -> Figures:
    """Return the figures of one sample. Those that begin with ``added`` lack the shortage's own part."""
    lost_mw, short_mw = found.lost_mw, found.short_mw
    loses, short = lost_mw > LIMIT_TOLERANCE, short_mw > 0
    by_islands = (np.minimum(found.island_short_mw, lost_mw) - short_mw).clip(0)
    rest = (lost_mw - short_mw - by_islands).clip(0)
    by_cause = np.column_stack([0 * rest, rest * ~found.collapsed, by_islands, rest * found.collapsed])
    by_cause[:, 0] = np.minimum(lost_mw - short_mw, 0)
    by_cause[np.abs(by_cause) <= LIMIT_TOLERANCE] = 0.0
    at_bus = 1.0 * (found.shed_mw > LIMIT_TOLERANCE)
    values = {
        "added_lolp": 1.0 * loses - short,
        "added_mw": by_cause.sum(axis=1),
        "added_mw_by_cause": by_cause,
        "added_cost": found.cost_per_h - lost_load_price * short_mw,
        "redispatch_mw": found.redispatch_mw,
        "curtailed_mw": found.curtailed_mw,
        "unremedied": 1.0 * found.unremedied,
        "unsolved": 1.0 * found.unsolved,
        "bus_lolp": at_bus,
        "binds": 1.0 * (found.worth_per_mvah > 0),
        "worth": found.worth_per_mvah,
    }
    if moves is not None:
        leaving = sparse.csr_array(
            (moves.rate, (moves.state, np.arange(len(moves.rate)))), (len(weight), len(moves.rate))
        )
        # A set is entered as often as it is left, so only the states that are in one set and not the other count.
        stays = 1.0 * (moves.shed_mw.sum(axis=1) > LIMIT_TOLERANCE) + (moves.short_mw > 0)
        values["added_lolf"] = values["added_lolp"] * (leaving @ (1 - stays))
        values["bus_lolf"] = leaving @ (at_bus[moves.state] > 1.0 * (moves.shed_mw > LIMIT_TOLERANCE))
    figures = {name: _figure(own, weight, exact=exact) for name, own in values.items()}
    figures["bus_mw"] = _shares(found.shed_mw, lost_mw, weight, exact=exact)
    return figures


def combined(samples: Sequence[Figures], shares: Floats) -> Figures:
    """Average the figures of independent samples."""
    return {
        name: Figure(
            np.tensordot(shares, [one[name].mean for one in samples], 1),
            np.tensordot(shares**2, [one[name].variance for one in samples], 1),
        )
        for name in samples[0]
    }


def _figure(values: Floats | sparse.csr_array, weight: Floats, *, exact: bool) -> Figure:
    mean = weight @ values
    variance = weight**2 @ (values * values) - mean**2 / len(weight)
    return Figure(mean, np.maximum(variance, 0) * (not exact))


def _shares(shed_mw: sparse.csr_array, lost_mw: Floats, weight: Floats, *, exact: bool) -> Figure:
    """Return each bus's MW, with the variance that is left once the system's total is known."""
    mean, squares = weight @ shed_mw, weight**2
    share = mean / (mean.sum() or 1.0)
    variance = squares @ (shed_mw * shed_mw) - 2 * share * ((squares * lost_mw) @ shed_mw)
    variance += share**2 * (squares @ lost_mw**2)
    return Figure(mean, np.maximum(variance, 0) * (not exact))
