"""The generators that hold a remote bus, as the tables from which the compiled flow solves them itself."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from pfdf._types import Floats, Ints

# A generator that cannot reach its bus, as after an outage, is stopped at these voltages. Wider ones would follow a
# few more real targets, and let the others drag the grid further.
SET_POINTS_PU = (0.8, 1.2)


@dataclass(frozen=True, eq=False, kw_only=True)
class Plants:
    """Generator buses, in groups by the bus that they hold. No bus that is held belongs to another group.

    Attributes
    ----------
    held_bus, target
        Each group's bus, and its voltage.
    start
        Group ``k`` has the plants from ``start[k]`` up to ``start[k + 1]``.
    bus, share
        Each plant's bus. Within its limits it gives this share of its group's level of reactive power.
    """

    held_bus: Ints
    target: Floats
    start: Ints
    bus: Ints
    share: Floats

    @classmethod
    def of(cls, bus: Ints, held_bus: Ints, target: Floats, share: Floats) -> "Plants":
        """Group some plants, given each one's own bus, the bus and the voltage that it holds, and its weight."""
        order = np.argsort(held_bus, kind="stable")
        buses, first = np.unique(held_bus[order], return_index=True)
        return cls(
            held_bus=buses,
            target=np.maximum.reduceat(target[order], first),
            start=np.append(first, len(order)),
            bus=bus[order],
            share=(share / np.bincount(held_bus, share)[held_bus])[order],
        )

    @property
    def group(self) -> Ints:
        """The group of each plant."""
        return np.repeat(np.arange(len(self.held_bus)), np.diff(self.start))

    def paths(self, links: sparse.csr_array) -> list[list[int]]:
        """Return, for each plant, the buses on a shortest way from the one that it holds to its own, with both."""
        paths = []
        for k, held in enumerate(self.held_bus.tolist()):
            parent = breadth_first_order(links, held, directed=False)[1]
            for bus in self.bus[self.start[k] : self.start[k + 1]].tolist():
                path = [bus]
                while parent[path[-1]] >= 0:
                    path.append(int(parent[path[-1]]))
                paths.append(path[::-1] if path[-1] == held else [held, bus])
        return paths
