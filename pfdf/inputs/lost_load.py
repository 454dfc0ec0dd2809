"""The load that an island cannot supply from its own units.

The AC flow gives the load of the islands that are dead. In a live one its slack makes up any shortage, so that part
of the lost load is found here, as the island's net load less the capacity of its available units.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pfdf._types import Bools, Floats, Ints
from pfdf.grid.islands import bus_kinds, closed_branches
from pfdf.grid.network import ISOLATED, PV, REFERENCE, Network
from pfdf.inputs.merit_order import INFEED
from pfdf.inputs.model import Model

# States are searched for islands some at a time, to keep the graph to about this many branches.
_BRANCHES_AT_ONCE = 2**18


class Islands:
    """The islands of a model's grid. An island that holds the file's slack never runs short, but under a merit order.

    Attributes
    ----------
    split_at_base
        Whether load can be lost with every branch in service.
    can_lose_load
        Whether it can be lost in some state.
    stand_ins
        The buses that can be the slack of an island that runs short.
    """

    def __init__(self, model: Model) -> None:
        network = model.network
        self._model = model
        self._closed = closed_branches(network)
        self._present = network.buses.kind != ISOLATED
        whole = _labels(network, self._closed[:, None])[:, 0]
        self._base_kind = bus_kinds(network, whole)
        self._sources = (self._base_kind == REFERENCE) & np.isin(whole, whole[network.buses.kind == REFERENCE])
        firm = self._closed.copy()
        firm[model.outage_rows] = False
        self.split_at_base = self._strands_load(whole)
        self.can_lose_load = self._strands_load(_labels(network, firm[:, None])[:, 0])
        candidates = np.isin(self._base_kind, (PV, REFERENCE)) & ~self._sources
        self.stand_ins: Ints = np.flatnonzero(candidates & self.can_lose_load)

    def shortage_mw(self, signals: Floats, stand_in_kind: Floats | Ints) -> Floats:
        """Return what the live islands lack in each state, given how the flow treated each of the `stand_ins`."""
        model = self._model
        shortage = np.zeros(signals.shape[1])
        suspect = np.any(stand_in_kind == REFERENCE, axis=0)
        if model.merit_order is not None and self.can_lose_load:
            suspect |= self.split_at_base | (signals[model.outage_signals] == 0).any(axis=0)
        states = np.flatnonzero(suspect)
        size = _BRANCHES_AT_ONCE // len(self._closed) + 1 if len(self._closed) else len(shortage)
        for start in range(0, len(states), size):
            some = states[start : start + size]
            shortage[some] = self._shortage_mw(signals[:, some], stand_in_kind[:, some] == REFERENCE)
        return shortage

    def _strands_load(self, island: Ints) -> bool:
        """Whether these islands can leave a load without a source."""
        model = self._model
        if model.merit_order is not None and np.ptp(island[self._present]):
            return True
        fixed = (model.demand_mva.real > 0) | (model.injection_mva.real < 0)
        moving = (np.diff(model.demand_map.indptr) > 0) | (np.diff(model.injection_map.indptr) > 0)
        return bool(np.any((fixed | moving) & self._present & ~np.isin(island, island[self._sources])))

    def _shortage_mw(self, signals: Floats, is_slack: Bools) -> Floats:
        model, count = self._model, signals.shape[1]
        in_service = model.branch_in_service(signals)
        closed = self._closed[:, None] & (np.ones(count, bool) if in_service is None else in_service)
        island = _labels(model.network, closed)
        lack = np.bincount(island.ravel(), self._net_load_mw(signals).ravel())
        judged = np.zeros(len(lack), bool)
        judged[island[self.stand_ins][is_slack]] = True
        if model.merit_order is not None:
            # The merit order has shed what the whole grid lacks, so the slack's island counts only after a split.
            split = np.ptp(island[self._present], axis=0) > 0
            judged[island[self._sources][:, split]] = True
        state = np.empty(len(lack), np.intp)
        state[island] = np.arange(count)
        return np.bincount(state, lack.clip(0) * judged, count).astype(float)

    def _net_load_mw(self, signals: Floats) -> Floats:
        """Return each bus's load after any shedding, less all that its sources could give."""
        model, network = self._model, self._model.network
        features = model.features(signals)
        dispatch = model.dispatch(signals, features)
        if dispatch.kept is not None:
            kept = dispatch.kept.copy()
            kept[INFEED] = 1.0
            dispatch = replace(dispatch, kept=kept)
        points = model.operating_points(signals, dispatch)
        capacity = model.capacity_mw[:, None] + model.capacity_map @ features
        if model.merit_order is None:
            # A file may give no Pmax, or one under the unit's schedule.
            capacity = np.fmax(capacity, model.generation_mw[:, None] + model.generation_map @ features)
        else:
            capacity /= 1 + model.merit_order.loss_share
        units = np.flatnonzero(network.generators.in_service)
        at_bus = sparse.csr_array(
            (np.ones(len(units)), (network.generator_at[units], units)), (len(network.buses), len(capacity))
        )
        return (points.demand_mva - points.injection_mva).real - at_bus @ capacity


def _labels(network: Network, closed: Bools) -> Ints:
    """Number the islands through many states, given branches by states. Return buses by states."""
    buses, count = len(network.buses), closed.shape[1]
    order = np.argsort(network.from_at, kind="stable")
    state, place = closed[order].T.nonzero()
    tails = state * buses + network.from_at[order][place]
    heads = state * buses + network.to_at[order][place]
    first = np.append(0, np.bincount(tails, minlength=buses * count).cumsum())
    links = (np.ones(len(heads)), heads.astype(np.int32), first.astype(np.int32))
    graph = sparse.csr_array(links, shape=(buses * count, buses * count))
    return connected_components(graph, directed=False)[1].reshape(count, buses).T.astype(np.intp)
