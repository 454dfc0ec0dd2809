"""Sharing the load that is shed among buses that are equally dear, and equally effective."""

import numpy as np

from pfdf._types import Floats, Ints
from pfdf.operation.remedy.program import NO_COLUMN

# Effects that differ by less than this are the same. The steepest slope of a row is 1.
_SAME = 1e-7


def effects(slopes: Floats, basis: Ints) -> Floats:
    """Return levers by states: a number that two levers share if they have the same slopes in the rows that bind."""
    mixing = np.sqrt(np.arange(2, 2 + basis.shape[1]) + np.pi) * (basis != NO_COLUMN)
    return np.matmul(mixing[:, None], slopes)[:, 0].T


def in_proportion(shed_mw: Floats, load_mw: Floats, effect: Floats, price_class: Ints) -> Floats:
    """Deal out each group's shedding again, in proportion to load. The arrays are buses by states."""
    key = (effect + price_class[:, None] * (np.ptp(effect) + 1)).T
    order = np.argsort(key, axis=1)
    first = np.diff(np.take_along_axis(key, order, axis=1), axis=1, prepend=-np.inf) > _SAME
    group = np.empty(key.shape, dtype=np.intp)
    np.put_along_axis(group, order, first.cumsum().reshape(key.shape) - 1, axis=1)
    shed, load = (np.bincount(group.ravel(), one.T.ravel()) for one in (shed_mw, load_mw))
    return load_mw * (shed / np.where(load > 0, load, 1.0))[group.T]
