"""Lists whose entries belong to numbered groups."""

import numpy as np

from pfdf._types import Floats, Ints


def best_of_each(group: Ints, score: Floats) -> Ints:
    """Return the first entry of each group that has its greatest score, in the order of the groups."""
    greatest = np.full(group.max(initial=0) + 1, -np.inf)
    np.maximum.at(greatest, group, score)
    best = np.flatnonzero(score == greatest[group])[::-1]
    first = np.full(len(greatest), -1)
    first[group[best]] = best
    return first[first >= 0]


def members(group: Ints, wanted: Ints) -> tuple[Ints, Ints]:
    """Pair each of some ``wanted`` groups with each of its entries, which must be in order. Return both positions."""
    sizes = np.bincount(group, minlength=wanted.max(initial=0) + 1)
    first, count = (sizes.cumsum() - sizes)[wanted], sizes[wanted]
    place = np.repeat(np.arange(len(wanted)), count)
    return place, np.arange(len(place)) + np.repeat(first - (count.cumsum() - count), count)


def renumbered(group: Ints) -> tuple[Ints, Ints]:
    """Return the groups that have entries, and each entry's place among those."""
    used = np.bincount(group) > 0
    return np.flatnonzero(used), (used.cumsum() - 1)[group]
