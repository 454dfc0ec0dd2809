"""Slopes by every coordinate: an output's at a design point, from one flow for each, and those of the surplus."""

from collections.abc import Callable

import numpy as np

from pfdf._types import Floats, Ints
from pfdf.analytic.exact.additive import Tilt
from pfdf.analytic.exact.space import StateSpace, intact

# A coordinate steps by this share of about two standard deviations. One with two states steps all the way.
_STEP = 0.1


def local_terms(space: StateSpace, tilt: Tilt, solve: Callable[[Floats], Floats]) -> Floats:
    """Return terms that have the output's value and slopes at the tilted mean, and keep their own curvature.

    ``solve`` turns signals into values. A coordinate of several values keeps its term.
    """
    x, first = space.first_signal, space.starts[:-1]
    offsets, centre = x - np.add.reduceat(tilt.law * x, first)[space.owner], space.nearest_to_mean(tilt.law)
    other, weighted = _far_states(space, tilt.law, centre), tilt.law * offsets
    moving = np.flatnonzero((x[other] != x[centre]) & space.has_one_value)
    signals, gaps = _one_at_a_time(space, centre, other, moving), (x[other] - x[centre])[moving]
    steps = signals - signals[:, -1:]
    mean = signals[:, -1] - steps[:, :-1] @ (offsets[centre[moving]] / gaps)
    share = np.where(np.diff(space.starts) == 2, 1 - tilt.law[other], _STEP)[moving]
    values, change = solve(mean[:, None] + np.append(share, 0) * steps), np.zeros(len(first))
    covariance, variance = np.add.reduceat(weighted * [tilt.terms - tilt.means[space.owner], offsets], first, axis=1)
    change[moving] = (values[:-1] - values[-1]) / (share * gaps) - (covariance / (variance + 1e-300))[moving]
    terms = tilt.terms + change[space.owner] * offsets
    terms[: space.starts[1]] += values[-1] - tilt.mean
    return terms


def surplus_terms(space: StateSpace) -> Floats:
    """Return the terms of the MW that the inputs add, each taken as linear in its coordinate's first value."""
    x, other = space.first_signal, _far_states(space, space.probability, space.typical)
    surplus = space.model.surplus_mw(_one_at_a_time(space, space.typical, other, np.arange(len(other))))
    gaps = x[other] - x[space.typical]
    return x * ((surplus[:-1] - surplus[-1]) / np.where(gaps, gaps, 1))[space.owner]


def _far_states(space: StateSpace, law: Floats, centre: Ints) -> Ints:
    """Return the state of each coordinate that adds most to its variance."""
    return space.best(np.maximum(law, 1e-30) * (space.first_signal - space.first_signal[centre][space.owner]) ** 2)


def _one_at_a_time(space: StateSpace, centre: Ints, other: Ints, moving: Ints) -> Floats:
    """Return the signals with each moving coordinate in its other state, and last with none."""
    rows = np.tile(centre, (len(moving) + 1, 1))
    rows[np.arange(len(moving)), moving] = other[moving]
    return space.signals(intact(rows))
