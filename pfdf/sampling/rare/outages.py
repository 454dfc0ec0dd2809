"""Finds the sets of outages that bring an event nearer, by growing them one outage at a time."""

import numpy as np

from pfdf._types import Bools, Floats, Ints
from pfdf.sampling.rare.planes import DesignPoints, Linearizer, Planes

# Larger and more sets find rarer ways to an event, at one flow each.
_MOST_OUTAGES, _SETS_OF_ONE_SIZE = 5, 1500
# A set is not tried if it is less likely than this share of the event as known so far.
_TOO_RARE = 1e-3
# An outage that moves the plane by less than this share of its scale needs no plane or tilt of its own.
_NO_EFFECT = 0.03


def search_outages(linearizer: Linearizer, bases: Planes, log_known: float, budget: int) -> tuple[DesignPoints, Planes]:
    """Return design points for the sets of outages that matter, and the states that have no solution.

    Single outages are tried at each of the ``bases``, and larger sets at the first, which is the mean. ``log_known``
    is the logarithm of the event's probability with nothing out, as far as it is known.
    """
    space, limit_state = linearizer.space, linearizer.limit_state
    count, stop, root = len(space.switches), limit_state.spent + budget, bases.take([0])
    log_odds = np.log(space.probability @ space.is_off)
    chosen = np.argsort(-log_odds, kind="stable")[: max(budget // 3, 1)]
    singles = [
        _add(linearizer, bases, np.full(len(chosen), k), np.arange(count)[:, None] == chosen) for k in range(len(bases))
    ]
    found = sum((points for _, points in singles[1:]), singles[0][1])
    parents, effects = singles[0][0], np.full(count, np.nan)
    effects[chosen] = np.where(parents.margin < 0, np.abs(parents.margin - np.nan_to_num(root.margin)), np.nan)
    unsolved = parents.take(~parents.solved)
    for size in range(2, _MOST_OUTAGES + 1):
        floor = np.logaddexp.reduce(found.tilts.log_mass, initial=log_known) + np.log(_TOO_RARE)
        most = min(_SETS_OF_ONE_SIZE, (stop - limit_state.spent) // (1 if size == _MOST_OUTAGES else 2))
        parents = parents.take((parents.margin < 0) & (log_odds @ parents.off + log_odds.max() > floor))
        log_probability = log_odds @ parents.off + log_odds[:, None]
        promise = log_probability + _nearness(linearizer, root, parents, effects)
        parent, sets = _best_sets(parents.off, np.where(log_probability > floor, promise, np.nan), most)
        if not len(parent):
            break
        parents, points = _add(linearizer, parents, parent, sets)
        found += points
        unsolved += parents.take(~parents.solved)
    return found, unsolved


def _add(linearizer: Linearizer, parents: Planes, parent: Ints, off: Bools) -> tuple[Planes, DesignPoints]:
    """Solve parents' states with more outages. Return all the planes, and design points for those that have moved."""
    before = parents.take(parent)
    planes = linearizer.at(before.signals, before.shift, off)
    moved = np.abs(planes.margin - before.margin) + linearizer.space.spread(planes.slopes - before.slopes)
    same = moved <= _NO_EFFECT * (before.spread + np.abs(before.margin) / 4)
    return planes, linearizer.aimed(planes.take(planes.solved & ~same))


def _nearness(linearizer: Linearizer, root: Planes, parents: Planes, effects: Floats) -> Floats:
    """Score how near each further outage may bring each parent to the event: switches by parents, 0 at best.

    Outages that move the output on their own are likely to move it far together. So is the loss of a branch that has
    taken over the flow of those already out, even if neither outage shows in the output alone.
    """
    own = np.abs(parents.margin - np.nan_to_num(root.margin))
    reach = parents.spread + own + effects[:, None] - parents.margin * _taken_over(linearizer, root, parents) ** 2
    return -4 * np.log1p(-parents.margin / np.maximum(reach, 1e-12))


def _taken_over(linearizer: Linearizer, root: Planes, parents: Planes) -> Floats:
    """Return the change of flow in each switch's branches, over the largest in any branch: switches by parents."""
    space, flow = linearizer.space, linearizer.limit_state.evaluator.flow
    rows, signals = space.model.outage_rows, space.model.outage_signals
    shares, is_switch = np.zeros((len(space.switches), len(parents))), np.isin(signals, space.switches)
    if root.solved[0] and len(parents) and is_switch.any():
        power = np.hstack([flow.branch_power(one, slice(None)) for one in (root.flows[0], *parents.flows)])
        change = np.abs(power[:, 1:] - power[:, :1])
        change /= change.max(axis=0) + 1e-9
        np.maximum.at(shares, space.switches.searchsorted(signals[is_switch]), change[rows[is_switch]])
    return shares


def _best_sets(off: Bools, promise: Floats, most: int) -> tuple[Ints, Bools]:
    """Return the most promising distinct sets with one more outage than a parent, and the parent of each."""
    switch, parent = np.nonzero(~off & ~np.isnan(promise))
    # Equal promises are shuffled, lest the sets all come from the first few parents.
    jitter = 0.01 * np.random.default_rng(0).random(len(switch))
    order = np.argsort(jitter - promise[switch, parent], kind="stable")[: _MOST_OUTAGES * max(most, 0)]
    sets = off[:, parent[order]]
    sets[switch[order], np.arange(len(order))] = True
    kept = np.sort(np.unique(np.packbits(sets, axis=0), axis=1, return_index=True)[1])[:most]
    return parent[order[kept]], sets[:, kept]
