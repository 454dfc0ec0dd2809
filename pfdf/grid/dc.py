"""The DC power flow of a network whose branches come and go, with the factors of each topology kept for reuse."""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from pfdf._core.cascade import Topology
from pfdf._types import Bools, Floats, Ints
from pfdf.errors import PfdfError
from pfdf.grid.islands import closed_branches
from pfdf.grid.network import REFERENCE, Network

LEAST_REACTANCE_PU = 1e-6

CACHE_BYTES = 32_000_000
_SYMMETRIC_AND_SPARSE: dict[str, Any] = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0.01,
    "panel_size": 1,
    "relax": 1,
    "options": {"SymmetricMode": True},
}


def susceptances_mw(network: Network) -> Floats:
    """Return each branch's flow per radian, 1 / (x tap), as MATPOWER has it. Zero reactance is made a small one."""
    branches = network.branches
    reactance = np.where(np.abs(branches.x_pu) < LEAST_REACTANCE_PU, LEAST_REACTANCE_PU, branches.x_pu)
    return network.base_mva / (reactance * branches.tap)


class DcGrid:
    """Factors P = B theta for any set of closed branches. It may be shared between threads.

    Each island is tied to earth at its reference bus, or else at its first bus. That makes B regular, and
    whatever the island's injections leave unbalanced goes out there, as at a slack.

    Attributes
    ----------
    closed
        The branches that are closed in the network as given.
    """

    def __init__(self, network: Network) -> None:
        self.network = network
        self.closed = closed_branches(network)
        self._susceptance = susceptances_mw(network)
        self._shift = np.deg2rad(network.branches.shift_deg)
        self._references_first = np.argsort(network.buses.kind != REFERENCE, kind="stable")
        size, start, end = len(network.buses), network.from_at, network.to_at
        buses = np.arange(size)
        rows, columns = np.concatenate([start, end, start, end, buses]), np.concatenate([start, end, end, start, buses])
        entries, self._slots = np.unique(columns.astype(np.int64) * size + rows, return_inverse=True)
        self._rows = (entries % size).astype(np.int32)
        self._starts = np.searchsorted(entries // size, np.arange(size + 1)).astype(np.int32)
        bytes_each = 6000 + 40 * len(entries)
        self._cached = lru_cache(maxsize=max(CACHE_BYTES // bytes_each, 16))(self._factor)

    def topology(self, closed: Bools) -> Topology:
        """Return the islands and factors of the network with these branches closed."""
        return self._cached(closed.tobytes())

    def islands(self, closed: Bools) -> Ints:
        """Label each bus with its island. A cascade asks thousands of times, too often to build a NetworkX graph."""
        size, start, end = len(self.network.buses), self.network.from_at[closed], self.network.to_at[closed]
        starts = np.append(0, np.cumsum(np.bincount(start, minlength=size))).astype(np.int32)
        links = sparse.csr_array((np.ones(len(end)), end[np.argsort(start)].astype(np.int32), starts), (size, size))
        return connected_components(links, directed=False)[1].astype(np.intp)

    def _factor(self, key: bytes) -> Topology:
        network, closed = self.network, np.frombuffer(key, dtype=np.bool_)
        island, susceptance = self.islands(closed), self._susceptance * closed
        try:
            factors = splu(self._matrix(susceptance, island), **_SYMMETRIC_AND_SPARSE)
        except RuntimeError:
            out = ", ".join(network.branches.label[k] for k in np.flatnonzero(self.closed & ~closed)) or "none"
            cause = "negative reactances cancel positive ones"
            raise PfdfError(f"{network.source}: the DC flow has no solution (branches out: {out}): {cause}") from None
        return Topology(island, network.from_at, network.to_at, susceptance, self._shift, factors)

    def _matrix(self, susceptance: Floats, island: Ints) -> sparse.csc_array:
        order, earth = self._references_first, np.zeros(len(island))
        earth[order[np.unique(island[order], return_index=True)[1]]] = 10 * self.network.base_mva
        terms = np.concatenate([susceptance, susceptance, -susceptance, -susceptance, earth])
        return sparse.csc_array((np.bincount(self._slots, terms), self._rows, self._starts), shape=(len(island),) * 2)
