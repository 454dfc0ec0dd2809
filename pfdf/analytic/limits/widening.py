"""Laws under which rare states are common, whatever kind of input they belong to.

To widen an input by ``s``, it is drawn at the quantile ``Phi(s z)``, where ``z`` is standard normal. A normal input
then has ``s`` times its spread, and at ``s = 2`` a unit that is out 4% of the time is out 19% of it.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from pfdf._types import Floats, Ints
from pfdf.analytic.limits.additive import tilted_cells
from pfdf.analytic.states.cells import Cells
from pfdf.analytic.states.choices import Choices
from pfdf.operation.model import Model


class Widening(NamedTuple):
    """One law: its ``share`` of the states, and the ``width`` of the background.

    Outages are widened too, but only until a state has ``more_out`` more branches out, and as many more units. With a
    ``surplus`` of 1 or -1, the inputs all lean toward a surplus or a deficit of power. That reaches the sum of many
    bounded inputs, such as chargers that are on or off, which widening each by itself does not.
    """

    share: float
    width: float
    more_out: float
    surplus: int = 0


WIDENINGS = (
    Widening(0.15, 1.0, 0),
    Widening(0.15, 1.0, 1),
    Widening(0.15, 1.5, 1),
    Widening(0.2, 2.0, 2),
    Widening(0.15, 3.0, 4),
    Widening(0.1, 1.0, 1, surplus=-1),
    Widening(0.1, 1.0, 1, surplus=1),
)
SHARES = np.array([one.share for one in WIDENINGS])
# An outage acts on its own neighbourhood, so ``more_out`` holds for each so many buses.
_NEIGHBOURHOOD = 500
# The lean toward a surplus has this relative entropy: 3.7 standard deviations of a normal sum.
_SURPLUS_ENTROPY = 7.0


def widened_laws(cells: Cells) -> Floats:
    """Return `WIDENINGS` by cells."""
    space = cells.space
    widths = {width: _widened(cells, width) for width in (1.5, 2.0, 3.0)} | {1.0: cells.probability}
    surplus = cells.mean(space.terms_of(_surplus_slopes(space.model)))
    is_outage = cells.owner >= space.background
    of_branch = (space.sums(space.branch_out) > 0)[cells.owner]
    laws = np.empty((len(WIDENINGS), len(cells)))
    for law, one in zip(laws, WIDENINGS, strict=True):
        law[:] = widths[one.width]
        for kind in (is_outage & of_branch, is_outage & ~of_branch):
            change = (widths[max(one.width, 2.0)] - cells.probability)[kind]
            allowed = one.more_out * max(len(space.model.network.buses) / _NEIGHBOURHOOD, 1)
            added = -change[cells.usual[kind]].sum()
            law[kind] = cells.probability[kind] + change * min(allowed / max(added, 1e-300), 1)
        if one.surplus:
            moving = ~(is_outage & of_branch)
            law[moving] = tilted_cells(cells, one.surplus * surplus, np.inf, _SURPLUS_ENTROPY).law[moving]
    return cells.toward_storms(laws)


def _widened(cells: Cells, width: float) -> Floats:
    """Widen every coordinate. One with several signals is widened along each of its axes in turn."""
    space = cells.space
    law = _widened_by(space.first_signal, space.probability, space.owner, width)
    for k, axes in cells.axes.items():
        own = slice(space.starts[k], space.starts[k + 1])
        alone = np.zeros(len(axes), dtype=np.intp)
        law[own] = np.mean([_widened_by(axis, space.probability[own], alone, width) for axis in axes.T], axis=0)
    return cells.law(law)


def _widened_by(values: Floats, probability: Floats, owner: Ints, width: float) -> Floats:
    """Widen each owner's states in the order of their values. Those of equal value keep their odds."""
    order = np.lexsort((values, owner))
    new_owner = np.diff(owner, prepend=-1) != 0
    new_value = new_owner | (np.diff(values[order], prepend=0) != 0)
    group = np.empty(len(order), dtype=np.intp)
    group[order] = np.cumsum(new_value) - 1
    mass = np.bincount(group, probability)
    firsts = np.flatnonzero(new_owner[new_value])
    cumulative: Floats = Choices(mass, np.append(firsts, len(mass))).cumulative
    below = ndtr(ndtri(cumulative) / width)
    widened = np.diff(below, prepend=0)
    widened[firsts] = below[firsts]
    return probability * (widened / mass)[group]


def _surplus_slopes(model: Model) -> Floats:
    """Return the MW that each signal adds to the system, with the others at their means."""
    count = len(model.mean)
    slopes = model.surplus_map[:count].copy()
    for own, other in (model.products.T, model.products.T[::-1]):
        np.add.at(slopes, own, model.surplus_map[count:] * model.mean[other])
    return slopes
