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
# The regression on the shortage needs so many states that are short, counted by their weights.
_FEWEST_SHORT = 30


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
    found: Outcomes,
    moves: Transitions | None,
    weight: Floats,
    shortage_price: float | None,
    *,
    exact: bool,
    shortage: tuple[float, float] | None = None,
) -> Figures:
    """Return the figures of one sample. Those that begin with ``added`` lack the shortage's own part.

    With no ``shortage_price`` that part is not known, and they are whole. ``shortage`` is its true probability and mean
    MW, if the sample is to be corrected by them.
    """
    lost_mw, short_mw, known = found.lost_mw, found.short_mw, shortage_price is not None
    loses, short = lost_mw > LIMIT_TOLERANCE, known & (short_mw > 0)
    by_islands = (np.minimum(found.island_short_mw, lost_mw) - short_mw).clip(0)
    rest = (lost_mw - short_mw - by_islands).clip(0)
    by_cause = np.column_stack([0 * rest, rest * ~found.collapsed, by_islands, rest * found.collapsed])
    by_cause[:, 0] = np.minimum(lost_mw, short_mw) - known * short_mw
    by_cause[np.abs(by_cause) <= LIMIT_TOLERANCE] = 0.0
    at_bus = 1.0 * (found.shed_mw > LIMIT_TOLERANCE)
    values = {
        "added_lolp": 1.0 * loses - short,
        "added_mw": by_cause.sum(axis=1),
        "added_mw_by_cause": by_cause,
        "added_cost": found.cost_per_h - (shortage_price or 0.0) * short_mw,
        "redispatch_mw": found.redispatch_mw,
        "curtailed_mw": found.curtailed_mw,
        "unremedied": 1.0 * found.unremedied,
        "unsolved": 1.0 * found.unsolved,
        "binds": 1.0 * (found.worth_per_mvah > 0),
        "worth": found.worth_per_mvah,
    }
    by_bus: dict[str, tuple[sparse.csr_array, Floats]] = {
        "bus_mw": (found.shed_mw, lost_mw),
        "bus_lolp": (at_bus, loses.astype(float)),
    }
    if moves is not None:
        leaving = sparse.csr_array(
            (moves.rate, (moves.state, np.arange(len(moves.rate)))), (len(weight), len(moves.rate))
        )
        # A set is entered as often as it is left, so only the states that are in one set and not the other count.
        ends = 1.0 * (moves.shed_mw.sum(axis=1) <= LIMIT_TOLERANCE)
        values["added_lolf"] = values["added_lolp"] * (leaving @ (ends - (moves.short_mw > 0) if known else ends))
        ends_at_bus = at_bus[moves.state] > 1.0 * (moves.shed_mw > LIMIT_TOLERANCE)
        by_bus["bus_lolf"] = (leaving @ ends_at_bus, loses * (leaving @ ends))
    figures = {name: _figure(own, weight, exact=exact) for name, own in values.items()}
    if shortage:
        controls, true_sums = np.column_stack([weight, weight * short, weight * short_mw]), np.array([1, *shortage])
        used = slice(None if controls[:, 1].sum() ** 2 > _FEWEST_SHORT * (controls[:, 1] ** 2).sum() else 1)
        for name in ("added_lolp", "added_mw", "added_mw_by_cause", "added_cost", "redispatch_mw", "curtailed_mw"):
            figures[name] = _regressed((values[name].T * weight).T, controls[:, used], true_sums[used])
    for name, (own, whole) in by_bus.items():
        figures[name] = _beside_whole(own, whole, weight, exact=exact)
        figures[f"whole_{name}"] = _figure(whole, weight, exact=exact)
    return figures


def of_buses(figures: Figures, name: str, system: Figure) -> Figure:
    """Return a figure by bus, as its sampled ratio to the system's times the better estimate of that.

    So the buses' energies add up to the system's, and no bus loses load for longer than the system does.
    """
    own, whole = figures[name], figures[f"whole_{name}"]
    if not whole.mean:
        return own
    ratio = own.mean / whole.mean
    return Figure(ratio * system.mean, own.variance + ratio**2 * system.variance)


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


def _regressed(terms: Floats, controls: Floats, true_sums: Floats) -> Figure:
    """Return the sum of some terms, less what the errors in the sums of the ``controls`` explain of it.

    The network adds most in states that are short anyhow, so a sample with too many of those shows too much loss.
    Where loss is common, so does a sample whose weights add up to more than 1.
    """
    centred, deviation = controls - controls.mean(axis=0), terms - terms.mean(axis=0)
    slopes = np.linalg.lstsq(centred, deviation, rcond=None)[0]
    residual = deviation - centred @ slopes
    return Figure(terms.sum(axis=0) - (controls.sum(axis=0) - true_sums) @ slopes, (residual**2).sum(axis=0))


def _beside_whole(by_bus: sparse.csr_array, whole: Floats, weight: Floats, *, exact: bool) -> Figure:
    """Return each bus's mean, with the variance that is left once the system's is known."""
    mean, squares = weight @ by_bus, weight**2
    ratio = mean / (weight @ whole or 1.0)
    variance = squares @ (by_bus * by_bus) - 2 * ratio * ((squares * whole) @ by_bus) + ratio**2 * (squares @ whole**2)
    return Figure(mean, np.maximum(variance, 0) * (not exact))
