"""The buses' own coordinates."""

import numpy as np

from pfdf._types import Floats
from pfdf.grid.network import Network


def coordinates_of(network: Network) -> Floats | None:
    """Return x and y for each bus, or None unless the file places most of them, and not all at one point.

    A bus without coordinates, such as a transformer's star point, is put amid its neighbours.
    """
    if network._coordinates is None:
        return None
    points = network._coordinates.copy()
    known = ~np.isnan(points[:, 0])
    if 2 * known.sum() <= len(points) or not np.ptp(points[known], axis=0).any():
        return None
    near, far = np.append(network.from_at, network.to_at), np.append(network.to_at, network.from_at)
    while (links := ~known[near] & known[far]).any():
        counts = np.bincount(near[links], None, len(points))
        sums = np.array([np.bincount(near[links], axis[far[links]], len(points)) for axis in points.T]).T
        points[counts > 0] = sums[counts > 0] / counts[counts > 0, None]
        known |= counts > 0
    points[~known] = points[known].mean(axis=0)
    return points


def look_like_degrees(points: Floats) -> bool:
    """Tell whether x and y can be longitude and latitude."""
    return bool((np.abs(points) <= (180, 90)).all())
