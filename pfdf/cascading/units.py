"""The generating units as the redispatch sees them. The rule itself is `Dispatcher` in the core."""

import numpy as np
from scipy import sparse

from pfdf._core.cascade import Dispatcher
from pfdf._types import Floats, Ints
from pfdf.grid.islands import bus_kinds
from pfdf.grid.network import ISOLATED, REFERENCE, Network
from pfdf.operation.dispatch import UNBOUNDED_MW


class Units:
    """Each unit's limits, and its part in the slack of the intact network, whose islands are ``island``."""

    def __init__(self, network: Network, island: Ints) -> None:
        units, self._at, self._buses = network.generators, network.generator_at, len(network.buses)
        present = units.in_service & (network.buses.kind[self._at] != ISOLATED)
        self.most_mw = present * np.clip(np.nan_to_num(units.pmax_mw, nan=UNBOUNDED_MW), 0, UNBOUNDED_MW)
        self.least_mw = present * np.clip(np.nan_to_num(units.pmin_mw, nan=0), -UNBOUNDED_MW, self.most_mw)
        weight = self.most_mw * (bus_kinds(network, island)[self._at] == REFERENCE)
        home = island[self._at]
        self._slack_shares = weight / np.maximum(np.bincount(home, weight)[home], np.finfo(float).tiny)
        self._home, self._present = home, present
        self._bus_sums, self._unit_sums = _sums(island, island.max() + 1), _sums(home, island.max() + 1)

    def dispatcher(self, *, dispatched: bool = False) -> Dispatcher:
        largest_first = np.argsort(-self.most_mw, kind="stable")
        return Dispatcher(self._at, largest_first, self.least_mw, self.most_mw, self._buses, dispatched)

    def with_slack(self, schedule_mw: Floats, net_demand_mw: Floats) -> Floats:
        """Give the units at the slack bus whatever a schedule leaves unbalanced, as the AC flow does."""
        schedule_mw = schedule_mw * self._present[:, None]
        gap = self._bus_sums @ net_demand_mw - self._unit_sums @ schedule_mw
        slack = np.flatnonzero(self._slack_shares)
        schedule_mw[slack] += self._slack_shares[slack, None] * gap[self._home[slack]]
        return schedule_mw


def _sums(group: Ints, groups: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(group)), (group, np.arange(len(group)))), shape=(groups, len(group)))
