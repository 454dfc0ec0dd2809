"""Optimal k-means in one dimension.

The best clusters of sorted values are runs, so dynamic programming finds them exactly, for every number of clusters
up to the largest at once. The start of the last cluster never moves left as values or clusters are added, which
brings a layer of the table down to ``n log n``.
"""

import numpy as np

from pfdf._types import Floats, Ints

# Clusters times places to cut. Ten years of distinct hourly values are searched in full for up to 45 clusters.
_MOST_TABLE_CELLS = 4_000_000


def optimal_cuts(samples: Floats, most: int) -> list[Floats]:
    """Return the best division of the samples into 1, 2, ... up to ``most`` clusters.

    Each is given by the smallest sample of every cluster but the first. The list is shorter than ``most`` if there
    are fewer distinct samples.
    """
    values, counts = np.unique(samples, return_counts=True)
    most = min(most, len(values))
    places = _places_to_cut(values, max(_MOST_TABLE_CELLS // most, 2 * most))
    centred = (values - samples.mean()) / (np.ptp(values) or 1.0)
    weight, total = (np.concatenate([[0.0], np.cumsum(part)])[places] for part in (counts, counts * centred))

    # Least squares within clusters are most squares between them: the sum of total^2 / weight.
    gain = total**2 / np.maximum(weight, 1)
    starts = [np.zeros(len(places), dtype=np.intp)]
    for clusters in range(2, most + 1):
        gain, start = _add_cluster(gain, np.maximum(starts[-1], clusters - 1), weight, total, clusters)
        starts.append(start)
    return [values[places[_trace(starts[:clusters])]] for clusters in range(1, most + 1)]


def _places_to_cut(values: Floats, most: int) -> Ints:
    """Return every position, or where there are too many, some evenly spaced by rank and some by value."""
    if len(values) <= most:
        return np.arange(len(values) + 1)
    by_rank = np.linspace(0, len(values), most // 2 + 1).astype(np.intp)
    by_value = np.searchsorted(values, np.linspace(values[0], values[-1], most // 2))
    return np.union1d(by_rank, by_value)


def _add_cluster(gain: Floats, earliest: Ints, weight: Floats, total: Floats, clusters: int) -> tuple[Floats, Ints]:
    """Return the best gain of every prefix with one more cluster, and where that cluster starts.

    The prefixes are taken in rounds of halving stride; those of earlier rounds bound the search on both sides.
    """
    last = len(gain) - 1
    better, start = np.zeros(last + 1), np.zeros(last + 2, dtype=np.intp)
    start[-1] = last
    stride = 1 << (last - clusters + 1).bit_length()
    while stride := stride // 2:
        ends = np.arange(clusters - 1 + stride, last + 1, 2 * stride)
        high = np.minimum(start[np.minimum(ends + stride, last + 1)], ends - 1)
        low = np.minimum(np.maximum(start[ends - stride], earliest[ends]), high)
        sizes = high - low + 1
        first = np.cumsum(sizes) - sizes
        cut = np.arange(first[-1] + sizes[-1]) + np.repeat(low - first, sizes)
        tried = (np.repeat(total[ends], sizes) - total[cut]) ** 2 / (np.repeat(weight[ends], sizes) - weight[cut])
        tried += gain[cut]
        better[ends] = np.maximum.reduceat(tried, first)
        best = np.flatnonzero(tried == np.repeat(better[ends], sizes))
        start[ends] = cut[best[np.searchsorted(best, first)]]
    return better, start[:-1]


def _trace(starts: list[Ints]) -> Ints:
    cuts = [len(starts[0]) - 1]
    for start in starts[:0:-1]:
        cuts.append(start[cuts[-1]])
    return np.array(cuts[:0:-1], dtype=np.intp)
